"""CSV and TSV files, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from pushsaga_ray.data.cells import CellReader, looks_numeric, number_in
from pushsaga_ray.data.columns import LABEL_NAMES, ReadOptions, require_few_columns, with_columns
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, counted
from pushsaga_ray.text import fold, open_text

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_HEAD = 200
_CELLS_A_CHUNK = 1_000_000


def read_delimited(path: Path, options: ReadOptions) -> Table:
    with open_text(path) as file:
        first_lines = list(islice(file, _HEAD))
        delimiter = _delimiter(first_lines)
        cells = CellReader(str(path), delimiter, options.missing)
        rows = _rows(chain(first_lines, file), delimiter, path)
        head = list(islice(rows, _HEAD))
        if not head:
            raise InputError(f"{path} is empty.")
        require_few_columns(str(path), max(len(row) for _, row in head))
        names, start = _header(head, cells, options, path)
        lines, columns = _body(chain(head[start:], rows), names, cells, path)
    cells.require_one_decimal_mark()
    table = Table(str(path), "table", np.array(lines), unit="line")
    if start > 1:
        table = table.noting(f"the header is on line {head[start - 1][0]}; above it is a title.")
    return with_columns(table, names, columns, options)


def _delimiter(lines: list[str]) -> str:
    """The separator that gives the most lines one number of cells."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0])):
        return declared[1]
    lines = [line for line in lines if line.strip()]

    def agreement(delimiter: str) -> float:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0) / len(lines)

    if not lines or not any(map(agreement, "\t;,|")):
        return " "
    return next((d for d in "\t;" if agreement(d) > 0.7), max("\t;,|", key=agreement))


def _rows(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[Row]:
    """The rows that hold anything."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            text = "".join(row)
            if text.count("\n") > 1 and text.count(delimiter) > len(row):
                raise csv.Error("a quotation mark is not closed")
            if text.strip(" \t\xa0\x1a") and not (line == 1 and text.startswith("sep=")):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotation marks.") from None


def _filled(row: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max((i for i, cell in enumerate(row, 1) if cell.strip()), default=0)


def _header(
    head: list[Row], cells: CellReader, options: ReadOptions, path: Path
) -> tuple[list[str], int]:
    """The column names, and the position of the first row of data."""
    widths = Counter(_filled(row) for _, row in head)
    width = max(widths, key=lambda w: (widths[w] * (w > 1), w))
    first = next(i for i, (_, row) in enumerate(head) if _filled(row) >= width)
    line, row = head[first]
    found = options.header
    if found is None:
        found = _is_header(row, [r for _, r in head[first + 1 :]], cells, options)
    if found is None:
        raise InputError(
            f"{path}, line {line} may be a header or a row of data: it has words above numbers, "
            "but numbers too. Pass --header or --no-header."
        )
    if found:
        return row[: _filled(row)], first + 1
    return [str(n) for n in range(1, max(widths) + 1)], 0


def _is_header(
    row: list[str], below: list[list[str]], cells: CellReader, options: ReadOptions
) -> bool | None:
    names = {fold(name) for name in (options.target or "", *options.expected, *LABEL_NAMES)}
    words = numbers = repeats = named = 0
    for i, cell in enumerate(row):
        column = [r[i] for r in below if i < len(r) and not cells.is_empty(r[i])]
        if cells.is_empty(cell):
            continue
        if _is_numeric(cell):
            numbers += 1
        elif fold(cell) in map(fold, column):
            repeats += 1
        else:
            words += 2 * sum(map(_is_numeric, column)) > len(column)
            named += fold(cell) in names
    if named or (len(row) > 2 and row[:-1] == [str(i) for i in range(len(row) - 1)]):
        return True
    if numbers:
        return None if words else False
    return bool(words or not repeats)


def _is_numeric(cell: str) -> bool:
    return number_in(cell) is not None or looks_numeric(cell)


def _body(
    rows: Iterator[Row], names: list[str], cells: CellReader, path: Path
) -> tuple[list[int], list[Column]]:
    width, lines, chunks = len(names), [], []
    while chunk := list(islice(rows, _CELLS_A_CHUNK // width + 1)):
        for line, row in chunk:
            if len(row) != width and (len(row) < width or _filled(row) > width):
                raise InputError(
                    f"{path}, line {line} has {counted(len(row), 'cell')}, but the table has "
                    f"{counted(width, 'column')}. Mend the line, and put text that holds the "
                    "separator in quotes."
                )
        numbers = [line for line, _ in chunk]
        texts = zip(*(row[:width] for _, row in chunk), strict=True)
        chunks.append([cells.column(column, numbers) for column in texts])
        lines += numbers
    if not lines:
        raise InputError(f"{path} has a header but no rows.")
    return lines, [Column.join(parts) for parts in zip(*chunks, strict=True)]
