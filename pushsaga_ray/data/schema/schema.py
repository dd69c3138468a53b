"""What the columns and labels of a model are, and how a table's cells become its features."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data import pixels
from pushsaga_ray.data.dates import ORDERS, days_in, numbers_as_dates
from pushsaga_ray.data.options import RULES, ReadOptions, Spelling, spelling_of
from pushsaga_ray.data.schema.codebook import Cells, Codebook, among
from pushsaga_ray.data.schema.values import respelled
from pushsaga_ray.data.table import Column, Kind, Label, Layout, Table
from pushsaga_ray.data.words import TRUTHS, number_in
from pushsaga_ray.errors import InputError, counted, detail, some
from pushsaga_ray.text import fold

_WIDE, _FEATURES_A_COLUMN = 1000, 20
"""Past both, a table's features are kept sparse."""


@dataclass(frozen=True)
class Schema:
    """The features are the `numeric` columns and then each category; or columns `first` to
    `first + width` of a matrix. The defaults are those of a model stored in format 1.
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
    reading: int = 1
    """The key of its `RULES`."""
    exact_text: bool = False
    dates: dict[str, str] = field(default_factory=dict)
    """Those numeric columns that hold dates, with their order of day and month if it is known."""
    order: list[str] = field(default_factory=list)
    """All columns of the training file."""
    has_header: bool = True
    encoding: str | None = None
    """The code page of the training file, if it was not Unicode."""
    kept: list[int] | None = None
    span: int | None = None
    """Where few of the `span` columns of a matrix were in use, only those `kept` are features."""
    layout: Layout = None
    target_layout: Layout = None
    """Of inputs that are read batch by batch, and of a target of several columns."""
    pixel_ranges: dict[str, list[float]] = field(default_factory=dict)
    """See `pixels.Ranges`."""
    codebooks: dict[str, list[list[Label]]] = field(default_factory=dict)
    """For each column with value labels, the entries of a `Codebook`, in its categories' order."""
    shares: bool = False
    """Whether the target is a share of successes, which has no classes."""

    @property
    def label(self) -> str:
        """What the target is called, also where it has no name."""
        return self.target or "the label"

    @property
    def names(self) -> list[str]:
        return [*self.numeric, *self.categories]

    @property
    def spelling(self) -> Spelling:
        return spelling_of(self.reading, self.exact_text)

    def find(self, name: str, cells: Cells) -> list[int]:
        """Each value's index among a column's categories, or else among the classes; or -1."""
        if book := self._codebook(name):
            return book.find(cells)
        return among(cells, self.categories.get(name, self.classes or ()), self.spelling)

    def index(self, name: str, value: Label) -> int:
        """Of a value that the user gave, by its code or its label, as `find` has it."""
        known = self.categories.get(name, self.classes or ())
        if self._codebook(name) and value in known:
            return known.index(value)
        return self.find(name, Cells([value], {}, ()))[0]

    def _codebook(self, name: str) -> Codebook | None:
        entries = self.codebooks.get(name if name in self.categories else self.label)
        return Codebook(entries, self.spelling) if entries else None

    def _positions(self, name: str, column: Column) -> Array:
        values, index = column.distinct()
        found = self.find(name, Cells(values, column.names, column.words))
        return np.asarray(np.array([*found, -1])[index])

    def is_sparse(self, table: Table) -> bool:
        """Whether `features` gives a sparse matrix."""
        if self.kind != "table":
            return bool(sparse.issparse(table.matrix))
        return self.width > max(_WIDE, _FEATURES_A_COLUMN * len(self.names))

    def for_prediction(self, options: ReadOptions) -> ReadOptions:
        """The options of training, with all that was guessed then."""
        is_lazy = self.layout is not None
        options = replace(options, labelled=False, reading=self.reading, augment=False)
        options = replace(options, lazy=is_lazy, shape=tuple(self.shape), layout=self.layout)
        options = replace(options, target=options.target if is_lazy else None, weights=None)
        if not options.rules.guesses:
            return replace(options, expected=tuple(n for n in self.names if not n.isdigit()))
        unlabelled = tuple(name for name in self.order if name != self.target)
        names = set(self.names)
        features = tuple(name for name in self.order if name in names or options.has_role(name))
        is_numbered = all(name.isdigit() for name in self.names)
        return replace(
            options,
            categorical=tuple(self.categories),
            declared=tuple(self.categories),
            header=options.header if self.has_header else False,
            encoding=options.encoding or self.encoding,
            borrows_encoding=bool(self.encoding),
            expected=tuple(self.names or options.roles.values()) if self.has_header else (),
            layouts=(tuple(self.order), unlabelled, features) if self.names and is_numbered else (),
        )

    def features(self, table: Table) -> Matrix:
        """The table's rows, with NaN for an empty numeric cell."""
        if self.kind != "table":
            return self._matrix(table)
        columns, is_sparse = self._columns(table), self.is_sparse(table)
        A = np.zeros((len(self.numeric) if is_sparse else self.width, len(table)))
        for c, name in enumerate(self.numeric):
            column, order = columns[fold(name)], self.dates.get(name)
            is_date = order is not None
            A[c] = (
                days_of(table, name, column, order) if is_date else numbers_of(table, name, column)
            )
        start, ones = len(self.numeric), []
        for name, known in self.categories.items():
            found = self._positions(name, columns[fold(name)])
            rows = np.flatnonzero(found >= 0)
            ones.append((start + found[rows], rows))
            start += len(known)
        hot, rows = np.hstack(ones) if ones else np.zeros((2, 0), int)
        if not is_sparse:
            A[hot, rows] = 1
            return A.T
        shape = len(table), self.width - len(A)
        one_hot = sparse.csr_array((np.ones(len(rows)), (rows, hot - len(A))), shape)
        return sparse.hstack([sparse.csr_array(A.T), one_hot], format="csr")

    def labels(self, table: Table) -> Array:
        """Each row's target value, or the number of its class; -1 for a class not trained on."""
        assert table.labels is not None
        if self.classes is not None:
            return self._positions(self.label, table.labels).astype(float)
        numbers = numbers_of(table, self.label, table.labels)
        if self.shares and (is_beyond := (numbers < 0) | (numbers > 1)).any():
            raise InputError(
                f"{table.where(is_beyond.argmax())}: {self.label} is not from 0 to 1, but in "
                "other rows it is a share of successes. Give it as a share in all of them."
            )
        return numbers

    def targets(self, table: Table) -> Array:
        """What the loss is given: `labels`, or a target of several columns."""
        if (table.target_layout is None) != (self.target_layout is None):
            raise InputError(f"The target of {table.origin} has not the training rows' shape.")
        return self.labels(table) if table.targets is None else table.targets

    def require_like(self, table: Table) -> None:
        """Refuse rows to test or predict that are of another sort than the training rows."""
        if self.kind == "table" and RULES[self.reading].types:
            self._require_like_categories(table)
        if table.labels is not None and (book := self._codebook(self.label)):
            book.require_one_reading(table.origin, self.label, Cells.of(table.labels))
        if self.kind == "folder" != table.kind:
            raise InputError(
                f"The training rows are image files, which are resized and normalised as they are "
                f"read. Give a folder of images, not {table.origin}."
            )
        if table.kind == "folder" != self.kind:
            raise InputError(
                f"The training rows came from a Dataset with transforms of its own. Read "
                f"{table.origin} with the same ones, as a Dataset."
            )
        if table.items is None and self.layout and self.layout[0] in ("dict", "tuple"):
            raise InputError(
                f"{table.origin} must be a {self.layout[0]} of inputs, as in training."
            )

    def _require_like_categories(self, table: Table) -> None:
        """Codes where training had their labels, or the reverse, would all count as unseen."""
        columns = self._columns(table)
        for name, known in self.categories.items():
            cells = Cells.of(columns[fold(name)])
            found = cells.values
            if book := self._codebook(name):
                book.require_one_reading(table.origin, name, cells)
            ours, theirs = ({number_in(str(v)) is None for v in vs} for vs in (known, found))
            is_apart = ours and len(found) > 1 and not book and not ours & theirs
            if is_apart and max(self.find(name, cells)) < 0:
                raise InputError(
                    f"{table.origin}: {name} holds {detail(some(found, 4), 'other values')}, but "
                    f"in training it held {some(known, 4)}. Give it the same codes or words."
                )

    def surprises(self, table: Table) -> list[str]:
        """What a table to test or predict holds that training never saw."""
        return [f"{table.origin}: {note}." for note in self._surprises(table)]

    def _surprises(self, table: Table) -> Iterator[str]:
        columns = {fold(name): column for name, column in table.columns.items()}
        listed: list[tuple[str, str, Column | None, Sequence[Label] | None]] = [
            (name, f"an unseen {name}, taken as empty", columns.get(fold(name)), known)
            for name, known in self.categories.items()
        ]
        listed.append(
            (self.label, "a label that is not among the classes", table.labels, self.classes)
        )
        counts, matched = {}, []
        for name, what, column, known in listed:
            if column is not None and known is not None:
                counts[what] = (self._positions(name, column) < 0) & ~column.empty
                if book := self._codebook(name):
                    yield from book.remarks(name, Cells.of(column))
                matched += respelled(column, known, self.spelling)
        if table.kind == "libsvm" and self.kind != "table":
            first, span = self._base(table), self.span or self.width
            beyond = table.matrix[:, first + span :]  # type: ignore[index]
            counts["an index past those trained on, which is ignored"] = np.diff(beyond.indptr) > 0
            if self.kind != "libsvm" and first and table.indices[1] <= span:
                yield "its indices are taken to start at 1, though they might start at 0"
        dated = {name: columns[fold(name)] for name in self.dates if fold(name) in columns}
        if serial := [name for name, c in dated.items() if not np.isnan(c.numbers).all()]:
            yield numbers_as_dates(some(serial))
        yield from pixels.surprises(table.levels, self.pixel_ranges)
        if matched:
            yield f"read {detail(some(matched), 'some values as those of another spelling')}"
        for what, rows in counts.items():
            if rows.any():
                yield f"{detail(counted(rows.sum(), 'row'), 'rows')} with {what}"

    def _columns(self, table: Table) -> dict[str, Column]:
        if table.kind != "table":
            raise InputError(f"{table.origin} has no named columns; give it {some(self.names)}.")
        columns = {fold(name): column for name, column in table.columns.items()}
        if lacking := [name for name in self.names if fold(name) not in columns]:
            advice = " It seems to have no header." * (self.has_header and not table.has_header)
            raise InputError(
                f"{table.origin} lacks the column {some(lacking)}; it has {some(table.columns)}."
                + advice
            )
        return columns

    def _base(self, table: Table) -> int:
        """The first index of a LIBSVM file. A model that was trained on arrays has to guess."""
        if self.kind == "libsvm":
            return self.first
        A: Matrix = table.matrix
        return int((table.indices[0] if RULES[self.reading].guesses else A.indices.min()) > 0)

    def _matrix(self, table: Table) -> Matrix:
        A: Matrix = table.matrix
        span = self.span or self.width
        if table.kind == "table":
            A = np.column_stack([numbers_of(table, *item) for item in table.columns.items()])
            require_finite(replace(table, matrix=A))
        elif table.kind == "libsvm":
            first = self._base(table)
            if A.nnz and A.indices.min() < first:
                raise InputError(f"{table.origin} has the index 0, but training began at 1.")
            A = sparse.csr_array((A.data, A.indices - first, A.indptr), shape=A.shape)
            A = A[:, :span] if A.shape[1] > span else A
            A.resize(len(table), span)
        if A.shape[1] != span:
            raise InputError(f"{table.origin} has {A.shape[1]} columns; {span} are expected.")
        return A if self.kept is None else A[:, self.kept]


def numbers_of(table: Table, name: str, column: Column) -> Array:
    if column.words and column.is_word.any():
        meant = [TRUTHS.get(fold(w), None if "," in w else number_in(w)) for w in column.words]
        numbers = np.array([*meant, None], float)[column.codes]
        column = column._replace(numbers=np.where(column.is_word, numbers, column.numbers))
        if column.is_word.any():
            raise stray_word(name, table.first_of(column, column.is_word))
    if np.isinf(column.numbers).any():
        where = table.where(np.isinf(column.numbers).argmax())
        raise InputError(f"{where}: {called(name)} is infinite. Mend the cell, or leave it empty.")
    return column.numbers


def days_of(table: Table, name: str, column: Column, order: str | None) -> Array:
    values, index = column.distinct()
    both = np.array([*(days_in(str(value)) for value in values), (np.nan, np.nan)])
    agreed = np.where(both[:, 0] == both[:, 1], both[:, 0], np.nan)
    if not order and np.isnan(agreed[:-1]).any():
        order = _order_shown(column.words)  # Those are the whole file's, also in a chunk of it.
    days = both[:, ORDERS.index(order)] if order else agreed
    if (faulty := np.isnan(days[index]) & (index >= 0)).any():
        row = faulty.argmax()
        is_date = not np.isnan(both[index[row]]).all()
        fault = "does not follow the others' order of day and month" if order else "is ambiguous"
        fault = fault if is_date else "is no date"
        raise InputError(
            f"{table.where(row)}: {detail(repr(values[index[row]]))} {fault}, in the date column "
            f"{name}. Write it like 2024-01-31; or train with --missing, or with "
            f"--categorical {name!r}."
        )
    return np.asarray(days[index])


def _order_shown(words: Sequence[str]) -> str | None:
    """By the first date that fits one order of day and month only."""
    fits = (~np.isnan(days_in(word)) for word in words)
    return next((ORDERS[fit.argmax()] for fit in fits if fit.sum() == 1), None)


def called(name: str) -> str:
    return f"column {name}" if name.isdigit() else name


def stray_word(name: str, word: str | None) -> InputError:
    is_grouped = re.search(r"\d[,.' ]\d{3}[,.' ]\d+.$|\d[' ]\d{3}.$", word or "")
    mend = "Save it without thousands separators" if is_grouped else "Mend the cell"
    return InputError(
        f"{word} is not a plain number, but {called(name)} is a column of numbers. {mend}, add "
        f"it to --missing if it means an empty cell, or pass --categorical {name!r} for categories."
    )


def require_finite(table: Table) -> None:
    A: Matrix = table.matrix
    if A is None or A.dtype.kind != "f":
        return
    bad = ~np.isfinite(A.data if sparse.issparse(A) else A)
    if bad.any():
        entry = bad.argmax()
        row = (
            np.searchsorted(A.indptr, entry, "right") - 1 if bad.ndim == 1 else entry // A.shape[1]
        )
        count = detail(f" ({bad.sum()} in all)", "")
        raise InputError(
            f"{table.where(row)} holds NaN or an infinite value{count}. Fill them in, "
            "or train with --complete-rows."
        )
