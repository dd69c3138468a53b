"""Rows as they were read, before any preprocessing."""

import hashlib
import math
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.errors import InputError, detail
from pushsaga_ray.text import fold, tidy

Kind = Literal["table", "array", "images", "libsvm", "dataset", "folder"]
Label = bool | int | float | str
Names = Mapping[Label, str]
"""Value labels: the name of each code."""
NO_NAMES: Names = {}
Rows = Array | slice
"""Positions, a mask or a slice."""
Layout: TypeAlias = Any
"""Nested lists, as in JSON, or None: see `batches.layout_of`."""

EXACT_INTEGERS = 2**53
"""From here on, a float no longer tells whole numbers apart."""
_ROWS_TO_SORT, _COLUMNS_TO_SORT = 10_000, 10
_CACHED_ROWS = 100_000
"""Of a column that fits the cache, in which any order is as fast."""


def plain_number(value: float) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def without_gaps(numbers: Array, gaps: Sequence[float]) -> Array:
    """NaN for each gap code, as the array's own precision has it."""
    if not gaps:
        return numbers
    codes = np.array(gaps, numbers.dtype if numbers.dtype.kind == "f" else float)
    return np.where(np.isin(numbers, codes), np.nan, numbers)


def repeated(value: np.generic, count: int) -> Array:
    """An array of one value, which takes no memory."""
    return np.broadcast_to(value, count)


def _is_repeated(array: Array) -> bool:
    return array.strides == (0,) and len(array) > 0


def _taken(array: Array, rows: Rows) -> Array:
    """`rows` is no mask."""
    if isinstance(rows, slice):
        return array[rows]
    return repeated(array[0], len(rows)) if _is_repeated(array) else array[rows]


def _positions(rows: Rows) -> Rows:
    if isinstance(rows, slice):
        return rows
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)


def _unique(values: Array) -> tuple[Array, Array]:
    """The different values in order, and each entry's index among them.

    Whole numbers in a narrow range are counted, which is several times faster than sorting.
    """
    if len(values) and 0 <= values.min() <= values.max() < 4 * len(values):
        whole = values.astype(np.intp)
        if values.dtype.kind == "i" or (whole == values).all():
            occurs = np.bincount(whole) > 0
            index = whole if occurs.all() else (np.cumsum(occurs) - 1).take(whole)
            return np.flatnonzero(occurs), index
    return np.unique(values, return_inverse=True)


def _plain_numbers(numbers: Array) -> list[Label]:
    are_whole = ((abs(numbers) < EXACT_INTEGERS) & (numbers == np.round(numbers))).all()
    return list(numbers.astype(np.int64).tolist() if are_whole else map(plain_number, numbers))


class Column(NamedTuple):
    """A cell is a number, a word or empty. Its number is NaN unless it is a number.

    Its code is an index into `words`, or -1. A word has one, and so has a number whose spelling
    may matter, such as 0389 or 250.10.
    """

    numbers: Array
    codes: Array
    words: tuple[str, ...] = ()
    is_text: bool = False
    """Whether the source types the cells as strings, so that "1" is not the number 1."""
    is_category: bool = False
    """Whether the source declares categories, or the cells are plainly codes."""
    names: Names = NO_NAMES
    levels: tuple[Label, ...] = ()
    """The categories in their order, if the source declares one."""
    cell_by_cell: bool = False
    """See `ReadOptions`."""

    @classmethod
    def of_numbers(cls, values: ArrayLike) -> "Column":
        numbers = np.asarray(values, float)
        return cls(numbers, repeated(np.int32(-1), len(numbers)))

    @classmethod
    def of(cls, cells: Array, exact: bool) -> "Column":
        """From values with None or NaN for an empty cell. `exact` keeps every spelling."""
        is_large = cells.dtype.kind in "iu" and np.abs(cells).max() >= EXACT_INTEGERS
        if cells.dtype.kind in "iuf" and not (exact and is_large):
            return cls.of_numbers(cells)
        words: dict[str, int] = {}
        numbers, codes = [], []
        for cell in cells:
            is_number = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
            word = "" if is_number or cell is None else tidy(str(cell))
            is_large = isinstance(cell, int | np.integer) and abs(int(cell)) >= EXACT_INTEGERS
            word = str(cell) if exact and (word or is_large) else word
            numbers.append(cell if is_number else math.nan)
            codes.append(words.setdefault(word, len(words)) if word else -1)
        is_text = any(isinstance(cell, str) for cell in cells)
        return cls(np.array(numbers, float), np.array(codes, np.int32), tuple(words), is_text)

    @classmethod
    def join(cls, parts: Sequence["Column"]) -> "Column":
        words = tuple(dict.fromkeys(chain.from_iterable(part.words for part in parts)))
        place = dict(zip(words, range(len(words)), strict=True)).__getitem__
        rows = sum(len(part.codes) for part in parts)
        numbers, codes = repeated(np.float64(np.nan), rows), repeated(np.int32(-1), rows)
        if not all(np.isnan(part.numbers).all() for part in parts):
            numbers = np.concatenate([part.numbers for part in parts])
        if words:
            codes = np.concatenate(
                [np.array([*map(place, part.words), -1], np.int32)[part.codes] for part in parts]
            )
        return parts[0]._replace(numbers=numbers, codes=codes, words=words)

    @property
    def lacks_number(self) -> Array:
        if _is_repeated(self.numbers):
            return np.full(len(self.numbers), np.isnan(self.numbers[0]))
        return np.asarray(np.isnan(self.numbers))

    @property
    def empty(self) -> Array:
        lacks_number = self.lacks_number
        return np.asarray(lacks_number & (self.codes < 0) if self.words else lacks_number)

    @property
    def is_word(self) -> Array:
        if not self.words:
            return np.zeros(len(self.numbers), bool)
        return np.asarray(self.lacks_number & (self.codes >= 0))

    def take(self, rows: Rows) -> "Column":
        rows = _positions(rows)
        return self._replace(numbers=_taken(self.numbers, rows), codes=_taken(self.codes, rows))

    def distinct(self) -> tuple[list[Label], Array]:
        """The values that occur, and each cell's index among them; -1 where it is empty."""
        is_word = self.codes >= 0 if self.words else np.zeros(len(self.codes), bool)
        if is_word.all():
            codes, index = _unique(self.codes)
            return list(map(self.words.__getitem__, codes.tolist())), index
        is_number = ~(self.lacks_number | is_word)
        if is_number.all():
            numbers, index = _unique(self.numbers)
            return _plain_numbers(numbers), index
        index = np.full(len(self.codes), -1)
        numbers, index[is_number] = _unique(self.numbers[is_number])
        codes, positions = _unique(self.codes[is_word])
        index[is_word] = len(numbers) + positions
        return [*_plain_numbers(numbers), *map(self.words.__getitem__, codes.tolist())], index

    def checksum(self) -> tuple[int, int, int]:
        """CRC-32 of the numbers, the codes and the words, where the column has such."""
        lacks_number = self.lacks_number
        numbers = 0
        if not lacks_number.all():  # NaN has many bit patterns
            has_gaps = lacks_number.any()
            cells = np.where(lacks_number, np.nan, self.numbers) if has_gaps else self.numbers
            numbers = zlib.crc32(_bytes(cells))
        codes = zlib.crc32(_bytes(self.codes)) if self.words else 0
        return numbers, codes, zlib.crc32("\0".join(self.words).encode(errors="surrogatepass"))


@dataclass(frozen=True)
class Table:
    """The features are named `columns` if the kind is "table", and otherwise a `matrix`; or
    they stay in a data set, as `items`.
    """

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
    offsets: Array | None = None
    """Added to each row's linear predictor."""
    extras: dict[str, Array] = field(default_factory=dict)
    """Each row's `event`, and numbers that stand for its `strata` and its `cluster`."""
    unit: str = "row"
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    """Those columns of --drop that this file had."""
    order: tuple[str, ...] = ()
    """All of the file's columns."""
    has_header: bool = True
    encoding: str | None = None
    """Of a text file that is not Unicode."""
    indices: tuple[int, int] = (0, 0)
    """The smallest index of a whole LIBSVM file, and one past its largest."""
    items: Any = None
    digest: str = ""
    """Of the items."""
    files: Array | None = None
    """Each image's file."""
    levels: Array | None = None
    """Of image files whose pixels are not all bytes: see `pixels.scan`."""
    targets: Array | None = None
    """A target of several columns, beside which the labels are all 0."""
    layout: Layout = None
    target_layout: Layout = None
    """Of the items' inputs, and of a target of several columns."""

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | np.integer) -> str:
        return f"{self.origin}, {self.unit} {self.lines[row]}"

    def first_of(self, column: Column, among: Array) -> str | None:
        """Where the first of some words stands, and what it is."""
        if not among.any():
            return None
        row = among.argmax()
        return f"{self.where(row)}: {detail(repr(column.words[column.codes[row]]))}"

    def has_gap(self, names: Collection[str]) -> Array:
        """For each row, whether a cell is empty in the matrix or in one of these columns."""
        gaps, wanted = np.zeros(len(self), bool), set(map(fold, names))
        for name, column in self.columns.items():
            if fold(name) in wanted:
                gaps |= column.empty
        A: Matrix = self.matrix
        if sparse.issparse(A):
            gaps[A.tocoo().row[np.isnan(A.data)]] = True
        elif A is not None:
            gaps |= np.isnan(A).any(axis=1)
        return gaps

    def take(self, rows: Rows) -> "Table":
        return replace(
            self,
            lines=self.lines[rows],
            labels=None if self.labels is None else self.labels.take(rows),
            matrix=None if self.matrix is None else self.matrix[rows],
            columns=_gathered(self.columns, _positions(rows)),
            weights=None if self.weights is None else self.weights[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            extras={name: values[rows] for name, values in self.extras.items()},
            items=None if self.items is None else self.items.take(rows),
            files=None if self.files is None else self.files[rows],
            levels=None if self.levels is None else self.levels[rows],
            targets=None if self.targets is None else self.targets[rows],
        )

    def followed_by(self, other: "Table") -> "Table":
        """These rows and then another's, for the two parts of a data set of arrays."""
        is_plain = self.matrix is not None and self.weights is None and self.targets is None
        is_plain = is_plain and self.levels is None and other.levels is None
        if not is_plain or self.shape != other.shape:
            raise InputError(f"--train-size reaches into {other.origin}, which cannot be joined.")
        assert self.labels is not None and other.labels is not None
        both: list[Matrix] = [self.matrix, other.matrix]
        return replace(
            self,
            files=None,
            lines=np.r_[self.lines, other.lines],
            labels=Column.join([self.labels, other.labels]),
            matrix=sparse.vstack(both) if sparse.issparse(self.matrix) else np.vstack(both),
        )

    def noting(self, *notes: str) -> "Table":
        return replace(self, notes=(*self.notes, *(f"{self.origin}: {note}" for note in notes)))

    def fingerprint(self, checksums: bool = True) -> str:
        """A digest of the values, whatever the file's encoding or order of columns."""
        digest = hashlib.sha256(self.digest.encode())
        arrays: list[Array | None] = [
            self.weights,
            self.targets,
            self.lines if self.items else None,
        ]
        arrays += [self.offsets, *self.extras.values()]
        if sparse.issparse(self.matrix):
            A: Matrix = self.matrix
            arrays += [A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)]
        else:
            arrays.append(self.matrix)
        columns = [] if self.labels is None else [self.labels]
        columns += [self.columns[name] for name in sorted(self.columns, key=fold)]
        if checksums:
            sums = each_column(Column.checksum, columns, len(self))
            digest.update(repr((len(self), sums)).encode())
        else:
            for column in columns:
                arrays += [_digestible(column.numbers), column.codes]
                digest.update(repr(column.words).encode())
        for array in arrays:
            if array is not None:
                digest.update(_bytes(array))
        return digest.hexdigest()


def _gathered(columns: dict[str, Column], rows: Rows) -> dict[str, Column]:
    """Many rows in random order are fetched in the order of memory, and then rearranged in the
    cache. That takes half the time.
    """
    if isinstance(rows, slice):
        return {name: column.take(rows) for name, column in columns.items()}
    steps = [rows]
    if (
        len(rows) >= _ROWS_TO_SORT
        and len(columns) >= _COLUMNS_TO_SORT
        and rows.max() > _CACHED_ROWS
        and (np.diff(rows) < 0).any()
    ):
        order, back = np.argsort(rows), np.empty_like(rows)
        back[order] = np.arange(len(rows))
        steps = [rows[order], back]
    taken = each_column(
        lambda column: reduce(Column.take, steps, column), columns.values(), len(rows)
    )
    return dict(zip(columns, taken, strict=True))


def _bytes(array: Array) -> memoryview:
    return np.ascontiguousarray(array).ravel().view(np.uint8).data


def _digestible(numbers: Array) -> Array:
    """NaN has many bit patterns."""
    return numbers if np.isfinite(numbers).all() else np.nan_to_num(numbers, nan=math.inf)


Split = tuple[Table, Table | None]
"""The training rows, and the test rows if the source has any."""
