"""A site is whoever holds rows: one node with its file, or the driver with pooled data.

Sites answer questions with aggregates, which `description.py` puts together.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pushsaga_ray.arrays import Array
from pushsaga_ray.data import disclosure
from pushsaga_ray.data.encoder import Survey, survey
from pushsaga_ray.data.formula.syntax import Formula
from pushsaga_ray.data.options import RULES, ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.schema.codebook import Cells, Codebook
from pushsaga_ray.data.schema.numbers import require_finite
from pushsaga_ray.data.schema.outline import Outline, outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.schema.shares import holds_shares, noting_odd_trials
from pushsaga_ray.data.schema.values import matches
from pushsaga_ray.data.table import Label, Table
from pushsaga_ray.data.weighting import (
    ClassWeight,
    checked_weights,
    with_roles,
    with_site,
)
from pushsaga_ray.errors import InputError, NoRows, counted, detail, some, unknown, withholding
from pushsaga_ray.text import fold

NO_REFERENCES: Mapping[str, str] = {}

P = ParamSpec("P")
T = TypeVar("T")


class Selection(NamedTuple):
    """The settings that decide which rows a site trains on, and how it reads them."""

    reading: ReadOptions
    classify: bool
    classes: tuple[Label, ...] | None
    train_size: int | None
    test_fraction: float
    seed: int
    preprocess: str | None
    is_convex: bool
    is_raw: bool
    """Whether the model takes every column, densely, and brings its own intercept."""
    class_weight: ClassWeight | None = None
    complete_rows: bool = False
    min_cell: int = 0
    intercept: bool = True
    formula: Formula | None = None
    reference: Mapping[str, str] = NO_REFERENCES
    is_study: bool = False
    """Whether the model is one for inference, whose report tells of the rows."""


@dataclass(frozen=True)
class Site:
    train: Table
    tests: tuple[Table, ...]
    min_cell: int = 0
    pooled: tuple[Table, Array] | None = None
    """If `train` has been left without its columns: the table that has them, and its rows there."""
    left_out: int = 0
    """The rows that could not be used."""

    @classmethod
    def open(
        cls,
        source: object,
        selection: Selection,
        test_source: object = None,
        weights: ArrayLike | None = None,
        name: str | None = None,
    ) -> "Site":
        with withholding(source, bool(selection.min_cell)):
            return cls._open(source, selection, test_source, weights, name)

    def answer(self, of: Callable[Concatenate["Site", P], T], *args: P.args, **kw: P.kwargs) -> T:
        """Call a method for the driver."""
        with withholding(self.train.origin, bool(self.min_cell)):
            return of(self, *args, **kw)

    def ask(
        self, of: Callable[Concatenate["Site", P], T], /, *args: P.args, **kw: P.kwargs
    ) -> list[T]:
        """An `Ask`, where this is the only site."""
        return [of(self, *args, **kw)]

    @classmethod
    def _open(
        cls,
        source: object,
        selection: Selection,
        test_source: object,
        weights: ArrayLike | None,
        name: str | None,
    ) -> "Site":
        train, test = sources.read(source, selection.reading)
        if selection.reading.augment and (train.items is None or train.items.augmented is None):
            raise InputError(
                f"--augment needs a folder of images or a Dataset with transforms, and no "
                f"--preprocess; {train.origin} is read as fixed numbers."
            )
        if weights is not None:
            train = replace(train, weights=checked_weights(weights, len(train)))
        if test_source is not None:
            test = sources.read(test_source, sources.like(train, selection.reading))[0]
        used, options = list(train.columns), selection.reading
        train = train if name is None else with_site(train, options, name)
        for wanted in options.variables or ():
            if train.kind == "table" and fold(wanted) not in map(fold, train.columns):
                raise InputError(
                    f"{train.origin}: {unknown('--formula column', wanted, train.order).args[0]}"
                )
        read, train = train, _kept(train, selection, used)
        tests = [] if test is None else [_kept_for_test(test, selection, used)]
        left_out = len(read) - len(train)
        if not len(train):
            wanted = f" among the classes {some(selection.classes)}" if selection.classes else ""
            wanted += " and a weight above 0" * bool(selection.reading.weights)
            wanted += " and no empty cell" * selection.complete_rows
            sparse = [name for name, c in read.columns.items() if 2 * c.empty.sum() > len(read)]
            hint = f" Mostly empty (see --drop): {some(sparse)}."
            hint *= selection.complete_rows and bool(sparse)
            raise NoRows(f"{train.origin} has no row with a label{wanted}.{hint}")
        if selection.train_size is not None:
            if train.files is not None:  # which are listed class by class
                train = train.take(np.random.default_rng(selection.seed).permutation(len(train)))
            train, tests = _first_rows(train, tests, selection.train_size)
        elif selection.test_fraction:
            held = min(round(selection.test_fraction * len(train)), len(train) - 1)
            is_test = np.random.default_rng([selection.seed, 4]).permutation(len(train)) < held
            train, tests = train.take(~is_test), [replace(train.take(is_test), notes=())]
        if least := selection.min_cell:
            classify = selection.classify and not _has_shares(train, selection)
            train = disclosure.screened(train, selection.reading, classify, least)
        if _has_shares(train, selection):
            train = noting_odd_trials(train)
        return cls(train, tuple(table for table in tests if len(table)), least, left_out=left_out)

    def outline(self, selection: Selection) -> list[Outline]:
        """Of the training rows, and then of the test rows."""
        options = selection.reading
        tests = [_test_outline(table, options) for table in self.tests]
        has_shares = _has_shares(self.train, selection)
        classify = selection.classify and self.train.target_layout is None and not has_shares
        train = outline(self.train, options, classify)._replace(has_shares=has_shares)
        if self.min_cell:
            return disclosure.screened_outlines(train, tests, self.min_cell)
        return [train, *tests]

    def survey(self, schema: Schema, extremes: bool) -> tuple[Survey, int, list[str], str]:
        """The sums, the number of test rows, notes on those, and a digest of all rows."""
        for table in (self.train, *self.tests):
            schema.targets(table)
        for table in self.tests:
            schema.require_like(table)
            if table.items is None:
                schema.require_readable(table)
            is_apart = table.origin != self.train.origin and RULES[schema.reading].guesses
            if is_apart and schema.classes and table.labels and (schema.labels(table) < 0).all():
                own = detail(f" ({some(table.labels.distinct()[0])})", "")
                raise InputError(
                    f"{table.origin}: none of its labels{own} is among the classes of training "
                    f"({some(schema.classes)}). Spell them alike."
                )
        notes = [note for table in self.tests for note in schema.surprises(table)]
        tested = sum(map(len, self.usable_tests(schema)))
        if self.min_cell and tested < sum(map(len, self.tests)):
            which = "those with another label" if tested else "them all, as too few"
            notes.append(
                f"{self.tests[0].origin}: of its test rows, --min-cell leaves out {which}."
            )
        fingerprint = partial(Table.fingerprint, checksums=RULES[schema.reading].checksums)
        with ThreadPoolExecutor(1) as pool:
            digests = pool.map(fingerprint, (self.train, *self.tests))
            if self.min_cell:
                sums = disclosure.screened_survey(self.train, schema, extremes, self.min_cell)
            else:
                sums = survey(self.train, schema, extremes)
        return sums, tested, notes, "".join(digests)

    def usable_tests(self, schema: Schema) -> Sequence[Table]:
        if self.min_cell:
            return disclosure.screened_tests(self.tests, schema, self.min_cell)
        return self.tests

    def class_totals(self, schema: Schema) -> Array:
        """The sum of the training rows' weights in each class."""
        labels = schema.labels(self.train).astype(int)
        return np.bincount(labels, self.train.weights, len(schema.classes or ()))


class Ask(Protocol):
    def __call__(
        self, of: Callable[Concatenate[Site, P], T], /, *args: P.args, **kw: P.kwargs
    ) -> list[T]:
        """Call a method of every site, and list the answers."""


def _has_shares(train: Table, selection: Selection) -> bool:
    is_logistic = selection.classify and selection.is_convex and not selection.classes
    return is_logistic and holds_shares(train, selection.reading)


def _test_outline(table: Table, options: ReadOptions) -> Outline:
    """Of test rows only the indices and the notes count."""
    return outline(replace(table, columns={}), options, classify=False)


def _kept(table: Table, selection: Selection, used: list[str]) -> Table:
    """`used` names the training rows' columns."""
    assert table.labels is not None
    if not selection.complete_rows:
        require_finite(table)
    keep = ~table.labels.empty
    table = _noting_left_out(table, ~keep, "no label")
    if selection.classes:
        table, is_wanted = _among_classes(table, selection.classes, selection.reading)
        keep &= is_wanted
    if selection.complete_rows:
        gaps = keep & table.has_gap(used)
        table, keep = _noting_left_out(table, gaps, "an empty cell"), keep & ~gaps
    table = with_roles(table if keep.all() else table.take(keep), selection.reading)
    if selection.complete_rows:
        require_finite(table)
    if table.weights is None or table.weights.all():
        return table
    is_weightless = np.equal(table.weights, 0)
    if selection.reading.weights:
        table = _noting_left_out(table, is_weightless, "the weight 0")
    return table.take(~is_weightless)


def _among_classes(
    table: Table, classes: Sequence[Label], options: ReadOptions
) -> tuple[Table, Array]:
    """For each row, whether --classes names its code or its label."""
    assert table.labels is not None
    (values, index), names = table.labels.distinct(), table.labels.names
    found = matches(values, classes, options.spelling)
    if names:
        book = Codebook([], options.spelling).extended(names)
        chosen = set(book.find(Cells(classes, {}, ()))) - {-1}
        entries = zip(book.by_code(values), found, strict=True)
        found = [i if entry < 0 else 0 if entry in chosen else -1 for entry, i in entries]
    known = matches(classes, [*values, *names, *names.values()], options.spelling)
    if names and (lacking := [c for c, i in zip(classes, known, strict=True) if i < 0]):
        table = table.noting(
            f"it has no value label {some(lacking)}. If the sites' labels differ, give --classes "
            "as codes."
        )
    return table, np.array([*found, -1])[index] >= 0


def _kept_for_test(table: Table, selection: Selection, used: list[str]) -> Table:
    """Test rows need no weights and no clusters, and may be of no site."""
    options = replace(selection.reading, cluster=None)
    table = with_site(
        table, options, "the test rows" if "site" in map(fold, options.strata) else None
    )
    selection = selection._replace(reading=options)
    name = selection.reading.weights
    if name is not None and fold(name) not in map(fold, table.columns):
        table = table.noting(f"it has no column {name}, so its rows count alike.")
        selection = selection._replace(reading=replace(selection.reading, weights=None))
    return _kept(table, selection, used)


def _noting_left_out(table: Table, rows: Array, reason: str) -> Table:
    if not rows.any():
        return table
    lines = f"{table.unit} {some(table.lines[rows])}"
    exact = f"{counted(rows.sum(), 'row')} with {reason} ({lines})"
    return table.noting(f"Left out {detail(exact, f'the rows with {reason}')}.")


def _first_rows(train: Table, tests: list[Table], size: int) -> tuple[Table, list[Table]]:
    """Of the training rows and then the test rows, the first `size` train."""
    available = len(train) + sum(map(len, tests))
    if size > available:
        raise InputError(f"--train-size is {size}, but only {available} rows are kept.")
    if size <= len(train):
        return train.take(slice(size)), [replace(train.take(slice(size, None)), notes=()), *tests]
    moved = size - len(train)
    return train.followed_by(tests[0].take(slice(moved))), [tests[0].take(slice(moved, None))]
