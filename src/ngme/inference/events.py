"""One look at the events before fitting: can they support the hazard, and in what units?"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, added
from ngme.errors import DataError, ModelError, NgmeWarning
from ngme.inference.scaling import RowCounts, response_keys, triangle, whitener
from ngme.model.event import EventUnits, Hazard, checked_links, knots_for
from ngme.model.model import Model
from ngme_core.codes import Floats

# Shares of the time at risk. Ends in weeks for visits in months leave about two thirds after the visits.
_MOSTLY_AFTER = 0.6
_MOSTLY_BEFORE = 0.5


def _event_times(rows: Rows) -> Floats:
    own = follow_up_of(rows)
    return (own.end - own.zero)[own.happened == 1]


def _last_visit(rows: Rows) -> float:
    """On the hazard's clock."""
    return float((rows.time[rows.starts[1:] - 1] - follow_up_of(rows).zero).max())


def _time_at_risk(rows: Rows, last_visit: float) -> tuple[float, float, float]:
    """All of it, that before each subject's first visit, and that after the cohort's last."""
    zero, entry, end, *_ = follow_up_of(rows)
    before = rows.time[rows.starts[:-1]].clip(entry, end) - entry
    after = end - (zero + last_visit).clip(entry, end)
    return (end - entry).sum(), before.sum(), after.sum()


def _warn_of_another_clock(pool: Pool[Rows]) -> None:
    last_visit = max(pool.map(_last_visit))
    at_risk, before, after = added(pool.map(_time_at_risk, last_visit))
    if after > _MOSTLY_AFTER * at_risk:
        message = (
            f"{after / at_risk:.0%} of the time at risk lies after the last visit of anyone, at {last_visit:.4g}, "
            "where the signal is only extrapolated. Is the end of follow-up in the unit of the time?"
        )
        warnings.warn(message, NgmeWarning, stacklevel=4)
    if before > _MOSTLY_BEFORE * at_risk:
        message = (
            f"{before / at_risk:.0%} of the time at risk lies before the subjects' first visits, when none of them "
            "can have had the event. If the time is an age or a calendar year, give the event's entry: the time from "
            "which each was followed"
        )
        warnings.warn(message, NgmeWarning, stacklevel=4)


def with_hazard(
    model: Model, pool: Pool[Rows], covariates: Sequence[str], association: str | Sequence[str], baseline: str
) -> Model:
    links = checked_links(association, baseline)
    if model.reml:
        raise ModelError("REML is not defined for a joint model; leave out reml=True")
    if not model.can_filter:
        raise ModelError(
            f"a hazard must not depend on the future, but the {model.processes[0].title} process at one time depends "
            "on its later increments; try Matern(causal=True)"
        )
    if "rate" in links and model.processes and all(process.order < 2 for process in model.processes):
        raise ModelError(
            f"the {model.processes[0].title} process has no derivative, so the hazard cannot depend on the rate. "
            "Add a smooth process, such as IntegratedRandomWalk"
        )
    _warn_of_another_clock(pool)
    knots = knots_for(np.concatenate(pool.map(_event_times))) if baseline == "piecewise" else None
    return replace(model, event=Hazard(tuple(covariates), links, knots))


class _Totals(NamedTuple):
    events: int
    followed: int  # subjects who were at risk for some time
    at_risk: float
    log_ends: float
    responses: float
    hashed: int


def _look(rows: Rows) -> tuple[_Totals, Floats]:
    zero, entry, end, happened, W = follow_up_of(rows)
    followed, keys = end > entry, response_keys(np.where(happened == 1, -end, end)) + response_keys(entry)
    times = (end - entry).sum(), np.log((end - zero)[followed]).sum()
    totals = _Totals(int(happened.sum()), int(followed.sum()), *times, rows.y.sum(), int(keys.sum()))
    return totals, triangle(np.ones((len(W), 1)), W)


def check_events(
    pool: Pool[Rows], model: Model, held: Mapping[str, float], counts: RowCounts
) -> tuple[RowCounts, EventUnits]:
    """The counts then have the events, also in their fingerprint."""
    assert model.event
    looks, names = pool.map(_look), model.named("event")
    totals, R = _Totals(*added(look[0] for look in looks)), triangle(np.vstack([look[1] for look in looks]))
    if not totals.events and not set(names) <= set(held):
        raise DataError("there are no events at all, so no hazard can be fitted. The event's column is 1 for an event")
    if free := [i for i in range(len(R)) if names[i] not in held]:
        whitener(triangle(R[:, free]), [model.event.labels[i] for i in free], counts.subjects, "event's")
    time = float(np.exp(totals.log_ends / max(totals.followed, 1)))
    centres, scales = R[0, 1:] / R[0, 0], np.linalg.norm(R[1:, 1:], axis=0) / abs(R[0, 0])
    scales = np.where(scales > 1e-12 * np.abs(centres), scales, 1.0)
    crude = float(np.log(max(totals.events, 1) * time / (totals.at_risk or time)))
    units = EventUnits(time, float(totals.responses / counts.rows), (*centres.tolist(),), (*scales.tolist(),), crude)
    fingerprint = f"{(int(counts.fingerprint, 16) + totals.hashed) % 2**64:016x}"
    return replace(counts, events=totals.events, fingerprint=fingerprint), units
