"""What the first rows of a text file or a sheet are: comments, a title, the header, data."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.words import (
    EMPTY_UNLESS_LABEL,
    empty_words,
    looks_numeric,
    number_in,
    numbers_in,
)
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import fold

Row = tuple[int, list[str]]
"""A line's number and its cells."""

LABEL_NAMES = ("label", "target", "class", "y")
COMMENT_MARKS = ("#", "%", "|", "//")


class Header(NamedTuple):
    names: list[str]
    is_present: bool
    start: int
    """The position of the first row of data."""
    notes: list[str]


def filled(row: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def find_header(head: list[Row], options: ReadOptions, origin: str) -> Header:
    rows, guesses = [row for _, row in head], options.rules.guesses
    plain = [row for row in rows if not (guesses and row[0].startswith("#"))] or rows
    widths = Counter(map(filled, plain))
    width = max(widths, key=lambda w: (widths[w] * (w > 1), w))
    top = 0
    while guesses and top < len(rows) - 1 and _is_comment(rows[top:], width, options):
        top += 1
    first = next((i for i in range(top, len(rows)) if filled(rows[i]) >= width), top)
    found, notes = options.header, []
    if guesses and first > top and found is not False and _lacks_a_name(rows[first - 1 :], options):
        first, found = first - 1, True
        rows[first] = ["", *rows[first]]
    line, row, below = head[first][0], rows[first], rows[first + 1 :]
    is_named = {*map(fold, row)} & {*LABEL_NAMES, fold(options.target or "label")}
    if guesses and not numbers_in(row) and (is_named or any(map(numbers_in, below[:20]))):
        below = [other for other in below if other != row]
    if found is None:
        found = _is_header(row, below, options)
        if found is False and guesses:
            found = _is_numeric_header(row, below)
        if found and guesses and len(numbers_in(row)) >= max(len(row) - 2, 2):
            notes.append(f"line {line} is taken for the header (see --no-header).")
    if found is None:
        raise InputError(
            f"{origin}, line {line} may be a header or a row of data: it has numbers, but differs "
            "from the rows below. Pass --header or --no-header."
        )
    if found:
        notes += [f"the header is on line {line}; above it is a title."] * (first > 0)
        row = [row[0].removeprefix("# "), *row[1:]] if guesses else row
        return Header(row[: filled(row)], True, first + 1, notes)
    while guesses and top < first and len(rows[top]) == 1:
        top += 1
    notes += [f"what stands above line {head[top][0]} is skipped as a comment."] * (top > 0)
    return Header(options.by_position(max(map(filled, rows[top:]))), False, top, notes)


def _is_comment(rows: list[list[str]], width: int, options: ReadOptions) -> bool:
    """Of the first row. A header may begin with # too, as NumPy writes it."""
    row, following = rows[:2]
    if not row[0].startswith(COMMENT_MARKS):
        return False
    if width not in (len(row), filled(row)):
        return True
    return (row[0] + " ").startswith("# ") and (
        following[0].startswith("#")
        or (row[0] != "#" and bool(_is_header(following, rows[2:], options)))
        or (not numbers_in(following) and bool(numbers_in(rows[-1])))
    )


def _lacks_a_name(rows: list[list[str]], options: ReadOptions) -> bool:
    """Whether the first row is a header without a cell for the row names, as R writes it."""
    header, *below = rows
    return (
        len(header) == filled(header) > 1
        and all(len(row) == len(header) + 1 for row in below)
        and _are_row_names(below)
        and bool(_is_header(header, [row[1:] for row in below], options))
        and not (_is_header(below[0], below[1:], options) and not numbers_in(below[0]))
    )


def _are_row_names(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows)


def _is_header(row: list[str], below: list[list[str]], options: ReadOptions) -> bool | None:
    names = {fold(name) for name in (options.target or "", *options.expected, *LABEL_NAMES)}
    if options.expected and set(map(fold, options.expected)) <= set(map(fold, row)):
        return True
    empty = empty_words(options.missing) | EMPTY_UNLESS_LABEL
    words = numbers = repeats = named = 0
    for i, cell in enumerate(row):
        if fold(cell) in empty:
            continue
        if _is_numeric(cell):
            numbers += 1
            continue
        column = [text for r in below if i < len(r) and (text := fold(r[i])) not in empty]
        if fold(cell) in column:
            repeats += 1
        else:
            words += 2 * sum(map(_is_numeric, column)) > len(column)
            named += fold(cell) in names
            if named or (words > 50 and not numbers_in(row)):
                return True
    if options.rules.guesses and _counts_columns(row) and (row[0] or _are_row_names(below)):
        # Data may count 0, 1, 2 by chance, but then its cells occur again below.
        alike = _alike(row, below)
        if row[-1] == str(int(row[-2]) + 1):
            return len(alike) < len(row) or None
        if _is_numeric(row[-1]):
            return False if alike - {len(row) - 1} else None
        return not repeats
    if len(row) > 2 and row[:-1] == [str(i) for i in range(len(row) - 1)]:
        return True
    if numbers:
        return None if words else False
    return bool(words or not repeats)


def _counts_columns(row: list[str]) -> bool:
    """As pandas writes a frame without names: 0, 1, 2, ..., after a cell for its index."""
    names = row[:-1] if row[0] else row[1:-1]
    return len(row) > 2 and names == [str(i) for i in range(len(names))]


def _is_numeric_header(row: list[str], below: list[list[str]]) -> bool | None:
    """Names such as wavelengths or years: numbers in order, that are unlike those below."""
    below = [other for other in below if len(other) >= len(row)]
    numbers = {i: number for i, cell in enumerate(row) if (number := number_in(cell)) is not None}
    steps = np.diff(list(numbers.values()))
    if len(below) < 3 or not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    words = [i for i, cell in enumerate(row) if i not in numbers and cell.strip()]
    columns = [[fold(other[i]) for other in below] for i in words]
    if any(fold(row[i]) in column for i, column in zip(words, columns, strict=True)):
        return False

    def is_far(i: int) -> bool:
        values = numbers_in(other[i] for other in below) or [numbers[i]]
        low, high = min(values), max(values)
        return not low - (high - low) <= numbers[i] <= high + (high - low)

    is_even = len(steps) >= 3 and np.allclose(steps, steps[0])
    are_far = all(map(is_far, numbers))
    if any(len(set(column)) < len(column) for column in columns):
        return are_far or bool(is_even and not numbers.keys() & _alike(row, below))
    return None if is_even and are_far else False


def _alike(row: list[str], below: list[list[str]]) -> set[int]:
    """The columns in which the row's cell occurs again."""
    return {i for other in below for i, cell in enumerate(row) if other[i : i + 1] == [cell]}


def _is_numeric(cell: str) -> bool:
    return number_in(cell) is not None or looks_numeric(cell)
