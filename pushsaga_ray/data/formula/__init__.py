"""Formulas: their syntax, their expressions, and the design that all sites agree on."""
