"""NumPy's work on several threads, with bits that do not depend on how many there are."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

A = TypeVar("A")
T = TypeVar("T")

_MOST_HELPERS = 256
_pools = functools.cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """A context in which BLAS sums in one order."""
    limit: AbstractContextManager[object] = _pools().limit(limits=1, user_api="blas")
    return limit


def each(function: Callable[[A], T], items: Sequence[A], threads: int) -> list[T]:
    """The function of each item. The threads share out the items, never the work on one."""
    with one_blas_thread():
        return shared_out(np.errstate(all="ignore")(function), items, threads)


def shared_out(function: Callable[[A], T], items: Sequence[A], threads: int) -> list[T]:
    """This thread works too, so a helper that is slow to wake costs nothing. The helpers run in
    its context, as --min-cell needs. Of several errors, that of the first item is raised.
    """
    if threads == 1:
        return list(map(function, items))
    waiting, results, errors = deque(enumerate(items)), dict[int, T](), dict[int, Exception]()

    def work() -> None:
        with suppress(IndexError):
            while not errors:
                number, item = waiting.popleft()
                try:
                    results[number] = function(item)
                except Exception as error:
                    errors[number] = error

    pool = _helpers(os.getpid())
    helpers = [pool.submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own. They start when needed."""
    return ThreadPoolExecutor(_MOST_HELPERS)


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
