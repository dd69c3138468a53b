"""The experiments of the paper, as data over the public API."""
