"""Arrow arrays from text, and into NumPy and plain types, without importing pandas."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.table import EXACT_INTEGERS

Arrow: TypeAlias = pa.Array | pa.ChunkedArray

_FEW_BYTES = 1 << 20


def to_numpy(array: Arrow) -> Array:
    """The values of an array of numbers or booleans, with anything in place of a null.

    Arrow's own conversion imports pandas, which an actor is to do without.
    """
    array = whole(array)
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8())).view(bool)
    buffers = [None, array.buffers()[1]]
    return np.from_dlpack(pa.Array.from_buffers(array.type, len(array), buffers, 0, array.offset))


def parse_csv(
    content: bytes, types: Mapping[str, pa.DataType], nulls: list[str], **parsing: object
) -> pa.Table:
    """An Arrow table from lines without a header."""
    # Copied, since a thread of Arrow's that lets go of a Python object can abort the exit.
    pool = pool_for(len(content))
    stream = pa.allocate_buffer(len(content), pool)
    memoryview(stream).cast("B")[:] = content
    return csv.read_csv(
        pa.BufferReader(stream),
        csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=list(types)),
        csv.ParseOptions(**parsing),
        csv.ConvertOptions(column_types=types, null_values=nulls, strings_can_be_null=True),
        pool,
    )


def pool_for(size: int) -> pa.MemoryPool:
    """Arrow's own clears huge pages for each new thread, which can outlast a small file's parse."""
    return pa.system_memory_pool() if size < _FEW_BYTES else pa.default_memory_pool()


def may_be_rounded(numbers: Arrow) -> bool:
    return bool((np.abs(floats(numbers)) >= EXACT_INTEGERS).any())


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def characters(cells: pa.Array) -> bytes:
    return bytes(cells.buffers()[2] or b"")


def floats(cells: pa.Array) -> Array:
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # The direct cast is not correctly rounded.
    numbers = to_numpy(cells if cells.type == pa.float64() else cells.cast(pa.float64(), False))
    return np.where(to_numpy(cells.is_null()), np.nan, numbers) if cells.null_count else numbers


def decoded(cells: Arrow) -> pa.Array:
    """One array, of the values themselves."""
    if pa.types.is_dictionary(cells.type):
        chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
        cells = pa.chunked_array([decoded(c.dictionary).take(c.indices) for c in chunks])
    if cells.type in (pa.string_view(), pa.binary_view()):
        plain = pa.large_string() if is_text(cells.type) else pa.large_binary()
        try:
            cells = cells.cast(plain)
        except pa.ArrowNotImplementedError:  # before pyarrow 18
            cells = pa.array(cells.to_pylist(), plain)
    if is_text(cells.type):
        cells = cells.cast(pa.large_string())
    return whole(cells)


def whole(cells: Arrow) -> pa.Array:
    if not isinstance(cells, pa.ChunkedArray):
        return cells
    return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()


def as_text(cells: pa.Array, by_type: bool) -> pa.Array:
    """As a CSV file would spell the values."""
    kind = cells.type
    if is_text(kind):
        return cells
    if pa.types.is_boolean(kind):
        return pc.ascii_capitalize(cells.cast(pa.string()))
    if pa.types.is_timestamp(kind) and by_type:
        text = cells.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    if by_type and kind in (pa.binary(), pa.large_binary()):
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.large_string())
    if pa.types.is_date(kind) or pa.types.is_integer(kind):
        return cells.cast(pa.string())
    return pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())
