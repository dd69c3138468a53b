"""Dates and times as days since 1970. A time of day alone is a fraction of a day."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache

from pushsaga_ray.data.words import number_in

ORDERS = ("dmy", "mdy")
_NO_DATE = (math.nan, math.nan)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:|$)")
_CLOCK = re.compile(
    r"(?:^|,? |T)(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(?:Z|UTC|([+-]\d\d:?\d\d))?$", re.I
)
_FORMS = tuple(
    re.compile(form, re.I)
    for form in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<y>(19|20)\d\d)-(?P<m>\d\d)",
        r"(?P<d>\d\d?)\.?[- ]?(?P<m>[a-z]{3,9})[-,. ]*(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
        r"(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2(?P<y>\d{4})",
        r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<y>\d\d)",
        r"(?P<a>\d\d)([-.])(?P<b>\d\d)\2(?P<y>\d\d)",
    )
)
_SERIAL_OF_1970 = 25569
"""Excel counts days from the end of 1899."""
_SERIALS = (10_000, 73_051)
"""From 1927 to 2099. Other numbers are more likely years or gap codes."""
_NO_DAY = re.compile(r"(NaT|0+[-/.]0+[-/.]0+|1900-01-00|(0?0[/.]0?1|0?1/0?0)[/.]1900)( [0:.]+)?")
_STAND_IN_YEAR = re.compile(r"9999|0001|1753|1899|1900")
_STAND_INS = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01")
"""The first days of databases and spreadsheets, which they write for no date."""


@lru_cache(maxsize=1 << 14)
def days_in(word: str) -> tuple[float, float]:
    """The days under each of `ORDERS`; NaN where the word is no date in that order."""
    if (number := number_in(word)) is not None:
        return (_of_number(number),) * 2
    if _ISO.match(word):
        try:
            return (_days(datetime.fromisoformat(word)),) * 2
        except ValueError:
            pass
    clock = time()
    if found := _CLOCK.search(word):
        hour, rest, half, zone = found.groups("")
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        try:
            clock = time.fromisoformat(f"{hours:02}{rest}{zone}")
        except ValueError:
            return _NO_DATE
        word = word[: found.start()] or "1970-01-01"
    parts = next((found.groupdict() for form in _FORMS if (found := form.fullmatch(word))), None)
    if parts is None:
        return _NO_DATE
    if "a" not in parts:
        return (_dated(parts["y"], parts["m"], parts.get("d", "1"), clock),) * 2
    year, a, b = parts["y"], parts["a"], parts["b"]
    return _dated(year, b, a, clock), _dated(year, a, b, clock)


def gaps_among(words: Sequence[str], missing: Collection[str]) -> set[str]:
    """In a column of dates, the words that stand for no date: a usual one, or one of `missing`
    in any spelling.
    """
    head = [word for word in words[:50] if not _NO_DAY.fullmatch(word)]
    if 2 * sum(map(_is_date, head)) < len(head):
        return set()
    gaps, suspects = _gaps_and_suspects(words, missing)
    # A sheet shows a date cell that holds 0 or less as a time of day.
    if "00:00:00" in words and any(days_in(word)[0] > 1 for word in head):
        gaps.add("00:00:00")
    real = (day for word in words if word not in suspects | gaps for day in days_in(word))
    if suspects and any(day < days_in("1910-01-01")[0] for day in real):
        suspects = {word for word in suspects if not re.search("1899|1900", word)}
    return gaps | suspects


def gaps_in(words: Sequence[str], missing: Collection[str]) -> set[str]:
    """The same for a column that is known to hold dates. Each word is judged by itself."""
    return set.union(*_gaps_and_suspects(words, missing))


def _gaps_and_suspects(words: Sequence[str], missing: Collection[str]) -> tuple[set[str], set[str]]:
    gaps = set(filter(_NO_DAY.fullmatch, words))
    codes = {day for word in missing for day in days_in(word) if not math.isnan(day)}
    gaps |= {word for word in words if codes and codes.intersection(days_in(word))}
    firsts, last = {days_in(word)[0] for word in _STAND_INS}, days_in("9999-01-01")[0]
    suspects = {
        word
        for word in filter(_STAND_IN_YEAR.search, words)
        if any(day in firsts or day >= last for day in days_in(word))
    }
    return gaps, suspects


def _is_date(word: str) -> bool:
    return not all(map(math.isnan, days_in(word)))


def _of_number(number: float) -> float:
    """A number among dates is Excel's serial number, or 20240131."""
    if _SERIALS[0] <= number < _SERIALS[1]:
        return number - _SERIAL_OF_1970
    digits = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)\.0", str(number))
    return _dated(digits[1], digits[2], digits[3], time()) if digits else math.nan


def shown_as_dates(numbers: Iterable[float]) -> set[date]:
    """The days that a sheet's date cells show for these numbers: one in 1902 for 999."""
    whole = (int(n) for n in numbers if 0 < n < 2_958_466 and n == int(n))
    return {_EPOCH.date() + timedelta(n - _SERIAL_OF_1970 + (n < 60)) for n in whole}


def numbers_as_dates(names: str) -> str:
    """For a note."""
    return (
        f"numbers among the dates of {names} are taken as Excel's serial numbers (45292 is "
        "2024-01-01), or like 20240101. If they count from another day, write them as dates"
    )


def lacks_century(word: str) -> bool:
    day = _CLOCK.sub("", word)
    return any(len(found["y"]) == 2 for form in _FORMS if (found := form.fullmatch(day)))


def _dated(year: str, month: str, day: str, clock: time) -> float:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    try:
        start = datetime(
            century + int(year), _MONTH_NUMBERS.get(month.lower()) or int(month), int(day)
        )
    except ValueError:
        return math.nan
    return _days(datetime.combine(start, clock))


def _days(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86400
