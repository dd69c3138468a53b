"""Columns with many different values, which may be ids, free text or numbers after all."""

from collections.abc import Iterator, Mapping
from itertools import islice
from operator import countOf

from pushsaga_ray.data.limits import MANY_CATEGORIES, MOST_CATEGORIES
from pushsaga_ray.data.schema.numbers import called
from pushsaga_ray.data.table import Label
from pushsaga_ray.data.words import looks_numeric, number_in
from pushsaga_ray.errors import InputError

_SAMPLE = 500
_WORDS_OF_FREE_TEXT = 4

Counts = Mapping[Label, int]
"""The rows of each value, over all sites."""


def require_categories(name: str, counts: Counts, is_declared: bool) -> None:
    if len(counts) > MOST_CATEGORIES:
        raise InputError(
            f"{name} has {len(counts):,} values; the limit is {MOST_CATEGORIES:,}. Leave it out "
            f"with --drop {name!r}."
        )
    if len(counts) > MANY_CATEGORIES and not is_declared and (doubt := _doubt(counts)):
        raise InputError(
            f"{called(name)} has {len(counts):,} different values in {sum(counts.values()):,} "
            f"rows, too many for categories: {doubt}. Leave it out with --drop {name!r}, or pass "
            f"--categorical {name!r} if they are categories."
        )


def notes_on_many(name: str, counts: Counts, min_count: int) -> Iterator[str]:
    if len(counts) > MANY_CATEGORIES and _is_id(counts):
        yield f"Used as categories, but looks like an id (see --drop): {called(name)}."
    if rare := sum(count < min_count for count in counts.values()):
        yield (
            f"{rare:,} of the {len(counts):,} categories of {called(name)} have fewer than "
            f"{min_count:,} rows, and share one term."
        )
    elif len(counts) > MANY_CATEGORIES:
        lone = countOf(counts.values(), 1)
        advice = f", {lone:,} of them in one row only (see --min-count)" * bool(lone)
        yield f"{len(counts):,} categories in {called(name)}{advice}."


def _is_id(counts: Counts) -> bool:
    return 2 * countOf(counts.values(), 1) > sum(counts.values())


def _doubt(counts: Counts) -> str | None:
    sample = list(map(str, islice(counts, 0, None, len(counts) // _SAMPLE)))
    numbers = sum(number_in(text) is not None or looks_numeric(text) for text in sample)
    if 2 * numbers > len(sample):
        return "most are numbers, so a word among them may belong in --missing"
    if _is_id(counts):
        return "most rows have one of their own, as with an id"
    sentences = sum(len(text.split()) >= _WORDS_OF_FREE_TEXT for text in sample)
    if 2 * sentences > len(sample) and 2 * countOf(counts.values(), 1) > len(counts):
        return "they look like free text"
    return None
