"""Dates and durations as numbers. A model counts both in years."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

YEAR = pd.Timedelta(days=365.25)
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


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
