"""The folds of a cross-validation. A row that is held out is tested where it lies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Concatenate, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description, describe
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.site import Ask, P, Selection, Site, T
from pushsaga_ray.data.source import Dealt, Opener, Source
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError

_PURPOSE = 5
"""Tells these draws from the others of a seed."""


class Folds(NamedTuple):
    size: int
    """The number of folds."""
    by_site: bool
    seed: int
    selection: Selection

    def source(self, whole: Source, fold: int) -> Source:
        """The rows without one fold, which becomes the test rows."""
        if not isinstance(whole, Dealt):
            return (_WithoutSite if self.by_site else _WithoutRows)(whole, self, fold)
        train, is_held = whole.pool.site.train, self.of_pool(whole) == fold
        site, places = Site(train.take(~is_held), (train.take(is_held),)), np.cumsum(~is_held) - 1
        data = describe(site.ask, self.selection)
        pool = Pool(site, data, data.encoder.schema.labels(site.train))
        return Dealt(pool, [places[rows[~is_held[rows]]] for rows in whole.parts])

    def of_pool(self, whole: Dealt) -> Array:
        """The fold of each training row."""
        train = replace(whole.pool.site.train, columns={}, matrix=None, items=None)
        if len(train) < self.size:
            raise InputError(f"--folds is {self.size}, but there are only {len(train)} rows.")
        folds, before = np.empty(len(train), int), 0
        for node, rows in enumerate(whole.parts):
            folds[rows] = self.of_rows(train.take(rows), node, before)
            before += len(rows)
        return folds

    def of_rows(self, table: Table, node: int, first: int) -> Array:
        """A node's rows are shuffled, sorted by class, and dealt out from the `first` fold on."""
        if len(table) < 2:
            raise InputError(
                f"--folds needs two rows on each node, but node {node} has one, of {table.origin}. "
                "Use fewer --nodes, or --folds sites."
            )
        order = np.random.default_rng([self.seed, _PURPOSE, node]).permutation(len(table))
        if self.selection.classify and table.labels is not None:
            order = order[np.argsort(table.labels.distinct()[1][order], kind="stable")]
        folds = np.empty(len(table), int)
        folds[order] = (first + np.arange(len(table))) % self.size
        return folds


@dataclass(frozen=True)
class _WithoutRows(Source):
    """Each node opens its rows as ever, and then sets some aside."""

    whole: Source
    folds: Folds
    fold: int

    def site(self, node: int) -> Opener:
        return partial(_without_rows, self.whole.site(node), self.folds, self.fold, node)

    def wait(self, seconds: float) -> None:
        self.whole.wait(seconds)

    def describe(
        self, ask: Ask, selection: Selection, reopen: Callable[[Source], None]
    ) -> Description:
        return self.whole.describe(ask, selection, lambda new: reopen(replace(self, whole=new)))


class _WithoutSite(_WithoutRows):
    """The site has no say in the columns, and no weight. It still relays the others' messages."""

    def site(self, node: int) -> Opener:
        return partial(_without_site, self.whole.site(node), node == self.fold)

    def describe(
        self, ask: Ask, selection: Selection, reopen: Callable[[Source], None]
    ) -> Description:
        def others(
            of: Callable[Concatenate[Site, P], T], /, *args: P.args, **kw: P.kwargs
        ) -> list[T]:
            return [a for found in ask(_unless_tested, partial(of, **kw), args) for a in found]

        data = describe(others, selection)
        rows, tested = ask(_sizes)[self.fold]
        site_rows = np.insert(data.site_rows, self.fold, rows)
        return replace(data, site_rows=site_rows, test_rows=tested, idle=self.fold)


def _opened(opener: Opener) -> Site:
    return opener if isinstance(opener, Site) else opener()


def _without_rows(opener: Opener, folds: Folds, fold: int, node: int) -> Site:
    train = _opened(opener).train
    if not len(train):  # a part that will be dealt anew
        return Site(train, ())
    is_held = folds.of_rows(train, node, node) == fold
    return Site(train.take(~is_held), (train.take(is_held),) * bool(is_held.any()))


def _without_site(opener: Opener, is_held: bool) -> Site:
    """A node needs rows, so the one that is held out keeps a few, which will not count."""
    site = _opened(opener)
    if not is_held:
        return replace(site, tests=())
    return replace(site, train=site.train.take(slice(site.min_cell or 1)), tests=(site.train,))


def _unless_tested(site: Site, of: Callable[..., T], args: tuple[object, ...]) -> list[T]:
    return [] if site.tests else [of(site, *args)]


def _sizes(site: Site) -> tuple[int, int]:
    return len(site.train), sum(map(len, site.tests))
