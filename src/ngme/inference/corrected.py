"""The small-sample sandwich of a finished fit that did not compute it: one with no clusters but its subjects."""

from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine, Shard
from ngme.errors import ModelError
from ngme.inference.clusters import can_correct, cluster_informations, cluster_scores
from ngme.inference.estimate import Estimate
from ngme.inference.leverage import SmallSample, small_sample
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates
from ngme_core.threads import one_blas_thread


def _clustered(rows: Rows) -> Rows:
    if rows.cluster is not None:
        return rows
    return replace(rows, cluster=(rows.part << 32) + np.arange(len(rows.ids)))


def small_sample_of(pool: Pool[Rows], estimate: Estimate, engine: Engine) -> SmallSample:
    model, held = estimate.model, {name: estimate.values[name] for name in estimate.held}
    with one_blas_thread():
        coords = Coordinates(model, estimate.units, check_and_scale(pool, model, held)[2], held)
        if not can_correct(estimate.counts.independent, coords):
            raise ModelError(
                f"kind='small-sample' is not available for {estimate.counts.independent:,} clusters and {coords.size} "
                "estimated parameters; use kind='robust'"
            )
        z = coords.encode(np.zeros(coords.size), estimate.values)
        pool = pool.derive(_clustered)
        shards = pool.derive(Shard, model, estimate.units, coords.basis, engine)
        cohort = Cohort(shards, np.random.default_rng([estimate.seed, 6]), engine.sums_out)
        scores = cluster_scores(cohort, coords, z, estimate.sweeps)
        # The parameters' covariance is influence J'. In standard errors, J is well scaled.
        se = np.sqrt(np.diag(estimate.covariance))
        se = np.where(se > 0, se, 1.0)[:, None]
        influence = np.linalg.lstsq(coords.natural_jacobian(z) / se, estimate.covariance / se, rcond=1e-8)[0].T
        return small_sample(cluster_informations(pool, cohort, coords, z), scores, influence)
