"""Readers: from files, folders and objects to tables."""
