"""Mixing over reliable, compressed and lossy links."""
