"""Rows as they were read, before any preprocessing."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import fold, tidy

Kind = Literal["table", "array", "images", "libsvm", "dataset"]
Label = bool | int | float | str


def plain_number(value: float) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def label_key(label: Any) -> str:
    """The form in which labels and categories are compared: +1 is 1.0, and Yes is yes."""
    try:
        number = math.nan if isinstance(label, bool) else float(label)
    except ValueError:
        number = math.nan
    return str(plain_number(number)) if math.isfinite(number) else fold(str(label))


class Column(NamedTuple):
    """A cell is a number, a word or empty. Its number is NaN unless it is a number, and its
    code, an index into `words`, is -1 unless it is a word.
    """

    numbers: Array
    codes: Array
    words: tuple[str, ...] = ()

    @classmethod
    def of_numbers(cls, values: Any) -> "Column":
        numbers = np.asarray(values, float)
        return cls(numbers, np.full(len(numbers), -1, np.int32))

    @classmethod
    def of(cls, cells: Iterable[Any]) -> "Column":
        """From an array, or from Python values with None or NaN for an empty cell."""
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
            return cls.of_numbers(cells)
        words: dict[str, int] = {}
        numbers, codes = [], []
        for cell in cells:
            is_number = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
            word = "" if is_number or cell is None else tidy(str(cell))
            numbers.append(cell if is_number else math.nan)
            codes.append(words.setdefault(word, len(words)) if word else -1)
        return cls(np.array(numbers, float), np.array(codes, np.int32), tuple(words))

    @classmethod
    def join(cls, parts: Sequence["Column"]) -> "Column":
        words: dict[str, int] = {}
        codes = [
            np.array([*(words.setdefault(w, len(words)) for w in part.words), -1], np.int32)[
                part.codes
            ]
            for part in parts
        ]
        return cls(np.concatenate([p.numbers for p in parts]), np.concatenate(codes), tuple(words))

    @property
    def empty(self) -> Array:
        return np.asarray(np.isnan(self.numbers) & (self.codes < 0))

    def take(self, rows: Any) -> "Column":
        return Column(self.numbers[rows], self.codes[rows], self.words)

    def distinct(self) -> tuple[list[Label], Array]:
        """The values that occur, and each cell's index among them; -1 where it is empty."""
        index = np.full(len(self.codes), -1)
        is_number, is_word = ~np.isnan(self.numbers), self.codes >= 0
        numbers, index[is_number] = np.unique(self.numbers[is_number], return_inverse=True)
        codes, positions = np.unique(self.codes[is_word], return_inverse=True)
        index[is_word] = len(numbers) + positions
        return [*map(plain_number, numbers), *(self.words[code] for code in codes)], index

    def positions(self, known: Sequence[Label]) -> Array:
        """Each cell's index in `known`; -1 where it is empty or not among them."""
        position = {label_key(value): i for i, value in enumerate(known)}
        values, index = self.distinct()
        found = [position.get(label_key(value), -1) for value in values]
        return np.asarray(np.array([*found, -1])[index])


@dataclass(frozen=True)
class Table:
    """The features are named `columns` if the kind is "table", and otherwise a `matrix`."""

    origin: str
    kind: Kind
    lines: Array
    """Where each row stands in its file or array, counted from 1."""
    labels: Column | None = None
    matrix: Matrix | None = None
    columns: dict[str, Column] = field(default_factory=dict)
    target: str | None = None
    shape: tuple[int, ...] = ()
    """Of one row of the matrix, before it was flattened."""
    weights: Array | None = None
    unit: str = "row"
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    """Those columns of --drop that this file had."""

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | np.integer) -> str:
        return f"{self.origin}, {self.unit} {self.lines[row]}"

    def take(self, rows: Any) -> "Table":
        return replace(
            self,
            lines=self.lines[rows],
            labels=None if self.labels is None else self.labels.take(rows),
            matrix=None if self.matrix is None else self.matrix[rows],
            columns={name: column.take(rows) for name, column in self.columns.items()},
            weights=None if self.weights is None else self.weights[rows],
        )

    def followed_by(self, other: "Table") -> "Table":
        """These rows and then another's, for the two parts of a data set of arrays."""
        if self.kind == "table" or self.shape != other.shape or self.weights is not None:
            raise InputError(f"--train-size reaches into {other.origin}, which cannot be joined.")
        assert self.labels is not None and other.labels is not None
        stack: Any = sparse.vstack if sparse.issparse(self.matrix) else np.vstack
        return replace(
            self,
            lines=np.r_[self.lines, other.lines],
            labels=Column.join([self.labels, other.labels]),
            matrix=stack([self.matrix, other.matrix]),
        )

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, f"{self.origin}: {note}"))

    def fingerprint(self) -> str:
        """A digest of the values, whatever the file's encoding or order of columns."""
        digest = hashlib.sha256()
        arrays: list[Any] = [self.weights]
        if sparse.issparse(self.matrix):
            A: Any = self.matrix
            arrays += [A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)]
        else:
            arrays.append(self.matrix)
        for column in (self.labels, *(self.columns[n] for n in sorted(self.columns, key=fold))):
            if column is not None:
                arrays += [np.nan_to_num(column.numbers, nan=math.inf), column.codes]
                digest.update(repr(column.words).encode())
        for array in arrays:
            if array is not None:
                digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
        return digest.hexdigest()
