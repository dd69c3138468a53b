"""Labels and categories: which spellings are one value, and the order of the values."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import compress, pairwise, repeat
from typing import NamedTuple

import numpy as np

from pushsaga_ray.data.options import Spelling
from pushsaga_ray.data.table import Column, Label, plain_number
from pushsaga_ray.data.words import MAY_BE_NUMBER, TRUTHS, WHOLE, folded, number_in, passing
from pushsaga_ray.text import fold


def key(value: Label, spelling: Spelling) -> str:
    """The form in which values are compared.

    "exact" tells all spellings apart. "loose" passes over letter case, spacing and a final dot.
    "merged" is format 1's: it passes over case and spacing, and over how a number is spelled.
    """
    if spelling != "merged" and isinstance(value, float) and abs(value) < 2**24:
        narrow = np.float32(value)  # 0.1 in single precision is still the code 0.1
        value = float(str(narrow)) if float(narrow) == value else value
    if spelling == "exact":
        return str(value)
    if spelling == "loose":
        return fold(str(value)).rstrip(".") or str(value)
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except ValueError:
        number = math.nan
    return str(plain_number(number)) if math.isfinite(number) else fold(str(value))


def _keys(values: Sequence[Label], spelling: Spelling) -> list[str]:
    """The `key` of each value."""
    if spelling == "merged" or not set(map(type, values)) <= {str, int}:
        return [key(value, spelling) for value in values]
    texts = list(map(str, values))
    if spelling == "exact":
        return texts
    names = folded(texts)
    if not any(map(str.endswith, names, repeat("."))) and all(names):
        return names
    return [short.rstrip(".") or text for short, text in zip(names, texts, strict=True)]


class Lookup:
    """Finds values among `known` ones. Each index is built once, when it is first needed."""

    def __init__(self, known: Sequence[Label], spelling: Spelling) -> None:
        self.known, self.spelling = known, spelling

    def find(self, values: Sequence[Label]) -> list[int]:
        """Each value's index in `known`, or -1."""
        if self.spelling == "merged":
            return [self._by_key.get(key(value, "merged"), -1) for value in values]
        found = list(map(self._exact.get, map(str, values), repeat(-1)))
        if -1 not in found:
            return found
        return [i if i >= 0 else self._respelled(v) for i, v in zip(found, values, strict=True)]

    def _respelled(self, value: Label) -> int:
        if (found := self._by_key.get(key(value, self.spelling))) is not None:
            return found
        # A typed number has no spelling, so it is the one code that stands for it. And 1.0 is 1.
        number = _number(value)
        same = [] if number is None else self._by_number.get(number, [])
        if isinstance(value, str):
            same = [
                i for i in same if WHOLE.fullmatch(value) and WHOLE.fullmatch(str(self.known[i]))
            ]
        return same[0] if len(same) == 1 else -1

    @cached_property
    def _exact(self) -> dict[str, int]:
        return dict(zip(map(str, self.known), range(len(self.known)), strict=True))

    @cached_property
    def _by_key(self) -> dict[str, int]:
        by_key = dict(zip(_keys(self.known, self.spelling), range(len(self.known)), strict=True))
        return by_key if self.spelling == "merged" else _truths(by_key) | by_key

    @cached_property
    def _by_number(self) -> dict[float, list[int]]:
        by_number: dict[float, list[int]] = {}
        for i, number in _numbers(self.known).items():
            by_number.setdefault(number, []).append(i)
        return by_number


def matches(values: Sequence[Label], known: Sequence[Label], spelling: Spelling) -> list[int]:
    """Each value's index in `known`, or -1."""
    return Lookup(known, spelling).find(values)


def _truths(by_key: dict[str, int]) -> dict[str, int]:
    """One program writes true and false, and the next 1 and 0."""
    twins = {a: b for w, n in TRUTHS.items() for a, b in ((w, str(n)), (str(n), w))}
    is_boolean = by_key.keys() <= twins.keys()
    return {twins[name]: i for name, i in by_key.items()} if is_boolean else {}


def respelled(column: Column, lookup: Lookup) -> list[str]:
    """The words of a column that are taken for a known value of another spelling."""
    words = [value for value in column.distinct()[0] if isinstance(value, str)]
    known, pairs = lookup.known, zip(words, lookup.find(words), strict=True)
    return [
        f"{word!r} as {known[i]!r}"
        for word, i in pairs
        if i >= 0 and word != str(known[i]) and not WHOLE.fullmatch(word)
    ]


class Merged(NamedTuple):
    counts: dict[Label, int]
    """The values in order, each in its commonest spelling."""
    joined: list[str]
    """Spellings that were taken for another."""
    apart: list[str]
    """Spellings of one number that were kept apart."""


def merge_values(parts: Iterable[Mapping[Label, int]], spelling: Spelling, is_text: bool) -> Merged:
    """From each site's counts. `is_text` says that the source types the values as strings."""
    counts: Counter[Label] = Counter()
    for part in parts:
        counts.update(part)
    is_typed = is_text and spelling != "merged"
    if not is_typed and spelling != "merged":
        for word, number in _numerals(list(counts), spelling).items():
            counts[number] += counts.pop(word)
    others = _join_spellings(counts, spelling)
    values, sizes = list(counts), list(counts.values())
    numbers = _numbers(values)
    if spelling == "merged":
        numbers = {i: number for i, number in numbers.items() if not isinstance(values[i], str)}
    order = _order(list(map(str, values)), numbers)
    totals = dict(zip(map(values.__getitem__, order), map(sizes.__getitem__, order), strict=True))
    joined = [
        f"{other!r} as {value!r}"
        for value in (filter(others.__contains__, totals) if others else ())
        for other in others[value]
        if str(other) != str(value)
    ]
    if len(totals) == 2 and list(totals) == ["False", "True"] and not is_typed:
        totals = dict(zip((False, True), totals.values(), strict=True))
    neighbours = pairwise(order[: len(numbers)])
    apart = [f"{values[i]} and {values[j]}" for i, j in neighbours if numbers[i] == numbers[j]]
    return Merged(totals, joined, apart)


def _join_spellings(counts: Counter[Label], spelling: Spelling) -> dict[Label, list[Label]]:
    """Move each value's count to its commonest spelling, and list the others by that one."""
    values = list(counts)
    keys = _keys(values, spelling)
    if keys == values or len(set(keys)) == len(keys):
        return {}
    sizes = Counter(keys)
    groups: dict[str, list[Label]] = {}
    for value, own in zip(values, keys, strict=True):
        if sizes[own] > 1:
            groups.setdefault(own, []).append(value)
    others = {}
    for group in groups.values():
        usual, *rest = sorted(group, key=lambda value: (-counts[value], str(value)))
        counts[usual] += sum(map(counts.pop, rest))
        others[usual] = rest
    return others


def _order(texts: list[str], numbers: Mapping[int, float]) -> list[int]:
    """The positions of the numbers by size, and then those of the words alphabetically."""
    words = [i for i in range(len(texts)) if i not in numbers]
    names = folded(texts) if words else texts
    if names != texts and len(set(names)) < len(names):
        words.sort(key=texts.__getitem__)
    words.sort(key=names.__getitem__)
    has_ties = len(set(numbers.values())) < len(numbers)
    numerals = sorted(numbers, key=texts.__getitem__) if has_ties else list(numbers)
    return sorted(numerals, key=numbers.__getitem__) + words


def _numbers(values: Sequence[Label]) -> dict[int, float]:
    """The number of each value that is or spells one, by its position."""
    tried = passing(MAY_BE_NUMBER.fullmatch, list(map(str, values))).tolist()
    return {i: n for i, v in compress(enumerate(values), tried) if (n := _number(v)) is not None}


def _number(value: Label) -> float | None:
    """Whole numbers stay exact, however large."""
    if not isinstance(value, str):
        return None if isinstance(value, bool) else value
    return int(whole[1]) if (whole := WHOLE.fullmatch(value)) else number_in(value)


def _numerals(values: Sequence[Label], spelling: Spelling) -> dict[Label, Label]:
    """The words that are to be numbers: all that spell one, or none if that would lose a code."""
    numbers = {values[i]: n for i, n in _numbers(values).items() if isinstance(values[i], str)}
    are_whole = spelling == "loose" and all(WHOLE.fullmatch(str(value)) for value in values)
    are_plain = len(set(numbers.values())) == len(numbers) and all(
        math.isfinite(number) and word in (str(number), str(float(number)))
        for word, number in numbers.items()
    )
    return dict(numbers.items()) if are_whole or are_plain else {}
