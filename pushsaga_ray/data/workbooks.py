"""Spreadsheets: Excel and OpenDocument."""

import csv
import io
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from pushsaga_ray.data.delimited import read_lines
from pushsaga_ray.data.libraries import file_bytes, reading_with
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.table import Table, plain_number
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold


def read_workbook(path: Path, options: ReadOptions) -> Table:
    """A sheet is laid out as freely as a text file, so it is read as one."""
    with reading_with("python_calamine", path, "spreadsheet") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file_bytes(path)))
        name = _sheet_name(book, path, options)
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python()

    text = io.StringIO()
    text.write("\n" * (sheet.start or (0,))[0])
    csv.writer(text, lineterminator="\n").writerows(map(spelled, row) for row in rows)
    columns = enumerate(zip(*rows, strict=True))
    typed = {i for i, cells in columns if any(cells[1:]) and set(map(type, cells)) == {str}}
    table = read_lines(partial(io.StringIO, text.getvalue()), str(path), ",", options, typed)
    if options.sheet or len(book.sheet_names) == 1:
        return table
    return table.noting(f"the sheet {name!r} is read, of {some(book.sheet_names)} (see --sheet).")


def spelled(cell: Any) -> str:
    if isinstance(cell, timedelta):
        cell = cell / timedelta(days=1)
    return " ".join(str(plain_number(cell) if isinstance(cell, float) else cell).split())


def _sheet_name(book: Any, path: Path, options: ReadOptions) -> str:
    names: list[str] = book.sheet_names
    if options.sheet is None or (len(names) == 1 and (options.expected or not options.labelled)):
        sheets = map(book.get_sheet_by_name, names)
        return next((s.name for s in sheets if min(s.height, s.width) > 1), names[0])
    choices = {str(i): n for i, n in enumerate(names, 1)} | {fold(n): n for n in names}
    if fold(options.sheet) not in choices:
        raise InputError(f"{path}: {unknown('--sheet', options.sheet, names).args[0]}")
    return choices[fold(options.sheet)]
