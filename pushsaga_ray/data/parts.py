"""One table, of which each node reads a part: files, or the blocks of a Ray Dataset.

The parts are arbitrary slices, so nothing may be guessed from one alone. The nodes first say what
their columns hold, and read again in the rare case that a guess must change.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pushsaga_ray.data.dates import days_in
from pushsaga_ray.data.description import Description, describe
from pushsaga_ray.data.one_site import OneSite
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.read.joined import (
    Joined,
    Shape,
    Shared,
    read_part,
    require_same_columns,
    shape_of,
)
from pushsaga_ray.data.read.pieces import Part
from pushsaga_ray.data.read.spelling import (
    Spellings,
    columns_of,
    holds_codes,
    keeping_spelling,
    spellings_of,
)
from pushsaga_ray.data.site import Ask, Selection, Site
from pushsaga_ray.data.source import Opener, SharingOpener, Source
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, NoRows, counted
from pushsaga_ray.text import fold


class Share(NamedTuple):
    """Of the usable rows in a part, every `step`th from `first` on."""

    part: int
    first: int = 0
    step: int = 1


@dataclass(frozen=True)
class Parts(Source):
    train: Sequence[Part]
    tests: Sequence[object]
    """For each node: a part, any other data, or None."""
    selection: Selection
    shares: Sequence[Share] = ()
    """Each node's, if some parts have no usable row."""

    def site(self, node: int) -> Opener:
        share = self.shares[node] if self.shares else Share(node)
        return _PartOpener(self.train[share.part], self.tests[node], self.selection, share)

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for part in (*self.train, *self.tests):
            for piece in part.pieces if isinstance(part, Part) else ():
                piece.chunk.wait(max(deadline - time.monotonic(), 0))

    def describe(
        self, ask: Ask, selection: Selection, reopen: Callable[[Source], None]
    ) -> Description:
        tallies = ask(_tally)
        filled = [tally for tally in tallies if isinstance(tally, _Tally)]
        if not filled:
            raise InputError(max(map(str, tallies), key=len))
        for tally in filled:
            require_same_columns(filled[0].shape, tally.shape)
        again = keeping_spelling(selection.reading, [tally.spellings for tally in filled])
        rows = [tally.rows if isinstance(tally, _Tally) else 0 for tally in tallies]
        if again or not all(rows):
            reading = selection._replace(reading=again or selection.reading)
            reopen(replace(self, selection=reading, shares=self._shares(rows)))
            filled = [tally for tally in ask(_tally) if isinstance(tally, _Tally)]
        site = OneSite(ask, *_guesses(filled, selection))
        data = describe(site.ask, selection)
        unused = [
            f"Left out whole parts of the rows. {t}"
            for t in tallies
            if t and isinstance(t, _Unusable)
        ]
        return replace(data, site_rows=np.array(site.rows), notes=[*data.notes, *unused[:1]])

    def _shares(self, rows: Sequence[int]) -> list[Share]:
        """A node whose part has no usable row takes a share of the fullest."""
        if sum(rows) < len(rows):
            raise InputError(
                f"{self.train[0].origin} has {counted(sum(rows), 'training row')}, too few for "
                f"{len(rows)} nodes. Lower --nodes."
            )
        holders = {part: [part] for part, count in enumerate(rows) if count}
        for node in (node for node, count in enumerate(rows) if not count):
            holders[max(holders, key=lambda p: rows[p] / (len(holders[p]) + 1))].append(node)
        shares = {
            node: Share(part, first, len(nodes))
            for part, nodes in holders.items()
            for first, node in enumerate(nodes)
        }
        return [shares[node] for node in range(len(rows))]


class _Unusable(str):
    """Why none of the rows of a part can be used."""


@dataclass(frozen=True)
class _PartOpener(SharingOpener):
    train: Part
    test: object
    selection: Selection
    share: Share

    def __call__(self, shared: Shared | None = None) -> Site:
        options, (_, first, step) = self.selection.reading, self.share
        if (train := read_part(self.train, options, shared)) is None:
            return self._empty(f"{self.train.origin} has no rows.")
        test = self.test
        if isinstance(test, Part):
            test = read_part(test, sources.like(train, options), shared)
        try:
            site = Site.open(train, self.selection, test)
        except NoRows as error:
            return self._empty(_Unusable(error.args[0]))
        if step == 1:
            return site
        rows = slice(first, None, step)
        own = site.train.take(rows)
        assert isinstance(own, Joined)
        held = [table.take(rows) if self.selection.test_fraction else table for table in site.tests]
        return Site(replace(own, notes=(), rows_read=0) if first else own, tuple(filter(len, held)))

    def _empty(self, why: str) -> Site:
        return Site(Table(self.train.origin, "table", np.zeros(0, int), notes=(why,)), ())


class _Tally(NamedTuple):
    """What a node's part shows of the whole."""

    shape: Shape
    rows: int
    rows_read: int
    spellings: Spellings
    declared: frozenset[str]
    words: dict[str, int]
    """For each column, how many more of its cells are words than numbers. Dates are neither."""


def _tally(site: Site) -> _Tally | str:
    """Or why there are no rows."""
    if not isinstance(table := site.train, Joined):
        return table.notes[0]
    words = {name: _more_words(column) for name, column in columns_of(table).items()}
    rows = len(table), table.rows_read
    return _Tally(shape_of(table), *rows, spellings_of(table), table.declared, words)


def _more_words(column: Column) -> int:
    codes = column.codes[column.is_word]
    dates = sum(not np.isnan(days_in(column.words[code])).all() for code in codes[:50])
    if 2 * dates > len(codes[:50]):
        return 0
    return len(codes) - int(np.count_nonzero(~np.isnan(column.numbers)))


def _guesses(tallies: Sequence[_Tally], selection: Selection) -> tuple[set[str], set[str]]:
    """The columns that hold text, and those that are declared as categories or hold codes."""
    names, rows = tallies[0].words, sum(tally.rows_read for tally in tallies)
    reading, label = selection.reading.reading, fold(tallies[0].shape[1] or "")
    texts = {name for name in names if sum(tally.words[name] for tally in tallies) > 0}
    codes = {n for n in names if holds_codes([t.spellings[n] for t in tallies], rows, reading)}
    return texts - {label}, codes.union(*(tally.declared for tally in tallies))
