"""What a site tells of its columns, before they are agreed. No row leaves it."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.dates import days_in, lacks_century
from pushsaga_ray.data.limits import MOST_CATEGORIES, MOST_CLASSES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.data.pixels import Ranges, ranges_in
from pushsaga_ray.data.schema.shares import ADVICE, possible_trials
from pushsaga_ray.data.table import NO_NAMES, Column, Kind, Label, Layout, Names, Table
from pushsaga_ray.data.words import BOUND, NUMBER_LIKE, passing
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import fold

_AS_IN_THE_TABLE = (
    *("origin", "kind", "shape", "target", "order", "has_header", "encoding", "notes", "dropped"),
    *("layout", "target_layout"),
)
_ROWS_FOR_AN_ID = 20
_ID_NAME = re.compile(r"(?i:(^|[_. ])(id|uid|index|idx)|^row|^id[_. ].*)$|[a-z](Id|ID)$")


class Dates(NamedTuple):
    misfits: tuple[int, int]
    """For each order of day and month, the number of different cells that are no date in it."""
    either: str | None
    """Where the first cell stands that is another date in each order, and what it holds."""
    has_short_years: bool


class ColumnOutline(NamedTuple):
    numbers: int
    words: int
    empty: int
    first_word: str | None
    """Where the first cell that is not a number stands, and what it holds."""
    values: dict[Label, int]
    """The count of each value, for a column that may hold categories."""
    is_text: bool
    is_category: bool
    is_id: bool
    dates: Dates | None
    names: Names = NO_NAMES
    levels: tuple[Label, ...] = ()


class Outline(NamedTuple):
    origin: str
    kind: Kind
    shape: tuple[int, ...]
    indices: tuple[int, int]
    """The smallest index in use, and one past the largest."""
    used: Array | None
    """The indices in use, of a LIBSVM file."""
    integers: bool
    target: str | None
    labels: ColumnOutline
    columns: dict[str, ColumnOutline]
    order: tuple[str, ...]
    has_header: bool
    encoding: str | None
    notes: tuple[str, ...]
    dropped: tuple[str, ...]
    layout: Layout
    target_layout: Layout
    pixel_ranges: Ranges
    has_shares: bool = False
    """Whether the target is a share of successes."""
    trials: tuple[str, ...] = ()
    """The columns that may hold the trials, if the target is a count of successes."""


def outline(table: Table, options: ReadOptions, classify: bool) -> Outline:
    forced = {fold(name) for name in options.categorical}
    A: Matrix = table.matrix
    indices, used = (0, 0 if A is None else A.shape[1]), None
    if table.items is not None:
        indices = (0, math.prod(table.shape))
    if table.kind == "libsvm":
        indices = (int(A.indices.min(initial=1)), A.shape[1])
        used = np.zeros(A.shape[1], bool)
        used[A.indices] = True
        used = np.flatnonzero(used)
    assert table.labels is not None
    labels = _outline(table, None, table.labels, classify, False)
    if classify:
        _require_classes(table, table.labels, forced)

    def of_column(name: str) -> ColumnOutline:
        column = table.columns[name]
        listed = fold(name) in forced or column.is_category
        return _outline(table, name, column, listed, options.rules.dates)

    columns = dict(
        zip(table.columns, each_column(of_column, table.columns, len(table)), strict=True)
    )
    return Outline(
        indices=indices,
        used=used,
        pixel_ranges=ranges_in(table.levels),
        integers=table.kind == "dataset" and A is not None and A.dtype.kind == "i",
        labels=labels,
        columns=columns,
        trials=tuple(possible_trials(table, options, classify)),
        **{name: getattr(table, name) for name in _AS_IN_THE_TABLE},
    )


def _require_classes(table: Table, labels: Column, forced: Collection[str]) -> None:
    numbers = labels.numbers[~np.isnan(labels.numbers)]
    is_whole = np.isfinite(numbers).all() and (numbers == np.round(numbers)).all()
    are_codes = labels.is_category or 2 * len(numbers) < (~labels.empty).sum()
    if not (is_whole or are_codes or fold(table.target or "") in forced):
        which = f"the column {table.target} is taken as the label, but its values"
        raise InputError(
            f"{table.origin}: {which if table.target else 'the labels'} have fractions or "
            "infinities, so they are not classes. Choose another --target, or for a numeric "
            f"target use --model ridge. For a binomial fit with --model logistic, {ADVICE}."
        )
    if (count := len(labels.distinct()[0])) > MOST_CLASSES:
        label = table.target or "the label"
        raise _too_many(table, label, count, MOST_CLASSES, "Check --target and --model.")


def _outline(
    table: Table, name: str | None, column: Column, listed: bool, seek_dates: bool
) -> ColumnOutline:
    """`name` is None for the labels. Numbers are listed only where they are categories."""
    empty, is_word = int(np.count_nonzero(column.empty)), column.is_word
    has_numbers = empty + np.count_nonzero(is_word) < len(table)
    counts = np.bincount(column.codes[is_word]) if column.words else np.zeros(0, int)
    codes = np.flatnonzero(counts)
    texts = list(map(column.words.__getitem__, codes.tolist()))
    dates = _dates(table, column, codes) if seek_dates and not listed and texts else None
    is_text = ~passing(NUMBER_LIKE.fullmatch, texts) | bool(dates)
    if not has_numbers and not is_text.all():
        # Among numbers, <25 is a number with a mark. Where there are none, it is a band.
        is_text |= passing(BOUND.match, texts)
    words = int(counts[codes[is_text]].sum())
    numbers, values = len(table) - words - empty, {}
    if listed or (words > numbers and not dates):
        found: Sequence[Label] = texts
        counts = counts[codes]
        if has_numbers:
            found, index = column.distinct()
            counts = np.bincount(index[index >= 0])
        is_unique = not listed and len(found) == len(table) >= 30
        if name and (len(found) > MOST_CATEGORIES or is_unique):
            advice = f"Leave it out with --drop {name!r}."
            raise _too_many(table, name, len(found), MOST_CATEGORIES, advice)
        if is_unique:
            label = table.target or "the label"
            raise _too_many(table, label, len(found), MOST_CLASSES, "Check --target.")
        values = dict(zip(found, counts.tolist(), strict=True))
    is_id = bool(name) and not (values or dates) and _looks_like_id(name or "", column.numbers)
    return ColumnOutline(
        *(numbers, words, empty, table.first_of(column, is_word), values),
        *(column.is_text, column.is_category, is_id, dates),
        *((column.names, column.levels) if values else ({}, ())),
    )


def _too_many(table: Table, name: str, values: int, most: int, advice: str) -> InputError:
    cause = f"the limit is {most:,}" if values > most else "none repeats"
    return InputError(
        f"{table.origin}: {name} has {values:,} different values in {len(table):,} rows, "
        f"too many for categories: {cause}. {advice}"
    )


def _dates(table: Table, column: Column, codes: Array) -> Dates | None:
    """None unless most of the column's first rows with a word hold a date."""
    first = column.codes[column.is_word][:50]
    sample = np.array([days_in(column.words[code]) for code in first])
    if 2 * np.isnan(sample).all(axis=1).sum() >= len(first):
        return None
    days = np.array([days_in(column.words[code]) for code in codes])
    is_either = np.isin(column.codes, codes[np.abs(days[:, 0] - days[:, 1]) > 0])
    misfits, is_short = (
        np.isnan(days).sum(axis=0),
        any(lacks_century(column.words[c]) for c in first),
    )
    return Dates(tuple(misfits.tolist()), table.first_of(column, is_either), is_short)


def _looks_like_id(name: str, numbers: Array) -> bool:
    """By its name; or whole numbers that never repeat, and that rise or fill their range."""
    head = numbers[:1000]
    if not (head == np.round(head)).all() or not np.isfinite(head).all():
        return False
    if _ID_NAME.search(name):
        return True
    if len(head) < _ROWS_FOR_AN_ID or len(np.unique(head)) < len(head):
        return False
    is_dense = np.ptp(numbers) < 2 * len(numbers) and len(np.unique(numbers)) == len(numbers)
    return bool(is_dense or (np.diff(numbers) > 0).all())
