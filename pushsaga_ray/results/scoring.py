"""Predictions beside the rows that they are for, chunk by chunk: of a Ray Dataset, or of files."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from typing import IO, TYPE_CHECKING, cast

import pyarrow as pa
from pyarrow import csv, parquet

from pushsaga_ray.data.one_site import added_up
from pushsaga_ray.data.read.files import is_read_with
from pushsaga_ray.data.read.frames import from_arrow
from pushsaga_ray.data.read.joined import notes_once
from pushsaga_ray.data.read.listing import CsvFile, FileChunk, RowGroups, listing_of
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, printable, some
from pushsaga_ray.results.model import Model, probabilities
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.text import fold, inert

if TYPE_CHECKING:
    from ray.data import Dataset


def score_dataset(model: Model, dataset: "Dataset", with_probabilities: bool) -> "Dataset":
    """Tasks do the work. A pool of actors would hold CPUs that the steps before it need."""
    sendable = replace(model, settings=model.settings.without_data(), nodes=model.nodes[:0])
    return dataset.map_batches(
        partial(_score_batch, sendable, with_probabilities), batch_format="pyarrow", batch_size=None
    )


def score_files(model: Model, location: str, out: Folder) -> tuple[int, list[str]]:
    """Write each file again under its own path in `out`. Gives the rows, and notes on them."""
    listing = listing_of(location, model.settings.drop)
    if not out.is_empty():
        raise InputError(f"{out} is not empty. Choose another --out for the predictions.")
    if is_read_with(out.location, location):
        raise InputError(
            f"{out} is inside {listing.origin}, so the predictions would be read as rows the next "
            "time. Choose an --out outside it, or a name that starts with _."
        )
    rows, notes = 0, [f"{listing.origin}: {note}" for note in listing.notes]
    written: set[str] = set()

    def scored(chunks: Iterable[FileChunk]) -> Iterator[pa.Table]:
        nonlocal rows
        for stored, table in chain.from_iterable(_read(model, chunk) for chunk in chunks):
            is_text = table.unit == "line"
            yield _beside(stored, _predictions(model, table, True, inert if is_text else None))
            rows += len(table)
            remarks = model.remarks(replace(table, origin=listing.origin))
            notes.extend([*table.notes, *remarks])

    def save(name: str, own: list[FileChunk]) -> None:
        is_csv, tables = isinstance(own[0], CsvFile), scored(own)
        if (first := next(tables, None)) is not None:
            name = _csv_name(name, written) if is_csv else name
            with out.writing(name) as file:
                _write(file, first, tables, is_csv)
            written.add(name)

    for name, chunks in groupby(cast(list[FileChunk], listing.chunks), lambda c: c.file.relative):
        try:
            save(name, list(chunks))
        except InputError as error:
            left = f" {out} holds the files before it, and no _SUCCESS. Delete it to try again."
            raise InputError(f"{error}{left * bool(written)}") from None
    out.write("_SUCCESS", b"")
    return rows, list(notes_once(added_up(notes), listing.origin))


def _score_batch(model: Model, with_probabilities: bool, batch: pa.Table) -> pa.Table:
    if not len(batch):
        return batch
    table = _table(model, batch, "the Dataset", cell_by_cell=True)
    for note in model.encoder.schema.surprises(table):
        warnings.warn(printable(note), stacklevel=2)
    return _beside(batch, _predictions(model, table, with_probabilities))


def _read(model: Model, chunk: FileChunk) -> Iterator[tuple[pa.Table, Table]]:
    """The chunk's own columns, and its rows as the model reads them."""
    options = model.read_options
    if isinstance(chunk, RowGroups):
        stored = chunk.stored()
        table = _table(model, chunk.completed(stored), chunk.name)
        yield stored, replace(table, lines=table.lines + chunk.before)
    elif isinstance(chunk, CsvFile) and (parsed := chunk.parsed(options, as_text=True)):
        table = model.read(chunk.completed(parsed).tabulated(options), is_raw=True)
        yield pa.table(parsed.arrays, names=parsed.names), table


def _table(model: Model, arrow: pa.Table, origin: str, cell_by_cell: bool = False) -> Table:
    """Only the columns that the model uses are converted."""
    options = replace(model.read_options, cell_by_cell=cell_by_cell)
    used = {fold(name) for name in model.encoder.schema.raw.names}
    kept = [name for name in arrow.column_names if fold(name) in used or options.has_role(name)]
    if used and used <= set(map(fold, kept)):
        arrow = arrow.select(kept)
    return model.read(from_arrow(arrow, origin, options), is_raw=True)


def _predictions(
    model: Model,
    table: Table,
    with_probabilities: bool,
    escape: Callable[[object], object] | None = None,
) -> dict[str, pa.Array]:
    if (classes := model.encoder.schema.classes) is None:
        values = model.predict(table).reshape(len(table), -1).T
        names = [f"prediction_{column + 1}" for column in range(len(values))]
        return dict(zip(names if len(names) > 1 else ["prediction"], values, strict=True))
    shares = probabilities(model.scores(table))
    is_text = any(isinstance(label, str) for label in classes)
    labels = [escape(label) for label in classes] if escape else classes
    cells = pa.array([str(label) for label in labels] if is_text else labels)
    columns = {"prediction": cells.take(shares.argmax(axis=1))}
    if with_probabilities:
        columns |= {f"p_{label}": p for label, p in zip(classes, shares.T, strict=True)}
    return columns


def _beside(rows: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    if taken := [name for name in columns if name in rows.column_names]:
        raise InputError(f"The rows have a column {some(taken)} already. Rename it or drop it.")
    for name, cells in columns.items():
        rows = rows.append_column(name, pa.array(cells))
    return rows


def _csv_name(name: str, taken: set[str]) -> str:
    """It is written with commas, and not compressed."""
    plain = re.sub(r"(?i)(\.(csv|tsv|txt))?(\.(gz|bz2|xz|zst|lz4))?$", "", name, count=1) + ".csv"
    if plain in taken:
        raise InputError(f"The predictions for {name} would replace others in {plain}. Rename it.")
    return plain


def _write(file: IO[bytes], first: pa.Table, rest: Iterable[pa.Table], is_csv: bool) -> None:
    with (csv.CSVWriter if is_csv else parquet.ParquetWriter)(file, first.schema) as writer:
        for table in chain([first], rest):
            writer.write_table(table)
