"""Whether a column of numbers has another unit or other codes at one site, going by its sums."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pushsaga_ray.errors import some

_LEAST_ROWS = 5
_SURELY_OTHER = 100
"""A column that spreads this many times wider needs no further sign of another unit."""
_SCALES = {"Fahrenheit": (1.8, 32.0), "kelvin": (1.0, 273.15)}


class Moments(NamedTuple):
    """Of one column at one site."""

    rows: float
    mean: float
    deviation: float
    nonzero: float
    """The share of the rows."""

    @property
    def varies(self) -> bool:
        return self.rows >= _LEAST_ROWS and self.deviation > 1e-7 * abs(self.mean)

    @property
    def codes(self) -> tuple[int, int] | None:
        """Its two values, if they are whole numbers in a row, or -1 and 1."""
        for low, high in ((math.floor(self.mean), math.floor(self.mean) + 1), (-1, 1)):
            if math.isclose(self.deviation**2, (self.mean - low) * (high - self.mean)):
                return low, high
        return None

    def without_zeros(self) -> "Moments":
        """No unit changes a zero, and sites differ in how often it stands for none or unknown."""
        mean = self.mean / self.nonzero
        variance = self.deviation**2 / self.nonzero - mean**2 * (1 - self.nonzero)
        return Moments(self.rows * self.nonzero, mean, math.sqrt(max(variance, 0)), 1)


def notes_on(name: str, sites: Mapping[str, Moments]) -> Iterator[str]:
    """Each site is compared with the one that holds the median row."""
    sites = {origin: site for origin, site in sites.items() if site.varies and site.nonzero}
    if len(sites) < 2:
        return
    ranked = sorted(sites, key=lambda o: math.hypot(sites[o].mean, sites[o].deviation))
    rest = sum(site.rows for site in sites.values()) / 2
    usual = next(origin for origin in ranked if (rest := rest - sites[origin].rows) <= 0)
    base, are_codes = sites[usual], all(site.codes for site in sites.values())
    found: dict[str, list[str]] = {}
    for origin, site in sites.items():
        how = _other_codes(site, base) if are_codes else _other_unit(site, base)
        if how := how or _other_start(site, base):
            found.setdefault(how, []).append(origin)
    for how, origins in found.items():
        yield f"The values in {name} " + how.format(here=some(origins), there=usual)


def _other_codes(site: Moments, base: Moments) -> str | None:
    if not site.codes or not base.codes or site.codes == base.codes:
        return None
    for own, other in ((site, base), (base, site)):
        assert own.codes and other.codes
        low, high = own.codes
        shares = {high: (own.mean - low) / (high - low), low: (high - own.mean) / (high - low)}
        if sum(share for code, share in shares.items() if code not in other.codes) * other.rows < 2:
            return None  # so rare that the other site may lack it by chance
    ours, theirs = ("{} and {}".format(*codes) for codes in (site.codes, base.codes))
    return (
        f"are {ours} in {{here}}, but {theirs} in {{there}}. Check that they have the same codes."
    )


def _other_start(site: Moments, base: Moments) -> str | None:
    """A few codes that are counted from 0 at one site, and from 1 at another."""
    low, high = sorted((site, base), key=lambda moments: moments.mean)
    is_shifted = abs(high.mean - low.mean - 1) < 0.3 and high.nonzero > 1 - 1e-9
    is_alike = low.deviation < 2 and abs(math.log(high.deviation / low.deviation)) < 0.2
    if not (is_shifted and is_alike and (1 - low.nonzero) * min(low.rows, high.rows) >= 8):
        return None
    ours, theirs = (0, 1) if site is low else (1, 0)
    return (
        f"seem to start at {ours} in {{here}}, but at {theirs} in {{there}}. Check that they have "
        "the same codes."
    )


def _other_unit(site: Moments, base: Moments) -> str | None:
    advice = " Check that they have the same unit."
    for scale, (factor, shift) in _SCALES.items():
        for cold, warm, units in (
            (site, base, ("Celsius", scale)),
            (base, site, (scale, "Celsius")),
        ):
            if _is_converted(cold, warm, factor, shift):
                return f"look like {units[0]} in {{here}}, but {units[1]} in {{there}}." + advice
    ours, theirs = site.without_zeros(), base.without_zeros()
    if ours.varies and theirs.varies:
        if _is_multiple(ours, theirs) or _is_multiple(theirs, ours):
            return f"are {_times(ours.mean / theirs.mean, 'larger', 'smaller')}." + advice
        if _is_wider(ours, theirs) or _is_wider(theirs, ours):
            return f"spread {_times(ours.deviation / theirs.deviation, 'wider', 'less')}." + advice
    ratio = site.deviation / base.deviation
    if min(site.rows, base.rows) >= 10 and max(ratio, 1 / ratio) > _SURELY_OTHER:
        return f"spread {_times(ratio, 'wider', 'less')}." + advice
    return None


def _is_converted(cold: Moments, warm: Moments, factor: float, shift: float) -> bool:
    error = _error(cold, warm)
    is_near = abs(warm.mean - factor * cold.mean - shift) < (0.75 + 2 * error) * warm.deviation
    is_alike = abs(math.log(warm.deviation / cold.deviation / factor)) < 0.25 + 1.5 * error
    is_wider = factor == 1 or warm.deviation > 1.25 * cold.deviation
    is_apart = warm.mean - cold.mean > (1.5 + 2 * error) * warm.deviation
    # Far above the warmth of a body or the air, a plain factor such as 2.2 is likelier.
    is_likely = cold.mean < 45 or not _is_multiple(cold, warm)
    return is_near and is_alike and is_wider and is_apart and is_likely


def _is_multiple(small: Moments, large: Moments) -> bool:
    """A unit multiplies the mean and the deviation alike, which other people or places seldom do.

    A factor of two or three counts only where it leaves the sites' values with little overlap.
    """
    if small.mean * large.mean <= 0:
        return False
    factor, wider = math.log(large.mean / small.mean), math.log(large.deviation / small.deviation)
    variation = max(site.deviation / abs(site.mean) for site in (small, large))
    error = _error(small, large)
    least = factor - 2.5 * max(variation, variation**1.5) * error  # a long tail errs more
    if variation * error > 1:  # the means may as well be 0
        return False
    if factor >= math.log(5) and least > math.log(3):
        return wider > factor / 2
    is_alike = wider > factor / 2 and abs(wider - factor) < 0.3 + 1.5 * error
    return is_alike and variation < 0.55 and factor > math.log(1.85) and least > math.log(1.5)


def _is_wider(small: Moments, large: Moments) -> bool:
    """For a column about zero, whose mean says nothing of its unit."""
    ratio, error = large.deviation / small.deviation, _error(small, large)
    fits = abs(large.mean - ratio * small.mean) < (0.1 + 2.5 * error) * large.deviation
    is_centred = abs(large.mean / large.deviation + small.mean / small.deviation) < 0.7
    return fits and is_centred and ratio > 7 and math.log(ratio / 3.5) > 2 * error


def _error(a: Moments, b: Moments) -> float:
    """Of the difference of two means, in deviations."""
    return math.sqrt(1 / a.rows + 1 / b.rows)


def _times(ratio: float, more: str, less: str) -> str:
    size, word = max(ratio, 1 / ratio), more if ratio > 1 else less
    return f"{size:,.{int(size < 20)}f} times {word} in {{here}} than in {{there}}"
