"""Work on a table's columns, on several threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

A = TypeVar("A")
T = TypeVar("T")

_LEAST_ROWS = 50_000
"""With fewer, the threads would mostly wait for Python's lock."""
_MOST_THREADS = 8


def each_column(function: Callable[[A], T], columns: Iterable[A], rows: int) -> list[T]:
    """The function of each, in order. It runs in the caller's context, as --min-cell needs."""
    if rows < _LEAST_ROWS:
        return list(map(function, columns))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    context = copy_context()
    with ThreadPoolExecutor(min(cores or 1, _MOST_THREADS)) as pool:
        return list(pool.map(lambda column: context.copy().run(function, column), columns))
