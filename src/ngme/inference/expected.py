"""The expected information: the observed information, averaged over cohorts simulated on the fit's own design."""

from dataclasses import replace

import numpy as np

from ngme.data.design import Rows
from ngme.inference.boundaries import settle_boundaries
from ngme.inference.cohort import Cohort
from ngme.inference.estimate import Estimate
from ngme.inference.louis import louis_information
from ngme.inference.newton import at_least
from ngme.inference.pool import Pool
from ngme.inference.shard import Engine, Shard
from ngme.inference.survey import survey
from ngme.model.chart import Chart
from ngme.model.simulate import simulate_variation
from ngme_core.banded import Run
from ngme_core.codes import Floats
from ngme_core.threads import one_blas_thread

_SUBJECTS = 10_000  # to simulate, as far as _ROWS allows; that leaves standard errors good to about 2%
_ROWS = 200_000


def _replicated(rows: Rows, estimate: Estimate, copies: int, mirrored: bool) -> Rows:
    """With `mirrored`, each draw also enters with its sign changed, which makes the fixed effects' part exact."""
    many = rows.take(np.tile(np.arange(len(rows.ids)), copies))
    rng = np.random.default_rng([estimate.seed, rows.part, 2])
    variation = simulate_variation(many, estimate.model, estimate.units, estimate.theta, rng)
    if mirrored:
        many, variation = many.take(np.tile(np.arange(len(many.ids)), 2)), np.concatenate([variation, -variation])
    return replace(many, y=many.X @ estimate.beta + variation)


def expected_covariance(pool: Pool[Rows], estimate: Estimate, engine: Engine) -> Floats:
    model, census, gaussian = estimate.model, estimate.census, estimate.model.families.gaussian
    held = {name: estimate.values[name] for name in estimate.held}
    with one_blas_thread():
        chart = Chart(model, estimate.units, survey(pool, model, held)[2], held)
        if not chart.size:
            return estimate.covariance
        z = chart.encode(np.zeros(chart.size), estimate.values)
        rows = _ROWS if engine.solver == "banded" else _ROWS // 20
        copies = max(1, min(_SUBJECTS // census.subjects, rows // census.rows))
        simulated = pool.derive(_replicated, estimate, copies, gaussian)
        shards = simulated.derive(Shard, model, estimate.units, chart.basis, engine)
        cohort = Cohort(shards, np.random.default_rng(estimate.seed), engine.sums_out)
        if cohort.is_exact(chart):
            information = cohort.measure(chart, z, Run(probe_every=1)).curvature
        else:
            runs = [cohort.measure(chart, z, Run(40, 40 * (batch == 0), 20), batch=batch) for batch in range(4)]
            spread = cohort.spread(list(range(4)), 1)
            assert spread is not None
            information = louis_information(runs, [40] * 4, spread[0])[0]
    assert information is not None
    information = at_least(information / (copies * (1 + gaussian)), np.zeros_like(information))
    # At a boundary the expected information is zero and says nothing, so the observed one stands there.
    edges = chart.index(list(estimate.boundary))
    covariance = np.linalg.inv(information)
    J = settle_boundaries(chart, z, covariance)[1]
    covariance = J @ covariance @ J.T
    kept = [model.names.index(chart.coordinates[i]) for i in edges]
    covariance[kept], covariance[:, kept] = 0, 0
    covariance[kept, kept] = estimate.covariance[kept, kept]
    return covariance
