"""CSV and TSV files, as people and spreadsheets save them.

Arrow parses the lines, a block on each thread. A block that is not regular goes through Python's
reader first, which puts it in order or names the line at fault.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain, islice, repeat
from pathlib import Path
from typing import IO, NamedTuple, TextIO, TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.limits import require_few_columns
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.data.read.cells import CellReader, coded, may_be_rounded, parse_csv, to_numpy
from pushsaga_ray.data.read.columns import tabulate
from pushsaga_ray.data.read.header import Row, filled, find_header
from pushsaga_ray.data.read.quoting import still_quoted, translator
from pushsaga_ray.data.read.totals import find_totals
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.words import EMPTY
from pushsaga_ray.errors import InputError, NoRows, counted, some
from pushsaga_ray.text import UNICODE, encoding_of, fold, open_bytes, open_encoded
from pushsaga_ray.threads import ahead

Opener = Callable[[], AbstractContextManager[IO[str]]]
Cells: TypeAlias = Array | pa.ChunkedArray
"""A whole column: numbers if they are plain, and else text."""
Block: TypeAlias = list[pa.Array]
"""The cells of some rows, by column."""

_HEAD = 200
_SAMPLE = 1_000_000
"""So many characters show how a file quotes its cells."""
_MOST_THREADS = 8
_WORK_OF_A_WORD = 4
"""Looking it up takes as long as going through so many numbers."""
_LEAST_BLOCK, _BLOCK_A_COLUMN = 2_000_000, 10_000
"""In characters."""
_NULLS = sorted(
    {space + word for w in EMPTY for word in (w, w.upper(), w.title()) for space in ("", " ")}
    | {"NaN"}
)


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
            if rows := list(_rows(lines, 1, delimiter, "")):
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
        head = list(islice(_rows(file, 1, delimiter, origin), _HEAD))
    if not head:
        raise NoRows(f"{origin} is empty.")
    require_few_columns(origin, max(len(row) for _, row in head))
    header = find_header(head, options, origin)
    if header.start == len(head):
        raise NoRows(f"{origin} has a header but no rows.")
    body = _Body(opener, origin, delimiter, head[header.start][0], len(header.names))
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


def _rows(
    lines: Iterable[str], first: int, delimiter: str, origin: str, blanks: set[int] | None = None
) -> Iterator[Row]:
    """The rows that hold anything. The lines of the others are added to `blanks`."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for row in reader:
            text = "".join(row)
            if text.count("\n") > 1 and text.count(delimiter) > len(row):
                raise csv.Error("a quotation mark is not closed")
            if text.strip(" \t\xa0\x1a") and not (line == 1 and text.startswith("sep=")):
                yield line, row
            elif blanks is not None:
                blanks.add(line)
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{origin}, line {line}: {error}. Check its quotation marks.") from None


@dataclass(frozen=True)
class _Body:
    opener: Opener
    origin: str
    delimiter: str
    first: int
    """The line on which the data begins."""
    width: int
    comments: set[int] = field(default_factory=set)
    blanks: set[int] = field(default_factory=set)

    def columns(self, reader: CellReader, texts: set[int]) -> tuple[Array, list[Cells]]:
        """The rows' lines, and each column: as numbers if they are plain, and else as text."""
        lines: list[Array] = []
        numbers = [bytearray() for _ in range(self.width)]  # These grow without a copy.
        words: list[list[pa.Array]] = [[] for _ in range(self.width)]
        late = set()
        for rows, block in self._blocks(reader, texts):
            for i, cells in enumerate(block):
                plain = None if i in texts else reader.plain_numbers(cells, rows)
                if plain is not None:
                    numbers[i] += plain.data.cast("B")
                    continue
                texts.add(i)
                words[i].append(cells)
                late.update([i] * bool(numbers[i]))
            lines.append(rows)
        if not lines:
            raise NoRows(f"{self.origin} has a header but no rows.")
        if late:  # Text turned up late, so the spelling of the earlier cells is needed after all.
            again = [{i: block[i] for i in late} for _, block in self._blocks(reader, texts)]
            words = [[b[i] for b in again] if i in late else w for i, w in enumerate(words)]
        return np.concatenate(lines), [
            pa.chunked_array(words[i]) if i in texts else np.frombuffer(numbers[i])
            for i in range(self.width)
        ]

    def _blocks(self, reader: CellReader, texts: set[int]) -> Iterator[tuple[Array, Block]]:
        """The lines of some rows, and their cells by column. Those of `texts` are text."""
        size, line = max(_LEAST_BLOCK, _BLOCK_A_COLUMN * self.width), self.first
        every = frozenset(range(self.width))
        with self.opener() as file:
            calls = (
                (content, every & texts if reader.may_skip_spelling(content) else every)
                for content in _contents(file, line - 1, size)
            )
            threads = min(pa.cpu_count(), _MOST_THREADS)
            for content, count, known, cells in ahead(self._tried, calls, threads):
                lines = np.arange(line, line + count)
                if (
                    every.difference(known) & texts
                ):  # a column has turned out as text in the meantime
                    cells = self._regular(content, count, every)
                if not cells:
                    lines, cells = self._irregular(content.decode(), line)
                if len(lines):
                    yield lines, cells
                line += count

    def _tried(
        self, content: bytes, texts: Collection[int]
    ) -> tuple[bytes, int, Collection[int], Block | None]:
        """The arguments, with the number of lines and their cells if they are regular."""
        count = int(np.count_nonzero(np.frombuffer(content, np.uint8)[:-1] == ord("\n"))) + 1
        cells = self._regular(content, count, texts)
        if not cells and len(texts) < self.width:
            cells = self._regular(content, count, range(self.width))
        return content, count, texts, cells

    def _regular(self, content: bytes, rows: int, texts: Collection[int]) -> Block | None:
        """For lines that are a row each, with numbers in all columns but `texts`."""
        if self.delimiter == " " or (b'"' in content and b' "' in content):
            return None
        try:
            cells = self._parse(content, self.delimiter, texts)
        except (pa.ArrowInvalid, ValueError):
            return None
        numbers = (column for i, column in enumerate(cells) if i not in texts)
        if len(cells[0]) != rows or any(map(may_be_rounded, numbers)):
            return None
        blank = np.ones(rows, bool)
        for i, column in enumerate(cells):
            spaces = to_numpy(pc.utf8_is_space(column)) if i in texts else False
            blank &= to_numpy(column.is_null()) | spaces
            if not blank.any():
                return cells
        return None

    def _irregular(self, text: str, first: int) -> tuple[Array, Block]:
        lines, tidied, width = [], io.StringIO(), self.width
        writer = csv.writer(tidied, lineterminator="\n")
        for line, row in _rows(io.StringIO(text), first, self.delimiter, self.origin, self.blanks):
            if len(row) == width or (len(row) > width and filled(row) <= width):
                lines.append(line)
                writer.writerow(row[:width])
            elif row[0] == "#" or row[0].startswith("# "):
                self.comments.add(line)
            else:
                raise InputError(
                    f"{self.origin}, line {line} has {counted(len(row), 'cell')}, but the table "
                    f"has {counted(width, 'column')}. Mend the line, and put text that holds the "
                    "separator in quotes."
                )
        content = tidied.getvalue().encode()
        return np.array(lines), self._parse(content, ",", range(width)) if lines else []

    def _parse(self, content: bytes, delimiter: str, texts: Collection[int]) -> Block:
        types = {str(i): pa.string() if i in texts else pa.float64() for i in range(self.width)}
        quoting = {"newlines_in_values": True} if b'"' in content else {"quote_char": False}
        table = parse_csv(content, types, _NULLS, delimiter=delimiter, **quoting)
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _contents(file: IO[str], skip: int, size: int) -> Iterator[bytes]:
    """Blocks of whole rows in UTF-8, after `skip` lines. The first is short, since it is
    parsed before it is known which columns hold numbers. So are the next few, so that even in a
    small file the threads parse while it is read.
    """
    sizes = chain([size // 64 + 1], [size // 4 + 1] * 8, repeat(size))
    while content := _read(file, next(sizes)):
        if skip:
            *above, content = content.split(b"\n", skip)
            skip -= len(above)
        if b'"' in content and content.count(b'"') % 2:
            content += b"".join(_until_quote(file))
        # Empty lines at the end get a block of their own, so that the rest is parsed at once.
        end = len(content.rstrip(b"\n")) + 1 if content.endswith(b"\n\n") else len(content)
        yield from filter(None, (content[:end], content[end:]))


def _read(file: IO[str], size: int) -> bytes:
    """So much, and the rest of its line. What is UTF-8 already is not decoded."""
    text = cast(TextIO, file)
    if text.encoding != "utf-8":
        return (text.read(size) + text.readline()).encode()
    content = text.buffer.read(size) + text.buffer.readline()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _until_quote(file: IO[str]) -> Iterator[bytes]:
    """The lines that finish a quoted cell. A lone inch mark has no end, so they are limited."""
    for line in islice(iter(partial(_read, file, 0), b""), 1000):
        yield line
        if line.count(b'"') % 2:
            return
