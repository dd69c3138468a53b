"""Sizes past which a file is taken for a mistake."""

MOST_COLUMNS = 20_000
MOST_INDICES = 10_000_000
MOST_CATEGORIES = 1_000
