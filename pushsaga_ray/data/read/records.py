"""Rows to predict that come as Python's own values: a dict of columns, or dicts of cells."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.columns import from_typed
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, brief
from pushsaga_ray.text import fold

_ORIGIN = "the input"
Columns = dict[str, Any]


def as_columns(X: Any) -> Columns | None:
    """None if X is something else. A key that only some rows have is an empty cell in the rest."""
    if getattr(X, "ndim", 0) == 1 and hasattr(X, "iloc"):
        X = X.to_dict()
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        names = dict.fromkeys(name for row in X for name in row)
        if not names:
            raise InputError("The rows of the input have no columns.")
        return {str(name): [row.get(name) for row in X] for name in names}
    if not isinstance(X, Mapping):
        return None
    lengths = {len(v) for v in X.values() if _is_column(v)}
    if not lengths:
        return {str(name): [cell] for name, cell in X.items()}
    if len(lengths) > 1 or not all(map(_is_column, X.values())):
        found = {name: len(v) if _is_column(v) else "one value" for name, v in X.items()}
        raise InputError(f"The columns must have one length; got {brief(found)}.")
    return {str(name): cells for name, cells in X.items()}


def columns_table(columns: Columns, options: ReadOptions, origin: str = _ORIGIN) -> Table:
    """Each cell is read by its own type, whatever else its column holds."""
    options = replace(options, cell_by_cell=True)
    parts = {name: _by_type(cells, options) for name, cells in columns.items()}
    table = from_typed(origin, list(parts), [own[0][1] for own in parts.values()], options)
    mixed = {fold(name): own for name, own in parts.items() if len(own) > 1}
    read = dict(table.columns)
    for name in (name for name in read if fold(name) in mixed):
        for rows, cells in mixed[fold(name)][1:]:
            other = from_typed(origin, [name], [cells], options).columns[name]
            joined = Column.join([read[name], other])
            read[name] = joined.take(np.arange(len(table)) + len(table) * rows)
    return replace(table, columns=read)


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes) and np.ndim(value) > 0


def _by_type(cells: Any, options: ReadOptions) -> list[tuple[Any, pa.Array]]:
    """For each type of cell in a column: its rows, and the column with all others empty."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return [(None, cells)]
    if hasattr(cells, "to_arrow"):
        return [(None, cells.to_arrow())]
    if hasattr(cells, "iloc") and cells.dtype != object:
        from pushsaga_ray.data.read.frames import from_series

        return [(None, from_series(cells, options))]
    if isinstance(cells, np.ndarray) and cells.ndim > 1:
        raise InputError(f"A column must have one dimension; got the shape {cells.shape}.")
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufUM":
        return [(None, pa.array(cells, from_pandas=True))]
    if set(map(type, cells)) <= {str, float, type(None)}:
        with suppress(pa.ArrowException):  # unless the floats are all NaN
            return [(None, pa.array(cells, pa.large_string(), from_pandas=True))]
    cells = [None if _is_empty(cell) else cell for cell in cells]
    kinds = [type(cell) for cell in cells]
    found = [kind for kind in dict.fromkeys(kinds) if kind is not type(None)] or [float]
    members = [np.array([own is kind for own in kinds]) for kind in found]
    return [
        (rows, _array([cell if is_own else None for cell, is_own in zip(cells, rows, strict=True)]))
        for rows in members
    ]


def _is_empty(cell: object) -> bool:
    is_nan = isinstance(cell, float | np.floating) and cell != cell
    return cell is None or bool(is_nan) or type(cell).__name__ in ("NAType", "NaTType")


def _array(cells: Sequence[object]) -> pa.Array:
    try:
        array = pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
    return array.cast(pa.float64()) if pa.types.is_null(array.type) else array
