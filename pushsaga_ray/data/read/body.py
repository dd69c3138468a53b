"""The lines of a delimited file become columns.

Arrow parses them, a block on each thread. A block that is not regular goes through Python's reader
first, which puts it in order or names the line at fault.
"""

import csv
import io
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice, repeat
from typing import IO, TextIO, TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.read.arrow import may_be_rounded, parse_csv, to_numpy
from pushsaga_ray.data.read.cells import CellReader
from pushsaga_ray.data.read.header import Row, filled
from pushsaga_ray.data.words import EMPTY
from pushsaga_ray.errors import InputError, NoRows, counted
from pushsaga_ray.threads import ahead

Opener = Callable[[], AbstractContextManager[IO[str]]]
Cells: TypeAlias = Array | pa.ChunkedArray
"""A whole column: numbers if they are plain, and else text."""
Block: TypeAlias = list[pa.Array]
"""The cells of some rows, by column."""

_MOST_THREADS = 8
_LEAST_BLOCK, _BLOCK_A_COLUMN = 2_000_000, 10_000
"""In characters."""
_NULLS = sorted(
    {space + word for w in EMPTY for word in (w, w.upper(), w.title()) for space in ("", " ")}
    | {"NaN"}
)


def rows_in(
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
class Body:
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
        for line, row in rows_in(
            io.StringIO(text), first, self.delimiter, self.origin, self.blanks
        ):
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
