"""What the text of a cell means: a number, a word, or nothing."""

import math
import re
from collections.abc import Sequence

import numpy as np

from pushsaga_ray.data.table import Column
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import fold, tidy

EMPTY = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "?", "\\n"})
EMPTY_UNLESS_LABEL = frozenset({"none", "nil", "missing", "-", "--", "–", "—", "."})
"""These are empty cells too, except in a column of text labels."""

_NUMBER = re.compile(r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_NUMBER_LIKE = re.compile(r"[-+(<>~='$€£ ]*[0-9][0-9.,'’ ]*([%$€£) -]*| [a-zµ°/²]{1,3})")


def number_in(text: str) -> float | None:
    text = text.strip().replace("−", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def looks_numeric(word: str) -> bool:
    """Whether a word is a number with decoration, such as $1,200.50 or 3 kg: not a category."""
    return _NUMBER_LIKE.fullmatch(word) is not None


class CellReader:
    """Turns text into columns, and keeps watch that a file uses one decimal mark."""

    def __init__(self, origin: str, delimiter: str, missing: Sequence[str]) -> None:
        self._origin, self._delimiter = origin, delimiter
        self._empty = EMPTY | {fold(word) for word in missing}
        self._has_numeric_gaps = any(number_in(word) is not None for word in missing)
        self._first: dict[str, tuple[int, str]] = {}

    def column(self, cells: Sequence[str], lines: Sequence[int]) -> Column:
        joined = "".join(cells)
        if "_" not in joined and not self._has_numeric_gaps:
            try:
                column = Column.of_numbers(np.array(cells, float))
            except ValueError:
                pass
            else:
                if "." in joined:
                    row = next(r for r, cell in enumerate(cells) if "." in cell)
                    self._first.setdefault("point", (lines[row], cells[row]))
                return column
        meanings: dict[str, float | str] = {}
        for cell, line in zip(cells, lines, strict=True):
            if cell not in meanings:
                meanings[cell] = self._meaning(cell, line)
        index = {cell: i for i, cell in enumerate(meanings)}
        return Column.of(meanings.values()).take([index[cell] for cell in cells])

    def is_empty(self, cell: str) -> bool:
        return fold(cell) in self._empty or fold(cell) in EMPTY_UNLESS_LABEL

    def require_one_decimal_mark(self) -> None:
        first = self._first
        comma = first.get("comma") or first.get("either")
        if comma and "point" in first:
            (line, cell), (other_line, other) = comma, first["point"]
            raise InputError(
                f"{self._origin}, line {line}: {cell!r} has a comma, but {other!r} on line "
                f"{other_line} has a point. Use one decimal mark, and no thousands separator."
            )
        if comma and "comma" not in first and self._delimiter != ";":
            raise InputError(
                f"{self._origin}, line {comma[0]}: the comma in {comma[1]!r} may mark decimals or "
                "thousands. Use a decimal point, and no thousands separator."
            )

    def _meaning(self, cell: str, line: int) -> float | str:
        if fold(cell) in self._empty:
            return math.nan
        number = number_in(cell)
        if number is None:
            return tidy(cell)
        if "," in cell or "." in cell:
            mark = "either" if _THOUSANDS.fullmatch(cell.strip()) else "comma"
            self._first.setdefault(mark if "," in cell else "point", (line, cell))
        return number


def without_placeholders(column: Column, is_label: bool) -> Column:
    """The column with words such as None and - made empty."""
    is_placeholder = np.array([*(fold(word) in EMPTY_UNLESS_LABEL for word in column.words), True])
    if is_label and not (is_placeholder.all() and np.isfinite(column.numbers).any()):
        return column
    return column._replace(codes=np.where(is_placeholder[column.codes], -1, column.codes))
