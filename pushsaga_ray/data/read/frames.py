"""Data frames of any library, and Arrow tables."""

from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.arrow_types import PLAIN_TEXT, collected, with_periods_as_dates
from pushsaga_ray.data.read.columns import from_typed, levels_of
from pushsaga_ray.data.table import Label, Table
from pushsaga_ray.errors import InputError, reason
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    import pandas as pd


def from_frame(frame: Any, origin: str, options: ReadOptions) -> Table:
    if hasattr(frame, "iloc") and type(frame).__module__.startswith("pandas"):
        # Column by column, since pandas allows mixed cells and names that Arrow does not.
        arrays = [from_series(series, options) for _, series in frame.items()]
        return from_typed(origin, [str(name) for name in frame.columns], arrays, options)
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return from_arrow(pa.table(frame), origin, options)
    import narwhals

    wrapped = narwhals.from_native(frame, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        return from_arrow(pa.table(frame), origin, options)
    if wrapped.implementation.is_pandas():
        import pandas as pd

        return from_frame(pd.DataFrame(wrapped.to_native()), origin, options)
    try:
        arrow = wrapped.to_arrow()
    except pa.ArrowException as error:
        raise InputError(
            f"{origin} has a type that Arrow lacks ({reason(error)}). Cast it."
        ) from None
    return from_arrow(arrow, origin, options)


def named_frame(source: Any) -> Any:
    """A narwhals frame, if the source is a data frame with names, categories or dates."""
    import narwhals

    try:
        frame = narwhals.from_native(collected(source), pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"X has two columns of one name. Rename one. {error}") from None
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    if all(isinstance(name, str) for name in frame.columns):
        return frame
    is_typed = any(
        k.is_temporal() or k in (narwhals.Categorical, narwhals.Enum) for k in frame.schema.dtypes()
    )
    return frame.rename({name: str(name) for name in frame.columns}) if is_typed else None


def from_arrow(arrow: pa.Table, origin: str, options: ReadOptions) -> Table:
    """A stored pandas index is left out, as the frame's own is, unless it is asked for."""
    arrow = with_periods_as_dates(arrow) if options.rules.dialects else arrow
    stored = arrow.schema.pandas_metadata or {}
    asked = (options.target or "", *options.drop, *options.categorical, *options.expected)
    asked += tuple(options.roles.values())
    index = [
        name
        for name in stored.get("index_columns", ())
        if options.rules.row_names and name in arrow.column_names
        if fold(name) not in map(fold, asked) and not name.startswith("__index_level_")
    ]
    # Parquet keeps a category of numbers as plain numbers, and only this record says what it was.
    declared = [c["name"] for c in stored.get("columns", ()) if c["pandas_type"] == "categorical"]
    named = [
        (name, cells.dictionary_encode() if name in declared else cells)
        for name, cells in zip(arrow.column_names, arrow.columns, strict=True)
        if name not in index and not name.startswith("__index_level_")
    ]
    names, plain = [name for name, _ in named], _plain_text(arrow).difference(declared)
    undeclared = {i for i, name in enumerate(names) if name in plain}
    table = from_typed(origin, names, [cells for _, cells in named], options, undeclared)
    if options.rules.codes and not options.expected:
        table = table.noting(*_lost_orders(arrow))
    return table.noting(*(f"the column {name} is an index, and is left out." for name in index))


def _plain_text(arrow: pa.Table) -> set[str]:
    return {field.name for field in arrow.schema if field.metadata == PLAIN_TEXT}


def _lost_orders(arrow: pa.Table) -> list[str]:
    plain = {field.name for field in arrow.schema if not pa.types.is_dictionary(field.type)}
    plain |= _plain_text(arrow)
    return [
        f"the file does not keep the order of the categories in {column['name']}, so they are "
        "sorted. See --reference."
        for column in (arrow.schema.pandas_metadata or {}).get("columns", ())
        if column["name"] in plain and (column.get("metadata") or {}).get("ordered")
    ]


def declared_order(y: object) -> tuple[Label, ...]:
    """Of a single column of ordered categories, from pandas, polars or Arrow."""
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        values = list(getattr(dtype, "categories", ()))
    else:
        values = [] if (levels := levels_of(y)) is None else levels.to_pylist()
    return tuple(v if isinstance(v, int | float | str) else str(v) for v in values)


def from_series(series: "pd.Series", options: ReadOptions) -> pa.Array:
    is_typed = options.rules.types
    if is_typed and series.dtype.name == "category":
        codes = series.cat.codes.to_numpy()
        values = from_series(series.cat.categories.to_series(), options)
        indices = pa.array(codes, mask=codes < 0)
        return pa.DictionaryArray.from_arrays(indices, values, ordered=bool(series.cat.ordered))
    if is_typed and series.dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    if series.dtype.name.startswith("Sparse"):
        series = series.sparse.to_dense()
    if is_typed or series.dtype.kind in "iuf":
        try:
            cells = pa.array(series, from_pandas=True)
            if not isinstance(cells.type, pa.BaseExtensionType):
                return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        except (pa.ArrowException, OverflowError):
            pass
    cells = series.astype(object).where(series.notna(), None)
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
