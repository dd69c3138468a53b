"""Square tables of weights, with or without labels, and how they are told from lists of links."""

import re
from collections.abc import Sequence

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.edge_list import SOURCE_WORDS, has_header, rows_of
from pushsaga_ray.graphs.listing import Link, Listing
from pushsaga_ray.graphs.sites import name_key
from pushsaga_ray.text import fold, tidy

Rows = Sequence[Sequence[str]]
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?(/\d+)?")
_TRUTHS = {"true": "1", "false": "0", "": "0", "-": "0"}
_MOST_TITLES = 5


def matrix(text: str, origin: str) -> Listing | None:
    """None unless the text is a square matrix, perhaps below a title."""
    rows: list[list[str]] = []
    # np.savetxt writes the labels as a comment.
    commented = re.match(r"\s*#+ *(.*\n)", text)
    for cells in rows_of(text):
        rows.append([tidy(cell) for cell in cells])
        if len(rows) > 2 * _MOST_TITLES and len(rows) > max(map(len, rows)) + _MOST_TITLES:
            return None
    while rows and len(rows[0]) == 1 and not _is_number(rows[0][0]):
        rows.pop(0)
    if len(rows) < 2:
        return None
    while all(len(row) > 1 and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    if all(len(row) == len(rows) and all(map(_is_number, row)) for row in rows):
        if could_be_links(rows) and are_surely_links(rows):
            return None
        names = next(rows_of(commented[1] + text), []) if commented else []
        if has_header(names):
            return None
        is_named = len(set(names)) == len(rows) and not any(" " in name.strip() for name in names)
        is_named = is_named and bool(commented and re.search("[,;|\t]", commented[1]))
        names = list(map(tidy, names)) if is_named else [str(i) for i in range(len(rows))]
        listing = _listing(names, names, rows, origin)
        return listing._replace(notes=(*doubt(rows, origin, "a matrix"), *listing.notes))
    readings = _with_both_labels, _with_top_labels, _with_side_labels, _with_gaps
    return next(filter(None, (read(rows, origin) for read in readings)), None)


def _with_both_labels(rows: Rows, origin: str) -> Listing | None:
    head, *body = rows
    n, sides, values = len(body), [row[0] for row in body], [row[1:] for row in body]
    keys, columns = set(map(name_key, sides)), head[-n:]
    corner = head[0] if len(head) > n else ""
    is_whole = len(head) == n + 1 or (len(head) == n and n in map(len, values))
    if not (is_whole and len(keys) == n > 1 and max(map(len, values)) <= n):
        return None
    are_alike = set(map(name_key, columns)) == keys
    if not (_are_weights(values, n) or (are_alike and not head[0])):
        return None
    if are_alike and not _is_number(corner):
        by_sender = any(word in SOURCE_WORDS for word in re.findall("[a-z]+", fold(corner))[:1])
        return _listing(sides, columns, values, origin, by_sender)
    if corner or has_header(head):
        return None
    if _are_counted(sides):  # as in a data frame's index
        return _with_top_labels([columns, *values], origin)
    if _are_counted(columns):
        return _with_side_labels(body, origin)
    raise InputError(f"{origin}: a matrix's rows and columns must have the same labels.")


def _with_top_labels(rows: Rows, origin: str) -> Listing | None:
    head, *body = rows
    is_square = len(set(map(name_key, head))) == len(head) == len(body) > 1
    if not is_square or has_header(head) or not _are_weights(body, len(head)):
        return None
    if any(map(_is_number, head)):
        if could_be_links(rows) or not (_are_counted(head) and len(head) > 2):
            return None
    elif could_be_links(body) and are_surely_links(body):
        return None
    listing = _listing(head, head, body, origin)
    return listing._replace(notes=(*doubt(body, origin, "a matrix"), *listing.notes))


def _with_side_labels(rows: Rows, origin: str) -> Listing | None:
    sides, values = [row[0] for row in rows], [row[1:] for row in rows]
    is_square = set(map(len, values)) == {len(rows)} and _are_weights(values, len(rows))
    if is_square and len(set(sides)) == len(rows) and not any(map(_is_number, sides)):
        return _listing(sides, sides, values, origin)
    return None


def _with_gaps(rows: Rows, origin: str) -> Listing | None:
    """Without labels, and with cells that are empty or no numbers. Links have no such ends."""
    ends = [cell for row in rows for cell in row[:2]]
    has_shares = any(re.fullmatch(r"0?[.,]\d+", cell) for cell in ends)
    is_wide = len(rows) > 3 and _are_weights(rows, len(rows))
    if max(map(len, rows)) != len(rows) or not (has_shares or is_wide) or has_header(rows[0]):
        return None
    names = [str(i) for i in range(len(rows))]
    return _listing(names, names, rows, origin)


def _are_counted(names: Sequence[str]) -> bool:
    return list(names) in ([str(first + i) for i in range(len(names))] for first in (0, 1))


def _listing(
    sides: Sequence[str], columns: Sequence[str], rows: Rows, origin: str, by_sender: bool = False
) -> Listing:
    links = [
        Link(*((side, column) if by_sender else (column, side)), weight)
        for side, row in zip(sides, rows, strict=True)
        for column, cell in zip(columns, row, strict=False)
        if not re.fullmatch(r"[-+]?[0.,]+([eE].*)?", weight := _TRUTHS.get(fold(cell), cell))
    ]
    there = {(link.source, link.target, link.weight) for link in links}
    way = "from i to j" if by_sender else "from j to i. Transpose it if the rows are the senders"
    note = f"{origin} is a matrix whose entry in row i and column j is a link {way}."
    is_symmetric = there == {(b, a, weight) for a, b, weight in there}
    return Listing(links, dict.fromkeys(columns), () if is_symmetric else (note,), keeps_order=True)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or fold(cell) in ("true", "false")


def _are_weights(rows: Rows, width: int) -> bool:
    """An empty cell is no link."""
    return all(
        len(row) <= width and all(_is_number(c) or c in _TRUTHS for c in row) for row in rows
    )


def could_be_links(rows: Rows) -> bool:
    """Whether rows of numbers are also distinct links, with positive weights or none."""
    ends = [tuple(map(name_key, row[:2])) for row in rows]
    return (
        {len(row) for row in rows} in ({2}, {3})
        and all(end.isdigit() for pair in ends for end in pair)
        and len(set(ends)) == len(ends)
        and all(name_key(cell) != "0" for row in rows for cell in row[2:])
    )


def are_surely_links(rows: Rows) -> bool:
    """Whether, as links, they make a cycle or a triangle, which a matrix seldom does by chance."""
    ends = [set(map(name_key, row[:2])) for row in rows]
    return all(len(pair) == 2 for pair in ends) and len(set().union(*ends)) == len(rows)


def is_ambiguous(rows: Rows) -> bool:
    """Whether the rows are both a square matrix and links."""
    is_square = all(len(row) == len(rows) and all(map(_is_number, row)) for row in rows)
    return is_square and could_be_links(rows)


def doubt(rows: Rows, origin: str, taken: str) -> tuple[str, ...]:
    if not is_ambiguous(rows):
        return ()
    return (
        f"{origin} can be a {len(rows)} × {len(rows)} matrix or {len(rows)} links, and is read as "
        f"{taken}. To settle it, head the columns of links source,target[,weight], or give a "
        "matrix the same labels on its rows and columns.",
    )
