"""The log-likelihood of a model whose fit has not given it, with its Monte Carlo error."""

from collections.abc import Callable

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.engine.shard import Engine
from ngme.inference.estimate import Estimate
from ngme.inference.flat import Flat
from ngme.inference.integration.effects import by_quadrature
from ngme.inference.integration.events import with_event
from ngme.inference.integration.filters import by_filter
from ngme.inference.integration.task import Loglik, Task
from ngme.inference.integration.thermodynamic import by_path
from ngme.model.model import Model
from ngme_core.threads import one_blas_thread

# To reach an error that the user asks for:
_ATTEMPTS = 3
_MARGIN = 1.3  # on the work that the last attempt's variance calls for
_MOST_EFFORT = 1000.0  # times the usual work


def log_likelihood(
    pool: Pool[Rows], estimate: Estimate, engine: Engine, progress: bool | None, error: float | None = None
) -> tuple[float, float]:
    """Return the log-likelihood and its standard error.

    Given an `error`, it spends what that takes. Otherwise it keeps to a budget.
    """
    of_groupings = estimate.groupings.loglik_change if estimate.groupings else 0.0
    flat = Flat(estimate)
    estimate = flat.estimate
    pool = pool.derive(flat.rows)
    method = _method_for(estimate.model)
    effort = 1.0
    with one_blas_thread():
        for attempt in range(_ATTEMPTS):
            task = Task(engine, progress, effort, attempt)
            value, variance = sum_by_field(pool.map(method, estimate, task))
            if error is None or not variance > error**2 or effort == _MOST_EFFORT or method is by_quadrature:
                break
            effort = min(effort * _MARGIN * variance / error**2, _MOST_EFFORT)

    return float(value + of_groupings + estimate.counts.log_jacobian(estimate.units)), float(np.sqrt(variance))


def _method_for(model: Model) -> Callable[[Rows, Estimate, Task], Loglik]:
    if model.causes:
        return with_event
    if model.can_integrate:
        return by_quadrature
    if model.can_filter:
        return by_filter
    return by_path
