"""Work on a table's columns, on several threads."""

import os
from collections.abc import Callable, Iterable
from typing import TypeVar

from pushsaga_ray.threads import shared_out

A = TypeVar("A")
T = TypeVar("T")

_LEAST_ROWS = 50_000
"""With fewer, the threads would mostly wait for Python's lock."""
_MOST_THREADS = 8


def each_column(function: Callable[[A], T], columns: Iterable[A], rows: int) -> list[T]:
    """The function of each, in order."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = 1 if rows < _LEAST_ROWS else min(cores or 1, _MOST_THREADS)
    return shared_out(function, list(columns), threads)
