"""Edge lists as people type and export them: source, target and perhaps a weight, a link a line."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.listing import Link, Listing, where
from pushsaga_ray.text import fold, tidy

SOURCE_WORDS = ("source", "from", "src", "sender")
_HEADINGS = (
    SOURCE_WORDS,
    ("target", "to", "dst", "dest", "destination", "receiver"),
    ("weight", "w"),
    ("type",),
)
_COMMENT = re.compile(r"(^|\s)#.*|^%(\s|%|$).*")
_COMMENT_BUT_NUMBER = re.compile(r"^#(?!\d+\s*[,;|\t]).*|\s#(?!\d).*|^%(\s|%|$).*")
"""Spares names such as Site #2."""
_KINDS = ("", "directed", "undirected", "mutual")


class _Layout(NamedTuple):
    """The columns of the source, the target, the weight and Gephi's type of link."""

    columns: tuple[int | None, ...] = (0, 1, 2, None)
    width: int = 3
    header_line: int = 0
    notes: tuple[str, ...] = ()
    headings: tuple[str, ...] = ()


def edge_list(text: str, origin: str, lossy: bool = False) -> Listing:
    delimiter = _delimiter(text, lossy)
    if not lossy:
        text = _with_header_uncommented(text, delimiter)
    layout = _layout(text, delimiter, origin, lossy)
    others = {i: name for i, name in enumerate(layout.headings) if name and i not in layout.columns}
    # The comment with which SNAP's files begin.
    two_way = bool(re.match(r"\s*#\s*undirected graph\b", text, re.IGNORECASE))
    tidied = cache(tidy)

    def links() -> Iterator[Link]:
        for number, line in lines_of(text, lossy):
            if number <= layout.header_line:
                continue
            cells = _cells(line, delimiter)
            source, target, weight, kind = [
                tidied(cells[i]) if i is not None and i < len(cells) else "" for i in layout.columns
            ]
            if not source or not target or len(cells) > layout.width:
                raise InputError(
                    f"{where(origin, number)}: expected source,target[,weight]; got {line[:80]!r}."
                )
            given = None if weight in ("", "{}") else weight
            is_mutual = two_way or kind.lower() in ("undirected", "mutual")
            rest = {name: cells[i] for i, name in others.items() if i < len(cells) and cells[i]}
            if kind.lower() not in _KINDS:
                rest["type"] = kind
            yield Link(source, target, given, is_mutual, number, rest)

    return Listing(links(), notes=layout.notes)


def rows_of(text: str) -> Iterator[list[str]]:
    """The cells of each line, with those that are empty at its start."""
    delimiter = _delimiter(text, False)
    for _, line in lines_of(
        re.sub(r"(?m)^\t(?=.*\S)", '""\t', text) if delimiter == "\t" else text
    ):
        yield _cells(line, delimiter)


def has_header(cells: Sequence[str]) -> bool:
    """Whether these cells head a source and a target."""
    return None not in _columns([[fold(cell)] for cell in cells])[:2]


def _with_header_uncommented(text: str, delimiter: str) -> str:
    """np.savetxt writes its header as a comment."""
    found = re.match(r"\s*#+ *(.*)\n(.*)", text)
    if found is None:
        return text
    head, below = (_cells(line.strip(), delimiter) for line in found.groups())
    is_header = has_header(head) and not has_header(below) and len(head) == len(below)
    return text.replace("#", " ", found[0].count("#", 0, found.start(1))) if is_header else text


def _delimiter(text: str, lossy: bool) -> str:
    last = [line for _, line in lines_of(text[-100_000:], lossy)][-1:]
    return next((d for d in "\t;,|" if last and d in last[0]), " ")


def lines_of(text: str, lossy: bool = False) -> Iterator[tuple[int, str]]:
    """The lines that say something, with their numbers and without their comments."""
    for number, found in enumerate(re.finditer(r"(?m)^.*", text), 1):
        line = found[0].strip()
        if "#" in line or "%" in line:
            line = (_COMMENT if lossy else _COMMENT_BUT_NUMBER).sub("", line)
        if line.strip(",;\t\x1a") and line[:4] != "sep=":
            yield number, line


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _layout(text: str, delimiter: str, origin: str, lossy: bool) -> _Layout:
    first = islice(lines_of(text, lossy), 10)
    headings = {n: tuple(map(tidy, _cells(line, delimiter))) for n, line in first}
    rows = [(n, list(map(fold, cells))) for n, cells in headings.items()]
    for number, cells in rows:
        columns = _columns([[cell] for cell in cells])
        if None not in columns[:2]:
            above = any(n < number and len(row) > 1 for n, row in rows)
            notes = (f"{where(origin, number)} is the header, and what is above it is left out.",)
            return _Layout(columns, len(cells), number, notes * above, headings[number])
    if len(rows) < 2 or not _is_header(*rows[0], text):
        return _Layout()
    number, cells = rows[0]
    words = [re.findall("[a-z]+", re.sub("node|id$", " ", cell)) for cell in cells]
    source, target, *rest = _columns(words)
    if source is None or target is None or source == target:
        is_numbered = cells[0][:-1] == cells[1][:-1]  # as in node2,node1
        source, target = (1, 0) if is_numbered and cells[0][-1:] + cells[1][-1:] == "21" else (0, 1)
    note = (
        f"{where(origin, number)} is taken as a header: links run from {cells[source]!r} to "
        f"{cells[target]!r}."
    )
    return _Layout((source, target, *rest), len(cells), number, (note,), headings[number])


def _columns(headings: list[list[str]]) -> tuple[int | None, ...]:
    """`headings` holds the words of each column's heading."""
    return tuple(
        next((i for i, words in enumerate(headings) if set(words) & set(known)), None)
        for known in _HEADINGS
    )


def _is_header(number: int, cells: list[str], text: str) -> bool:
    """In a connected graph, one end of a link has another link. So node1,node2 can be either."""
    if len(cells) < 2 or any(re.fullmatch(r"[-+.,0-9]+", cell) for cell in cells):
        return False
    rest = text.split("\n", number)[-1].casefold()
    return not any(
        name in rest and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rest) for name in cells[:2]
    )
