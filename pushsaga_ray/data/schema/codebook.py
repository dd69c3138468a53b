"""Value labels. A category's code is its identity, and a label is only a name for it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pushsaga_ray.data.options import Spelling
from pushsaga_ray.data.schema.values import Lookup, key, matches
from pushsaga_ray.data.table import Column, Label, Names
from pushsaga_ray.data.words import number_in
from pushsaga_ray.errors import InputError, detail, some


class Cells(NamedTuple):
    """The different values of a column, with what its file says about them."""

    values: Sequence[Label]
    names: Names
    words: Sequence[str]
    """All words of the file's column, so that every piece of it is read alike."""
    cell_by_cell: bool = False
    """Whether each value speaks for itself: text is a label first, and a number a code."""

    @classmethod
    def of(cls, column: Column) -> "Cells":
        return cls(column.distinct()[0], column.names, column.words, column.cell_by_cell)


class Codebook(NamedTuple):
    entries: Sequence[Sequence[Label]]
    """For each category its code, and then each label that it was given."""
    spelling: Spelling

    def extended(self, names: Names) -> "Codebook":
        entries = [list(entry) for entry in self.entries]
        for (code, label), i in zip(names.items(), self.by_code(list(names)), strict=True):
            if i < 0:
                entries.append([code, label])
            elif label not in entries[i][1:]:
                entries[i].append(label)
        return self._replace(entries=entries)

    def by_code(self, values: Sequence[Label]) -> list[int]:
        """Each value's entry, or -1. Where the code is a number, 01 is 1."""
        codes = [entry[0] for entry in self.entries]
        numbers: dict[float | None, int]
        numbers = {code: i for i, code in enumerate(codes) if not isinstance(code, str)}
        found = zip(values, matches(values, codes, self.spelling), strict=True)
        return [i if i >= 0 else numbers.get(number_in(str(value)), -1) for value, i in found]

    def by_label(self, values: Sequence[Label]) -> list[int]:
        pairs = [(label, i) for i, entry in enumerate(self.entries) for label in entry[1:]]
        found = matches(values, [label for label, _ in pairs], self.spelling)
        return [pairs[i][1] if i >= 0 else -1 for i in found]

    def find(self, cells: Cells) -> list[int]:
        """Each value's entry, or -1, whether the file has codes, labels or both."""
        values, names = cells[:2]
        coded = self.by_code(values)
        if names and not self.moved(names):
            return coded
        labels = [names.get(value, value) for value in values]
        labelled = self.by_label(labels)
        if names:
            return [
                i if value not in names or self._has(i, label) else j
                for value, label, i, j in zip(values, labels, coded, labelled, strict=True)
            ]
        if cells.cell_by_cell:
            pairs = zip(values, coded, labelled, strict=True)
            return [j if j >= 0 and (isinstance(v, str) or i < 0) else i for v, i, j in pairs]
        first, second = (labelled, coded) if self._has_labels(cells.words) else (coded, labelled)
        return [i if i >= 0 else j for i, j in zip(first, second, strict=True)]

    def moved(self, names: Names) -> list[str]:
        """The labels that a file gives to another code than this book does."""
        labels, coded = list(names.values()), self.by_code(list(names))
        kept = {label for label, i in zip(labels, coded, strict=True) if self._has(i, label)}
        found = zip(labels, self.by_label(labels), strict=True)
        return [label for label, i in found if i >= 0 and label not in kept]

    def remarks(self, name: str, cells: Cells) -> Iterator[str]:
        """Where a file may mean other categories than those that `find` gives."""
        values, names, words = cells[:3]
        if moved := self.moved(names):
            yield (
                f"{name} has other codes for {detail(some(moved), 'its labels')}, so it is "
                "matched by its labels"
            )
        elif renamed := [
            f"{value} is {names[value]!r}, not {self.entries[i][1]!r}"
            for value, i in zip(values, self.by_code(values), strict=True)
            if value in names and i >= 0 and self.entries[i][1:] and not self._has(i, names[value])
        ]:
            which = detail(f" ({some(renamed, 3)})", "")
            yield f"{name} has other labels{which}, and is matched by its codes"
        elif not (names or self._has_labels(words)) and (both := self._either(values)):
            yield (
                f"in {name}, {detail(some(both), 'a value')} may be a code or another code's "
                "label, and is taken as a code"
            )

    def require_one_reading(self, origin: str, name: str, cells: Cells) -> None:
        """Labels that are numbers cannot be told from codes, unless they are given as text."""
        values, names, words = cells[:3]
        are_numerals = not names and not self._has_labels(words) and self._has_labels(values)
        if are_numerals and (both := self._either(values)):
            raise InputError(
                f"{origin}: {name} is ambiguous, as {detail(some(both), 'a value')} may be a "
                "code or another code's label. Give the codes, or a file with value labels."
            )

    def _has(self, i: int, label: Label) -> bool:
        own = self.entries[i][1:] if i >= 0 else ()
        return any(key(label, self.spelling) == key(other, self.spelling) for other in own)

    def _has_labels(self, values: Sequence[Label]) -> bool:
        pairs = zip(self.by_code(values), self.by_label(values), strict=True)
        return any(i < 0 <= j for i, j in pairs)

    def _either(self, values: Sequence[Label]) -> list[Label]:
        found = zip(values, self.by_code(values), self.by_label(values), strict=True)
        return [value for value, i, j in found if min(i, j) >= 0 and i != j]


def among(cells: Cells, lookup: Lookup) -> list[int]:
    """Each value's index among the known ones, which may be the file's codes or its labels."""
    (values, names), known, spelling = cells[:2], lookup.known, lookup.spelling
    if names and known:
        coded, labelled = (
            sum(i >= 0 for i in matches(known, list(side), spelling))
            for side in (names, names.values())
        )
        if labelled > coded or (labelled == coded > 0 and isinstance(known[0], str)):
            values = [names.get(value, value) for value in values]
    return lookup.find(values)


def titles(entries: Sequence[Sequence[Label]]) -> list[Label]:
    """What each category is called: its first label, with its code if another has that too."""
    first = [entry[:2][-1] for entry in entries]
    counts = Counter(map(str, first))
    return [
        f"{title} ({entry[0]})" if entry[1:] and counts[str(title)] > 1 else title
        for title, entry in zip(first, entries, strict=True)
    ]
