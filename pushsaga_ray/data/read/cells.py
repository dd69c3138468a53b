"""Arrow arrays become columns. Every format comes through here, so all are read alike."""

import math
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.dates import gaps_among
from pushsaga_ray.data.limits import MOST_CATEGORIES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.table import EXACT_INTEGERS, Column, without_gaps
from pushsaga_ray.data.words import (
    EMPTY_UNLESS_LABEL,
    ZERO_PADDED,
    empty_words,
    number_in,
    numbers_in,
)
from pushsaga_ray.errors import InputError, detail
from pushsaga_ray.text import fold, tidy

Arrow: TypeAlias = pa.Array | pa.ChunkedArray

_THOUSANDS = r"^\s*[+-]?[1-9][0-9]{0,2},[0-9]{3}\s*$"
_BLOCK = 1 << 18
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def to_numpy(array: Arrow) -> Array:
    """The values of an array of numbers or booleans, with anything in place of a null.

    Arrow's own conversion imports pandas, which an actor is to do without.
    """
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8())).view(bool)
    buffers = [None, array.buffers()[1]]
    return np.from_dlpack(pa.Array.from_buffers(array.type, len(array), buffers, 0, array.offset))


def parse_csv(
    content: bytes, types: Mapping[str, pa.DataType], nulls: list[str], **parsing: object
) -> pa.Table:
    """An Arrow table from lines without a header."""
    # Copied, since a thread of Arrow's that lets go of a Python object can abort the exit.
    stream = pa.allocate_buffer(len(content))
    memoryview(stream).cast("B")[:] = content
    return csv.read_csv(
        pa.BufferReader(stream),
        csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=list(types)),
        csv.ParseOptions(**parsing),
        csv.ConvertOptions(column_types=types, null_values=nulls, strings_can_be_null=True),
    )


def may_be_rounded(numbers: Arrow) -> bool:
    return bool((np.abs(_floats(numbers)) >= EXACT_INTEGERS).any())


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return kind in (pa.string(), pa.large_string(), pa.string_view())


class CellReader:
    """Turns cells into columns, and keeps watch that they use one decimal mark."""

    def __init__(self, origin: str, options: ReadOptions, delimiter: str = ",") -> None:
        self._origin, self._options, self._delimiter = origin, options, delimiter
        self._empty, self._gaps = empty_words(options.missing), numbers_in(options.missing)
        self._gaps_by_spelling = bool(self._gaps) and not options.rules.uniform
        self._first: dict[str, tuple[int, str]] = {}

    def column(
        self, cells: Arrow | Array, lines: Array, name: str, is_label: bool, typed: bool
    ) -> Column:
        """From an Arrow or NumPy array. `typed` says that the source declares its text as such."""
        rules = self._options.rules
        if isinstance(cells, np.ndarray):
            return self._of_numbers(cells)
        declared = rules.types and pa.types.is_dictionary(cells.type)
        listed = declared or self._options.keeps_spelling(name)
        cells = _decoded(cells)
        kind = cells.type
        if pa.types.is_duration(kind) and rules.dates:
            return Column.of_numbers(_floats(cells.cast(pa.int64())) * _SECONDS[kind.unit] / 86400)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            numbers = _floats(cells)
            is_rounded = not pa.types.is_floating(kind) and (abs(numbers) >= EXACT_INTEGERS).any()
            if not (is_rounded and rules.types and (listed or is_label)):
                narrow = numbers.astype(np.float32) if kind == pa.float32() else numbers
                return self._of_numbers(narrow)._replace(is_category=declared)
        cells = _as_text(cells, rules.types)
        listed |= rules.types and typed and is_label
        plain = None if listed else self.plain_numbers(cells, lines)
        may_be_codes = rules.types and typed and _repeat(pc.count_distinct(cells).as_py(), cells)
        if plain is not None and not may_be_codes:
            return self._of_numbers(plain)._replace(is_text=typed)
        # A class that the source declares may be called NA.
        empty = {"", *map(fold, self._options.missing)} if declared and is_label else self._empty
        is_verbatim = declared or fold(name) in map(fold, self._options.declared)
        typed &= rules.types
        column = self._of_words(cells, lines, empty, is_label, listed, typed, is_verbatim)
        return column._replace(is_category=declared or column.is_category)

    def may_skip_spelling(self, content: bytes) -> bool:
        """Whether no number in these lines says more than its value: a new mark, a leading zero."""
        marks = self._first.keys()
        if marks - {"point"} or (not marks and b"." in content) or self._gaps_by_spelling:
            return False
        for start in range(0, len(content), _BLOCK):
            part = b"\n"[start:] + content[max(start - 2, 0) : start + _BLOCK]
            codes = np.frombuffer(part, np.uint8)
            before, zero, after = codes[:-2], codes[1:-1] == ord("0"), codes[2:]
            is_first = (before <= ord('"')) | (before == ord(self._delimiter))
            if (is_first & zero & (after - ord("0") < 10)).any():
                return False
        return True

    def plain_numbers(self, cells: pa.Array, lines: Array) -> Array | None:
        """The quick way, for text that is all numbers whose spelling says nothing. Else None."""
        if cells.type == pa.float64():
            return _floats(cells)
        if self._gaps_by_spelling:
            return None
        raw = _characters(cells)
        text = pc.ascii_trim_whitespace(cells) if b" " in raw else cells
        try:
            numbers = _floats(pc.replace_substring(text, ",", ".") if b"," in raw else text)
        except pa.ArrowInvalid:
            return None
        sizes = np.abs(numbers)
        is_padded = (to_numpy(pc.starts_with(text, "0")) & (sizes >= 1)).any()
        if is_padded or (b"." not in raw and (sizes >= EXACT_INTEGERS).any()):
            return None
        self._watch(cells, raw, lines, ~np.isnan(numbers))
        return numbers

    def require_one_decimal_mark(self) -> None:
        first = self._first
        comma = first.get("comma") or first.get("either")
        if comma and "point" in first:
            (line, cell), (other_line, other) = comma, first["point"]
            raise InputError(
                f"{self._origin}, line {line}: {detail(repr(cell))} has a comma, but "
                f"{detail(repr(other))} on line {other_line} has a point. Use one decimal mark, "
                "and no thousands separator."
            )
        if comma and "comma" not in first and self._delimiter != ";":
            raise InputError(
                f"{self._origin}, line {comma[0]}: the comma in {detail(repr(comma[1]))} may mark "
                "decimals or thousands. Use a decimal point, and no thousands separator."
            )

    def _of_numbers(self, numbers: Array) -> Column:
        return Column.of_numbers(without_gaps(numbers, self._gaps * self._options.rules.uniform))

    def _of_words(
        self,
        cells: pa.Array,
        lines: Array,
        empty: Set[str],
        is_label: bool,
        listed: bool,
        typed: bool,
        is_verbatim: bool,
    ) -> Column:
        """Each different text is looked at once. If `is_verbatim`, "none" is a word like any."""
        rules, encoded = self._options.rules, pc.dictionary_encode(cells)
        texts = encoded.dictionary.to_pylist()
        index = np.where(to_numpy(cells.is_null()), -1, to_numpy(encoded.indices))
        meanings = [self._meaning(text, empty) for text in texts]
        numbers = np.array([*(math.nan if isinstance(m, str) else m for m in meanings), math.nan])
        is_number = ~np.isnan(numbers)
        words = [m for m in meanings if isinstance(m, str)]
        placeholders = {word for word in words if fold(word) in EMPTY_UNLESS_LABEL}
        has_words = any(word not in placeholders for word in words)
        if is_verbatim or (is_label and (has_words or not np.isfinite(numbers).any())):
            placeholders = set()
        elif rules.dialects and not is_label:
            placeholders |= gaps_among(words, self._options.missing)
        if not listed:
            self._watch(cells, _characters(cells), lines, is_number[index])
        numerals = [texts[i].strip() for i in np.flatnonzero(is_number)]
        is_padded = any(map(ZERO_PADDED.match, numerals))
        is_large = (abs(numbers) >= EXACT_INTEGERS).any()
        # Typed text in which 250.1 stands beside 250.10 holds codes, not quantities.
        are_twins = typed and not has_words and _repeat(len(numerals), cells)
        are_twins &= len(set(numerals)) > len(np.unique(numbers[is_number]))
        is_spelled = rules.types and (listed or has_words or is_padded or is_large or are_twins)
        kept: dict[str, int] = {}
        codes = np.full(len(numbers), -1, np.int32)
        for i, (text, meaning) in enumerate(zip(texts, meanings, strict=True)):
            if isinstance(meaning, str) or (is_spelled and is_number[i]):
                code = kept.setdefault(text if typed else tidy(text), len(kept))
                codes[i] = -1 if meaning in placeholders else code
        is_code = rules.types and is_padded and _repeat(len(kept), cells) and not has_words
        is_code &= is_label or all(map(str.isdigit, numerals))  # 098.6 is a measurement
        is_code |= are_twins
        return Column(numbers[index], codes[index], tuple(kept), typed, is_code)

    def _meaning(self, text: str, empty: Set[str]) -> float | str:
        number = number_in(text)
        if number is None:
            word = tidy(text)
            return math.nan if word.casefold() in empty or word == "-nan" else word
        if not self._gaps:
            return number
        is_same = self._options.rules.uniform and not ZERO_PADDED.match(text.strip())
        is_gap = fold(text) in empty or (is_same and number in self._gaps)
        return math.nan if is_gap else number

    def _watch(self, cells: pa.Array, raw: bytes, lines: Array, is_number: Array) -> None:
        """Keep the first number with a point, with a decimal comma, and with either comma."""
        rows = {}
        if "point" not in self._first and b"." in raw:
            rows["point"] = to_numpy(pc.match_substring(cells, "."))
        if "comma" not in self._first and b"," in raw:
            rows["either"] = to_numpy(pc.match_substring_regex(cells, _THOUSANDS))
            rows["comma"] = to_numpy(pc.match_substring(cells, ",")) & ~rows["either"]
        for mark, found in rows.items():
            for row in np.flatnonzero(found & is_number)[:1]:
                self._first.setdefault(mark, (lines[row], cells[int(row)].as_py().strip()))


def _repeat(values: int, cells: pa.Array) -> bool:
    return values <= min(max(len(cells) // 2, 15), MOST_CATEGORIES)


def _characters(cells: pa.Array) -> bytes:
    return bytes(cells.buffers()[2] or b"")


def _floats(cells: pa.Array) -> Array:
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # The direct cast is not correctly rounded.
    numbers = to_numpy(cells.cast(pa.float64(), safe=False))
    return np.where(to_numpy(cells.is_null()), np.nan, numbers) if cells.null_count else numbers


def _decoded(cells: Arrow) -> pa.Array:
    """One array, of the values themselves."""
    if pa.types.is_dictionary(cells.type):
        chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
        cells = pa.chunked_array([_decoded(c.dictionary).take(c.indices) for c in chunks])
    if cells.type in (pa.string_view(), pa.binary_view()):
        plain = pa.large_string() if is_text(cells.type) else pa.large_binary()
        try:
            cells = cells.cast(plain)
        except pa.ArrowNotImplementedError:  # before pyarrow 18
            cells = pa.array(cells.to_pylist(), plain)
    if is_text(cells.type):
        cells = cells.cast(pa.large_string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _as_text(cells: pa.Array, by_type: bool) -> pa.Array:
    """As a CSV file would spell the values."""
    kind = cells.type
    if is_text(kind):
        return cells
    if pa.types.is_boolean(kind):
        return pc.ascii_capitalize(cells.cast(pa.string()))
    if pa.types.is_timestamp(kind) and by_type:
        text = cells.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    if by_type and kind in (pa.binary(), pa.large_binary()):
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.large_string())
    if pa.types.is_date(kind) or pa.types.is_integer(kind):
        return cells.cast(pa.string())
    return pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())
