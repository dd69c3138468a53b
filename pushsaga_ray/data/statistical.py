"""The files of Stata, SPSS and SAS."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pushsaga_ray.data.columns import from_typed
from pushsaga_ray.data.libraries import file_bytes, reading_with
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.words import numbers_in
from pushsaga_ray.data.workbooks import spelled
from pushsaga_ray.errors import detail, some
from pushsaga_ray.text import suffix


def read_statistical(function: str, path: Path, options: ReadOptions) -> Table:
    """Stata, SPSS and SAS. A column all of whose values have labels holds categories."""
    with reading_with("pyreadstat", path, suffix(path) or "statistical") as library:
        encoding = {"encoding": options.encoding} if options.encoding else {}
        file = io.BytesIO(file_bytes(path))
        columns, meta = getattr(library, function)(file, output_format="dict", **encoding)
    arrays, notes, gaps = [], [], numbers_in(options.missing)
    for name, values in columns.items():
        cells, labels = pa.array(values, from_pandas=True), meta.variable_value_labels.get(name, {})
        present = set(cells.drop_null().unique().to_pylist()) - {"", *gaps} if labels else set()
        # Rows to test or predict come with `expected`, and follow what training decided.
        is_whole = present <= labels.keys() and not options.expected
        if present and (is_whole or options.keeps_spelling(name)):
            words = {v: labels.get(v) or spelled(v) for v in present}
            cells = pa.array([words.get(v) for v in cells.to_pylist()]).dictionary_encode()
        elif not options.expected and (
            coded := [f"{v} is {labels[v]!r}" for v in labels if v in present]
        ):
            notes.append(
                f"in {name} only some values have labels{detail(f' ({some(coded, 3)})', '')}, so "
                "none is used. See --missing and --categorical."
            )
        arrays.append(cells)
    table = from_typed(str(path), list(columns), arrays, options).noting(*notes)
    values = np.array(columns.get(table.target, ()))
    if table.labels and table.target in meta.variable_value_labels and values.dtype.kind != "U":
        # A labelled target keeps its numbers too, for a model that predicts a quantity.
        with suppress(ValueError):
            numbers = np.where(table.labels.empty, np.nan, values.astype(float))
            return replace(table, labels=table.labels._replace(numbers=numbers))
    return table
