"""Dates and durations as numbers. A model counts both in years."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import ModelError

YEAR = pd.Timedelta(days=365.25)
SAME_TIME = 2e-7  # relative. One of two columns may have passed through single precision.
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def is_date(kind: str) -> bool:
    """The kind of a column of dates is the one from which it counts."""
    return kind[0].isdigit()


def on_clock(moment: Any, zero: str) -> float:
    """Years since `zero`. A moment with a time zone counts in UTC, as the columns do."""
    stamp = pd.Timestamp(moment)
    return float(((stamp.tz_convert(None) if stamp.tz else stamp) - pd.Timestamp(zero)) / YEAR)


def is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def is_moment(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64)


def in_years(duration: Any) -> float:
    """NumPy's years and months, which pandas refuses, are a year and its twelfth."""
    if isinstance(duration, np.timedelta64) and np.datetime_data(duration.dtype)[0] in ("Y", "M"):
        return float(duration / np.timedelta64(12, "M"))
    return float(pd.Timedelta(duration) / YEAR)


def as_number(value: Any, kind: str, what: str) -> float:
    """A value that the user gave for a column of this kind: "number", "duration", or the date that it counts from."""
    dated = is_date(kind)
    number = np.nan
    try:
        if not (is_duration(value) or is_moment(value) or isinstance(value, str)):
            number = float(value)
        elif dated and not is_duration(value):
            number = on_clock(value, kind)
        elif isinstance(value, str) and value.lower() in ("true", "false"):
            number = float(value.lower() == "true")
        elif isinstance(value, str) and not re.search(r"[a-df-z:]", value, re.IGNORECASE):
            number = float(value)
        elif kind == "duration" and not is_moment(value):
            number = in_years(value)
    except (TypeError, ValueError, OverflowError):
        pass
    if np.isfinite(number):
        return number
    wanted = "a date" if dated else "a duration, or a number of years" if kind == "duration" else "a finite number"
    reason = ", as the column has plain numbers of no known unit" if kind == "number" and is_duration(value) else ""
    raise ModelError(f"{what} must be {wanted}{reason}, not {value!r}")


def lengths_of_time(given: Any, kind: str, what: str) -> Any:
    """One or several, with each duration among them in years. `kind` is that of the time column."""
    if isinstance(given, list | tuple | np.ndarray | pd.Index | pd.Series) and np.ndim(given) == 1:
        return [lengths_of_time(one, kind, what) for one in given]
    if not (is_duration(given) or isinstance(given, str)):
        return given
    return as_number(given, kind if kind == "number" else "duration", what)


class Count(NamedTuple):
    """How a file stores dates, or with no origin durations, as numbers."""

    unit: str  # one of SECONDS
    origin: str | None = None

    def __str__(self) -> str:
        return f"{self.unit} since {self.origin}" if self.origin else self.unit

    def times(self, numbers: Any) -> pd.Series:
        """To the microsecond. What is not finite is missing."""
        microseconds = np.asarray(numbers, float) * SECONDS[self.unit] * 1e6
        known = np.isfinite(microseconds)
        if (np.abs(microseconds[known]) > 10_000 * YEAR.total_seconds() * 1e6).any():
            raise ValueError(f"its format makes it {self}, and its values then lie over 10,000 years away")
        durations = np.where(known, microseconds, 0).round().astype(np.int64).astype("timedelta64[us]")
        durations[~known] = np.timedelta64("NaT", "us")
        return pd.Series(np.datetime64(self.origin, "us") + durations if self.origin else durations)

    def numbers(self, times: pd.Series) -> pd.Series:
        values = times.to_numpy() - np.datetime64(self.origin, "us") if self.origin else times.to_numpy()
        return pd.Series(values / np.timedelta64(SECONDS[self.unit], "s"), times.index, name=times.name)
