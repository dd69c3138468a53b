"""Sizes past which a file is taken for a mistake."""

from pushsaga_ray.errors import InputError

MOST_COLUMNS = 20_000
MOST_INDICES = 10_000_000
MOST_CATEGORIES = 1_000_000
MOST_CLASSES = 1_000
MANY_CATEGORIES = 1_000
"""A column with more may be an id or free text, and is checked for that."""


def require_few_columns(origin: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{origin} has {count:,} columns; the limit for a table is {MOST_COLUMNS:,}. "
            "Save wider data as LIBSVM or .npz."
        )
