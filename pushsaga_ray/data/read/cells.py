"""Arrow arrays become columns. Every format comes through here, so all are read alike."""

import math
from collections.abc import Set
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.dates import days_in, gaps_among, gaps_in
from pushsaga_ray.data.limits import MANY_CATEGORIES, MOST_CATEGORIES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.arrow import (
    Arrow,
    as_text,
    characters,
    decoded,
    floats,
    pool_for,
    to_numpy,
    whole,
)
from pushsaga_ray.data.table import EXACT_INTEGERS, Column, repeated, without_gaps
from pushsaga_ray.data.words import (
    EMPTY_UNLESS_LABEL,
    MAY_BE_NUMBER,
    ZERO_PADDED,
    among,
    empty_words,
    folded,
    number_in,
    numbers_in,
    passing,
    tidied,
)
from pushsaga_ray.errors import InputError, detail
from pushsaga_ray.text import fold

_THOUSANDS = r"^\s*[+-]?[1-9][0-9]{0,2},[0-9]{3}\s*$"
_BLOCK = 1 << 18
_SAMPLE = 100
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def coded(cells: pa.ChunkedArray | Array) -> pa.ChunkedArray | Array:
    """Text that is not all numbers becomes a dictionary, so that each word is looked at once."""
    if isinstance(cells, np.ndarray) or _parsed(whole(cells[:_SAMPLE])) is not None:
        return cells
    pool = pool_for(cells.nbytes)
    joined = pa.concat_arrays(pc.cast(cells, pa.large_string(), memory_pool=pool).chunks, pool)
    return pa.chunked_array([pc.dictionary_encode(joined, memory_pool=pool)])


class _Texts(NamedTuple):
    """A column of text, as each different text in the order in which they first occur."""

    different: pa.Array
    rows: Array
    """Each row's index among those, or -1 for a null."""

    @classmethod
    def of(cls, cells: pa.Array) -> "_Texts":
        if pa.types.is_dictionary(cells.type):  # which may have unused and repeated entries
            texts, rows = cells.dictionary, _indices(cells)
            if not _count_up(rows, len(texts)):
                used, rows = cls.of(cells.indices)
                texts = texts.take(used)
            different, entries = cls.of(texts.cast(pa.large_string()))
            is_same = len(different) == len(texts)
            return cls(different, rows if is_same else np.append(entries, np.int32(-1))[rows])
        encoded = pc.dictionary_encode(cells)
        return cls(encoded.dictionary, _indices(encoded))


class CellReader:
    """Turns cells into columns, and keeps watch that they use one decimal mark."""

    def __init__(self, origin: str, options: ReadOptions, delimiter: str = ",") -> None:
        self._origin, self._options, self._delimiter = origin, options, delimiter
        self._empty, self._gaps = empty_words(options.missing), numbers_in(options.missing)
        self._gaps_by_spelling = bool(self._gaps) and not options.rules.uniform
        self._first: dict[str, tuple[int, str]] = {}

    def column(
        self,
        cells: Arrow | Array,
        lines: Array,
        name: str,
        is_label: bool,
        typed: bool,
        may_declare: bool = True,
    ) -> Column:
        """From an Arrow or NumPy array. `typed` says that the source declares its text as such.

        A dictionary declares categories, unless it is only the form in which text was read.
        """
        rules = self._options.rules
        if isinstance(cells, np.ndarray):
            return self._of_numbers(cells)
        declared = rules.types and may_declare and pa.types.is_dictionary(cells.type)
        listed = declared or self._options.keeps_spelling(name)
        texts = _dictionary_texts(cells)
        if texts is not None and (listed or _parsed(texts.different[:_SAMPLE]) is None):
            listed |= rules.types and typed and is_label
            return self._of_texts(texts, lines, name, is_label, typed, listed, declared)
        cells = decoded(cells)
        kind = cells.type
        if pa.types.is_duration(kind) and rules.dates:
            return Column.of_numbers(floats(cells.cast(pa.int64())) * _SECONDS[kind.unit] / 86400)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            numbers = floats(cells)
            is_rounded = not pa.types.is_floating(kind) and (abs(numbers) >= EXACT_INTEGERS).any()
            if not (is_rounded and rules.types and (listed or is_label)):
                narrow = numbers.astype(np.float32) if kind == pa.float32() else numbers
                return self._of_numbers(narrow)._replace(is_category=declared)
        cells = as_text(cells, rules.types)
        listed |= rules.types and typed and is_label
        plain = None if listed else self.plain_numbers(cells, lines)
        if plain is not None:
            may_be_codes = rules.types and typed
            if not (may_be_codes and _repeat(pc.count_distinct(cells).as_py(), len(cells))):
                return self._of_numbers(plain)._replace(is_text=typed)
        return self._of_texts(_Texts.of(cells), lines, name, is_label, typed, listed, declared)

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
            return floats(cells)
        # Arrow's cast takes long to fail, so a few cells are tried first.
        if self._gaps_by_spelling or _parsed(cells[:_SAMPLE]) is None:
            return None
        raw = characters(cells)
        if (parsed := _parsed(cells, raw)) is None:
            return None
        text, numbers = parsed
        sizes = np.abs(numbers)
        is_padded = (to_numpy(pc.starts_with(text, "0")) & (sizes >= 1)).any()
        if is_padded or (b"." not in raw and (sizes >= EXACT_INTEGERS).any()):
            return None
        self._watch(cells, raw, lines, ~np.isnan(numbers))
        return numbers

    def require_one_decimal_mark(self) -> None:
        first = self._first
        if self._options.cell_by_cell:  # then no other cell can vouch for a comma, or belie it
            first = {mark: place for mark, place in first.items() if mark == "either"}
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

    def _of_texts(
        self,
        cells: _Texts,
        lines: Array,
        name: str,
        is_label: bool,
        typed: bool,
        listed: bool,
        declared: bool,
    ) -> Column:
        """Each different text is looked at once."""
        options, rules, index = self._options, self._options.rules, cells.rows
        self._require_few_words(cells, name, is_label)
        typed &= rules.types
        texts = cells.different.to_pylist()
        tidy = tidied(texts)
        lower = folded(tidy)
        # A class that the source declares may be called NA.
        empty = {"", *map(fold, options.missing)} if declared and is_label else self._empty
        numbers, is_word = self._numbers(texts, empty)
        is_number = ~np.isnan(numbers)
        is_word &= ~(among(empty, lower) | among({"-nan"}, tidy))
        is_gap = is_word & among(EMPTY_UNLESS_LABEL, lower)
        has_words = bool((is_word & ~is_gap).any())
        is_verbatim = declared or fold(name) in map(fold, options.declared)  # "none" is a word
        if is_verbatim or (is_label and (has_words or not np.isfinite(numbers).any())):
            is_gap[:] = False
        elif rules.dialects and not is_label:
            words_found = list(compress(tidy, is_word.tolist()))
            if not options.cell_by_cell:
                no_dates = gaps_among(words_found, options.missing)
            else:
                is_dated = fold(name) in map(fold, options.dated)
                no_dates = gaps_in(words_found, options.missing) if is_dated else set()
            is_gap |= is_word & among(no_dates, tidy)
        if not listed and is_number.any():
            self._watch(cells.different, characters(cells.different), lines, is_number, index)
        numerals = list(map(str.strip, compress(texts, is_number.tolist())))
        is_padded = any(map(ZERO_PADDED.match, numerals))
        is_large = (abs(numbers) >= EXACT_INTEGERS).any()
        # Typed text in which 250.1 stands beside 250.10 holds codes, not quantities.
        are_twins = typed and not has_words and _repeat(len(numerals), len(index))
        are_twins = are_twins and len(set(numerals)) > len(np.unique(numbers[is_number]))
        is_spelled = rules.types and (listed or has_words or is_padded or is_large or are_twins)
        words, codes = _coded(texts, texts if typed else tidy, is_word | (is_number & is_spelled))
        codes[is_gap] = -1
        is_code = rules.types and is_padded and _repeat(len(words), len(index)) and not has_words
        is_code &= is_label or all(map(str.isdigit, numerals))  # 098.6 is a measurement
        return Column(
            _by_row(numbers, index, np.float64(np.nan))
            if is_number.any()
            else repeated(np.float64(np.nan), len(index)),
            _by_row(codes, index, np.int32(-1)),
            words,
            typed,
            declared or is_code or are_twins,
        )

    def _require_few_words(self, cells: _Texts, name: str, is_label: bool) -> None:
        """Refuse a feature of training that has too many words, before each is looked at."""
        is_feature = name and not is_label and self._options.labelled and not self._options.expected
        if is_feature and len(cells.different) > MOST_CATEGORIES + _SAMPLE:
            head = cells.different[:_SAMPLE].to_pylist()
            if not numbers_in(head) and np.isnan([days_in(word) for word in tidied(head)]).all():
                raise InputError(
                    f"{self._origin}: {name} has {len(cells.different):,} different values; the "
                    f"limit is {MOST_CATEGORIES:,}. Leave it out with --drop {name!r}."
                )

    def _numbers(self, texts: list[str], empty: Set[str]) -> tuple[Array, Array]:
        """Each text's number, or NaN; and whether it spells none. A gap code is NaN too."""
        numbers = np.full(len(texts), np.nan)
        tried = passing(MAY_BE_NUMBER.fullmatch, texts)
        numbers[tried] = np.array(list(map(number_in, compress(texts, tried.tolist()))), float)
        spells_none = np.isnan(numbers)
        for i in np.flatnonzero(~spells_none) if self._gaps else ():
            is_same = self._options.rules.uniform and not ZERO_PADDED.match(texts[i].strip())
            if fold(texts[i]) in empty or (is_same and numbers[i] in self._gaps):
                numbers[i] = math.nan
        return numbers, spells_none

    def _watch(
        self,
        cells: pa.Array,
        raw: bytes,
        lines: Array,
        is_number: Array,
        index: Array | None = None,
    ) -> None:
        """Keep the first number with a point, with a decimal comma, and with either comma.

        With an `index`, the cells are the different texts, and it gives that of each line.
        """
        rows = {}
        if "point" not in self._first and b"." in raw:
            rows["point"] = to_numpy(pc.match_substring(cells, "."))
        if ("comma" not in self._first or self._options.cell_by_cell) and b"," in raw:
            rows["either"] = to_numpy(pc.match_substring_regex(cells, _THOUSANDS))
            rows["comma"] = to_numpy(pc.match_substring(cells, ",")) & ~rows["either"]
        for mark, found in rows.items():
            for i in np.flatnonzero(found & is_number)[:1]:
                line = lines[i if index is None else (index == i).argmax()]
                self._first.setdefault(mark, (line, cells[int(i)].as_py().strip()))


def _indices(cells: pa.DictionaryArray) -> Array:
    """With -1 for a null."""
    rows = to_numpy(cells.indices.cast(pa.int32()))
    return np.where(to_numpy(cells.indices.is_null()), -1, rows) if cells.null_count else rows


def _count_up(rows: Array, count: int) -> bool:
    """Whether 0, 1, ... up to `count` first occur in that order."""
    head = rows[: rows.argmax() + 1] if len(rows) else rows
    highest = np.maximum.accumulate(np.append(np.int32(-1), head))
    return bool(highest[-1] == count - 1 and np.diff(highest).max(initial=0) <= 1)


def _repeat(values: int, rows: int) -> bool:
    return values <= min(max(rows // 2, 15), MANY_CATEGORIES)


def _coded(texts: list[str], spellings: list[str], kept: Array) -> tuple[tuple[str, ...], Array]:
    """The different spellings of the texts that are kept, and each text's index there, or -1."""
    words, codes = tuple(compress(spellings, kept.tolist())), np.full(len(texts), -1, np.int32)
    if spellings is texts:
        codes[kept] = np.arange(len(words))
        return words, codes
    places: dict[str, int] = {}
    codes[kept] = [places.setdefault(word, len(places)) for word in words]
    return tuple(places), codes


def _by_row(values: Array, index: Array, null: np.generic) -> Array:
    return np.append(values, null).take(index)


def _dictionary_texts(cells: Arrow) -> _Texts | None:
    """Of a dictionary of text, unless its chunks are more safely joined by decoding them."""
    kind = cells.type
    if not pa.types.is_dictionary(kind) or kind.value_type not in (pa.string(), pa.large_string()):
        return None
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    if len(chunks) == 1:
        return _Texts.of(chunks[0])
    if kind.index_type != pa.int32() or any(chunk.dictionary.null_count for chunk in chunks):
        return None
    return _Texts.of(cells.unify_dictionaries().combine_chunks())


def _parsed(cells: pa.Array, raw: bytes = b" ,") -> tuple[pa.Array, Array] | None:
    """Text without its padding, and its numbers; None unless all cells are numbers.

    `raw` holds the characters that may occur.
    """
    text = pc.ascii_trim_whitespace(cells) if b" " in raw else cells
    try:
        return text, floats(pc.replace_substring(text, ",", ".") if b"," in raw else text)
    except pa.ArrowInvalid:
        return None
