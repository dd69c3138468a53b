"""What the text of one cell means: a number, a word, or nothing."""

import re
from collections.abc import Callable, Iterable, Sequence, Set

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.text import fold, tidy

EMPTY = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "?", "\\n"})
EMPTY_UNLESS_LABEL = frozenset({"none", "nil", "missing", "-", "--", "–", "—", "."})
"""These are empty cells too, except in a column of text labels."""

TRUTHS = {"false": 0, "true": 1}

WHOLE = re.compile(r"([+-]?(?:0|[1-9][0-9]*))(?:[.,]0*)?")
"""A whole number as a program writes it: 1, +1 or 1.0, but not 01."""
ZERO_PADDED = re.compile(r"0[0-9]")
BOUND = re.compile(r"[<>≤≥]")
_NUMBER = re.compile(r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
MAY_BE_NUMBER = re.compile(r"\s*[-+−]?([.,0-9][-+−.,0-9e]*|inf|infinity)\s*", re.I)
"""A quick test that every number passes."""
NUMBER_LIKE = re.compile(r"[-+(<>~='$€£ ]*[0-9][0-9.,'’ ]*([%$€£) -]*| [a-zµ°/²]{1,3})")
"""A number with decoration, such as $1,200.50 or 3 kg: not a category."""


def number_in(text: str) -> float | None:
    text = text.strip().replace("−", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def numbers_in(texts: Iterable[str]) -> list[float]:
    return [
        number
        for number in map(number_in, filter(MAY_BE_NUMBER.fullmatch, texts))
        if number is not None
    ]


def looks_numeric(word: str) -> bool:
    return NUMBER_LIKE.fullmatch(word) is not None


def passing(test: Callable[[str], object], texts: Sequence[str]) -> Array:
    """For each text, whether it passes. With a built-in test, no Python code runs for each."""
    return np.fromiter(map(bool, map(test, texts)), bool, len(texts))


def among(words: Set[str], texts: Sequence[str]) -> Array:
    """For each text, whether it is one of the words."""
    if not words or words.isdisjoint(texts):
        return np.zeros(len(texts), bool)
    return passing(words.__contains__, texts)


def tidied(texts: list[str]) -> list[str]:
    """Each text without stray white space; the same list if none has any."""
    joined = "\0".join(texts)
    is_tidy = tidy(joined) == joined and " \0" not in joined and "\0 " not in joined
    return texts if is_tidy else list(map(tidy, texts))


def folded(texts: list[str]) -> list[str]:
    """The `fold` of each text; the same list if that changes none."""
    texts = tidied(texts)
    joined = "".join(texts)
    return texts if joined.casefold() == joined else list(map(str.casefold, texts))


def empty_words(missing: Iterable[str]) -> frozenset[str]:
    return EMPTY | {fold(word) for word in missing}
