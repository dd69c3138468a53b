"""Cutting rows into chunks."""

from itertools import pairwise


def spans(count: int, size: int, least: int = 1) -> list[slice]:
    """Chunks of `size` rows. A rest of fewer than `least` joins the chunk before it."""
    starts = range(0, max(count - least + 1, min(count, 1)), max(size, least))
    return [slice(*ends) for ends in pairwise([*starts, count])]
