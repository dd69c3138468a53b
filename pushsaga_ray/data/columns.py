"""Named columns become a table: one is the label, some are dropped, the rest are features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pushsaga_ray.data.cells import CellReader, without_placeholders
from pushsaga_ray.data.limits import MOST_COLUMNS
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold, tidy

LABEL_NAMES = ("label", "target", "class", "y")


@dataclass(frozen=True)
class ReadOptions:
    target: str | None = None
    drop: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    header: bool | None = None
    labelled: bool = True
    """False for rows to predict: every column is then kept as it is."""
    expected: tuple[str, ...] = ()
    """Names whose presence marks a row as the header."""


def require_few_columns(origin: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{origin} has {count:,} columns; the limit for a table is {MOST_COLUMNS:,}. "
            "Save wider data as LIBSVM or .npz."
        )


def with_columns(
    table: Table, names: Sequence[str], columns: Sequence[Column], options: ReadOptions
) -> Table:
    named: dict[str, tuple[str, Column]] = {}
    for number, (name, column) in enumerate(zip(map(tidy, names), columns, strict=True), 1):
        if not name and column.empty.all():
            continue
        if number == 1 and name in ("", "Unnamed: 0") and len(columns) > 2:
            table = table.noting("the first column has no name, and is left out as a row index.")
            continue
        name = name or str(number)
        if fold(name) in named:
            raise InputError(f"{table.origin} has two columns called {name!r}. Rename one.")
        named[fold(name)] = name, column

    def find(name: str) -> str:
        if fold(name) in named:
            return fold(name)
        if all(key.isdigit() for key in named):
            raise InputError(
                f"{table.origin} has no header, so no column is called {name!r}. Add the header, "
                "or give --target as a column's number, from 1."
            )
        raise InputError(f"{table.origin}: {unknown('--target column', name, named)}")

    if options.labelled:
        dropped = tuple(fold(name) for name in options.drop if named.pop(fold(name), None))
        table = replace(table, dropped=dropped)
        if len(named) < 2:
            raise InputError(
                f"{table.origin} needs a label column and at least one more; it has only: "
                f"{some(name for name, _ in named.values())}."
            )
        usual = [key for key in LABEL_NAMES if key in named]
        key = find(options.target) if options.target else [*usual, *named][0]
        if not options.target and not usual:
            key = list(named)[-1]
            table = table.noting(f"the last column, {named[key][0]}, is the label (see --target).")
        target, labels = named.pop(key)
        table = replace(table, target=target, labels=without_placeholders(labels, is_label=True))
    features = {name: without_placeholders(c, is_label=False) for name, c in named.values()}
    return replace(table, columns=features)


def from_arrow(arrow: Any, origin: str, options: ReadOptions) -> Table:
    """From a pyarrow table, which is how Parquet files arrive."""
    import pyarrow as pa

    require_few_columns(origin, arrow.num_columns)
    dropped = {fold(name) for name in options.drop}
    names = [name for name in arrow.column_names if not name.startswith("__index_level_")]
    columns = []
    for name in names:
        values = arrow[name]
        kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        if any(is_kind(values.type) for is_kind in kinds):
            cells = values.cast(pa.float64(), safe=False).fill_null(np.nan)
            columns.append(Column.of_numbers(np.from_dlpack(cells.combine_chunks())))
        elif pa.types.is_nested(values.type) and options.labelled and fold(name) not in dropped:
            raise InputError(f"{origin}: {name} holds lists. Flatten it, or pass --drop {name}.")
        else:
            columns.append(_from_objects(values.to_pylist(), origin, options))
    table = Table(origin, "table", np.arange(1, arrow.num_rows + 1))
    return with_columns(table, names, columns, options)


def from_frame(frame: Any, origin: str, options: ReadOptions) -> Table:
    """From a pandas DataFrame."""
    require_few_columns(origin, frame.shape[1])
    columns = [
        Column.of_numbers(series.to_numpy(float, na_value=np.nan))
        if series.dtype.kind in "iuf"
        else _from_objects(series.astype(object).where(series.notna(), None), origin, options)
        for _, series in frame.items()
    ]
    table = Table(origin, "table", np.arange(1, len(frame) + 1))
    return with_columns(table, [str(name) for name in frame.columns], columns, options)


def _from_objects(values: Any, origin: str, options: ReadOptions) -> Column:
    """Text is read as it would be in a CSV file, so both formats give one model."""
    cells = ["" if value is None else str(value) for value in values]
    reader = CellReader(origin, ",", options.missing)
    column = reader.column(cells, range(1, len(cells) + 1))
    reader.require_one_decimal_mark()
    return column
