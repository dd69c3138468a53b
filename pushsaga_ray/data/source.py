"""Where each node's rows come from."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description, describe
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.site import Ask, Selection, Site
from pushsaga_ray.errors import InputError

if TYPE_CHECKING:
    from pushsaga_ray.data.read.joined import Shared

Opener = Site | Callable[[], Site]
"""A site, or what opens it where its node is."""


class Source(Protocol):
    def site(self, node: int) -> Opener: ...

    def in_process(self) -> "Source":
        """For nodes that all live in the driver's process."""
        return self

    def wait(self, seconds: float) -> None:
        """For rows that have to be made again, before actors take the CPUs that this needs."""
        return

    def describe(
        self, ask: Ask, selection: Selection, reopen: Callable[["Source"], None]
    ) -> Description:
        """From the open sites. `reopen` has the nodes open those of another source instead."""
        return describe(ask, selection)


class SharingOpener(ABC):
    """It may run on a thread, beside others that read the same files."""

    @abstractmethod
    def __call__(self, shared: "Shared | None" = None) -> Site: ...


def open_sites(openers: Sequence[Opener], threads: int) -> list[Site]:
    shared: Shared = {}

    def opened(opener: Opener) -> Site:
        if isinstance(opener, Site):
            return opener
        return opener(shared) if isinstance(opener, SharingOpener) else opener()

    if threads == 1 or not all(isinstance(opener, SharingOpener) for opener in openers):
        return list(map(opened, openers))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(opened, openers))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class Dealt(Source):
    """Rows that the driver holds."""

    pool: Pool
    parts: Sequence[Array]
    """Each node's rows of the pool."""
    is_local: bool = False

    def in_process(self) -> Source:
        return replace(self, is_local=True)

    def site(self, node: int) -> Opener:
        return self.pool.share(self.parts[node], node, len(self.parts), self.is_local)


@dataclass(frozen=True)
class Shards(Source):
    """A file, a folder or rows for each node, which it alone opens. Node 0 holds the test rows."""

    paths: Sequence[object]
    selection: Selection
    test: object
    names: Sequence[str]

    def site(self, node: int) -> Opener:
        shard, test = self.paths[node], None if node else self.test
        opener = _open_file if isinstance(shard, str) else _open_rows
        return partial(opener, node, self.names[node], shard, self.selection, test)


def _open_file(node: int, name: str, path: Any, selection: Selection, test: object) -> Site:
    try:
        return Site.open(path, selection, test, name=name)
    except InputError as error:
        is_gone = "://" not in path and not os.path.exists(path)
        raise error.without([node] * is_gone) from None


def _open_rows(node: int, site_name: str, rows: object, selection: Selection, test: object) -> Site:
    """Rows in memory have no name of their own for the messages."""
    name = f"shards[{node}]"
    try:
        site = Site.open(rows, selection, test, name=site_name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    tests = (replace(t, origin=name) if t.origin == site.train.origin else t for t in site.tests)
    return replace(site, train=replace(site.train, origin=name), tests=tuple(tests))
