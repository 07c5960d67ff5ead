"""Reads the dates of a table's rows. Only ISO dates can be read without a format."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats, Ints
from dream_mpi.tables.base import TableError

Dates = NDArray[np.datetime64]
Place = Callable[[int], str]

_SECONDS = {"d": 86400, "h": 3600, "mi": 60, "s": 1}
_DATENUM_OF_1970 = 719_529


def parse_date(text: str, pattern: str | None = None) -> datetime.datetime:
    """Returns the local time as written, and ignores any time zone. Raises ValueError."""
    return _parse_with_zone(text, pattern).replace(tzinfo=None)


def _parse_with_zone(text: str, pattern: str | None) -> datetime.datetime:
    if pattern == "datenum":  # MATLAB counts days from the year 0
        seconds = round((float(text) - _DATENUM_OF_1970) * 86400)
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    if pattern is not None:
        return datetime.datetime.strptime(text, pattern)
    if found := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T](\d)(:.*)|([ T].*))?", text):
        clock = f" 0{found[4]}{found[5]}" if found[4] else found[6] or ""
        text = f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}{clock}"
    return datetime.datetime.fromisoformat(text)


def read_dates(
    cells: NDArray[Any], pattern: str | None, place: Place
) -> tuple[Dates, Dates | None]:
    """Converts a column to dates, by the strptime `pattern` or else as ISO dates.

    It returns them as they are written, and also in UTC if each has a time zone.
    """
    if cells.dtype.kind == "M":
        return _to_seconds(cells), None
    if pattern is None and (np.strings.find(cells, "-", 5) == 7).all():
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy only warns about a time zone
            try:
                return cells.astype("M8[s]"), None
            except (ValueError, Warning):
                pass
    dates = []
    for row, cell in enumerate(cells.tolist()):
        try:
            dates.append(_parse_with_zone(cell, pattern))
        except (ValueError, OverflowError, re.error):
            wanted = f"does not fit {pattern!r}" if pattern else "is not a date like 2020-01-31"
            raise TableError(
                f"{place(row)}: {cell!r} {wanted}. Correct it, or set data.date_format "
                'to a pattern such as "%d/%m/%Y", or to "datenum" for MATLAB\'s day numbers.'
            ) from None
    local = np.array([date.replace(tzinfo=None) for date in dates], dtype="M8[s]")
    if any(date.tzinfo is None for date in dates):
        return local, None
    return local, local - np.array([date.utcoffset() for date in dates], dtype="m8[s]")


def _to_seconds(dates: Dates) -> Dates:
    """Rounds dates to whole seconds, since a model's clock may be off by a rounding error."""
    is_finer = np.datetime_data(dates.dtype)[0] in ("ms", "us", "ns")
    return (dates + np.timedelta64(500, "ms") if is_finer else dates).astype("M8[s]")


def compose_dates(parts: Sequence[Floats], place: Place) -> Dates:
    """Builds dates from columns of year, month and day, and optionally hour, minute and second."""
    table = np.nan_to_num(np.column_stack(parts), nan=-1)
    year, month, day, *clock = np.clip(table, -1, 10_000).astype(np.int64).T
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    good = (table % 1 == 0).all(axis=1) & (table >= 0).all(axis=1) & (year >= 100) & (year < 10_000)
    good &= (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    dates: Dates = days.astype("M8[s]")
    for values, unit, most in zip(clock, (3600, 60, 1), (24, 59, 60), strict=False):
        dates, good = dates + values * unit, good & (values <= most)
    for row in np.flatnonzero(~good).tolist():
        written = ", ".join(f"{part[row]:g}" for part in parts)
        raise TableError(
            f"{place(row)}: {written} is not a date. Give data.date as year, month and day."
        )
    return dates


def decode_times(values: Floats, units: str, calendar: str) -> Dates:
    """Converts netCDF times, with units such as "days since 1900-01-01", to dates."""
    unit, _, origin = units.strip().partition(" since ")
    try:
        seconds = next(n for start, n in _SECONDS.items() if unit.lower().startswith(start))
        start = parse_date(re.sub(r"(\.0*)?\s*(UTC|Z)?$", "", origin.strip()))
        mixed = calendar.lower() in ("standard", "gregorian") and start.year > 1582
        is_gregorian = mixed or calendar.lower() == "proleptic_gregorian"
        if not is_gregorian or unit.startswith(("mil", "mic")):
            raise ValueError
    except (StopIteration, ValueError):
        raise TableError(
            f"its times are {units!r} in the calendar {calendar!r}, which cannot be turned into "
            "dates. Select the rows with data.rows instead."
        ) from None
    dates: Dates = np.datetime64(start, "s") + np.round(values * seconds).astype("m8[s]")
    return dates


def within(all_dates: Dates, ends: Sequence[str]) -> Ints:
    """Returns the rows whose dates lie between the two `ends`, both included.

    A last date without a time includes its whole day.
    """
    dates = np.unique(all_dates)
    first, last = (np.datetime64(parse_date(end), "s") for end in ends)
    last += np.timedelta64(86399 if len(ends[1]) <= 10 else 0, "s")
    rows = np.flatnonzero((first <= all_dates) & (all_dates <= last))
    step = np.diff(dates).max() if len(dates) > 1 else np.timedelta64(1, "D")
    day = np.timedelta64(1, "D")
    too_late = dates[-1] + step + day * (step < day)
    if not len(rows) or first <= dates[0] - step or last >= too_late:
        raise TableError(
            f"it runs from {show(dates[0])} to {show(dates[-1])}, which does not cover "
            f"{ends[0]} to {ends[1]}. Correct data.dates."
        )
    return rows


def first_gap(dates: Dates) -> str | None:
    """Describes the first gap in dates that rise and are mostly evenly spaced, or returns None."""
    steps = np.diff(dates).astype(np.int64)
    if (
        len(steps) > 2
        and (steps > 0).all()
        and np.mean(abs(steps / np.median(steps) - 1) < 0.1) > 0.75
    ):
        for row in np.flatnonzero(steps > 1.5 * np.median(steps)):
            return f"{show(dates[row])} to {show(dates[row + 1])}"
    return None


def show(date: np.datetime64) -> str:
    """Formats a date, without the time if that is midnight."""
    return str(date).removesuffix("T00:00:00")
