"""Parquet and CSV files as chunks. Listing them reads the Parquet footers, and no row."""

import io
import shutil
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pyarrow as pa
from pyarrow import parquet

from pushsaga_ray import remote
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import delimited
from pushsaga_ray.data.read.arrow import is_text
from pushsaga_ray.data.read.arrow_types import read_with_dictionaries
from pushsaga_ray.data.read.files import File, list_files
from pushsaga_ray.data.read.hive import Partition, partitions, with_partition
from pushsaga_ray.data.read.pieces import Chunk, Listing
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, NoRows, detail
from pushsaga_ray.text import fold

_LEAST_ROWS = 100_000
"""Smaller row groups are read together, since each chunk reads the footer again."""
_FOOTER_THREADS = 8
_BYTES_A_CELL = 6
_HEAD_BYTES = 2_000_000
"""Enough to unpack the first block of any compressed file."""
_ARROWS_CODECS = (".zst", ".lz4")


@dataclass(frozen=True, eq=False)
class FileChunk(Chunk):
    file: File
    partition: Partition


@dataclass(frozen=True, eq=False)
class RowGroups(FileChunk):
    groups: range

    def stored(self) -> pa.Table:
        """Without the columns of the partition."""
        with _opened(self.file, "Parquet") as stream:
            return parquet.ParquetFile(stream).read_row_groups(self.groups)

    def read(self, options: ReadOptions) -> pa.Table:
        with _opened(self.file, "Parquet") as stream:
            stored = read_with_dictionaries(partial(parquet.ParquetFile, stream), self.groups)
        return self.completed(stored)

    def completed(self, stored: pa.Table) -> pa.Table:
        for key in reversed(list(self.partition)):
            alone = {key: self.partition[key]}
            names, arrays = with_partition(stored.column_names, stored.columns, alone, len(stored))
            if len(names) > stored.num_columns:
                at = names.index(key)
                stored = stored.add_column(at, key, arrays[at])
        return stored


@dataclass(frozen=True, eq=False)
class CsvFile(FileChunk):
    first: File | None
    """It decides on the delimiter and the header, which a short file may not show. None if
    this file is the only one.
    """

    def parsed(self, options: ReadOptions, as_text: bool = False) -> delimited.Parsed | None:
        """Without the columns of the partition."""
        delimiter = None
        if self.first and self.file.path != self.first.path:
            with _on_disk(self.first, _HEAD_BYTES) as path:
                delimiter, has_header = delimited.dialect_of(path, options)
            options = replace(options, header=has_header)
        try:
            with _on_disk(self.file) as path:
                return delimited.parse_file(
                    path, self.name, options, delimiter, as_text, not self.first
                )
        except NoRows:
            return None

    def read(self, options: ReadOptions) -> Table | None:
        parsed = self.parsed(options)
        return None if parsed is None else self.completed(parsed).tabulated(options)

    def completed(self, parsed: delimited.Parsed) -> delimited.Parsed:
        rows = len(parsed.table)
        names, arrays = with_partition(parsed.names, parsed.arrays, self.partition, rows)
        return parsed._replace(names=names, arrays=arrays)


class _Footer(NamedTuple):
    rows: list[int]
    """Of each row group."""
    kinds: dict[str, str | None]
    """What each column holds; None if it is empty."""


def listing_of(location: str, dropped: Collection[str] = ()) -> Listing:
    """The files may differ in the `dropped` columns."""
    origin, files, is_parquet, notes = list_files(location)
    placed = list(zip(files, partitions(files), strict=True))
    if not is_parquet:
        first = files[0] if len(files) > 1 else None
        texts = [CsvFile(f.name, f.size, 0, f, partition, first) for f, partition in placed]
        return Listing(origin, texts, sum(file.size for file in files) / _BYTES_A_CELL, notes)
    pool = ThreadPoolExecutor(_FOOTER_THREADS)
    try:
        footers = list(pool.map(_footer, files))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    filled = [
        (file, footer) for file, footer in zip(files, footers, strict=True) if sum(footer.rows)
    ]
    if not filled:
        raise InputError(f"{origin} has no rows.")
    _require_same_kinds(filled, set(map(fold, dropped)))
    chunks = [
        chunk
        for (file, partition), footer in zip(placed, footers, strict=True)
        for chunk in _row_groups(file, partition, footer.rows)
    ]
    columns = len(filled[0][1].kinds) + len(placed[0][1])
    return Listing(origin, chunks, sum(chunk.size for chunk in chunks) * columns, notes)


def _row_groups(file: File, partition: Partition, rows: list[int]) -> Iterator[RowGroups]:
    first = before = size = 0
    for end, count in enumerate(rows, 1):
        size += count
        if size >= _LEAST_ROWS or (size and end == len(rows)):
            yield RowGroups(file.name, size, before, file, partition, range(first, end))
            first, before, size = end, before + size, 0


def _footer(file: File) -> _Footer:
    with _opened(file, "Parquet") as stream:
        opened = parquet.ParquetFile(stream)
        groups = [opened.metadata.row_group(i) for i in range(opened.num_row_groups)]
        filled = {
            column.path_in_schema
            for group in groups
            for column in map(group.column, range(group.num_columns))
            if not column.is_stats_set or column.statistics.null_count != group.num_rows
        }
        kinds = {f.name: kind_of(f.type) if f.name in filled else None for f in opened.schema_arrow}
        return _Footer([group.num_rows for group in groups], kinds)


def kind_of(kind: pa.DataType) -> str | None:
    """Types of one kind can be read as one column."""
    types = pa.types
    if types.is_dictionary(kind):
        return kind_of(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if is_text(kind) or types.is_binary(kind) or types.is_large_binary(kind):
        return "text"
    if types.is_timestamp(kind) or types.is_date(kind):
        return "dates"
    return None if types.is_null(kind) else str(kind).partition("[")[0]


def _require_same_kinds(footers: Sequence[tuple[File, _Footer]], dropped: set[str]) -> None:
    seen: dict[str, tuple[str, File]] = {}
    for file, footer in footers:
        for name, kind in footer.kinds.items():
            if kind is None or fold(name) in dropped or name.startswith("__index_level_"):
                continue
            usual, first = seen.setdefault(fold(name), (kind, file))
            if kind != usual:
                raise InputError(
                    f"{name} holds {usual} in {first.name}, but {kind} in {file.name}. Write it "
                    f"with one type, or --drop {name!r}."
                )


@contextmanager
def _opened(file: File, kind: str) -> Iterator[pa.NativeFile]:
    try:
        with file.system.open_input_file(file.path) as stream:
            if stream.size() != file.size:
                raise InputError(f"{file.name} has changed since it was listed. Start again.")
            yield stream
    except FileNotFoundError:
        raise InputError(
            f"{file.name}: no such file. Every host must see it, on a shared disk or at a URI."
        ) from None
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        why = detail(remote.reason_of(OSError(str(error))), type(error).__name__)
        raise InputError(f"{file.name} is not a readable {kind} file: {why}.") from None


@contextmanager
def _on_disk(file: File, most: int | None = None) -> Iterator[Path]:
    """A path for the CSV reader: the file's own, or that of a copy of its `most` first bytes."""
    needs_arrow = file.path.lower().endswith(_ARROWS_CODECS)
    with _opened(file, "CSV") as stream:
        if file.system.type_name == "local" and not needs_arrow:
            yield Path(file.path)
            return
        with TemporaryDirectory() as folder:
            path = Path(folder, "rows.csv")
            if needs_arrow:
                stream = pa.CompressedInputStream(stream, pa.Codec.detect(file.path.lower()).name)
            with path.open("wb") as copy:
                shutil.copyfileobj(io.BytesIO(stream.read(most)) if most else stream, copy, 1 << 24)
            try:
                yield path
            except InputError as error:
                error.args = (error.args[0].replace(str(path), file.name),)
                raise
