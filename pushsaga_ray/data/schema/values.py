"""Labels and categories: which spellings are one value, and the order of the values."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pushsaga_ray.data.options import Spelling
from pushsaga_ray.data.table import Column, Label, plain_number
from pushsaga_ray.data.words import TRUTHS, WHOLE, number_in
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


def matches(values: Sequence[Label], known: Sequence[Label], spelling: Spelling) -> list[int]:
    """Each value's index in `known`, or -1."""
    exact = {str(value): i for i, value in enumerate(known)}
    if spelling != "merged" and all(str(value) in exact for value in values):
        return [exact[str(value)] for value in values]
    by_key = {key(value, spelling): i for i, value in enumerate(known)}
    if spelling != "merged":
        by_key = _truths(by_key) | by_key
    by_number: dict[float | None, list[int]] = {}
    for i, value in enumerate(known):
        by_number.setdefault(_number(value), []).append(i)

    def find(value: Label) -> int:
        if spelling == "merged":
            return by_key.get(key(value, spelling), -1)
        if (found := exact.get(str(value), by_key.get(key(value, spelling)))) is not None:
            return found
        # A typed number has no spelling, so it is the one code that stands for it. And 1.0 is 1.
        number = _number(value)
        same = [] if number is None else by_number.get(number, [])
        if isinstance(value, str):
            same = [i for i in same if WHOLE.fullmatch(value) and WHOLE.fullmatch(str(known[i]))]
        return same[0] if len(same) == 1 else -1

    return [find(value) for value in values]


def _truths(by_key: dict[str, int]) -> dict[str, int]:
    """One program writes true and false, and the next 1 and 0."""
    twins = {a: b for w, n in TRUTHS.items() for a, b in ((w, str(n)), (str(n), w))}
    is_boolean = by_key.keys() <= twins.keys()
    return {twins[name]: i for name, i in by_key.items()} if is_boolean else {}


def respelled(column: Column, known: Sequence[Label], spelling: Spelling) -> list[str]:
    """The words of a column that are taken for a known value of another spelling."""
    words = [value for value in column.distinct()[0] if isinstance(value, str)]
    pairs = zip(words, matches(words, known, spelling), strict=True)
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
    found: Counter[Label] = Counter()
    for part in parts:
        found.update(part)
    is_typed = is_text and spelling != "merged"
    numerals = {} if is_typed or spelling == "merged" else _numerals(found, spelling)
    counts: Counter[Label] = Counter()
    for value, count in found.items():
        counts[numerals.get(value, value)] += count
    groups: dict[str, list[Label]] = {}
    for value in sorted(counts, key=lambda value: (-counts[value], str(value))):
        groups.setdefault(key(value, spelling), []).append(value)

    def rank(value: Label) -> tuple[int, float | str, str]:
        number = None if spelling == "merged" and isinstance(value, str) else _number(value)
        return (1, fold(str(value)), str(value)) if number is None else (0, number, str(value))

    ranked = sorted((rank(group[0]), group) for group in groups.values())
    totals = {group[0]: sum(counts[value] for value in group) for _, group in ranked}
    if list(totals) == ["False", "True"] and not is_typed:
        totals = dict(zip((False, True), totals.values(), strict=True))
    return Merged(
        totals,
        [f"{v!r} as {g[0]!r}" for _, g in ranked for v in g[1:] if str(v) != str(g[0])],
        [
            f"{group[0]} and {other[0]}"
            for (place, group), (next_place, other) in pairwise(ranked)
            if place[:2] == next_place[:2] and place[0] == 0
        ],
    )


def _number(value: Label) -> float | None:
    """Whole numbers stay exact, however large."""
    if not isinstance(value, str):
        return None if isinstance(value, bool) else value
    return int(whole[1]) if (whole := WHOLE.fullmatch(value)) else number_in(value)


def _numerals(values: Iterable[Label], spelling: Spelling) -> dict[Label, Label]:
    """The words that are to be numbers: all that spell one, or none if that would lose a code."""
    numbers = {v: n for v in values if isinstance(v, str) and (n := _number(v)) is not None}
    are_whole = spelling == "loose" and all(WHOLE.fullmatch(str(value)) for value in values)
    are_plain = len(set(numbers.values())) == len(numbers) and all(
        math.isfinite(number) and word in (str(number), str(float(number)))
        for word, number in numbers.items()
    )
    return dict(numbers.items()) if are_whole or are_plain else {}
