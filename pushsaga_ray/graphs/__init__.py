"""Directed graphs: topologies, their weights and their spectrum."""
