"""Stata, SPSS and SAS store a date as a number. Only its display format says that it is one."""

import re

import numpy as np
import pyarrow as pa

from pushsaga_ray.arrays import Array

_DAY = 86_400_000
"""In milliseconds."""
_1960, _1582 = np.datetime64("1960-01-01", "ms"), np.datetime64("1582-10-14", "ms")
_MONTHS = {"m": 1, "q": 3, "h": 6}
_STATA = re.compile(r"%-?(?:t([cCdwmqh])|d)(.*)")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SAS_DATETIME = re.compile(
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(B|E|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|(EUR|[A-Z]{3})DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MON(NAME|TH|YY)"
    r"|PDJUL[GI]|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|(B|E|IS)8601DA"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HE?B?DATE"
)
_TIME = re.compile(r"[DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MZX]|LZ)|NLTIM(E|AP)")


def as_dates(numbers: Array, display: str, program: str) -> pa.Array | None:
    """None unless `display` is one of the program's formats for dates and times.

    A week, a month, a quarter or a half-year is its first day.
    """
    if program == "Stata":
        found = _STATA.fullmatch(display)
        return _from_stata(numbers, found[1] or "d", found[2]) if found else None
    name = re.sub(r"\d*(\.\d*)?$", "", display.upper(), count=1)
    if _TIME.fullmatch(name) and (name != "TOD" or _is_in_a_day(numbers * 1000)):
        return _times(numbers * 1000)
    if program == "SPSS":
        return _moments(_1582, numbers * 1000) if _SPSS_DATE.fullmatch(name) else None
    if name == "TOD" or _SAS_DATETIME.fullmatch(name):
        return _moments(_1960, numbers * 1000)
    return _moments(_1960, np.floor(numbers) * _DAY) if _SAS_DATE.fullmatch(name) else None


def _from_stata(numbers: Array, unit: str, details: str) -> pa.Array:
    if unit in "cC":
        is_clock = details and not re.search("[CcYyJjNnDd]|[Mm]on", details)
        return _times(numbers) if is_clock and _is_in_a_day(numbers) else _moments(_1960, numbers)
    whole = np.floor(np.nan_to_num(numbers)).astype(np.int64)
    if unit == "d":
        months, days = 0 * whole, whole
    elif unit == "w":  # Stata's year has 52 weeks, and the first starts on 1 January.
        months, days = whole // 52 * 12, whole % 52 * 7
    else:
        months, days = whole * _MONTHS[unit], 0 * whole
    dates = (np.datetime64("1960-01") + months.astype("m8[M]")).astype("M8[D]") + days.astype(
        "m8[D]"
    )
    return pa.array(dates.astype("M8[ms]"), mask=np.isnan(numbers))


def _moments(origin: np.datetime64, milliseconds: Array) -> pa.Array:
    return pa.array(origin + _whole(milliseconds).astype("m8[ms]"), mask=np.isnan(milliseconds))


def _times(milliseconds: Array) -> pa.Array:
    """Times of day, or else durations. Both are read in days."""
    cells = pa.array(_whole(milliseconds) * 1000, mask=np.isnan(milliseconds))
    return cells.cast(pa.time64("us") if _is_in_a_day(milliseconds) else pa.duration("us"))


def _whole(numbers: Array) -> Array:
    return np.asarray(np.nan_to_num(numbers).round(), np.int64)


def _is_in_a_day(milliseconds: Array) -> bool:
    return not ((milliseconds < 0) | (milliseconds >= _DAY)).any()
