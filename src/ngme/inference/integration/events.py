"""The log-likelihood of a joint model: log p(y) + log p(event | y)."""

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.inference import streams
from ngme.inference.estimate import Estimate
from ngme.inference.integration.effects import by_quadrature
from ngme.inference.integration.filters import by_filter
from ngme.inference.integration.task import Loglik, Task, chain_at, jackknife, share_of_cohort, subject_logliks
from ngme.inference.progress import progress_bar
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import BandedChain, Run
from ngme_core.checks import stream_key

_WORK = 4e7  # the mesh steps that any data get
_RUNS = 8
_LEAST_SWEEPS = 60  # of a run
_MOST_SWEEPS = 5000
_BURN = 100


def with_event(rows: Rows, estimate: Estimate, task: Task) -> Loglik:
    """Return the log-likelihood of a shard's responses and events."""
    assert estimate.units.event
    responses = _of_responses(rows, estimate.without_event(), task)
    events = _of_events_given_responses(rows, estimate, task)
    # The density of an event's time is per the kernels' unit of time.
    change_of_unit = follow_up_of(rows).happened.sum() * np.log(estimate.units.event.time)
    return Loglik(responses.value + events.value - change_of_unit, responses.variance + events.variance)


def _of_responses(rows: Rows, estimate: Estimate, task: Task) -> Loglik:
    families = estimate.model.families
    if not families.exact:
        method = by_quadrature if estimate.model.can_integrate else by_filter
        return method(rows, estimate, task)
    chain = chain_at(rows, estimate, estimate.model, task.engine)
    return Loglik(subject_logliks(chain, families, estimate.theta, Run()).sum(), variance=0.0)


def _of_events_given_responses(rows: Rows, estimate: Estimate, task: Task) -> Loglik:
    """Return log p(event | y): the log of the mean of the event's likelihood over the posterior that ignores it."""
    rng = task.rng(rows, estimate, streams.EVENT_LIKELIHOOD)
    chain = BandedChain(
        estimate.joint.mesh(rows, over_follow_up(rows, estimate.units.span)),
        y=estimate.centred(rows),
        X=rows.X[:, :0],
        D=rows.D,
        threads=task.engine.thread_count,
        observed=estimate.observed(rows),
    )
    usual_sweeps = _WORK * share_of_cohort(rows, estimate) / (_RUNS * chain.steps)
    sweeps = int(task.effort * np.clip(usual_sweeps, _LEAST_SWEEPS, _MOST_SWEEPS))

    runs = []
    with progress_bar(task.progress, "likelihood of the events", "runs", _RUNS) as bar:
        for number in range(_RUNS):
            run = Run(sweeps, burn=_BURN if number == 0 else 0, key=stream_key(rng))
            runs.append(subject_logliks(chain, estimate.model.families, estimate.theta, run))
            bar.update()
    return jackknife(np.column_stack(runs))
