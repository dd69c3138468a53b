"""NumPy's work on several threads, with bits that do not depend on how many there are."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

A = TypeVar("A")
T = TypeVar("T")

_pools = functools.cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """A context in which BLAS sums in one order."""
    limit: AbstractContextManager[object] = _pools().limit(limits=1, user_api="blas")
    return limit


def each(function: Callable[[A], T], items: Sequence[A], threads: int) -> list[T]:
    """The function of each item. The threads share out the items, never the work on one."""
    quietly = np.errstate(all="ignore")(function)
    with one_blas_thread():
        if threads == 1:
            return list(map(quietly, items))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(quietly, items))


def ahead(
    function: Callable[..., T], calls: Iterable[Sequence[object]], threads: int
) -> Iterator[T]:
    """The result of each call, in order, while other threads make the next ones.

    The second call is taken from `calls` only once the caller has had the first result.
    """
    with ThreadPoolExecutor(threads) as pool:
        begun = []
        for number, arguments in enumerate(calls):
            begun.append(pool.submit(function, *arguments))
            if number == 0 or len(begun) > threads:
                yield begun.pop(0).result()
        yield from (future.result() for future in begun)
