"""Arrow's own sources and types, in the plain form that the readers expect."""

import json
import sys

import pyarrow as pa

from pushsaga_ray.errors import InputError, reason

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
