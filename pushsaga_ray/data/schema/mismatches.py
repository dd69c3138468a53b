"""Notes on sites whose files can be read together, but may not mean the same."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from pushsaga_ray.data import pixels
from pushsaga_ray.data.encoder import Survey
from pushsaga_ray.data.limits import MANY_CATEGORIES
from pushsaga_ray.data.schema import units
from pushsaga_ray.data.schema.numbers import called
from pushsaga_ray.data.schema.outline import Outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.table import Label
from pushsaga_ray.data.words import numbers_in
from pushsaga_ray.errors import some
from pushsaga_ray.text import fold

_FEW_CODES = 5
_MOST_UNNAMED = 100
"""The columns of a wider matrix are hardly measurements with units of their own."""

Counts = dict[Label, int]


def mismatches(
    schema: Schema, sites: Sequence[Outline], surveys: Sequence[Survey], digests: Sequence[str]
) -> Iterator[str]:
    yield from _pixels(schema, sites)
    if len(sites) > 1:
        yield from _labels(schema, sites)
        yield from _copies(sites, digests)
        yield from _units(schema, sites, surveys)
        yield from _codes(schema, sites)


def _labels(schema: Schema, sites: Sequence[Outline]) -> Iterator[str]:
    if all(0 < len(site.labels.values) < len(schema.classes or ()) for site in sites):
        held = {some(site.labels.values): site.origin for site in sites}
        which = "; ".join(f"{origin} has {labels}" for labels, origin in list(held.items())[:3])
        yield (
            f"No site has all {len(schema.classes or ())} classes ({which}). If the sites code "
            f"{called(schema.target or 'the label')} differently, the model is wrong: spell it "
            "alike."
        )


def _copies(sites: Sequence[Outline], digests: Sequence[str]) -> Iterator[str]:
    origins: dict[str, list[str]] = {}
    for site, digest in zip(sites, digests, strict=True):
        origins.setdefault(digest, []).append(site.origin)
    for same in origins.values():
        if len(same) > 1:
            yield f"These hold the same rows, which so count {len(same)} times: {some(same)}."


def _units(schema: Schema, sites: Sequence[Outline], surveys: Sequence[Survey]) -> Iterator[str]:
    names = schema.numeric
    if schema.kind == "array" and schema.width <= _MOST_UNNAMED:
        names = [str(c + 1) for c in range(schema.width)]
    by_site = {site.origin: sums for site, sums in zip(sites, surveys, strict=True)}
    for c, name in enumerate(names):
        if name not in schema.dates:
            moments = {o: _moments(sums, c) for o, sums in by_site.items() if sums.present[c] > 0}
            yield from units.notes_on(called(name), moments)
    targets = {origin: sums.target for origin, sums in by_site.items() if sums.target}
    yield from units.notes_on(called(schema.target or "the target"), targets)


def _moments(sums: Survey, c: int) -> units.Moments:
    weight = float(sums.present[c])
    rows, deviation = round(sums.rows * weight / sums.weight), math.sqrt(sums.scatter[c] / weight)
    nonzero = min(round(float(sums.nonzero[c]) / weight, 12), 1)
    return units.Moments(rows, float(sums.total[c]) / weight, deviation, nonzero)


def _codes(schema: Schema, sites: Sequence[Outline]) -> Iterator[str]:
    columns = {site.origin: {fold(n): c for n, c in site.columns.items()} for site in sites}
    for name in schema.categories:
        known = schema.lookup(name).known
        held: dict[str, Counts] = {}
        for origin, own in columns.items():
            values = own[fold(name)].values
            found = schema.lookup(name).find(list(values))
            if values:
                held[origin] = {known[i]: n for i, n in zip(found, values.values(), strict=True)}
        sizes = list(map(len, held.values()))
        if len(held) < 2 or max(sizes) == len(known):
            continue
        sets = {origin: frozenset(counts) for origin, counts in held.items()}
        alike = Counter(sets.values())
        usual = max(held, key=lambda o: (alike[sets[o]], sum(held[o].values())))
        is_local = len(held) > 2 and sum(sizes) == len(known)
        odd = [o for o in held if _is_recoded(held[o], held[usual], is_local)]
        if odd:
            which = "; ".join(f"{o} has {some(held[o], 4)}" for o in (*odd[:3], usual))
            more = f" So it is with {some(odd[3:])}." * (len(odd) > 3)
            yield (
                f"The sites differ in the values of {called(name)}: {which}.{more} If these mean "
                "the same, the model is wrong: give them the same codes."
            )


def _is_recoded(ours: Counts, theirs: Counts, is_local: bool) -> bool:
    """A site may lack categories. Where `is_local`, each has its own, as of wards or towns."""
    only_ours, only_theirs = ours.keys() - theirs.keys(), theirs.keys() - ours.keys()
    if not only_ours or not only_theirs:
        return False
    a, b = (sorted(numbers_in(map(str, c))) for c in (ours, theirs))
    if (len(a), len(b)) in ((len(ours), 0), (0, len(theirs))):
        return True
    for own, other, only in ((ours, theirs, only_ours), (theirs, ours, only_theirs)):
        if sum(own[value] for value in only) / sum(own.values()) * sum(other.values()) < 4:
            return False  # so rare that the other site may lack them by chance
    if not a and max(len(only_ours), len(only_theirs)) <= MANY_CATEGORIES:
        short, long = ([fold(str(value)) for value in only] for only in (only_ours, only_theirs))
        if all(any(x.startswith(y) or y.startswith(x) for y in long) for x in short):
            return True
    if is_local or len(ours) != len(theirs) or len(ours) < 2:
        return False
    if len(a) == len(b) == len(ours):
        shifts = {x - y for x, y in zip(a, b, strict=True)}
        if len(ours) == 2 or shifts in ({1}, {-1}):
            return True
    return len(only_ours) == len(ours) <= _FEW_CODES


def _pixels(schema: Schema, sites: Sequence[Outline]) -> Iterator[str]:
    for kind, ends in schema.pixel_ranges.items():
        black, white = pixels.black_and_white(*ends)
        yield f"Of {kind} pixels, {black:g} is read as black and {white:g} as white."
        for site in sites:
            low, high = site.pixel_ranges.get(kind, ends)
            if 10 * (high - low) < ends[1] - ends[0]:
                yield (
                    f"The {kind} pixels of {site.origin} run only from {low:g} to {high:g}. Check "
                    "that all sites have the same scale."
                )
