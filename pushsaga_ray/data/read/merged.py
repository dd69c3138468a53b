"""Merged cells of a sheet. A file holds the value once, and it counts for all the cells."""

import io
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

Grid = list[list[object]]

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Area(NamedTuple):
    rows: range
    columns: range


def opendocument_areas(content: bytes, sheet: str) -> Iterator[Area]:
    """The library reports those of Excel's formats only."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"covered-table-cell" not in xml and b"-spanned" not in xml:
        return

    def number(element: ElementTree.Element, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_TABLE}name") == sheet).iter(
        f"{_TABLE}table-row"
    ):
        left, repeats = 0, number(row, "rows-repeated")
        for cell in row:
            height, width = number(cell, "rows-spanned"), number(cell, "columns-spanned")
            for first in range(top, top + repeats) if height * width > 1 and len(cell) else ():
                yield Area(range(first, first + height), range(left, left + width))
            left += number(cell, "columns-repeated")
        top += repeats


def unmerged(grid: Grid, areas: Sequence[Area]) -> Grid:
    """Each area filled with its value, and a header of several rows made one."""
    height, width = len(grid), len(grid[0]) if grid else 0
    # A column without a value of its own only widens its neighbour.
    used = [c for c in range(width) if any(row[c] != "" for row in grid)]
    full, kept = [list(row) for row in grid], []
    for rows, columns in areas:
        if rows.start >= height or columns.start >= width:
            continue
        first = grid[rows.start]
        value = first[columns.start]
        is_title = len(columns) > 1 and isinstance(value, str) and first.count("") == width - 1
        if value != "" and not (is_title and set(used) <= set(columns)):
            area = Area(range(rows.start, min(rows.stop, height)), columns)
            kept.append(area)
            for r in area.rows:
                for c in filter(columns.__contains__, used):
                    full[r][c] = value
    wide = (r for r, row in enumerate(full) if 2 * (width - row.count("")) > len(used))
    top = next((r for r in wide if len(set(full[r]) - {""}) > 1), None)
    if top is not None and all(isinstance(cell, str) for cell in full[top]):
        _join_header(full, kept, top, used)
    return full


def _join_header(grid: Grid, areas: Sequence[Area], top: int, used: Sequence[int]) -> None:
    """A column is called by its lowest name, and where that is not enough, by all its names."""
    last = top
    while last + 2 < len(grid) and _continues(grid, areas, last, used):
        last += 1
    while top > 0 and any(top - 1 in a.rows and len(a.columns) > 1 for a in areas):
        top -= 1
    if not any(top <= area.rows.start <= last for area in areas):
        return
    paths = [
        list(dict.fromkeys(str(cell).removesuffix(".0") for cell in column if cell != ""))
        for column in zip(*grid[top : last + 1], strict=True)
    ]
    lowest, seen = Counter(path[-1] for path in paths if path), Counter[str]()
    for c, path in enumerate(paths):
        is_enough = path and lowest[path[-1]] == 1 and not path[-1].isdigit()
        name = path[-1] if is_enough else " ".join(path)
        seen[name] += 1
        for row in grid[top:last]:
            row[c] = ""
        grid[last][c] = f"{name} {seen[name]}" if name and seen[name] > 1 else name


def _continues(grid: Grid, areas: Sequence[Area], row: int, used: Sequence[int]) -> bool:
    """Whether the row below a row of the header belongs to it."""
    here, below = [area for area in areas if row in area.rows], grid[row + 1]
    down = {c for area in here if row + 1 in area.rows for c in area.columns}
    spans = ([c for c in used if c in a.columns] for a in here if row + 1 not in a.rows)
    across = {c for span in spans if len(span) > 1 for c in span}
    if not across:
        return down >= set(used)
    others = [c for c in used if c not in across]
    if others and all(c in down or below[c] == "" for c in others):
        return True
    return all(isinstance(cell, str) for cell in below) and not any(
        below[c] == other[c] != "" for other in grid[row + 2 :] for c in across
    )
