"""What Kenward and Roger's (1997) errors and tests need of a REML fit.

The estimates of beta have the covariance Phi = (X'V⁻¹X)⁻¹ only if V is known. With W, the covariance of V's parameters,

    adjusted Phi = Phi - sum over i and j of W[i, j] d²Phi / di dj,

where V moves along a straight line in each direction. That is the variant which drops V's own second derivatives. So a
second difference takes Phi at two points, and at the mean of their two V in place of the point between them.

For repeated measures W is the inverse of the observed information, as in SAS and mmrm. Otherwise it is that of the
expected one, as in pbkrtest. That information is a second difference too: of -(log |V| + log |X'V⁻¹X|) / 2.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.grams import Grams, total_gram
from ngme.engine.levels import Levels, levels_of
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine
from ngme.errors import ModelError
from ngme.inference.estimate import Estimate
from ngme.inference.groupings.system import System
from ngme.model.coordinates import Coordinates
from ngme.model.processes import Matern
from ngme_core.codes import Floats
from ngme_core.threads import one_blas_thread

_STEP = 1e-3  # of the coordinate that moves most in a second difference
_NO_INFORMATION = 1e-4  # A direction with less is at a boundary, and is taken as known.


class KenwardRoger(NamedTuple):
    """For the user's fixed effects. The fields are keys in saved fits."""

    adjustment: Floats  # what is added to Phi
    slopes: Floats  # as `Estimate.fixed_slopes`, by this W


class _Moments(NamedTuple):
    Phi: Floats
    restricted_determinant: float  # log |V| + log |X'V⁻¹X|


MomentsAt = Callable[[Floats], _Moments]  # for the mean of the V at some points


def _by_grams(grams: Pool[Grams], levels: Levels, coords: Coordinates, points: Floats) -> _Moments:
    roots = []
    for by_point in coords.grouping_roots(points):
        roots.append(np.linalg.qr(np.hstack(list(by_point)).T).R.T / np.sqrt(len(points)))
    system = System(total_gram(grams, coords.theta(points)), levels, roots)
    information = system.fixed_information
    return _Moments(np.linalg.inv(information), system.log_determinant + np.linalg.slogdet(information)[1])


def _by_patterns(cohort: Cohort, coords: Coordinates, points: Floats) -> _Moments:
    """V is linear in the theta of repeated measures, which need no determinant."""
    (information,) = cohort.visit_informations(coords.theta(points).mean(axis=0, keepdims=True))
    return _Moments(np.linalg.inv(information), np.nan)


class _Derivatives(NamedTuple):
    """Along one direction."""

    slope: Floats  # of Phi
    curvature: Floats  # of Phi
    information: float


def _derivatives(moments_at: MomentsAt, z: Floats, direction: Floats) -> _Derivatives:
    step = _STEP / np.abs(direction).max()
    points = z + step * np.outer([1, -1], direction)
    ahead, behind, between = moments_at(points[:1]), moments_at(points[1:]), moments_at(points)
    of_determinant = ahead.restricted_determinant + behind.restricted_determinant - 2 * between.restricted_determinant
    return _Derivatives(
        slope=(ahead.Phi - behind.Phi) / (2 * step),
        curvature=(ahead.Phi + behind.Phi - 2 * between.Phi) / step**2,
        information=-of_determinant / (2 * step**2),
    )


def _expected_axes(moments_at: MomentsAt, coords: Coordinates, z: Floats) -> Floats:
    """Return a step of one standard error along each independent axis of V's parameters (axes, coordinates)."""
    units = np.eye(coords.size)[coords.fixed.stop :]
    own = [_derivatives(moments_at, z, unit).information for unit in units]
    information = np.diag(own)
    for i, j in zip(*np.triu_indices(len(units), 1), strict=True):
        together = _derivatives(moments_at, z, units[i] + units[j]).information
        information[i, j] = information[j, i] = (together - own[i] - own[j]) / 2
    values, vectors = np.linalg.eigh(information)
    is_kept = values > _NO_INFORMATION
    return (vectors[:, is_kept] / np.sqrt(values[is_kept])).T @ units


def _observed_axes(estimate: Estimate, coords: Coordinates, z: Floats) -> Floats:
    """Return the same by the fit's own covariance."""
    names = estimate.model.names
    places = [i for i in range(coords.fixed.stop, coords.size) if coords.labels[i] not in estimate.boundary]
    parameters = [names.index(coords.labels[i]) for i in places]
    to_z = np.linalg.pinv(coords.natural_jacobian(z)[np.ix_(parameters, places)], rcond=0)
    values, vectors = np.linalg.eigh(to_z @ estimate.covariance[np.ix_(parameters, parameters)] @ to_z.T)
    is_kept = (values > 0) & (values < 1 / _NO_INFORMATION)
    return (vectors[:, is_kept] * np.sqrt(values[is_kept])).T @ np.eye(coords.size)[places]


def _with_causal_processes(estimate: Estimate) -> Estimate:
    """The causal Matérn has the covariance that the symmetric one's finite elements approximate."""
    outcomes = []
    for outcome in estimate.model.outcomes:
        causal = [replace(own, causal=True) if isinstance(own, Matern) else own for own in outcome.processes]
        outcomes.append(replace(outcome, processes=tuple(causal)))
    return replace(estimate, model=replace(estimate.model, outcomes=tuple(outcomes)))


def has_kenward_roger(estimate: Estimate) -> bool:
    return estimate.model.reml and estimate.model.banded


def kenward_roger(pool: Pool[Rows], estimate: Estimate, engine: Engine) -> KenwardRoger:
    """Return the correction for a REML fit of these rows."""
    if not estimate.model.reml:
        raise ModelError("kind='kenward-roger' needs a fit with reml=True")
    if not has_kenward_roger(estimate):
        raise ModelError(
            "kind='kenward-roger' is not available for a custom process; the default has Satterthwaite's df"
        )
    estimate = _with_causal_processes(estimate)
    model = estimate.model
    with one_blas_thread():
        coords = estimate.coordinates(pool)
        z = coords.point_at(estimate.values)
        moments_at: MomentsAt
        if model.repeated and not model.groupings:
            moments_at = partial(_by_patterns, Cohort.of(pool, coords, engine, estimate.seed), coords)
        else:
            levels = levels_of(pool, model)
            grams = pool.derive(Grams, model, coords.units, coords.basis, levels, engine.thread_count)
            moments_at = partial(_by_grams, grams, levels, coords)
        axes = _observed_axes(estimate, coords, z) if model.repeated else _expected_axes(moments_at, coords, z)
        by_axis = [_derivatives(moments_at, z, axis) for axis in axes]

    shape = (len(axes), coords.fixed.stop, coords.fixed.stop)
    curvature = np.reshape([derivatives.curvature for derivatives in by_axis], shape).sum(axis=0)
    slopes = np.reshape([derivatives.slope for derivatives in by_axis], shape)
    to_beta = coords.to_beta
    return KenwardRoger(adjustment=-to_beta @ curvature @ to_beta.T, slopes=to_beta @ slopes @ to_beta.T)
