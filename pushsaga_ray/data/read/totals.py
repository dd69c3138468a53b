"""Rows that sum up other rows: totals, subtotals, means and the like.

The numbers decide. A row's evidence is how unlikely it is that an ordinary row would fit so well,
in powers of ten. A word such as "Total" only lowers the evidence that is needed.
"""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.read.arrow import to_numpy
from pushsaga_ray.data.words import numbers_in

_WORDS = (
    r"(?i)(^|[^\pL])((sub|sous|grand)?tota(l|ls|le|li|les|ux|al|lt)|sum[as]?|somm[ae]|soma|summa"
    r"|\pL*summe|(ins)?gesamt\pL*|\pL*ergebnis|razem|celkem|toplam|итого?|всего|overall|mean"
    r"|average|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее|median"
    r"|min|max|minimum|maximum|count|sd|std|stdev)($|[^\pL])|[合小总總][计計]|平均|합계|소계|평균"
)
_ROUGHLY = _WORDS.replace(r"[^\pL]", "[^a-z]").replace(r"\pL*", ".*")
"""It finds all of those and a few more, without Unicode's long list of letters."""
_NUMBER = r"^\s*[+-]?[0-9]+([.,][0-9]*)?([eE][+-]?[0-9]+)?\s*$"
_EDGE = 3
"""So many rows at an end of the table are always looked at."""
_LONGEST_GROUP = 5000
"""Of those whose subtotal has no word."""
_MOST_COLUMNS = 40
_WORDED, _IN_A_SERIES, _SUM_ALONE, _MEAN_ALONE = 1, 1.5, 4, 6
"""The evidence that a row needs."""
_AMONG_FILES = 4
"""What it needs more unless its file `is_alone`, since one of many may fit by chance."""


class Totals(NamedTuple):
    certain: list[int]
    doubtful: list[int]
    """Rows at an end of the table that have only the word of a total, or fit as chance might."""


def find_totals(
    columns: Sequence[Array | pa.ChunkedArray], by_numbers_alone: bool, is_alone: bool = True
) -> Totals:
    """Among columns of numbers or of text. Rows are counted from 0."""
    count, words = len(columns[0]), dict[int, str]()
    texts = [cells for cells in columns if not isinstance(cells, np.ndarray)]
    # The pattern is slow to compile and to match, so the different cells are first tried roughly.
    may_have_words = (
        texts and _matching(pa.concat_arrays([*map(_different, texts)]), _ROUGHLY).any()
    )
    for cells in map(_spelled, texts) if may_have_words else ():
        if (is_worded := _matching(cells, _WORDS)).any():
            rows = np.flatnonzero(is_worded)
            spelled = cells.filter(pc.match_substring_regex(cells, _WORDS)).to_pylist()
            words |= dict(zip(rows.tolist(), spelled, strict=True))
    numeric = [cells for cells in columns if _holds_numbers(cells)]
    if not numeric or count < 3 or not (words or by_numbers_alone):
        return Totals([], [])
    del numeric[_MOST_COLUMNS // 2 : -_MOST_COLUMNS // 2]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        margin = 0 if is_alone else _AMONG_FILES
        search = _Search([*map(_numbers, numeric)], words, by_numbers_alone, margin)
        found = search.everywhere()
        # A word whose rows are mostly no totals is a category, as "Average" may be.
        uses, hits = Counter(words.values()), Counter(words.get(row) for row in found)
        search.words = {r: w for r, w in words.items() if uses[w] <= max(2 * hits[w], 1)}
        if len(search.words) < len(words):
            found = search.everywhere()
        ends = {0, count - 1} & search.words.keys()
        if not found and count > 4 and search.evidence(count - 1, np.arange(count - 1)):
            ends.add(count - 1)
    return Totals(sorted(found), sorted(ends - found))


def _different(cells: pa.ChunkedArray) -> pa.Array:
    is_coded = pa.types.is_dictionary(cells.type) and cells.num_chunks == 1
    return cells.chunk(0).dictionary if is_coded else _spelled(cells).unique()


def _spelled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.cast(pa.large_string())


def _matching(cells: pa.ChunkedArray, pattern: str) -> Array:
    return np.asarray(
        to_numpy(pc.match_substring_regex(cells, pattern)) & to_numpy(cells.is_valid())
    )


def _holds_numbers(cells: Array | pa.ChunkedArray) -> bool:
    if isinstance(cells, np.ndarray):
        return True
    head = Counter(_spelled(cells[:200]).drop_null().to_pylist())
    return 2 * sum(count for text, count in head.items() if numbers_in([text])) > head.total()


def _numbers(cells: Array | pa.ChunkedArray) -> Array:
    if isinstance(cells, np.ndarray):
        return cells
    numbers, cells = np.full(len(cells), np.nan), _spelled(cells)
    if (is_number := _matching(cells, _NUMBER)).any():
        text = pc.ascii_trim_whitespace(cells.filter(pc.match_substring_regex(cells, _NUMBER)))
        numbers[is_number] = to_numpy(pc.replace_substring(text, ",", ".").cast(pa.float64()))
    return numbers


def _last_digit(numbers: Array) -> Array:
    """What the last digit of each number is worth: 0.01 for 2.25."""
    worth = np.abs(numbers) * 1e-9 + 1e-300
    for digits in range(6, -1, -1):
        worth[np.abs(numbers.round(digits) - numbers) <= np.abs(numbers) * 1e-13] = 10.0**-digits
    return worth


class _Search:
    def __init__(
        self, columns: list[Array], words: dict[int, str], by_numbers_alone: bool, margin: float
    ) -> None:
        self.margin = margin
        self.columns, self.words, self.by_numbers_alone = columns, words, by_numbers_alone
        count = len(columns[0])
        self.sample = self.block(np.arange(0, count, count // 1000 + 1))
        self.digit = np.nanmedian(_last_digit(self.sample), axis=0)
        self.middle = np.nanmedian(self.sample, axis=0)
        self.spread = 2 * np.nanmedian(np.abs(self.sample - self.middle), axis=0)
        self.whole = np.array([_count_and_sum(column) for column in columns]).T

    def block(self, rows: Array) -> Array:
        return np.array([column[rows] for column in self.columns]).T

    def everywhere(self) -> set[int]:
        """Totals stand below their rows or above them, and the grand total may do the opposite."""
        is_blank = np.logical_and.reduce([np.isnan(column) for column in self.columns])
        rows, found = np.flatnonzero(~is_blank), set[int]()
        for turn, (skip, step) in enumerate(((0, 1), (0, -1), (1, 1), (1, -1), (0, 1), (0, -1))):
            if len(rows) > 2 and (turn < 4 or found):
                # The end comes first, since 0, 1, 2, 3 in the middle looks like a subtotal too.
                order = rows[::step][skip:]
                new = self._series(order, anywhere=False)
                if order[-1] not in new and self.by_numbers_alone:
                    new = self._series(order, anywhere=True) or new
                found |= new
                rows = rows[~np.isin(rows, list(new))] if new else rows
        # A formula that was never calculated has no value.
        last = rows.max(initial=len(is_blank) * (not len(rows)))
        return found | {row for row in self.words if row > last and is_blank[row]}

    def _series(self, order: Array, anywhere: bool) -> set[int]:
        """The totals of rows that come before them. Those without a word must reach the end."""
        found: dict[int, float] = {}
        is_data, starts = np.ones(len(order), bool), [0]
        worded = np.flatnonzero(np.isin(order, list(self.words))) if self.words else order[:0]
        while starts[-1] < len(order):
            for at in self._candidates(order, starts[-1], worded, anywhere):
                follows = bool(found) and at == starts[-1]
                # Straight after a total may come another of its group, or one of several groups.
                firsts = {0, *starts[-30:]} if follows else {0, starts[-1]}
                groups = (order[i:at][is_data[i:at] if found else ...] for i in firsts)
                fits = (self.evidence(order[at], g, bool(found), follows) for g in groups if len(g))
                if evidence := max(fits, default=0):
                    found[at], is_data[at] = evidence, False
                    starts.append(at + 1)
                    break
            else:
                break
        rows = {int(order[at]) for at in found}
        is_whole = starts[-1] >= len(order) - (len(found) > 1) and 2 * len(found) < len(order)
        needed = (_SUM_ALONE - 1) * len(rows - self.words.keys()) + 1 + self.margin
        is_sure = sum(found.values()) >= needed and is_data.sum() > 2
        return rows if is_whole and is_sure else rows & self.words.keys()

    def _candidates(self, order: Array, start: int, worded: Array, anywhere: bool) -> Iterator[int]:
        """The positions from `start` on that are worth a closer look, in order."""
        likely = {*worded[worded >= start][:20].tolist(), *[start] * (start > 0)}
        likely.update(range(max(len(order) - _EDGE, start), len(order)))
        done = start
        for size in (50, _LONGEST_GROUP) if anywhere else ():
            if done >= len(order):
                break
            likely.update((start + self._fitting(order[start : start + size])[:50]).tolist())
            yield from sorted(at for at in likely if done <= at < start + size)
            done = start + size
        yield from sorted(at for at in likely if at >= done)

    def _fitting(self, rows: Array) -> Array:
        """The positions of the rows that are about the sum or the mean of all before them."""
        block = self.block(rows)
        is_empty, slack = np.isnan(block), np.sqrt(np.arange(len(rows)))[:, None]
        filled = np.where(is_empty, 0, block)
        sums, sizes = np.cumsum(filled, axis=0) - filled, np.cumsum(~is_empty, axis=0) - 1
        off_sum, off_mean = np.abs(block - sums), np.abs(block - sums / sizes)
        is_sum = (off_sum <= self.digit * slack) & (np.abs(block) > self.digit)
        # No last digit is worth more than 1, so only a few rows need theirs found.
        near = np.flatnonzero(is_sum.any(axis=1) | ((off_mean <= 0.51) | is_empty).all(axis=1))
        cells, digit = np.abs(block[near]), _last_digit(block[near])
        largest = np.fmax.accumulate(np.abs(block[: near.max(initial=0) + 1]), axis=0)[near]
        is_sum = is_sum[near] & (off_sum[near] <= digit * slack[near]) & (cells >= largest)
        is_mean = (off_mean[near] <= digit * 0.51) | is_empty[near]
        is_fine = np.nansum(np.log10(self.spread / digit).clip(0), axis=1) >= _MEAN_ALONE
        return np.asarray(near[is_sum.any(axis=1) | (is_mean.all(axis=1) & is_fine)])

    def evidence(
        self, row: int, group: Array, in_series: bool = False, follows: bool = False
    ) -> float:
        """That the row sums up the group; 0 if it is too little."""
        cells, is_worded = self.block(np.array([row]))[0], row in self.words
        if not is_worded and not (self.by_numbers_alone and (len(group) > 1 or in_series)):
            return 0
        sizes, sums = self._sums(group)
        filled = ~np.isnan(cells)
        may_be_sum = (np.abs(cells - sums) <= self.digit * 1.02 * np.sqrt(sizes)).any()
        may_be_mean = (np.abs(cells - sums / sizes) <= 0.51)[filled].all()
        if not (is_worded or follows or may_be_sum or may_be_mean):
            return 0
        some = group[:: len(group) // 1000] if self._is_most(group) else group
        digit, largest = _last_digit(cells), np.fmax.reduce(np.abs(self.block(some)))
        exact = np.minimum(digit, self.digit) * 0.51
        # An export has each cell as it was shown, so the rounded cells need not add up.
        may_differ = is_worded | (np.abs(sums) > 2.5 * largest)
        is_off = may_differ & (np.abs(cells - sums) > exact)
        by_sum = self._surprise(cells, sums, exact * np.where(is_off, 2 * np.sqrt(sizes), 1))
        is_large = (by_sum > 0) & (np.abs(cells) > largest + exact) & (sizes > 1)
        fits = [
            by_sum + is_large * np.log10(sizes),
            self._surprise(cells, sums / sizes, digit * 0.51),
        ]
        if (is_worded or follows) and len(group) > 2:
            block = self.block(group)
            others = [f(block, axis=0) for f in (np.nanmedian, np.nanmin, np.nanmax, np.nanstd)]
            others += [np.nanstd(block, axis=0, ddof=1), sizes]
            each = [self._surprise(cells, other, digit * 0.51) for other in others]
            fits += [fit for fit in each if not np.isnan(fit[filled]).any()]
        best = np.fmax.reduce(fits)
        evidence, share = float(np.nansum(best)), float(np.mean(~np.isnan(best[filled])))
        if is_worded:
            is_enough = (share >= 0.5 or is_large.any()) and evidence >= _WORDED
        elif np.any(  # Numbers of either sign cancel, and their small sum shows little.
            np.abs(sums[is_large]) >= sizes[is_large] * largest[is_large] / 50
        ):
            is_enough = share >= 0.5 and evidence >= _IN_A_SERIES
        else:
            is_enough = share == 1 and evidence >= (_SUM_ALONE if in_series else _MEAN_ALONE)
        return evidence * is_enough

    def _sums(self, group: Array) -> tuple[Array, Array]:
        """Each column's count and sum."""
        if self._is_most(group):
            sizes, sums = self.whole - _count_and_sum(self.block(self._others(group)))
        else:
            sizes, sums = _count_and_sum(self.block(group))
        return sizes, np.where(sizes, sums, np.nan)

    def _is_most(self, group: Array) -> bool:
        """Of a long table, so that its rows are not all visited."""
        return len(group) > max(_LONGEST_GROUP, len(self.columns[0]) / 2)

    def _others(self, group: Array) -> Array:
        """The rows outside a group, which rises or falls."""
        (first, last), count = sorted(group[[0, -1]]), len(self.columns[0])
        if last - first + 1 == len(group):
            return np.concatenate([np.arange(first), np.arange(last + 1, count)])
        return np.setdiff1d(np.arange(count), group, assume_unique=True)

    def _surprise(self, cells: Array, expected: Array, tolerance: Array) -> Array:
        """The evidence of each cell that fits, and NaN for the others."""
        alike = (np.abs(self.sample - expected) <= tolerance).sum(axis=0)
        scale = self.spread + np.abs(expected - self.middle)
        chance = np.fmax((alike - 1) / len(self.sample), 2 * tolerance / scale).clip(1e-12, 1)
        return np.where(np.abs(cells - expected) <= tolerance, -np.log10(chance), np.nan)


def _count_and_sum(numbers: Array) -> Array:
    is_number = np.isfinite(numbers)
    return np.array([np.count_nonzero(is_number, axis=0), numbers.sum(axis=0, where=is_number)])
