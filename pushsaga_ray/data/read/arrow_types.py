"""Arrow's own sources and types, in the plain form that the readers expect."""

import json
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from pushsaga_ray.errors import InputError, reason

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

PLAIN_TEXT = {b"pushsaga": b"plain text"}
"""The metadata of a field of text that was read as a dictionary, and declares no categories."""
_LAZY = (
    ("pyarrow.dataset", "Dataset", "to_table"),
    ("pyarrow.dataset", "Scanner", "to_table"),
    ("pyarrow.parquet", "ParquetDataset", "read"),
    ("pyarrow.parquet", "ParquetFile", "read"),
    ("pyarrow", "RecordBatchReader", "read_all"),
)


def collected(source: object) -> object:
    """The table of a source that Arrow has yet to read. Any other source stays as it is."""
    for module, kind, method in _LAZY:
        if isinstance(source, getattr(sys.modules.get(module), kind, ())):
            try:
                return getattr(source, method)()
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"The Arrow {kind} cannot be read: {reason(error)}") from None
    return source


def read_with_dictionaries(
    open_file: Callable[..., "ParquetFile"], groups: Sequence[int] | None = None
) -> pa.Table:
    """A Parquet file's table, with its text left encoded. `open_file` takes `read_dictionary`."""
    fields, kinds = open_file().schema_arrow, (pa.string(), pa.large_string())
    texts = {i: field.name for i, field in enumerate(fields) if field.type in kinds}
    file = open_file(read_dictionary=list(texts.values()))
    table = file.read() if groups is None else file.read_row_groups(groups)
    marked = [f.with_metadata(PLAIN_TEXT) if i in texts else f for i, f in enumerate(table.schema)]
    return pa.Table.from_arrays(table.columns, schema=pa.schema(marked, table.schema.metadata))


def with_periods_as_dates(table: pa.Table) -> pa.Table:
    """pandas stores a period as a count of months, say. It stands for its first moment."""
    for i, field in enumerate(table.schema):
        # The type is an extension where pandas has registered it, and else only marked as one.
        marks = field.metadata or {}
        name, details = marks.get(b"ARROW:extension:name"), marks.get(b"ARROW:extension:metadata")
        if isinstance(field.type, pa.ExtensionType):
            name, details = field.type.extension_name.encode(), field.type.__arrow_ext_serialize__()
        if name == b"pandas.period" and details:
            import pandas as pd

            counts = table[i].cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
            periods = pd.PeriodIndex.from_ordinals(counts, freq=json.loads(details)["freq"])
            table = table.set_column(i, field.name, pa.array(periods.to_timestamp()))
    return table
