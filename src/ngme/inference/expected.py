"""The expected information: the observed information, averaged over cohorts simulated on the fit's design."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine
from ngme.errors import ModelError
from ngme.inference import streams
from ngme.inference.boundaries import settle_boundaries
from ngme.inference.estimate import Estimate
from ngme.inference.flat import Flat
from ngme.inference.louis import louis_information
from ngme.inference.matrices import positive_definite
from ngme.model.coordinates import Coordinates
from ngme.model.simulate import simulate_variation
from ngme_core.banded import Run
from ngme_core.codes import Floats
from ngme_core.threads import one_blas_thread

_SUBJECTS = 10_000  # to simulate, as far as the rows allow; that leaves standard errors good to about 2%
_MOST_ROWS = {"banded": 200_000, "cholmod": 10_000}  # by the solver's speed

# The run for Louis's estimate, where something is sampled.
_BATCHES = 4
_BATCH_SWEEPS = 40
_BURN = 40
_PROBE_EVERY = 20


def expected_covariance(pool: Pool[Rows], estimate: Estimate, engine: Engine) -> Floats:
    """Return the covariance of the natural parameters by the expected information."""
    if estimate.model.causes:
        raise ModelError(
            "the expected information of a joint model depends on the visits that subjects would have had after their "
            "event, which the data lack. Use kind='observed' or 'robust'"
        )
    if estimate.model.has_discrete or any(outcome.between for outcome in estimate.counts.outcomes):
        raise ModelError(
            "a discrete response, or one with two ends, has no kind='expected'; use 'observed' or 'robust'"
        )
    if estimate.groupings:
        return _with_groupings(estimate, estimate.groupings.fixed_covariance)
    counts = estimate.counts
    copies = min(_SUBJECTS // counts.subjects, _MOST_ROWS[engine.solver] // counts.rows)
    copies = max(copies, 1)
    antithetic = estimate.model.families.gaussian
    with one_blas_thread():
        coords = estimate.coordinates(pool)
        if not coords.size:
            return estimate.covariance
        z = coords.point_at(estimate.values)
        simulated = pool.derive(_simulated_copies, estimate, copies, antithetic)
        information = _observed_information(Cohort.of(simulated, coords, engine, estimate.seed), coords, z)

    cohorts = 2 * copies if antithetic else copies
    z_covariance = np.linalg.inv(positive_definite(information / cohorts))
    J = settle_boundaries(coords, z, z_covariance).jacobian
    covariance = J @ z_covariance @ J.T

    # At a boundary the expected information is zero and says nothing, so the observed variance stands there.
    at_boundary = [estimate.model.names.index(name) for name in estimate.boundary if name in coords.labels]
    covariance[at_boundary, :] = 0
    covariance[:, at_boundary] = 0
    covariance[at_boundary, at_boundary] = estimate.covariance[at_boundary, at_boundary]
    return covariance


def _with_groupings(estimate: Estimate, fixed_covariance: Floats) -> Floats:
    """Return that of the fixed effects, which is (X'V⁻¹X)⁻¹, beside the observed one of the other parameters."""
    if not estimate.model.families.gaussian:
        raise ModelError("with further grouping factors, only a Gaussian model has kind='expected'; use 'observed'")
    p = len(fixed_covariance)
    return linalg.block_diag(fixed_covariance, estimate.covariance[p:, p:])


def _observed_information(cohort: Cohort, coords: Coordinates, z: Floats) -> Floats:
    if cohort.is_exact(coords):
        curvature = cohort.measure(coords, z, Run(probe_every=1)).curvature
        assert curvature is not None
        return curvature
    batches = list(range(_BATCHES))
    measurements = []
    for batch in batches:
        run = Run(_BATCH_SWEEPS, burn=_BURN if batch == 0 else 0, probe_every=_PROBE_EVERY)
        measurements.append(cohort.measure(coords, z, run, batch=batch))
    spread = cohort.spread(batches)
    assert spread is not None
    information, _ = louis_information(measurements, [_BATCH_SWEEPS] * _BATCHES, spread.outer)
    return information


def _copies_of(rows: Rows, copies: int) -> Rows:
    return rows.take(np.tile(np.arange(len(rows.ids)), copies))


def _simulated_copies(rows: Rows, estimate: Estimate, copies: int, antithetic: bool) -> Rows:
    """Return so many copies of every subject, with simulated responses.

    With `antithetic`, each draw also enters with its sign changed, which makes the fixed effects' part exact.
    """
    rows = _copies_of(rows, copies)
    rng = np.random.default_rng([estimate.seed, rows.shard, streams.EXPECTED_INFORMATION])
    flat = Flat(estimate)
    variation = simulate_variation(flat.rows(rows), flat.estimate.model, estimate.units, flat.estimate.values, rng)
    if antithetic:
        rows = _copies_of(rows, 2)
        variation = np.concatenate([variation, -variation])

    y = rows.X @ estimate.beta + variation
    side = np.zeros(len(y))
    if estimate.model.censored:
        for sign in (-1, 1):
            limit = _detection_limits(rows, sign)
            is_censored = (sign * y > sign * limit) & (side == 0)
            y[is_censored] = limit[is_censored]
            side[is_censored] = sign
    return replace(rows, y=y, side=side)


def _detection_limits(rows: Rows, sign: int) -> Floats:
    """Return each row's lower (-1) or upper (1) limit of detection, which is infinite if it has none.

    An exact row's limit is not on record. It gets the nearest one within which its response lies.
    """
    limits = np.empty(len(rows.y))
    for outcome in np.unique(rows.outcome):
        is_own = rows.outcome == outcome
        recorded = np.append(np.unique(sign * rows.y[is_own & (rows.side == sign)]), np.inf)
        limits[is_own] = sign * recorded[np.searchsorted(recorded, sign * rows.y[is_own])]
    return limits
