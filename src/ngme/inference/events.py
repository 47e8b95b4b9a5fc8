"""One look at the events before fitting: can they support the hazard, and in what units?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError, ModelError, about, listed, warn
from ngme.inference.least_squares import merged_triangle, triangle, whitener
from ngme.inference.scaling import RowCounts, as_fingerprint, response_keys
from ngme.model.event import check_hazard_options, links_of
from ngme.model.hazard import CauseUnits, EventUnits, Hazard, knots_for
from ngme.model.model import Model
from ngme.spec import ONLY_CAUSE
from ngme_core.codes import Floats

# Shares of the time at risk. Ends in weeks for visits in months leave about two thirds after the visits.
_MOSTLY_AFTER = 0.6
_MOSTLY_BEFORE = 0.5
_MOST_STRATA = 50  # each has up to six parameters, and the work of a fit grows with the square of their number
_CONSTANT = 1e-12  # a covariate whose standard deviation is below this share of its mean is not scaled


def _event_times(rows: Rows, cause: int) -> pd.Series:
    """Return the time of each event of this cause on the hazard's clock, indexed by its stratum."""
    follow_up = follow_up_of(rows)
    happened = follow_up.happened[:, cause] == 1
    return pd.Series((follow_up.end - follow_up.zero)[happened], index=follow_up.strata[happened, cause])


def _strata(rows: Rows, cause: int) -> set[str]:
    return set(follow_up_of(rows).strata[:, cause])


def _last_visit(rows: Rows) -> float:
    """Return the time of anyone's last visit on the hazard's clock."""
    last_visits = rows.time[rows.starts[1:] - 1]
    return float((last_visits - follow_up_of(rows).zero).max())


def _time_at_risk(rows: Rows, last_visit: float) -> tuple[float, float, float]:
    """Return the total time at risk, that before each subject's first visit, and that after the cohort's last."""
    follow_up = follow_up_of(rows)
    entry = follow_up.entry
    end = follow_up.end
    first_visits = rows.time[rows.starts[:-1]]
    before = first_visits.clip(entry, end) - entry
    after = end - (follow_up.zero + last_visit).clip(entry, end)
    return (end - entry).sum(), before.sum(), after.sum()


def _warn_of_another_clock(pool: Pool[Rows]) -> None:
    """Warn if the follow-up lies mostly outside the visits, as when the two have different units or origins."""
    last_visit = max(pool.map(_last_visit))
    at_risk, before, after = sum_by_field(pool.map(_time_at_risk, last_visit))
    if after > _MOSTLY_AFTER * at_risk:
        message = (
            f"{after / at_risk:.0%} of the time at risk lies after the last visit of anyone, at {last_visit:.4g}, "
            "where the signal is only extrapolated. Is the end of follow-up in the unit of the time?"
        )
        warn(message)
    if before > _MOSTLY_BEFORE * at_risk:
        message = (
            f"{before / at_risk:.0%} of the time at risk lies before the subjects' first visits, when none of them "
            "can have had the event. If the time is an age or a calendar year, give the event's entry: the time from "
            "which each was followed"
        )
        warn(message)


def with_causes(
    model: Model, pool: Pool[Rows], causes: Mapping[str, Any], covariates: Mapping[str, Sequence[str]]
) -> Model:
    """Return the model with an event, if it can have one. `causes` are the user's, each with its `covariates`."""
    if model.reml:
        raise ModelError("REML is not defined for a joint model; leave out reml=True")
    if not model.can_filter:
        raise ModelError(
            f"a hazard must not depend on the future, but the {model.processes[0].title} process at one time depends "
            "on its later increments; try Matern(causal=True)"
        )

    hazards = []
    for number, (name, cause) in enumerate(causes.items()):
        check_hazard_options(cause.association, cause.baseline)
        links = links_of(cause.association, [outcome.name for outcome in model.outcomes])
        strata = _sorted_labels(set().union(*pool.map(_strata, number)))
        if len(strata) > _MOST_STRATA:
            raise DataError(f"a baseline can have at most {_MOST_STRATA} strata, and {name!r} has {len(strata):,}")
        knots = None
        if cause.baseline == "piecewise":
            times = pd.concat(pool.map(_event_times, number))
            knots = tuple(knots_for(times[times.index == stratum].to_numpy()) for stratum in strata)
        hazards.append(Hazard(name, tuple(covariates[name]), links, knots, strata))

    model = replace(model, causes=tuple(hazards))
    _check_rates(model)
    _warn_of_another_clock(pool)
    return model


def _sorted_labels(labels: set[str]) -> tuple[str, ...]:
    """Sort them as numbers, if all of them are."""
    numbers = pd.to_numeric(pd.Series(sorted(labels), index=sorted(labels), dtype=object), errors="coerce")
    return tuple(numbers.sort_values(kind="stable").index if numbers.notna().all() else numbers.index)


def _check_rates(model: Model) -> None:
    for outcome, derivative in model.links:
        processes = list(model.processes_of(outcome).values())
        if derivative and processes and all(process.order < 2 for process in processes):
            message = (
                f"the {processes[0].title} process has no derivative, so the hazard cannot depend on the rate. "
                "Add a smooth process, such as IntegratedRandomWalk"
            )
            raise ModelError(about(model.outcomes[outcome].name, message))


class _Totals(NamedTuple):
    """Sums that add up over shards."""

    followed: int  # subjects who were at risk for some time
    log_ends: float  # of those subjects, on the hazard's clock
    responses: Floats  # of each outcome
    hashes: int  # of the entries, the ends, and whether anything happened there


class _CauseTotals(NamedTuple):
    events: Floats  # in each stratum
    at_risk: Floats  # likewise
    hashes: int  # of the times of its events
    points: int  # at which its covariates were looked at


def _totals_of_shard(rows: Rows, outcomes: int) -> _Totals:
    follow_up = follow_up_of(rows)
    is_followed = follow_up.end > follow_up.entry
    signed_ends = np.where(follow_up.any_happened == 1, -follow_up.end, follow_up.end)
    keys = response_keys(signed_ends) + response_keys(follow_up.entry)
    return _Totals(
        followed=int(is_followed.sum()),
        log_ends=np.log((follow_up.end - follow_up.zero)[is_followed]).sum(),
        responses=np.bincount(rows.outcome, rows.y, minlength=outcomes).astype(float),
        hashes=int(keys.sum()),
    )


def _summarise_cause(rows: Rows, cause: int, hazard: Hazard) -> tuple[_CauseTotals, Floats]:
    """Return the totals, and the triangle of the intercepts and the covariates.

    Those are taken at each subject's entry and end, and wherever they change between the two.
    """
    follow_up = follow_up_of(rows)
    history = follow_up.covariates[cause]
    everyone = np.arange(len(rows.ids))
    changed = history.subject
    is_at_risk = (history.time > follow_up.entry[changed]) & (history.time < follow_up.end[changed])
    changes = np.intersect1d(history.later_entries, np.flatnonzero(is_at_risk))
    W = [
        history.at(history.latest(everyone, follow_up.entry), follow_up.entry),
        history.just_before(everyone, follow_up.end),
        history.at(changes, history.time[changes]),
    ]
    subject = np.concatenate([everyone, everyone, changed[changes]])

    stratum = hazard.stratum_numbers(follow_up.strata[:, cause])
    happened = follow_up.happened[:, cause]
    totals = _CauseTotals(
        events=np.bincount(stratum, happened, minlength=len(hazard.strata)).astype(float),
        at_risk=np.bincount(stratum, follow_up.end - follow_up.entry, minlength=len(hazard.strata)).astype(float),
        hashes=int(response_keys(follow_up.end[happened == 1]).sum()),
        points=len(subject),
    )
    return totals, triangle(np.eye(len(hazard.strata))[stratum[subject]], np.vstack(W))


def check_events(
    pool: Pool[Rows], model: Model, held: Mapping[str, float], counts: RowCounts
) -> tuple[RowCounts, EventUnits]:
    """Refuse events that cannot support the hazards. Otherwise return the counts with the events, and their units.

    In those, the ends have a geometric mean of 1, and the covariates are standardised.
    """
    totals = _Totals(*sum_by_field(pool.map(_totals_of_shard, len(model.outcomes))))
    time = float(np.exp(totals.log_ends / max(totals.followed, 1)))
    hashes = int(counts.fingerprint, 16) + totals.hashes

    events = []
    units = []
    for cause, hazard in enumerate(model.causes):
        shard_totals, shard_triangles = zip(*pool.map(_summarise_cause, cause, hazard), strict=True)
        of_cause = _CauseTotals(*sum_by_field(shard_totals))
        R = merged_triangle(list(shard_triangles))
        _check_cause(hazard, of_cause, R, is_free=[name not in held for name in model.named(hazard.name)])
        events.append(int(of_cause.events.sum()))
        units.append(_cause_units(of_cause, R, time))
        if len(model.causes) > 1:  # the square tells which events have one cause, in whatever order those come
            hashes += of_cause.hashes**2

    signals = totals.responses / [outcome.rows for outcome in counts.outcomes]
    signals[[outcome.response.is_discrete for outcome in model.outcomes]] = 0  # whose signal is in the link's unit
    counts = replace(counts, events=tuple(events), fingerprint=as_fingerprint(hashes))
    return counts, EventUnits(time, tuple(signals.tolist()), tuple(units))


def _check_cause(hazard: Hazard, totals: _CauseTotals, R: Floats, is_free: list[bool]) -> None:
    of_cause = "" if hazard.name == ONLY_CAUSE else f" of {hazard.name!r}"
    if not totals.events.any() and any(is_free):
        raise DataError(
            f"there are no events{of_cause} at all, so no hazard can be fitted. The event's column is 1 for an event"
        )
    is_empty = (totals.events == 0) & is_free[hazard.intercepts]
    if is_empty.any():
        strata = listed(compress(hazard.strata, is_empty))
        raise DataError(f"stratum {strata} has no events{of_cause}, so it can have no baseline; merge it with another")

    free = [i for i in range(len(R)) if is_free[i]]
    if free:
        labels = [hazard.labels[i] for i in free]
        whitener(triangle(R[:, free]), labels, totals.points, f"{hazard.name}'s")  # only to refuse collinear columns


def _cause_units(totals: _CauseTotals, R: Floats, time: float) -> CauseUnits:
    strata = len(totals.events)
    crude_rates = np.maximum(totals.events, 1) * time / np.where(totals.at_risk > 0, totals.at_risk, time)
    R = triangle(R[:, :strata].sum(axis=1, keepdims=True), R[:, strata:])  # with one intercept for all
    means = R[0, 1:] / R[0, 0]
    sds = np.linalg.norm(R[1:, 1:], axis=0) / abs(R[0, 0])
    scales = np.where(sds > _CONSTANT * np.abs(means), sds, 1.0)
    return CauseUnits(tuple(means.tolist()), tuple(scales.tolist()), crude=tuple(np.log(crude_rates).tolist()))
