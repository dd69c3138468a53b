"""The pieces of a part are read, and become one table."""

import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, fields, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.arrow_types import PLAIN_TEXT
from pushsaga_ray.data.read.frames import from_arrow
from pushsaga_ray.data.read.pieces import Chunk, Part, Piece
from pushsaga_ray.data.read.spelling import columns_of, holds_codes, keeping_spelling, spellings_of
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.text import fold

Content: TypeAlias = pa.Table | Table | None
Shared = dict[tuple[Chunk, str], Future[Content]]
"""The chunks that the nodes of one process have a piece of each, so that they are read once."""


@dataclass(frozen=True)
class Joined(Table):
    """Its `lines` count within each row's own file."""

    names: tuple[str, ...] = ()
    homes: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    """Each row's file, as an index into `names`."""
    declared: frozenset[str] = frozenset()
    """The columns that the source itself declares as categories."""
    rows_read: int = 0

    def where(self, row: int | np.integer) -> str:
        return f"{self.names[self.homes[row]]}, {self.unit} {self.lines[row]}"

    def take(self, rows: Array | slice) -> "Joined":
        taken = super().take(rows)
        assert isinstance(taken, Joined)
        return replace(taken, homes=self.homes[rows])


def read_part(part: Part, options: ReadOptions, shared: Shared | None = None) -> Joined | None:
    """None if it has no rows."""
    tables = list(_tables(part.pieces, options, shared))
    if not tables:
        return None
    for table in tables:
        require_same_columns(shape_of(tables[0]), shape_of(table))
    table = tables[0]
    if len(tables) > 1:
        if again := keeping_spelling(options, [*map(spellings_of, tables)]):
            tables = list(_tables(part.pieces, again, shared))
        table = _joined(tables, options.reading)
    notes = notes_once((note for own in tables for note in own.notes), part.origin)
    notes += tuple(f"{part.origin}: {note}" for note in part.notes)
    return replace(table, origin=part.origin, notes=notes)


Shape = tuple[str, str | None, frozenset[str]]
"""A file's name, its label and all its columns."""


def shape_of(table: Joined) -> Shape:
    return table.names[0], table.target, frozenset(columns_of(table))


def require_same_columns(first: Shape, other: Shape) -> None:
    pair = f"{first[0]} and {other[0]}"
    if odd := first[2] ^ other[2]:
        raise InputError(
            f"Only one of {pair} has the column {some(sorted(odd))}. Give all files the same "
            "header, or --drop it."
        )
    if fold(first[1] or "") != fold(other[1] or ""):
        raise InputError(f"{pair} end in different columns. Name the label with --target.")


def notes_once(notes: Iterable[str], origin: str) -> tuple[str, ...]:
    """A note that many files have is given once. One on a line says which files it is about."""
    places: dict[str, dict[str, None]] = {}
    for place, _, text in (note.partition(": ") for note in notes):
        places.setdefault(text, {}).update(dict.fromkeys(place.split(", ")))
    return tuple(
        f"{some(where, 3) if re.search('line [0-9]', text) else origin}: {text}"
        for text, where in places.items()
    )


def _tables(
    pieces: Sequence[Piece], options: ReadOptions, shared: Shared | None
) -> Iterator[Joined]:
    """Typed pieces of one schema are converted together, which looks at each word once."""
    read = ((piece, _content(piece, options, shared)) for piece in pieces)
    filled = ((piece, content) for piece, content in read if content is not None and len(content))
    for schema, run in groupby(filled, lambda p: None if isinstance(p[1], Table) else p[1].schema):
        if schema is None:
            yield from (_placed(table, [piece], [len(table)]) for piece, table in run)
            continue
        own, arrows = zip(*run, strict=True)
        table = from_arrow(_without_null_type(pa.concat_tables(arrows)), own[0].chunk.name, options)
        lines = [piece.chunk.before + np.arange(piece.start, piece.stop) + 1 for piece in own]
        table = replace(table, lines=np.concatenate(lines))
        yield replace(_placed(table, own, [*map(len, arrows)]), declared=_declared(schema))


def _content(piece: Piece, options: ReadOptions, shared: Shared | None) -> Content:
    chunk, start, stop = piece
    if stop - start == chunk.size:
        return chunk.read(options)
    ours: Future[Content] = Future()
    future = ours if shared is None else shared.setdefault((chunk, repr(options)), ours)
    if future is ours:
        try:
            ours.set_result(chunk.read(options))
        except BaseException as error:
            ours.set_exception(error)
    if (whole := future.result()) is None:
        return None
    start, stop = (len(whole) * end // chunk.size for end in (start, stop))
    return whole.take(np.arange(start, stop)) if isinstance(whole, Table) else whole[start:stop]


def _without_null_type(arrow: pa.Table) -> pa.Table:
    for i, column in enumerate(arrow.schema):
        if pa.types.is_null(column.type):
            arrow = arrow.set_column(i, column.name, pa.nulls(len(arrow), pa.float64()))
    return arrow


def _declared(schema: pa.Schema) -> frozenset[str]:
    stored = (schema.pandas_metadata or {}).get("columns", ())
    names = [str(column["name"]) for column in stored if column["pandas_type"] == "categorical"]
    names += [c.name for c in schema if pa.types.is_dictionary(c.type) and c.metadata != PLAIN_TEXT]
    return frozenset(map(fold, names))


def _placed(table: Table, pieces: Sequence[Piece], rows: Sequence[int]) -> Joined:
    return Joined(
        **{f.name: getattr(table, f.name) for f in fields(Table)},
        names=tuple(piece.chunk.name for piece in pieces),
        homes=np.repeat(np.arange(len(pieces), dtype=np.int32), rows),
        rows_read=len(table),
    )


def _joined(tables: Sequence[Joined], reading: int) -> Joined:
    first, rows = tables[0], sum(map(len, tables))
    columns, spellings = [*map(columns_of, tables)], [*map(spellings_of, tables)]
    declared = frozenset().union(*(table.declared for table in tables))

    def column(name: str) -> Column:
        parts = [own[name] for own in columns]
        is_category = name in declared or holds_codes([s[name] for s in spellings], rows, reading)
        return Column.join(parts)._replace(
            is_text=any(part.is_text for part in parts),
            is_category=is_category,
            levels=tuple(dict.fromkeys(level for part in parts for level in part.levels)),
        )

    starts = np.cumsum([0, *(len(table.names) for table in tables)], dtype=np.int32)
    return replace(
        first,
        lines=np.concatenate([table.lines for table in tables]),
        labels=None if first.labels is None else column(fold(first.target or "")),
        columns={name: column(fold(name)) for name in first.columns},
        dropped=tuple(dict.fromkeys(name for table in tables for name in table.dropped)),
        encoding=next((table.encoding for table in tables if table.encoding), None),
        names=tuple(name for table in tables for name in table.names),
        homes=np.concatenate([t.homes + start for t, start in zip(tables, starts, strict=False)]),
        declared=declared,
        rows_read=rows,
    )
