"""The categories of one column, from all sites: which there are, their names and their order."""

from collections import Counter
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import compress, pairwise
from typing import NamedTuple

from pushsaga_ray.data.options import Spelling
from pushsaga_ray.data.schema.codebook import Cells, Codebook, titles
from pushsaga_ray.data.schema.outline import ColumnOutline
from pushsaga_ray.data.schema.values import Merged, key, matches, merge_values
from pushsaga_ray.data.table import Label
from pushsaga_ray.errors import InputError, some

Sites = Sequence[tuple[str, ColumnOutline]]
"""Each site's origin, and the column there."""


class Categories(NamedTuple):
    merged: Merged
    entries: list[list[Label]]
    """Those of a `Codebook`, if the values have labels."""
    notes: list[str]

    def pooled(self, least: int) -> tuple[list[Label], list[Label], list[list[Label]]]:
        """The categories, the values with fewer than `least` rows, and the codebook of both.

        If there are such values, the last category stands for them all.
        """
        counts = self.merged.counts
        if min(counts.values(), default=least) >= least:
            return list(counts), [], self.entries
        is_rare = [count < least for count in counts.values()]
        usual = [value for value, count in counts.items() if count >= least]
        name = "(rare)"
        while name in counts:
            name = f"({name})"
        order = sorted(range(len(self.entries)), key=is_rare.__getitem__)
        return [*usual, name], list(compress(counts, is_rare)), [self.entries[i] for i in order]


def categories_of(name: str, sites: Sites, spelling: Spelling) -> Categories:
    book = Codebook([], spelling)
    for origin, part in sites:
        if moved := book.moved(part.names):
            clash = f"{origin} has other codes than an earlier site for {some(moved)} in {name}"
            return _by_labels(name, sites, spelling, clash)
        book = book.extended(part.names)
    return _by_codes(name, sites, book) if book.entries else _by_values(name, sites, spelling)


def cells_of(part: ColumnOutline) -> Cells:
    return Cells(list(part.values), part.names, [v for v in part.values if isinstance(v, str)])


def recounted(part: ColumnOutline, values: Sequence[Label]) -> ColumnOutline:
    """With each of its values replaced."""
    counts: Counter[Label] = Counter()
    for value, count in zip(values, part.values.values(), strict=True):
        counts[value] += count
    return part._replace(values=dict(counts))


def _by_values(name: str, sites: Sites, spelling: Spelling) -> Categories:
    """In the order that the sites declare. Other values follow, sorted."""
    parts = [part for _, part in sites]
    merged = merge_values((p.values for p in parts), spelling, any(p.is_text for p in parts))
    if not any(part.levels for part in parts):
        return Categories(merged, [], [])
    values, notes = list(merged.counts), []
    orders = [
        (origin, list(dict.fromkeys(i for i in matches(part.levels, values, spelling) if i >= 0)))
        for origin, part in sites
        if part.levels
    ]
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for _, order in orders:
        for i in order:
            sorter.add(i)
        for before, after in pairwise(order):
            sorter.add(after, before)
    try:
        declared = list(sorter.static_order())
    except CycleError:
        origin, declared = orders[0]
        notes.append(f"The sites order the values of {name} differently; {origin} is followed.")
    ranked = [values[i] for i in dict.fromkeys([*declared, *range(len(values))])]
    return Categories(merged._replace(counts={v: merged.counts[v] for v in ranked}), [], notes)


def _by_codes(name: str, sites: Sites, book: Codebook) -> Categories:
    """The first site that labels a code gives it its name."""
    spelling, notes, counts = book.spelling, [], []
    first = book._replace(entries=[entry[:2] for entry in book.entries])
    for origin, part in sites:
        cells = cells_of(part)
        book.require_one_reading(origin, name, cells)
        notes += [f"{origin}: {note}." for note in first.remarks(name, cells)]
        found = list(zip(cells.values, book.find(cells), strict=True))
        counts.append(recounted(part, [book.entries[i][0] if i >= 0 else v for v, i in found]))
        if not part.names and (strays := [value for value, i in found if i < 0]):
            notes.append(
                f"{origin}: {name} holds {some(strays)}, which no site's value labels explain. If "
                "the sites code it differently, the model is wrong: code it alike."
            )
    is_text = any(isinstance(entry[0], str) for entry in book.entries)
    merged = merge_values((part.values for part in counts), spelling, is_text)
    codes = list(merged.counts)
    found = list(zip(codes, book.by_code(codes), strict=True))
    entries = [[code, *(book.entries[i][1:] if i >= 0 else ())] for code, i in found]
    named = dict(zip(titles(entries), merged.counts.values(), strict=True))
    return Categories(merged._replace(counts=named), entries, notes)


def _by_labels(name: str, sites: Sites, spelling: Spelling, clash: str) -> Categories:
    """Where each site has numbered the values by itself, only the labels can be compared."""
    known = {key(label, spelling) for _, part in sites for label in part.names.values()}
    worded = []
    for origin, part in sites:
        values = [part.names.get(value, value) for value in part.values]
        if any(not isinstance(v, str) and key(v, spelling) not in known for v in values):
            raise InputError(
                f"{clash}, so the codes without labels in {origin} are ambiguous. Code it alike."
            )
        levels = tuple(label for _, label in sorted(part.names.items())) or part.levels
        worded.append((origin, recounted(part, values)._replace(levels=levels, is_text=True)))
    found = _by_values(name, worded, spelling)
    return found._replace(notes=[f"{clash}, so the sites are matched by labels.", *found.notes])
