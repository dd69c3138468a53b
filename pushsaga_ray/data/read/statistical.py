"""The files of Stata, SPSS and SAS."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.columns import from_typed
from pushsaga_ray.data.read.statistical_file import Variable, read_variables
from pushsaga_ray.data.read.stored_dates import as_dates
from pushsaga_ray.data.read.workbooks import spelled
from pushsaga_ray.data.table import Column, Label, Names, Table, plain_number, without_gaps
from pushsaga_ray.data.words import numbers_in
from pushsaga_ray.errors import detail, some
from pushsaga_ray.text import fold, tidy

_PROGRAMS = {"read_dta": "Stata", "read_sav": "SPSS"}


def read_statistical(function: str, path: Path, options: ReadOptions) -> Table:
    """A column all of whose values have labels holds categories."""
    variables = read_variables(function, path, options)
    if not options.rules.codes:
        return _by_labels(variables, str(path), options)
    arrays, labelled = [], {}
    notes: list[str] = []
    for variable in variables:
        cells = pa.array(variable.values, from_pandas=True)
        dates = _dates(variable, cells, _PROGRAMS.get(function, "SAS"), options, notes)
        if dates is None and variable.labels:
            labelled[tidy(variable.name)] = _labelled(variable, cells, options, notes)
        arrays.append(cells if dates is None else dates)
    table = from_typed(str(path), [v.name for v in variables], arrays, options).noting(*notes)
    return replace(
        table,
        labels=labelled.get(table.target or "", table.labels),
        columns={name: labelled.get(name, column) for name, column in table.columns.items()},
    )


def _dates(
    variable: Variable, cells: pa.Array, program: str, options: ReadOptions, notes: list[str]
) -> pa.Array | None:
    if not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
        return None
    if variable.display.replace("-", "").startswith("%tb"):
        notes.append(f"{variable.name} counts business days, and is read as that number.")
    stored = np.array(variable.values, float)
    numbers = without_gaps(stored, numbers_in(options.missing))
    dates = as_dates(numbers, variable.display, program)
    if dates is not None and dates.null_count > cells.null_count:
        notes.append(f"dates in {variable.name} that are stored as a --missing code are empty.")
    return dates


def _labelled(
    variable: Variable, cells: pa.Array, options: ReadOptions, notes: list[str]
) -> Column:
    """The codes, with their labels as names. --missing may give either."""
    is_text, missing = pa.types.is_string(cells.type), set(map(fold, options.missing))
    names: Names = {
        code if isinstance(code, str) else plain_number(code): tidy(label) or spelled(code)
        for code, label in variable.labels.items()
        if isinstance(code, str) == is_text  # Stata also labels its missing values, .a to .z
    }
    gaps = [code for code, label in names.items() if fold(label) in missing]
    if is_text:
        texts = [None if v in gaps or fold(str(v)) in missing else v for v in variable.values]
        column = Column.of(np.array(texts, object), exact=True)
    else:
        codes = [*map(float, gaps), *numbers_in(options.missing)]
        column = Column.of_numbers(without_gaps(np.array(variable.values, float), codes))
    present = set(column.distinct()[0])
    is_whole = bool(present) and present <= names.keys()
    is_listed = is_whole or is_text or options.keeps_spelling(variable.name)
    if not is_listed and not options.expected:
        notes += _partly_labelled(variable.name, names, present)
    return column._replace(names=names, is_category=is_whole)


def _partly_labelled(name: str, labels: Names, present: Collection[Label]) -> list[str]:
    coded = [f"{code} is {label!r}" for code, label in labels.items() if code in present]
    return [
        f"in {name} only some values have labels{detail(f' ({some(coded, 3)})', '')}, so "
        "none is used. See --missing and --categorical."
    ] * bool(coded)


def _by_labels(variables: list[Variable], origin: str, options: ReadOptions) -> Table:
    """As formats 1 and 2 read: a label takes the place of its code."""
    arrays, notes, gaps = [], [], numbers_in(options.missing)
    for name, values, labels, _ in variables:
        cells = pa.array(values, from_pandas=True)
        present = set(cells.drop_null().unique().to_pylist()) - {"", *gaps} if labels else set()
        # Rows to test or predict come with `expected`, and follow what training decided.
        is_whole = present <= labels.keys() and not options.expected
        if present and (is_whole or options.keeps_spelling(name)):
            words = {v: labels.get(v) or spelled(v) for v in present}
            cells = pa.array([words.get(v) for v in cells.to_pylist()]).dictionary_encode()
        elif not options.expected:
            notes += _partly_labelled(name, labels, present)
        arrays.append(cells)
    table = from_typed(origin, [v.name for v in variables], arrays, options).noting(*notes)
    codes = np.array(next((v.values for v in variables if v.name == table.target and v.labels), ""))
    if table.labels and codes.dtype.kind != "U":
        # A labelled target keeps its numbers too, for a model that predicts a quantity.
        with suppress(ValueError):
            numbers = np.where(table.labels.empty, np.nan, codes.astype(float))
            return replace(table, labels=table.labels._replace(numbers=numbers))
    return table
