"""Spreadsheets: Excel and OpenDocument."""

import csv
import io
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pushsaga_ray.data.dates import shown_as_dates
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.delimited import read_lines
from pushsaga_ray.data.read.libraries import file_bytes, reading_with
from pushsaga_ray.data.read.merged import Area, opendocument_areas, unmerged
from pushsaga_ray.data.table import Table, plain_number
from pushsaga_ray.data.words import numbers_in
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook


def read_workbook(path: Path, options: ReadOptions) -> Table:
    """A sheet is laid out as freely as a text file, so it is read as one."""
    with reading_with("python_calamine", path, "spreadsheet") as calamine:
        content = file_bytes(path)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible or not options.rules.sheets
        ]
        name = _sheet_name(book, shown, path, options)
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python()
        if options.rules.sheets and (areas := _merged_areas(sheet, content)):
            rows = unmerged(rows, areas)

    if options.rules.dialects and (gaps := shown_as_dates(numbers_in(options.missing))):
        rows = [["" if cell in gaps else cell for cell in row] for row in rows]
    text = io.StringIO()
    text.write("\n" * (sheet.start or (0,))[0])
    csv.writer(text, lineterminator="\n").writerows(map(spelled, row) for row in rows)
    columns = enumerate(zip(*rows, strict=True))
    typed = {i for i, cells in columns if any(cells[1:]) and set(map(type, cells)) == {str}}
    table = read_lines(partial(io.StringIO, text.getvalue()), str(path), ",", options, typed)
    if options.sheet or len(book.sheet_names) == 1:
        return table
    return table.noting(f"the sheet {name!r} is read, of {some(book.sheet_names)} (see --sheet).")


def spelled(cell: object) -> str:
    if isinstance(cell, timedelta):
        cell = cell / timedelta(days=1)
    return " ".join(str(plain_number(cell) if isinstance(cell, float) else cell).split())


def _sheet_name(
    book: "CalamineWorkbook", shown: list[str], path: Path, options: ReadOptions
) -> str:
    """A number counts the sheets that are `shown`. The others are read only by their names."""
    choices = {str(i): n for i, n in enumerate(shown, 1)} | {fold(n): n for n in book.sheet_names}
    if options.sheet is not None and fold(options.sheet) in choices:
        return choices[fold(options.sheet)]
    if options.sheet is None or (len(shown) == 1 and (options.expected or not options.labelled)):
        sheets = map(book.get_sheet_by_name, shown)
        name = next((s.name for s in sheets if min(s.height, s.width) > 1), None)
        hidden = [other for other in book.sheet_names if other not in shown]
        if not shown or (name is None and hidden and options.labelled):
            raise InputError(
                f"{path} shows no sheet with a table. To read a hidden one, name it with --sheet: "
                f"{some(hidden)}."
            )
        return name or shown[0]
    raise InputError(f"{path}: {unknown('--sheet', options.sheet, book.sheet_names).args[0]}")


def _merged_areas(sheet: "CalamineSheet", content: bytes) -> list[Area]:
    """Counted from the sheet's first cell that is in use."""
    if (corners := sheet.merged_cell_ranges) is not None:
        areas = [Area(range(a, c + 1), range(b, d + 1)) for (a, b), (c, d) in corners]
    else:
        areas = list(opendocument_areas(content, sheet.name)) if content[:2] == b"PK" else []
    top, left = sheet.start or (0, 0)
    return [
        Area(range(r.start - top, r.stop - top), range(c.start - left, c.stop - left))
        for r, c in areas
        if r.start >= top and c.start >= left
    ]
