"""Durations, times and dates, as numbers.

A duration or a time of day becomes hours. A date becomes days since the earliest one; or hours
since then, if it has a time of day too.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError

# As Python, pandas and .NET write them: "1 day, 2:15:00", "1 days 02:15:00" and "1.02:15:00".
_CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<days>\d+)(?: days?,? |\.))?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])m)?",
    re.I,
)
_TIME_OF_DAY = r"(?:[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME_OF_DAY}|\d{{4}}-\d\d")
_YEAR_LAST = re.compile(rf"\d\d?([-/.])\d\d?\1(?:\d{{4}}|\d\d){_TIME_OF_DAY}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# "8 Jan 2024", "08-Jan-24" and "January 8, 2024".
_MONTH_NAMED = re.compile(
    rf"(?:\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )(?:\d{{4}}|\d\d){_TIME_OF_DAY}", re.I
)
# A header that says that two fields are minutes and seconds.
_IN_MINUTES = re.compile(r"(?<![h:])\bm+(?:in)?:s", re.I)
_HOURS_A_DAY, _HALF_A_DAY, _SIXTY = 24.0, 12.0, 60.0


class Times(NamedTuple):
    """Numbers, with their unit; and whether they were times of day or durations, with no date."""

    values: Float[np.ndarray, " row"]
    unit: str
    is_clock: bool


def is_clock(cell: str) -> bool:
    """Whether a cell is a duration or a time of day."""
    return bool(_CLOCK.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time of day."""
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def are_times(cells: Sequence[str]) -> bool:
    """Whether most of some cells are durations, times or dates."""
    return 2 * sum(is_clock(cell) or is_date(cell) for cell in cells) > len(cells)


def _hours(cell: str, in_minutes: bool) -> float:
    if (parts := _CLOCK.fullmatch(cell)) is None:
        raise InputError(f"{cell!r} is not a duration or a time, as the others are")
    days, hours, minutes, seconds = (
        float((parts[name] or "0").replace(",", "."))
        for name in ("days", "hours", "minutes", "seconds")
    )
    if in_minutes and parts["seconds"] is None:
        hours, minutes, seconds = 0.0, hours, minutes
    if half := parts["half"]:
        hours = hours % _HALF_A_DAY + (_HALF_A_DAY if half.lower() == "p" else 0.0)
    total = _HOURS_A_DAY * days + hours + (minutes + seconds / _SIXTY) / _SIXTY
    return -total if parts["minus"] else total


def _dates(cells: Sequence[str]) -> pd.DatetimeIndex:
    """Where the year comes last, the day is first if there are dots, or if a value shows that."""
    if bad := [cell for cell in cells if not is_date(cell)]:
        raise InputError(f"{bad[0]!r} is not a date, as the others are")
    day_first = False
    if year_last := [cell for cell in cells if _YEAR_LAST.fullmatch(cell)]:
        first, second = np.array([re.findall(r"\d+", cell)[:2] for cell in year_last], int).T
        day_first = "." in year_last[0][:3] or first.max() > 12
        if not day_first and second.max() <= 12 and len({*zip(first, second, strict=True)}) > 1:
            raise InputError(
                f"{year_last[0]!r} may have the day or the month first; write dates as 2024-01-31"
            )
    try:
        return pd.to_datetime(list(cells), format="mixed", dayfirst=bool(day_first), utc=True)
    except ValueError as error:
        raise InputError(f"a date cannot be read ({error})") from None


def to_numbers(cells: Sequence[str], header: str) -> Times:
    """Cells that `are_times`. Two fields are hours and minutes, unless the header says mm:ss."""
    if 2 * sum(map(is_clock, cells)) > len(cells):
        in_minutes = bool(_IN_MINUTES.search(header))
        return Times(np.array([_hours(cell, in_minutes) for cell in cells]), "h", True)
    dates = _dates(cells)
    first = dates.min()
    hours = ((dates - first) / pd.Timedelta(hours=1)).to_numpy()
    if (dates == dates.normalize()).all():
        return Times(hours / _HOURS_A_DAY, f"days since {first:%Y-%m-%d}", False)
    return Times(hours, f"h since {first:%Y-%m-%d %H:%M:%S}", False)
