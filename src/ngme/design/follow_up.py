"""Each subject's follow-up for an event."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.errors import DataError, listed
from ngme.tables.times import SAME_TIME, YEAR, is_date
from ngme_core.codes import Floats

_COARSEST_STEP = 0.01  # of the longest follow-up. Times that are rounded further are rather the numbers of visits.
_DAY = pd.Timedelta(days=1) / YEAR


class FollowUp(NamedTuple):
    """Each has an entry for each subject. Where an outcome is not known, `end` and `happened` are NaN."""

    zero: Floats  # the time from which the baseline hazard counts
    entry: Floats
    end: Floats
    happened: Floats
    W: Floats  # the hazard's covariates, with no intercept


def follow_up_of(rows: Rows) -> FollowUp:
    assert rows.outcome is not None
    own = rows.outcome[rows.starts[:-1]]
    return FollowUp(own[:, 0], own[:, 1], own[:, 2], own[:, 3], own[:, 4:])


def _by_subject(rows: Rows, values: Floats, name: str) -> Floats:
    low, high = (pick.reduceat(values, rows.starts[:-1]) for pick in (np.fmin, np.fmax))
    if (varies := low < high).any():
        raise DataError(
            f"{name} must be constant within a subject, and varies within subject {listed(rows.ids[varies])}"
        )
    return low


def _are_multiples(times: Floats, step: float) -> bool:
    counts = times[np.isfinite(times)] / step
    return len(counts) > 0 and bool((np.abs(counts - counts.round()) <= SAME_TIME * np.abs(counts) + 1e-6).all())


def _recording_error(times: Floats, end: Floats, in_years: bool) -> float:
    """How far a visit may lie after an end that was at the same time, by how both were recorded.

    An end with no time of day stands for its whole day. In a time zone, its midnight is another whole or half hour.
    """
    coarsest = _COARSEST_STEP * (np.fmax.reduce(end, initial=times.max()) - times.min())
    if in_years and (_are_multiples(end, _DAY) or (coarsest > _DAY and _are_multiples(end, _DAY / 48))):
        return _DAY * (1 - 1e-5)
    steps = [step for step in 10.0 ** -np.arange(7) if step <= coarsest]
    return max((step / 2 for step in steps if _are_multiples(times, step) or _are_multiples(end, step)), default=0.0)


def outcomes(rows: Rows, columns: Floats, names: list[str], kind: str = "number") -> Floats:
    """`Rows.outcome`, checked. `columns` are each row's entry (NaN for the default), end, event and covariates.

    `kind` is that of the time column. With dates, a subject enters by default at the first visit with a response, and
    the baseline counts from their entry.
    """
    dated = is_date(kind)
    entry, end, happened, *W = (_by_subject(rows, column, name) for column, name in zip(columns.T, names, strict=True))
    first = rows.first_response_time
    entry = np.where(np.isnan(entry), first if dated else 0.0, entry)
    zero = entry if dated else np.zeros(len(entry))
    last = np.maximum.reduceat(np.where(np.isnan(rows.y), -np.inf, rows.time), rows.starts[:-1])
    if (last > end).any():
        allowed = _recording_error(rows.time, end, kind != "number") + SAME_TIME * np.abs(end)
        end = np.where(last <= end + allowed, np.maximum(end, last), end)
    problems = {
        f"the event {names[2]} must be 0 or 1, and is not": ~(np.isin(happened, (0, 1)) | np.isnan(happened)),
        f"the hazard starts at time 0, and {names[0]} is before that": entry < zero,
        f"there are rows after the end of follow-up, {names[1]} (is it in the unit of the time?),": last > end,
        f"the follow-up must end after it starts, and {names[1]} does not": (
            (end < entry) | ((end == entry) & (happened == 1))
        ),
    }
    for problem, subjects in problems.items():
        if subjects.any():
            raise DataError(f"{problem} for subject {listed(rows.ids[subjects].sort_values(key=_in_order))}")
    return np.column_stack([zero, entry, end, happened, *W])[rows.subject]


def _in_order(ids: pd.Index) -> pd.Index:
    return ids if ids.dtype.kind in "iuf" else ids.astype(str)
