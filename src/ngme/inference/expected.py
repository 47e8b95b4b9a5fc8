"""The expected information: the observed information, averaged over cohorts simulated on the fit's own design."""

from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine, Shard
from ngme.errors import ModelError
from ngme.inference.boundaries import settle_boundaries
from ngme.inference.estimate import Estimate
from ngme.inference.louis import louis_information
from ngme.inference.newton import at_least
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates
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
    variation = simulate_variation(many, estimate.model, estimate.units, estimate.values, rng)
    if mirrored:
        many, variation = many.take(np.tile(np.arange(len(many.ids)), 2)), np.concatenate([variation, -variation])
    y, side = many.X @ estimate.beta + variation, np.zeros(len(variation))
    for sign in (-1, 1) if estimate.model.censored else ():
        # An exact row's limit is not on record. It gets the nearest one that its response has passed.
        limits = np.append(np.unique(sign * many.y[many.side == sign]), np.inf)
        limit = sign * limits[np.searchsorted(limits, sign * many.y)]
        beyond = (sign * y > sign * limit) & (side == 0)
        y[beyond], side[beyond] = limit[beyond], sign
    return replace(many, y=y, side=side)


def expected_covariance(pool: Pool[Rows], estimate: Estimate, engine: Engine) -> Floats:
    model, counts, gaussian = estimate.model, estimate.counts, estimate.model.families.gaussian
    if model.event:
        raise ModelError(
            "the expected information of a joint model depends on the visits that subjects would have had after their "
            "event, which the data lack. Use kind='observed' or 'robust'"
        )
    held = {name: estimate.values[name] for name in estimate.held}
    with one_blas_thread():
        coords = Coordinates(model, estimate.units, check_and_scale(pool, model, held)[2], held)
        if not coords.size:
            return estimate.covariance
        z = coords.encode(np.zeros(coords.size), estimate.values)
        rows = _ROWS if engine.solver == "banded" else _ROWS // 20
        copies = max(1, min(_SUBJECTS // counts.subjects, rows // counts.rows))
        simulated = pool.derive(_replicated, estimate, copies, gaussian)
        shards = simulated.derive(Shard, model, estimate.units, coords.basis, engine)
        cohort = Cohort(shards, np.random.default_rng(estimate.seed), engine.sums_out)
        if cohort.is_exact(coords):
            information = cohort.measure(coords, z, Run(probe_every=1)).curvature
        else:
            runs = [cohort.measure(coords, z, Run(40, 40 * (batch == 0), 20), batch=batch) for batch in range(4)]
            spread = cohort.spread(list(range(4)))
            assert spread is not None
            information = louis_information(runs, [40] * 4, spread[0])[0]
    assert information is not None
    information = at_least(information / (copies * (1 + gaussian)), np.zeros_like(information))
    # At a boundary the expected information is zero and says nothing, so the observed one stands there.
    edges = coords.index(list(estimate.boundary))
    covariance = np.linalg.inv(information)
    J = settle_boundaries(coords, z, covariance)[1]
    covariance = J @ covariance @ J.T
    kept = [model.names.index(coords.labels[i]) for i in edges]
    covariance[kept], covariance[:, kept] = 0, 0
    covariance[kept, kept] = estimate.covariance[kept, kept]
    return covariance
