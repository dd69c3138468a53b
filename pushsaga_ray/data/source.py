"""Where each node's rows come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.site import Selection, Site

Opener = Site | Callable[[], Site]
"""A site, or what opens it where its node is."""


class Source(Protocol):
    def site(self, node: int) -> Opener: ...


@dataclass(frozen=True)
class Dealt:
    """Rows that the driver holds."""

    pool: Pool
    parts: Sequence[Array]
    """Each node's rows of the pool."""

    def site(self, node: int) -> Opener:
        return self.pool.share(self.parts[node], node, len(self.parts))


@dataclass(frozen=True)
class Shards:
    """A file for each node, which it alone opens. Node 0 holds the test rows."""

    paths: Sequence[str]
    selection: Selection
    test: object

    def site(self, node: int) -> Opener:
        return partial(Site.open, self.paths[node], self.selection, None if node else self.test)
