"""What the columns and labels of a model are, and how a table's cells become its features."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data import pixels
from pushsaga_ray.data.dates import numbers_as_dates
from pushsaga_ray.data.options import RULES, ReadOptions, Spelling, spelling_of
from pushsaga_ray.data.schema.codebook import Cells, Codebook, among
from pushsaga_ray.data.schema.numbers import days_of, numbers_of, require_finite
from pushsaga_ray.data.schema.values import Lookup, respelled
from pushsaga_ray.data.table import Column, Kind, Label, Layout, Names, Table
from pushsaga_ray.data.words import number_in
from pushsaga_ray.errors import InputError, counted, detail, some
from pushsaga_ray.text import fold

_WIDE, _FEATURES_A_COLUMN = 1000, 20
"""Past both, the features of a table are kept sparse in formats 1 and 2."""

Reader = Callable[[], Array]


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
    rare: dict[str, list[Label]] = field(default_factory=dict)
    """The values that --min-count pooled. The last category of their column stands for them."""

    def __getstate__(self) -> dict[str, object]:
        """The fields, without what is cached."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    @property
    def label(self) -> str:
        """What the target is called, also where it has no name."""
        return self.target or "the label"

    @property
    def raw(self) -> "Schema":
        """That of the table's own columns, where the features are worked out from those."""
        return self

    @property
    def term_of(self) -> dict[str, str]:
        """For a formula, the term that each feature belongs to."""
        return {}

    @property
    def names(self) -> list[str]:
        return [*self.numeric, *self.categories]

    @property
    def spelling(self) -> Spelling:
        return spelling_of(self.reading, self.exact_text)

    @cached_property
    def starts(self) -> dict[str, int]:
        """The first feature of each column of categories."""
        starts = accumulate(map(len, self.categories.values()), initial=len(self.numeric))
        return dict(zip(self.categories, starts, strict=False))

    @cached_property
    def _lookups(self) -> dict[str, Lookup]:
        return {}

    @cached_property
    def _last_words(self) -> dict[str, tuple[Sequence[str], Names, Array]]:
        """For each column, the words last looked up. All parts of one table have the same."""
        return {}

    def lookup(self, name: str) -> Lookup:
        """Of a column's values in training, with the pooled ones last; or else of the classes."""
        if name not in self._lookups:
            known = self.categories.get(name, self.classes or [])
            known = known[:-1] + self.rare[name] if name in self.rare else known
            self._lookups[name] = Lookup(known, self.spelling)
        return self._lookups[name]

    def find(self, name: str, cells: Cells) -> list[int]:
        """Each value's index among those of `lookup`, or -1."""
        if book := self._codebook(name):
            return book.find(cells)
        return among(cells, self.lookup(name))

    def index(self, name: str, value: Label) -> int:
        """The category or class of a value that the user gave, by its code or its label; or -1."""
        known = self.categories.get(name, self.classes or ())
        if (self._codebook(name) or name in self.rare) and value in known:
            return known.index(value)
        return min(self.find(name, Cells([value], {}, ()))[0], len(known) - 1)

    def _codebook(self, name: str) -> Codebook | None:
        entries = self.codebooks.get(name if name in self.categories else self.label)
        return Codebook(entries, self.spelling) if entries else None

    def _positions(self, name: str, column: Column) -> Array:
        """What `find` gives for each cell; -1 where it is empty."""
        words, names, numbers = column.words, column.names, column
        if words:
            last = self._last_words.get(name)
            if column.cell_by_cell:
                found = np.array([*self.find(name, Cells(words, names, words, True)), -1], np.int32)
                last = words, names, found
            elif last is None or last[0] is not words or last[1] != names:
                found = np.array([*self.find(name, Cells(words, names, words)), -1], np.int32)
                last = self._last_words[name] = words, names, found
            of_words, is_number = (
                last[2].take(column.codes),
                ~column.lacks_number & (column.codes < 0),
            )
            if not is_number.any():
                return of_words
            numbers = Column.of_numbers(np.where(is_number, column.numbers, np.nan))
        values, index = numbers.distinct()
        cells = Cells(values, names, words, column.cell_by_cell)
        found = np.array([*self.find(name, cells), -1], np.int32).take(index)
        return np.maximum(found, of_words) if words else found

    def is_sparse(self, table: Table) -> bool:
        """Whether the table's rows are encoded as a sparse matrix."""
        if self.kind != "table":
            return bool(sparse.issparse(table.matrix))
        columns = len(self.numeric) + len(self.categories)
        if RULES[self.reading].sparse:  # A row's start takes 8 bytes, and an entry 8 + 4.
            return 8 + 12 * (columns + 1) < 8 * (self.width + 1)
        return self.width > max(_WIDE, _FEATURES_A_COLUMN * columns)

    def for_prediction(self, options: ReadOptions) -> ReadOptions:
        """The options of training, with all that was guessed then."""
        is_lazy = self.layout is not None
        options = replace(options, labelled=False, reading=self.reading, augment=False)
        options = replace(options, lazy=is_lazy, shape=tuple(self.shape), layout=self.layout)
        options = replace(options, target=options.target if is_lazy else None, weights=None)
        options = replace(options, event=None, strata=(), cluster=None)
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
            dated=tuple(self.dates),
            header=options.header if self.has_header else False,
            encoding=options.encoding or self.encoding,
            borrows_encoding=bool(self.encoding),
            expected=tuple(self.names or options.roles.values()) if self.has_header else (),
            layouts=(tuple(self.order), unlabelled, features) if self.names and is_numbered else (),
        )

    def readers(self, table: Table) -> tuple[list[Reader], list[Reader]]:
        """For each numeric column, what gives its numbers, with NaN for an empty cell; and for
        each other, what gives its rows' categories, with -1 for none.
        """
        columns = self._columns(table)
        return (
            [partial(self._numbers, table, name, columns[fold(name)]) for name in self.numeric],
            [partial(self.categories_of, name, columns[fold(name)]) for name in self.categories],
        )

    def _numbers(self, table: Table, name: str, column: Column) -> Array:
        if name in self.dates:
            return days_of(table, name, column, self.dates[name])
        return numbers_of(table, name, column)

    def categories_of(self, name: str, column: Column) -> Array:
        found = self._positions(name, column)
        if name in self.rare:
            last = len(self.categories[name]) - 1
            found[(found > last) | ((found < 0) & ~column.empty)] = last
        return found

    def features(self, table: Table) -> Matrix:
        """The table's rows, with NaN for an empty numeric cell. Named columns come densely."""
        if self.kind != "table":
            return self._matrix(table)
        numeric, categorical = self.readers(table)
        A = np.zeros((self.width, len(table)))
        for c, read in enumerate(numeric):
            A[c] = read()
        for start, read in zip(self.starts.values(), categorical, strict=True):
            found = read()
            A[start + found[found >= 0], found >= 0] = 1
        return A.T

    def require_readable(self, table: Table) -> None:
        """Refuse rows of which no features can be made."""
        if self.kind != "table":
            self._matrix(table)
            return
        for read in self.readers(table)[0]:
            read()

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
        for name in self.categories:
            column, known = columns[fold(name)], self.lookup(name).known
            if column.cell_by_cell:
                continue
            if book := self._codebook(name):
                book.require_one_reading(table.origin, name, Cells.of(column))
            if book or (self._positions(name, column) >= 0).any():
                continue
            if len(found := column.distinct()[0]) < 2:
                continue
            ours, theirs = ({number_in(str(v)) is None for v in vs} for vs in (known, found))
            if ours and not ours & theirs:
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
            (name, f"an unseen {name}, taken as {taken}", columns.get(fold(name)), known)
            for name, known in self.categories.items()
            for taken in ["rare" if name in self.rare else "empty"]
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
                matched += respelled(column, self.lookup(name))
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
