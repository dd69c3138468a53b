"""What only all the cells of a column show: whether its numerals are codes, such as 007."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pushsaga_ray.data.limits import MOST_CATEGORIES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.cells import CellReader
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.text import fold


class Spelling(NamedTuple):
    """Of a column, in one piece of a table."""

    is_needed: bool
    """Whether something in this piece makes the spelling of the column's numerals matter."""
    is_kept: bool
    is_text: bool
    numerals: tuple[str, ...] | None
    """None if they cannot be codes: there are too many, or words stand among them."""


Spellings = Mapping[str, Spelling]


def columns_of(table: Table) -> dict[str, Column]:
    """With the label, and by the names that are compared."""
    labels = {} if table.labels is None else {table.target or "": table.labels}
    return {fold(name): column for name, column in (labels | table.columns).items()}


def spellings_of(table: Table) -> Spellings:
    return {name: _spelling(column) for name, column in columns_of(table).items()}


def keeping_spelling(options: ReadOptions, pieces: Sequence[Spellings]) -> ReadOptions | None:
    """The options to read again with, if a piece has lost a spelling that the others need."""
    lost = [
        name
        for name in pieces[0]
        if any(piece[name].is_needed for piece in pieces) and not options.keeps_spelling(name)
        if not all(piece[name].is_kept for piece in pieces)
    ]
    return replace(options, categorical=(*options.categorical, *lost)) if lost else None


def holds_codes(pieces: Sequence[Spelling], rows: int, reading: int) -> bool:
    """As the reader would find, if it had all `rows` at once."""
    if any(piece.numerals is None for piece in pieces):
        return False
    numerals = sorted({text for piece in pieces for text in piece.numerals or ()})
    if not numerals or len(numerals) > max(rows // 2, 15):
        return False
    cells, is_text = _as_arrow(numerals * 2), any(piece.is_text for piece in pieces)
    reader = CellReader("", ReadOptions(reading=reading))
    return reader.column(cells, np.arange(len(cells)), "", False, is_text).is_category


def _spelling(column: Column) -> Spelling:
    is_kept = bool(column.words) and not (~np.isnan(column.numbers) & (column.codes < 0)).any()
    is_needed = bool(column.words) or (column.is_text and not column.empty.all())
    may_be_codes = len(column.words) <= MOST_CATEGORIES and not column.is_word.any()
    return Spelling(is_needed, is_kept, column.is_text, column.words if may_be_codes else None)


def _as_arrow(texts: Sequence[str]) -> pa.Array:
    """`pa.array` would import pandas."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)
