"""The steps of a study: the times that their labels stand for, their order and their lengths."""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format  # type: ignore[attr-defined]  # public, but not in the stubs
from pandas.tseries.frequencies import to_offset

from pp_multiobj.arrays import Floats, Ints

_HOUR = pd.Timedelta(hours=1)
_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
"""One for each of the usual rules by which clocks change."""
_DATE = re.compile(
    r"""([A-Za-z]+,\ )?                       # a weekday
    ( \d{4}[-/.]\d\d?\b | \d{8}[T\ ]\d\d      # the year first
    | \d\d?[-/.]\d\d?[-/.]\d\d                # the year last
    | \d\d?[-.\ ]+[A-Za-z]{3,9}[-.\ ]+\d\d | [A-Za-z]{3,9}\ \d\d?,?\ \d{4}
    | [A-Za-z]{3}\ [A-Za-z]{3}\ +\d\d?\ \d\d:  # as C's ctime
    )""",
    re.VERBOSE,
)
_CLOCK = re.compile(r"(\d+ days? )?\d\d?:\d\d(:\d\d)?")
_STARTS = pd.offsets.MonthBegin, pd.offsets.QuarterBegin, pd.offsets.YearBegin
_ENDS = pd.offsets.MonthEnd, pd.offsets.QuarterEnd, pd.offsets.YearEnd
_ROUNDING_HOURS = 1.01 / 3600
"""Spreadsheets and loggers are off by up to a second."""


class Timeline(NamedTuple):
    """What the labels of some steps say about time."""

    order: Ints
    """The positions of the labels, from the earliest to the latest."""
    hours: Floats
    """The length of each step, in the order of the labels. It is 1 where they do not tell."""
    doubt: str = ""
    """Why the labels are times, and yet do not tell the lengths."""


def read_timeline(labels: pd.Index) -> Timeline:
    """Read labels that are unique and not blank. Of two readings of a date, one without gaps wins."""
    as_given = Timeline(np.arange(len(labels)), np.ones(len(labels)))
    try:
        found = [_timeline(times, labels) for times in _readings(labels)]
    except ValueError:
        return as_given._replace(doubt=f"its steps look like times, such as {labels[0]!r}, but not all can be read")
    if not found:
        return as_given
    found = [each for each in found if not each.doubt] or found
    found = [each for each in found if (np.diff(each.order) > 0).all()] or found
    first, last = found[0], found[-1]
    if np.array_equal(first.order, last.order) and np.array_equal(first.hours, last.hours):
        return first
    return as_given._replace(doubt=f"in steps such as {labels[0]!r}, the day or the month may come first")


def without_repeated_hour(labels: pd.Index) -> pd.Index:
    """Return local times with a time zone if the clocks' going back explains why some occur twice, as in SimBench."""
    with suppress(ValueError):
        for times in _readings(labels):
            if (zoned := _with_clock_change(times)) is not None:
                return zoned
    return labels


def given_hours(hours: Any, steps: pd.Index) -> Floats:
    """Return the argument `hours` as a number for each step."""
    if isinstance(hours, pd.Series) and hours.index.is_unique and steps.isin(hours.index).all():
        hours = hours.loc[steps]
    values = np.asarray(hours)
    if pd.api.types.infer_dtype(values.ravel()).startswith("timedelta"):
        values = (pd.to_timedelta(values.ravel()) / _HOUR).to_numpy().reshape(values.shape)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (len(steps),)):
        raise ValueError(f"hours must be one number, or one for each of the {len(steps)} steps, not {hours!r}")
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError("hours must be positive and finite")
    return np.full(len(steps), values, dtype=float)


def _readings(labels: pd.Index) -> Sequence[pd.Index]:
    """Return the times that the labels may mean: none, one, or two for dates such as 01/02/2026."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return [labels]
    if isinstance(labels, pd.IntervalIndex):
        return _readings(labels.left)
    if isinstance(labels, pd.MultiIndex):  # such as a date and a time of day
        return _readings(pd.Index([" ".join(map(str, each)) for each in labels]))
    labels = labels.astype(object)
    if isinstance(labels[0], pd.Period):
        return [pd.PeriodIndex(labels)]
    if digits := re.fullmatch(r"(\d{8,})(\.0)?", str(labels[0])):
        return _numbered_times(pd.to_numeric(labels.to_numpy()).astype(np.int64), len(digits[1]))
    if isinstance(labels[0], datetime.date | np.datetime64):
        return [pd.to_datetime(labels, utc=getattr(labels[0], "tzinfo", None) is not None)]
    if isinstance(labels[0], datetime.timedelta):
        return [pd.to_timedelta(labels)]
    if not isinstance(labels[0], str | datetime.time):
        return []
    # Market data name a step by its start and its end.
    words = labels.astype(str).str.replace(r"\s+-\s+.*|(?<=^\d\d:\d\d)-\d\d:\d\d$", "", regex=True).str.strip()
    words = words.str.replace(r"(?<=^\d{8}):", "T", regex=True)  # as in PVGIS's files
    if _CLOCK.fullmatch(words[0]):
        return [_times_of_day(words)]
    if _DATE.match(words[0]):
        return _dates(words)
    if _CLOCK.search(words[0]):
        raise ValueError("These times are of no known form")
    return []


def _numbered_times(numbers: Ints, digits: int) -> Sequence[pd.Index]:
    """Read digits such as 202603020015, or the time since 1970, which pandapower's files make of a time index."""
    readings = [pd.to_datetime(numbers, unit=unit, errors="coerce") for unit in ("s", "ms", "us", "ns")]
    if digits in (8, 10, 12, 14):
        readings.insert(0, pd.to_datetime(numbers.astype(str), format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce"))
    return [each for each in readings if ((each.year >= 1980) & (each.year < 2200)).all()][:1]


def _times_of_day(words: pd.Index) -> pd.Index:
    times = pd.to_timedelta(words.where(words.str.count(":") > 1, words + ":00"))
    passes_midnight = np.diff(times / _HOUR, prepend=0.0) <= -12
    return times + pd.to_timedelta(passes_midnight.cumsum(), unit="D")


def _dates(words: pd.Index) -> Sequence[pd.Index]:
    is_year_first, is_dotted = re.match(r"\d{4}", words[0]), re.match(r"\d\d?\.", words[0])
    day_first = [False] if is_year_first else [True] if is_dotted else [True, False]
    has_zone = bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d)", words[0]))
    with warnings.catch_warnings(action="ignore"):  # pandas warns where only one order of day and month fits
        guessed = [(guess_datetime_format(words[0], dayfirst=each), each) for each in day_first]
    for formats in (guessed, [("mixed", each) for each in day_first]):
        parsed = [
            pd.to_datetime(words, format=form, dayfirst=first, utc=has_zone, errors="coerce")
            for form, first in formats
            if form
        ]
        if found := [each for each in parsed if not each.hasnans]:
            return found
    raise ValueError("The dates cannot be read")


def _with_clock_change(times: pd.Index) -> pd.Index | None:
    """Return times that have no zone in one whose clock changes make them even, if there is such a zone."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return None
    for zone in _ZONES:
        for is_summer in (~times.duplicated(), np.zeros(len(times), dtype=bool)):
            zoned = times.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
            if not zoned.hasnans and zoned.is_unique and not _uneven(_spans(zoned)).any():
                return zoned
    return None


def _spans(times: pd.Index) -> Floats:
    return pd.TimedeltaIndex(times[1:] - times[:-1]).to_numpy() / np.timedelta64(1, "h")


def _uneven(spans: Floats) -> Any:
    usual = np.quantile(spans, 0.5, method="lower")
    return (np.abs(spans - usual) > min(2 * _ROUNDING_HOURS, usual / 10)) | (spans <= 0)


def _timeline(times: pd.Index, labels: pd.Index) -> Timeline:
    order = times.argsort(kind="stable")
    hours, breaks = _lengths(times if times.is_monotonic_increasing else times[order])
    if breaks.any():
        before, after = labels[order[breaks.argmax() :][:2]]
        return Timeline(order, np.ones(len(labels)), f"its steps are uneven, or have a gap, from {before} to {after}")
    return Timeline(order, hours[order.argsort()])


def _lengths(times: pd.Index) -> tuple[Floats, Any]:
    """Return the hours of each of some ordered steps, and after which of them the pattern breaks."""
    no_break = np.zeros(len(times) - 1, dtype=bool)
    if isinstance(times, pd.PeriodIndex):
        following = times.shift(1)
        return ((following.start_time - times.start_time) / _HOUR).to_numpy(), following[:-1] != times[1:]
    if isinstance(times, pd.DatetimeIndex) and (edges := _calendar_edges(times)) is not None:
        return _spans(edges), no_break
    if len(times) == 1:
        step = getattr(times, "freq", None)
        return np.array([step.nanos / _HOUR.value if isinstance(step, pd.offsets.Tick) else 1.0]), no_break
    breaks = _uneven(_spans(times))
    if breaks.any() and (zoned := _with_clock_change(times)) is not None:
        times, breaks = zoned, no_break
    return np.full(len(times), (times[-1] - times[0]) / _HOUR / (len(times) - 1)), breaks


def _calendar_edges(times: pd.DatetimeIndex) -> pd.Index | None:
    """Return the borders of steps that are whole days, weeks, months or years, and so may differ in length."""
    local = times.tz_localize(None)
    offset = times.freq or (to_offset(pd.infer_freq(local)) if len(local) > 2 else None)
    if isinstance(offset, _ENDS):
        return times.insert(0, times[0] - offset)
    if isinstance(offset, (*_STARTS, pd.offsets.Day, pd.offsets.Week)):
        end = (local[-1] + offset).tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
        return times.insert(len(times), end)
    return None
