"""What the columns and labels are. Each site sends an outline, and the outlines are merged."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.cells import looks_numeric
from pushsaga_ray.data.limits import MOST_CATEGORIES
from pushsaga_ray.data.table import Column, Kind, Label, Table, label_key
from pushsaga_ray.errors import InputError, counted, some, unknown
from pushsaga_ray.text import fold


class ColumnOutline(NamedTuple):
    numbers: int
    words: int
    empty: int
    first_word: str | None
    """Where the first cell that is not a number stands, and what it holds."""
    values: dict[Label, int]
    """The count of each value, for a column that may hold categories."""


class Outline(NamedTuple):
    """All that leaves a site before the columns are agreed."""

    origin: str
    kind: Kind
    shape: tuple[int, ...]
    indices: tuple[int, int]
    """The smallest index in use, and one past the largest."""
    integers: bool
    target: str | None
    labels: ColumnOutline
    columns: dict[str, ColumnOutline]
    notes: tuple[str, ...]
    dropped: tuple[str, ...]


@dataclass(frozen=True)
class Schema:
    """The features are the `numeric` columns and then each category; or columns `first` to
    `first + width` of a matrix.
    """

    kind: Kind
    target: str | None
    classes: list[Label] | None
    numeric: list[str]
    categories: dict[str, list[Label]]
    first: int
    width: int
    shape: list[int]
    integers: bool
    """Whether a torch module is to get its input as integers, as an embedding needs."""

    def features(self, table: Table) -> Matrix:
        """The table's rows, with NaN for an empty numeric cell."""
        if self.kind != "table":
            return self._matrix(table)
        if table.kind != "table":
            raise InputError(f"{table.origin} has no named columns; give it {some(self.names)}.")
        columns = {fold(name): column for name, column in table.columns.items()}
        if lacking := [name for name in self.names if fold(name) not in columns]:
            raise InputError(
                f"{table.origin} lacks the column {some(lacking)}; it has {some(table.columns)}."
            )
        A = np.zeros((len(table), self.width))
        for c, name in enumerate(self.numeric):
            A[:, c] = numbers_of(table, name, columns[fold(name)])
        start = len(self.numeric)
        for name, known in self.categories.items():
            positions = columns[fold(name)].positions(known)
            rows = np.flatnonzero(positions >= 0)
            A[rows, start + positions[rows]] = 1
            start += len(known)
        return A

    def labels(self, table: Table) -> Array:
        """Each row's target value, or the number of its class; -1 for a class not trained on."""
        assert table.labels is not None
        if self.classes is None:
            return numbers_of(table, self.target or "the label", table.labels)
        return table.labels.positions(self.classes).astype(float)

    def surprises(self, table: Table) -> list[str]:
        """What a table to test or predict holds that training never saw."""
        columns = {fold(name): column for name, column in table.columns.items()}
        counts = {
            f"an unseen {name}, taken as empty": (column.positions(known) < 0) & ~column.empty
            for name, known in self.categories.items()
            if (column := columns.get(fold(name))) is not None
        }
        if table.labels is not None and self.classes is not None:
            unseen = (self.labels(table) < 0) & ~table.labels.empty
            counts["a label that is not among the classes"] = unseen
        if table.kind == "libsvm":
            beyond = table.matrix[:, self.first + self.width :]  # type: ignore[index]
            counts["an index past those trained on, which is ignored"] = np.diff(beyond.indptr) > 0
        return [
            f"{table.origin}: {counted(n.sum(), 'row')} with {what}."
            for what, n in counts.items()
            if n.any()
        ]

    @property
    def names(self) -> list[str]:
        return [*self.numeric, *self.categories]

    def _matrix(self, table: Table) -> Matrix:
        A: Any = table.matrix
        if table.kind == "table":
            A = np.column_stack([numbers_of(table, *item) for item in table.columns.items()])
            require_finite(replace(table, matrix=A))
        elif table.kind == "libsvm":
            first = self.first if self.kind == "libsvm" else int(A.indices.min() > 0)
            if A.nnz and A.indices.min() < first:
                raise InputError(f"{table.origin} has the index 0, but training began at 1.")
            A = sparse.csr_array((A.data, A.indices - first, A.indptr), shape=A.shape)
            A = A[:, : self.width] if A.shape[1] > self.width else A
            A.resize(len(table), self.width)
        if A.shape[1] != self.width:
            raise InputError(f"{table.origin} has {A.shape[1]} columns; {self.width} are expected.")
        return A


def numbers_of(table: Table, name: str, column: Column) -> Array:
    if (column.codes >= 0).any():
        raise _stray_word(name, _first_word(table, column))
    if np.isinf(column.numbers).any():
        where = table.where(np.isinf(column.numbers).argmax())
        raise InputError(f"{where}: {name} is infinite. Mend the cell, or leave it empty.")
    return column.numbers


def require_finite(table: Table) -> None:
    A: Any = table.matrix
    if A is None or A.dtype.kind != "f":
        return
    bad = ~np.isfinite(A.data if sparse.issparse(A) else A)
    if bad.any():
        entry = bad.argmax()
        row = (
            np.searchsorted(A.indptr, entry, "right") - 1 if bad.ndim == 1 else entry // A.shape[1]
        )
        raise InputError(
            f"{table.where(row)} holds NaN or an infinite value ({bad.sum()} in all). Fill "
            "them in, or drop their rows."
        )


def outline(table: Table, categorical: Sequence[str], classify: bool) -> Outline:
    forced = {fold(name) for name in categorical}
    A: Any = table.matrix
    indices = (0, 0 if A is None else A.shape[1])
    if table.kind == "libsvm":
        indices = (int(A.indices.min(initial=1)), A.shape[1])
    assert table.labels is not None
    return Outline(
        *(table.origin, table.kind, table.shape, indices),
        table.kind == "dataset" and A.dtype.kind == "i",
        table.target,
        _outline(table, None, table.labels, classify),
        {n: _outline(table, n, c, fold(n) in forced) for n, c in table.columns.items()},
        table.notes,
        table.dropped,
    )


def _outline(table: Table, name: str | None, column: Column, listed: bool) -> ColumnOutline:
    """`name` is None for the labels. Numbers are listed only where they are categories."""
    is_text = np.array([*(not looks_numeric(word) for word in column.words), False])
    words, empty = int(is_text[column.codes].sum()), int(column.empty.sum())
    numbers = len(table) - words - empty
    counts: dict[Label, int] = {}
    if listed or words > numbers:
        values, index = column.distinct()
        if name is None and any(isinstance(value, float) for value in values):
            raise InputError(
                f"{table.origin}: the labels have fractions or infinities, so they are not "
                "classes. For a numeric target use --model ridge; or choose another --target."
            )
        if len(values) > MOST_CATEGORIES or (not listed and len(values) == len(table) >= 30):
            advice = (
                f"Leave it out with --drop {name!r}." if name else "Check --target and --model."
            )
            cause = "none repeats"
            if len(values) > MOST_CATEGORIES:
                cause = f"the limit is {MOST_CATEGORIES:,}"
            raise InputError(
                f"{table.origin}: {name or 'the label'} has {len(values):,} different values in "
                f"{len(table):,} rows, too many for categories: {cause}. {advice}"
            )
        counts = dict(zip(values, np.bincount(index[index >= 0]).tolist(), strict=True))
    return ColumnOutline(numbers, words, empty, _first_word(table, column), counts)


def _first_word(table: Table, column: Column) -> str | None:
    rows = np.flatnonzero(column.codes >= 0)
    return f"{table.where(rows[0])}: {column.words[column.codes[rows[0]]]!r}" if len(rows) else None


def _stray_word(name: str, word: str | None) -> InputError:
    return InputError(
        f"{word} is not a plain number, but {name} is a column of numbers. Mend the cell, pass "
        f"--missing if it means an empty cell, or --categorical {name!r} if these are categories."
    )


def agree(
    sites: Sequence[Outline], tests: Sequence[Outline], categorical: Sequence[str], classify: bool
) -> tuple[Schema, list[str]]:
    """The schema of all training sites, and notes for the user. Tests widen only LIBSVM indices."""
    model = sites[0]
    for site in sites:
        _require_alike(model, site)
    forced = {fold(name) for name in categorical}
    by_key = [{fold(name): c for name, c in site.columns.items()} for site in sites]
    for name in forced - {*by_key[0], fold(model.target or "")}:
        raise unknown("--categorical column", name, by_key[0])
    notes = [note for site in (*sites, *tests) for note in site.notes]
    numeric, categories, gaps = [], {}, []
    for name in model.columns:
        parts = [columns[fold(name)] for columns in by_key]
        if _is_text(name, parts, fold(name) in forced):
            categories[name] = _merged_values(name, parts)
        else:
            numeric.append(name)
        if empty := sum(part.empty for part in parts):
            gaps.append(f"{name} {empty}")
    if gaps:
        notes.append(
            f"Empty training cells (numbers get the mean, text no category): {some(gaps, 20)}."
        )
    target, labels, classes = model.target or "the label", [s.labels for s in sites], None
    if model.kind in ("table", "libsvm"):
        _is_text(target, labels, fold(target) in forced)
    if classify:
        classes = _merged_values(target, labels)
        if len(classes) < 2:
            raise InputError(
                f"The training rows hold one class only ({some(classes)}); at least two are "
                "needed. Check --target, --classes and --train-size."
            )
    if model.kind == "table":
        if sum(not isinstance(label, str) for label in classes or ()) > 30:
            notes.append(f"Each number in {target} is a class. For a quantity, use --model ridge.")
        listed = {target: labels} | {n: [c[fold(n)] for c in by_key] for n in categories}
        if lone := [f"{name} {v!r}" for name, parts in listed.items() for v in _lone_values(parts)]:
            notes.append(f"In one row only, so perhaps a typing error or a total: {some(lone)}.")
    first, end = model.indices
    if model.kind == "libsvm":
        ranges = [site.indices for site in (*sites, *tests) if site.kind == "libsvm"]
        first, end = min(low for low, _ in ranges), max(high for _, high in ranges)
    width = end - first + len(numeric) + sum(map(len, categories.values()))
    shape = list(model.shape or [width])
    schema = Schema(
        model.kind, model.target, classes, numeric, categories, first, width, shape, model.integers
    )
    return schema, notes


def _require_alike(model: Outline, site: Outline) -> None:
    pair = f"{model.origin} and {site.origin}"
    if (model.kind == "table", model.shape) != (site.kind == "table", site.shape):
        raise InputError(f"{pair} differ in format or in the shape of a row.")
    if fold(model.target or "") != fold(site.target or ""):
        raise InputError(f"{pair} end in different columns. Name the label with --target.")
    if odd := set(map(fold, model.columns)) ^ set(map(fold, site.columns)):
        raise InputError(
            f"Only one of {pair} has the column {some(sorted(odd))}. Add or --drop it."
        )


def _is_text(name: str, parts: Sequence[ColumnOutline], forced: bool) -> bool:
    """A column is text if most of its cells are words. Among numbers, a word is an error."""
    if forced:
        return True
    word = next((part.first_word for part in parts if part.first_word), None)
    is_text = sum(part.words for part in parts) > sum(part.numbers for part in parts)
    if word and not (is_text and all(part.values or not part.numbers for part in parts)):
        raise _stray_word(name, word)
    return is_text


def _lone_values(parts: Sequence[ColumnOutline]) -> list[Label]:
    counts: Counter[str] = Counter()
    for part in parts:
        for value, count in part.values.items():
            counts[label_key(value)] += count
    return [value for part in parts for value in part.values if counts[label_key(value)] == 1]


def _merged_values(name: str, parts: Sequence[ColumnOutline]) -> list[Label]:
    """The values of all sites in order, each in its commonest spelling."""
    counts: Counter[Label] = sum((Counter(part.values) for part in parts), Counter())
    spellings: dict[str, Label] = {}
    for value in sorted(counts, key=lambda value: (-counts[value], str(value))):
        spellings.setdefault(label_key(value), value)
    if len(spellings) > MOST_CATEGORIES:
        raise InputError(f"{name} has {len(spellings):,} values; the limit is {MOST_CATEGORIES:,}.")
    values = sorted(
        spellings.values(), key=lambda v: (1, fold(v)) if isinstance(v, str) else (0, v)
    )
    return [False, True] if values == ["False", "True"] else values
