"""One look at the events before fitting: can they support the hazard, and in what units?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngme.data.design import Rows
from ngme.data.outcomes import follow_up_of
from ngme.engine.pool import Pool, added
from ngme.errors import DataError, ModelError
from ngme.inference.scaling import RowCounts, response_keys, triangle, whitener
from ngme.model.event import EventUnits, Hazard, checked_links, knots_for
from ngme.model.model import Model
from ngme_core.codes import Floats


def _event_times(rows: Rows) -> Floats:
    own = follow_up_of(rows)
    return (own.end - own.zero)[own.happened == 1]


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
