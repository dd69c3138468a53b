"""--min-cell at a site: what fewer than `least` rows share is put aside before any question.

Whole rows go. Emptying their cells instead would give their number away, as the rows that no
category accounts for. What remains is an ordinary table, whose sums are exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.encoder import Survey, survey
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.schema.numbers import stray_word
from pushsaga_ray.data.schema.outline import ColumnOutline, Outline, outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, some

_FEW_VALUES = 3
"""A column's count, sum and sum of squares give away how often each of this many values occurs."""
_NO_CELLS = ColumnOutline(0, 0, 0, None, {}, False, False, False, None)


def screened(table: Table, options: ReadOptions, classify: bool, least: int) -> Table:
    """The training rows that may be used. Leaving some out can make further values rare."""
    _require_rows(table, least, "")
    listed, label = _listed(table, options, classify), table.target or "the label"
    causes: dict[str, None] = {}
    while True:
        table = _without_thin_columns(table, least)
        gone = np.zeros(len(table), bool)
        for name, column in _columns(table, least):
            if (rare := _is_rare(column, name in listed, least)).any():
                gone, causes[name] = gone | rare, None
        if not gone.any():
            break
        table = table.take(~gone)
        _require_rows(table, least, f" without a rare value in {some(causes)} (see --drop)")
    if causes:
        note = f"--min-cell leaves out the rows that are rare in the columns {some(causes)}."
        bias = f" Choosing rows by {label} biases the model; merge its rare values at all sites."
        table = table.noting(note + bias * (label in causes))
    return table


def screened_tests(tests: Sequence[Table], schema: Schema, least: int) -> list[Table]:
    """Test rows are only ever summed, so they need only be enough. Those with a label that was
    not trained on have no loss, which would give their number away.
    """
    known = [table.take(schema.labels(table) >= 0) if schema.classes else table for table in tests]
    return known if sum(map(len, known)) >= least else []


def screened_outlines(train: Outline, tests: list[Outline], least: int) -> list[Outline]:
    """Another site may ask for a column's values that was screened here as numbers."""
    for name, column in train.columns.items():
        if any(count < least for count in column.values.values()):
            raise InputError(
                f"{train.origin}: another site has {name} as categories, and some are rare here. "
                f"Pass --categorical {name!r}, so that their rows are left out."
            )
    columns = {n: _without_absent(_without_date_counts(c)) for n, c in train.columns.items()}
    bare = [
        t._replace(labels=_NO_CELLS, used=None, trials=(), indices=(t.indices[0], 0)) for t in tests
    ]
    return [train._replace(columns=columns, labels=_without_absent(train.labels)), *bare]


def screened_survey(table: Table, schema: Schema, extremes: bool, least: int) -> Survey:
    """A few zeros in a column are counted with its other numbers."""
    if extremes:
        raise InputError(
            "max-abs needs each column's least and greatest value, which --min-cell keeps at the "
            "sites. Use --preprocess standardize."
        )
    sums = survey(table, schema, False)
    counts = sums if table.weights is None else survey(replace(table, weights=None), schema, False)
    thin = np.flatnonzero((counts.nonzero > 0) & (counts.nonzero < least))
    if len(thin) and schema.term_of:
        raise InputError(
            f"{table.origin}: the term {schema.term_of[schema.numeric[thin[0]]]} rests on fewer "
            f"than {least} rows here, which --min-cell withholds. Use a simpler --formula."
        )
    is_few = counts.present - counts.nonzero < least
    return sums._replace(nonzero=np.where(is_few, sums.present, sums.nonzero))


def _require_rows(table: Table, least: int, which: str) -> None:
    if len(table) < least:
        raise InputError(
            f"{table.origin} refuses to join: it has fewer than {least} training rows{which}, "
            "the least that --min-cell allows. Leave this site out."
        )


def _listed(table: Table, options: ReadOptions, classify: bool) -> set[str]:
    """The columns that hold categories. A word among numbers is an error here and now."""
    found = outline(table, options, classify)
    columns = {table.target or "the label": found.labels} | found.columns
    for name, column in columns.items():
        if column.first_word and not (column.values or column.dates):
            raise stray_word(name, column.first_word)
    return {name for name, column in columns.items() if column.values}


def _columns(table: Table, least: int) -> Iterator[tuple[str, Column]]:
    """The label, a table's columns, and those of a matrix that have few zeros."""
    assert table.labels is not None
    yield table.target or "the label", table.labels
    yield from table.columns.items()
    A: Matrix = table.matrix
    for j in () if A is None else np.flatnonzero(_non_zeros(A) > len(table) - least):
        values = A[:, [j]].toarray() if sparse.issparse(A) else A[:, j]
        yield f"feature {j + (table.kind != 'libsvm')}", Column.of_numbers(values.ravel())


def _is_rare(column: Column, is_listed: bool, least: int) -> Array:
    """The rows in a group that is too small. The empty cells are a group, and so is each category.
    Numbers are one group, or two where many are the same: those, and the rest.
    """
    values, index = column.distinct()
    if not is_listed and len(values) > _FEW_VALUES:
        counts = np.bincount(index[index >= 0])
        is_usual = (index == counts.argmax()) & (counts.max() >= least)
        index = np.where(index < 0, -1, is_usual)
    return np.asarray(np.bincount(index + 1)[index + 1] < least)


def _without_thin_columns(table: Table, least: int) -> Table:
    """In a sparse matrix nearly every row has a rare index, so the entry goes and the row stays."""
    A: Matrix = table.matrix
    if A is None:
        return table
    counts = _non_zeros(A)
    is_thin = (counts > 0) & (counts < least)
    if not sparse.issparse(A):
        A = A * ~is_thin if is_thin.any() else A
    else:
        A = A.copy()
        A.data[is_thin[A.indices]] = 0
        A.eliminate_zeros()
    if table.kind == "libsvm":
        A.resize(len(table), int(A.indices.max(initial=1)) + 1)
    notes = ["--min-cell sets to 0 the features that few of its rows have."] * bool(is_thin.any())
    return replace(table, matrix=A).noting(*notes)


def _non_zeros(A: Matrix) -> Array:
    return np.asarray((A != 0).sum(axis=0)).ravel()


def _without_absent(column: ColumnOutline) -> ColumnOutline:
    """Labels and levels are often made from the rows, so one without rows may be a rare value."""
    names = {code: label for code, label in column.names.items() if code in column.values}
    present = set(map(str, column.values))
    return column._replace(names=names, levels=tuple(v for v in column.levels if str(v) in present))


def _without_date_counts(column: ColumnOutline) -> ColumnOutline:
    if column.dates is None:
        return column
    first, second = column.dates.misfits
    return column._replace(dates=column.dates._replace(misfits=(first > 0, second > 0)))
