"""CSV and TSV files, as people and spreadsheets save them: their dialect, header and totals."""

import io
import re
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.limits import require_few_columns
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.data.read.arrow import to_numpy
from pushsaga_ray.data.read.body import Body, Cells, Opener, rows_in
from pushsaga_ray.data.read.cells import CellReader, coded
from pushsaga_ray.data.read.columns import tabulate
from pushsaga_ray.data.read.header import find_header
from pushsaga_ray.data.read.quoting import still_quoted, translator
from pushsaga_ray.data.read.totals import find_totals
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, NoRows, some
from pushsaga_ray.text import UNICODE, encoding_of, fold, open_bytes, open_encoded

_HEAD = 200
_SAMPLE = 1_000_000
"""So many characters show how a file quotes its cells."""
_WORK_OF_A_WORD = 4
"""Looking it up takes as long as going through so many numbers."""


class Parsed(NamedTuple):
    """The cells of a file, before any is taken as the label or as a category."""

    table: Table
    """Without columns yet."""
    names: list[str]
    arrays: list[Cells]
    reader: CellReader
    last_notes: tuple[str, ...] = ()

    def tabulated(self, options: ReadOptions, typed: Collection[int] = ()) -> Table:
        every = range(len(self.arrays))  # A text file declares no categories.
        table = tabulate(self.table, self.names, self.arrays, typed, options, self.reader, every)
        return table.noting(*self.last_notes)


def read_delimited(path: Path, options: ReadOptions) -> Table:
    return parse_file(path, str(path), options).tabulated(options)


def dialect_of(path: Path, options: ReadOptions) -> tuple[str | None, bool | None]:
    """The delimiter and whether there is a header, as far as the first bytes show them."""
    with open_bytes(path) as file:
        head = file.read(_SAMPLE // 10)
    text = head.decode(options.code_page or "utf-8-sig", "replace")
    lines = list(islice(io.StringIO(text, None), _HEAD + 1))[:-1]
    if 0 not in head and len(lines) > 1:
        delimiter = _delimiter(lines, options)
        with suppress(InputError):  # Whoever reads that file reports its faults.
            if rows := list(rows_in(lines, 1, delimiter, "")):
                return delimiter, find_header(rows, options, "").is_present
    return None, options.header


def parse_file(
    path: Path,
    origin: str,
    options: ReadOptions,
    usual: str | None = None,
    as_text: bool = False,
    is_alone: bool = True,
) -> Parsed:
    """`usual` is the delimiter of the files beside it. `as_text` keeps every cell's spelling."""
    code_page = options.code_page_of(path)
    encoding = encoding_of(path, code_page)
    opener: Opener = partial(open_encoded, path, encoding)
    with opener() as file:
        head = list(islice(file, _HEAD))
        is_usual = usual and usual != " " and head and usual in head[0]
        delimiter = usual if usual and is_usual else _delimiter(head, options)
        sample = "".join([*head, file.read(_SAMPLE), file.readline()])
        is_long = bool(file.read(1))

    def parse(translate: Callable[[str], str] | None) -> Parsed:
        source = opener
        if translate:
            with opener() as file:
                source = partial(io.StringIO, translate(file.read()))
        return _parse_lines(source, origin, delimiter, options, None if as_text else (), is_alone)

    has_styles = options.rules.dialects
    parsed = parse(translate := translator(sample, delimiter) if has_styles else None)
    if has_styles and is_long and not translate and (words := still_quoted(parsed.arrays)):
        with opener() as file:  # Exports were joined, perhaps, and a later one has another style.
            late = "".join(islice((line for line in file if any(w in line for w in words)), _HEAD))
        if translate := translator(sample + late, delimiter):
            parsed = parse(translate)
    table = replace(parsed.table, unit="line")
    if encoding in UNICODE:
        return parsed._replace(table=table)
    is_default = not options.encoding and not options.rules.guesses
    guess = f"it is not UTF-8, and is read as {encoding}. If its words look wrong, set --encoding."
    notes = (guess,) * (not code_page or is_default)
    return parsed._replace(table=replace(table, encoding=encoding), last_notes=notes)


def read_lines(
    opener: Opener, origin: str, delimiter: str, options: ReadOptions, typed: Collection[int] = ()
) -> Table:
    """`typed` lists the columns that the source declares as text."""
    return _parse_lines(opener, origin, delimiter, options, typed).tabulated(options, typed)


def _parse_lines(
    opener: Opener,
    origin: str,
    delimiter: str,
    options: ReadOptions,
    texts: Collection[int] | None,
    is_alone: bool = True,
) -> Parsed:
    """The columns of `texts` stay text, and with None all do."""
    with opener() as file:
        head = list(islice(rows_in(file, 1, delimiter, origin), _HEAD))
    if not head:
        raise NoRows(f"{origin} is empty.")
    require_few_columns(origin, max(len(row) for _, row in head))
    header = find_header(head, options, origin)
    if header.start == len(head):
        raise NoRows(f"{origin} has a header but no rows.")
    body = Body(opener, origin, delimiter, head[header.start][0], len(header.names))
    reader = CellReader(origin, options, delimiter)
    spelled = {i for i, name in enumerate(header.names) if options.keeps_spelling(name)}
    lines, arrays = body.columns(
        reader, spelled.union(range(body.width) if texts is None else texts)
    )
    notes = header.notes
    if header.is_present and options.labelled and options.rules.guesses:
        kept = _differs(arrays, head[header.start - 1][1])
        if kept is not None and (is_kept := to_numpy(kept)).any() and not is_kept.all():
            notes.append(f"skipped as the header again: line {some(lines[~is_kept])}.")
            lines, arrays = lines[is_kept], [pc.filter(cells, kept) for cells in arrays]
    if texts is not None:
        arrays = each_column(coded, arrays, _WORK_OF_A_WORD * len(lines))
    if options.rules.sheets:
        lines, arrays = _without_totals(lines, arrays, options.labelled, is_alone, notes)
    table = Table(origin, "table", lines, has_header=header.is_present).noting(*notes)
    if body.comments:
        table = table.noting(f"skipped as comments: line {some(sorted(body.comments))}.")
    if not options.labelled and (blanks := sorted(n for n in body.blanks if n < lines[-1])):
        table = table.noting(f"skipped as empty, so without a prediction: line {some(blanks)}.")
    return Parsed(table, header.names, arrays, reader)


def _without_totals(
    lines: Array, arrays: list[Cells], is_strict: bool, is_alone: bool, notes: list[str]
) -> tuple[Array, list[Cells]]:
    """A row to predict does no harm. So unless `is_strict`, only one with a word is left out."""
    with np.errstate(all="ignore"):
        certain, doubtful = find_totals(arrays, is_strict, is_alone)
    if doubtful and is_strict:
        notes.append(
            f"line {some(lines[doubtful])} may be a total, but its numbers do not prove that, so "
            "it is kept. If it is one, delete it."
        )
    if not certain:
        return lines, arrays
    notes.append(f"left out as totals or means of other rows: line {some(lines[certain])}.")
    is_kept = np.ones(len(lines), bool)
    is_kept[certain] = False
    bits = pa.py_buffer(np.packbits(is_kept, bitorder="little"))
    kept = pa.Array.from_buffers(pa.bool_(), len(lines), [None, bits])  # This needs no pandas.
    return lines[is_kept], [
        cells[is_kept] if isinstance(cells, np.ndarray) else cells.filter(kept) for cells in arrays
    ]


def _differs(arrays: list[Cells], header: list[str]) -> pa.ChunkedArray | None:
    """Which rows are not the header, as files that were joined repeat it. None if all are not."""
    if any(isinstance(cells, np.ndarray) for cells in arrays):
        return None
    pairs = zip(reversed(arrays), reversed(header[: len(arrays)]), strict=False)
    found = (
        pc.match_substring_regex(cells, rf"^\s*{re.escape(name.strip())}\s*$")
        for cells, name in pairs
    )
    same = reduce(pc.and_kleene, found)
    return pc.or_kleene(pc.invert(same), same.is_null())


def _delimiter(lines: list[str], options: ReadOptions) -> str:
    """The separator that gives the most lines one number of cells."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0])):
        return declared[1]
    lines = [line for line in lines if line.strip()]
    if lines and [fold(lines[0].strip().strip('"'))] == list(map(fold, options.expected)):
        return "\t"  # There is one column, so a space or a comma belongs to its cell.
    if options.rules.guesses:
        lines = [line for line in lines if not line.startswith("#")] or lines

    quoted = (
        r'"[^"]*"'
        + r"|'(?<![^\s,;|]')(?![\d.]+[\s,;|]')[^']*'(?![^\s,;|])" * options.rules.dialects
    )

    lines = [re.sub(quoted, "", line) for line in lines]

    def agreement(delimiter: str) -> float:
        widths = Counter(line.count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0) / len(lines)

    if not lines or not any(map(agreement, "\t;,|")):
        return " "
    return next((d for d in "\t;" if agreement(d) > 0.7), max("\t;,|", key=agreement))
