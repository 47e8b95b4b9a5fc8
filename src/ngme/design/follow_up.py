"""Putting together and checking each subject's follow-up for an event, from a table or from arrays alike."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.history import FollowUp, History
from ngme.design.rows import Rows
from ngme.errors import DataError, listed
from ngme.tables.times import SAME_TIME, YEAR, is_date
from ngme_core.codes import Floats, Ints

_DAY = pd.Timedelta(days=1) / YEAR
_HALF_HOUR = _DAY / 48
_ALMOST_A_DAY = _DAY * (1 - 1e-5)  # A visit at the next midnight is on another day.
_DECIMAL_STEPS = 10.0 ** -np.arange(7)  # to which times may have been rounded
_COARSEST_STEP = 0.01  # of the longest follow-up. Times that are rounded further are rather the numbers of visits.
_MULTIPLE_TOLERANCE = 1e-6  # in steps, by which a multiple of a step may miss it


class Recorded(NamedTuple):
    """What is recorded of one cause for each subject. What is not known is NaN."""

    entry: Floats  # NaN for the default
    end: Floats
    happened: Floats
    names: tuple[str, ...]  # of those three, for messages
    strata: np.ndarray
    covariates: History


def follow_up_of(rows: Rows) -> FollowUp:
    assert rows.follow_up is not None
    return rows.follow_up


def with_follow_up(
    rows: Rows, causes: Mapping[str, Recorded], signals: tuple[History, ...], kind: str = "number"
) -> Rows:
    """Check each subject's follow-up, which all causes share, and add it to the rows.

    `kind` is that of the time column. With dates, a subject enters by default at the first visit with a response, and
    the baseline counts from their entry. Otherwise both are at time 0.
    """
    happened = _one_cause_at_most(rows.ids, causes)
    default_entry = rows.first_response_time if is_date(kind) else 0.0
    entries = {name: np.where(np.isnan(cause.entry), default_entry, cause.entry) for name, cause in causes.items()}
    entry = _same_for_all_causes(rows.ids, entries, "entry")
    end = _same_for_all_causes(rows.ids, {name: cause.end for name, cause in causes.items()}, "end")
    zero = entry if is_date(kind) else np.zeros(len(entry))

    response_times = np.where(np.isnan(rows.y), -np.inf, rows.time)
    last_visit = np.maximum.reduceat(response_times, rows.first_rows)
    if (last_visit > end).any():
        # A visit that is later than the end only by rounding moves the end to it.
        tolerance = _recording_error(rows.time, end, in_years=kind != "number") + SAME_TIME * np.abs(end)
        end = np.where(last_visit <= end + tolerance, np.maximum(end, last_visit), end)

    entry_name, end_name, _ = next(iter(causes.values())).names
    refuse_subjects(rows.ids, entry < zero, f"the hazard starts at time 0, and {entry_name} is before that")
    late_rows = f"there are rows after the end of follow-up, {end_name} (is it in the unit of the time?),"
    refuse_subjects(rows.ids, last_visit > end, late_rows)
    is_too_short = (end < entry) | ((end == entry) & (happened == 1).any(axis=1))
    refuse_subjects(rows.ids, is_too_short, f"the follow-up must end after it starts, and {end_name} does not")

    strata = np.column_stack([cause.strata for cause in causes.values()])
    covariates = tuple(cause.covariates for cause in causes.values())
    return replace(rows, follow_up=FollowUp(zero, entry, end, happened, strata, signals, covariates))


def _one_cause_at_most(ids: pd.Index, causes: Mapping[str, Recorded]) -> Floats:
    """Return `FollowUp.happened`."""
    for cause in causes.values():
        is_valid = np.isin(cause.happened, (0, 1)) | np.isnan(cause.happened)
        refuse_subjects(ids, ~is_valid, f"the event {cause.names[-1]} must be 0 or 1, and is not")

    happened = np.column_stack([cause.happened for cause in causes.values()])
    has_several = (happened == 1).sum(axis=1) > 1
    if has_several.any():
        names = np.array(list(causes), object)[(happened[has_several] == 1).any(axis=0)]
        refuse_subjects(ids, has_several, f"only the first event counts, but several of {listed(names)} happened")
    return happened


def _same_for_all_causes(ids: pd.Index, times: Mapping[str, Floats], what: str) -> Floats:
    first_name, *other_names = times
    for name in other_names:
        differs = ~np.isclose(times[name], times[first_name], rtol=SAME_TIME, atol=0, equal_nan=True)
        problem = f"competing causes share one follow-up, but the {what} of {name!r} is not that of {first_name!r}"
        refuse_subjects(ids, differs, problem)
    return times[first_name]


def refuse_subjects(ids: pd.Index, has_problem: np.ndarray, problem: str) -> None:
    """Raise an error that names the subjects with a problem, if there are any."""
    if has_problem.any():
        raise DataError(f"{problem} for subject {listed(ids[has_problem].sort_values(key=_sortable))}")


def _sortable(ids: pd.Index) -> pd.Index:
    return ids if ids.dtype.kind in "iuf" else ids.astype(str)


def _extremes(values: Floats, subject: Ints, subjects: int) -> tuple[Floats, Floats]:
    """Return each subject's least and greatest value. Blanks do not count."""
    lowest = np.full(subjects, np.nan)
    highest = np.full(subjects, np.nan)
    np.fmin.at(lowest, subject, values)
    np.fmax.at(highest, subject, values)
    return lowest, highest


def one_per_subject(
    values: Floats, subject: Ints, ids: pd.Index, name: str, is_checked: np.ndarray | bool = True
) -> Floats:
    """Return the value that each subject's rows share."""
    lowest, highest = _extremes(values, subject, len(ids))
    varies = (lowest < highest) & is_checked
    if varies.any():
        raise DataError(f"{name} must be constant within a subject, and varies within subject {listed(ids[varies])}")
    return highest


class Carried(NamedTuple):
    """Columns at each moment at which a subject has a row, sorted by subject and time."""

    subject: Ints
    time: Floats
    values: Floats
    of_row: Ints  # the moment of each row, or -1 if it has no subject or no time
    is_change: np.ndarray  # whether it is a subject's first, or some column differs from the moment before


def carried_forward(values: Floats, subject: Ints, time: Floats) -> Carried:
    """Fill each blank in the columns `values` from the subject's last value before it, or else from their first.

    Of values that have the same time, the greatest counts, so that the order of the rows does not matter. If nothing
    changes within any subject, each has a single moment. A row of the subject -1 is ignored.
    """
    has_subject = subject >= 0
    values = values[has_subject]
    subject = subject[has_subject]
    time = time[has_subject]
    subjects = int(subject.max(initial=-1)) + 1
    extremes = [_extremes(column, subject, subjects) for column in values.T]
    if not any((lowest < highest).any() for lowest, highest in extremes):
        time = _extremes(time, subject, subjects)[0][subject]

    # A row with no time comes last, and so fills only what is blank in all others.
    moments = pd.DataFrame(values).groupby([subject, np.where(np.isnan(time), np.inf, time)])
    filled = moments.max().groupby(level=0).ffill().groupby(level=0).bfill()
    moment_subject = filled.index.get_level_values(0).to_numpy()
    moment_time = filled.index.get_level_values(1).to_numpy()
    has_time = np.isfinite(moment_time)
    numbers = np.where(has_time, np.cumsum(has_time) - 1, -1)
    of_row = np.full(len(has_subject), -1)
    of_row[has_subject] = numbers[moments.ngroup()]

    moment_subject = moment_subject[has_time]
    moment_values = filled.to_numpy(float)[has_time]
    is_change = np.diff(moment_subject, prepend=-1) != 0
    is_change[1:] |= (np.abs(np.diff(moment_values, axis=0)) > 0).any(axis=1)
    return Carried(moment_subject, moment_time[has_time], moment_values, of_row, is_change)


def _are_multiples(times: Floats, step: float) -> bool:
    steps = times[np.isfinite(times)] / step
    remainder = np.abs(steps - steps.round())
    tolerance = SAME_TIME * np.abs(steps) + _MULTIPLE_TOLERANCE
    return len(steps) > 0 and bool((remainder <= tolerance).all())


def _recording_error(times: Floats, end: Floats, in_years: bool) -> float:
    """Return how far a visit may lie after an end that was at the same time, given how both were recorded.

    An end with no time of day stands for its whole day. In a time zone, its midnight is another whole or half hour.
    """
    latest = np.fmax.reduce(end, initial=times.max())
    coarsest_step = _COARSEST_STEP * (latest - times.min())
    if in_years and _are_multiples(end, _DAY):
        return _ALMOST_A_DAY
    if in_years and coarsest_step > _DAY and _are_multiples(end, _HALF_HOUR):
        return _ALMOST_A_DAY
    for step in _DECIMAL_STEPS:
        if step <= coarsest_step and (_are_multiples(times, step) or _are_multiples(end, step)):
            return float(step / 2)
    return 0.0
