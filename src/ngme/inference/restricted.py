"""Restricted maximum likelihood (REML) of a Gaussian model, and what Satterthwaite's degrees of freedom need.

With the variance parameters psi, and the information A(psi) = X'C⁻¹X of the p fixed effects, the restricted
log-likelihood is the maximum over beta of

    log L(beta, psi) - log |A(psi)| / 2 + p log(2 pi) / 2.

So it is climbed like the plain one, in all parameters at once. A is exact, and its derivatives are forward differences.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import linalg

from ngme.engine.cohort import Measurement
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.inference.exact import Likelihood, climb, optimum_at
from ngme.inference.matrices import square_root
from ngme.inference.newton import Box
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.inference.starts import off_zero
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.codes import Floats

_FIRST_DIFFERENCE = 1e-5  # the step for a first derivative
_SECOND_DIFFERENCE = 1e-3
_MANY_SUBJECTS = 200  # for each fixed effect. Then log |A| has under 0.5% of the curvature, which is left out.


class GaussianLikelihood(Likelihood, Protocol):
    """A `Cohort`, or the likelihood of a model with further grouping factors."""

    subjects: int

    def fixed_information(self, coords: Coordinates, points: Floats) -> Floats: ...


def _has_many_subjects(cohort: GaussianLikelihood, coords: Coordinates) -> bool:
    return cohort.subjects >= _MANY_SUBJECTS * coords.fixed.stop


def _log_determinant(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1]


class Restricted:
    """A cohort, with the restricted log-likelihood in place of the plain one. In z, beta comes first and then psi."""

    def __init__(self, cohort: GaussianLikelihood) -> None:
        self._cohort = cohort
        self._cached_z: Floats | None = None
        self._cached_informations: Floats = np.empty(0)  # A at that point, and then a step on in each entry of psi

    def fixed_information(self, coords: Coordinates, z: Floats) -> tuple[Floats, Floats]:
        """Return A (p, p), and its derivatives (psi, p, p)."""
        if self._cached_z is None or not np.array_equal(self._cached_z, z):
            steps = _FIRST_DIFFERENCE * np.eye(coords.size)[coords.fixed.stop :]
            self._cached_informations = self._cohort.fixed_information(coords, np.vstack([z, z + steps]))
            self._cached_z = z
        A = self._cached_informations[0]
        return A, (self._cached_informations[1:] - A) / _FIRST_DIFFERENCE

    def measure(self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE) -> Measurement:
        """Return the plain measurement of all subjects, with the terms of log |A| added."""
        plain = self._cohort.measure(coords, z, run)
        if not plain.is_finite:
            return plain
        A, derivatives = self.fixed_information(coords, z)
        before_psi = (len(A), 0)

        gradient = np.einsum("ij,kji->k", np.linalg.inv(A), derivatives)  # of log |A|, which is tr(A⁻¹ dA)
        score = plain.score - np.pad(gradient, before_psi) / 2
        curvature = plain.curvature
        if curvature is not None and len(derivatives) and not _has_many_subjects(self._cohort, coords):
            hessian = self._log_determinant_hessian(coords, z, A)
            curvature = curvature + np.pad(hessian, before_psi) / 2

        # A is in the optimiser's coordinates, and the restricted likelihood is defined in the user's beta.
        is_free = coords.basis.fixed.any(axis=1)
        to_natural = coords.to_beta[is_free]
        log_volume = _log_determinant(to_natural) - _log_determinant(A / (2 * np.pi)) / 2
        return plain._replace(score=score, curvature=curvature, loglik=plain.loglik + float(log_volume))

    def _log_determinant_hessian(self, coords: Coordinates, z: Floats, A: Floats) -> Floats:
        """Return the Hessian of log |A| in psi."""
        steps = _SECOND_DIFFERENCE * np.eye(coords.size)[len(A) :]
        i, j = np.triu_indices(len(steps))
        points = z + np.vstack([steps, steps[i] + steps[j]])
        changes = _log_determinant(self._cohort.fixed_information(coords, points)) - _log_determinant(A)
        by_one_step, by_two_steps = np.split(changes, [len(steps)])
        second_differences = by_two_steps - by_one_step[i] - by_one_step[j]
        hessian = np.empty((len(steps), len(steps)))
        hessian[i, j] = hessian[j, i] = second_differences / _SECOND_DIFFERENCE**2
        return hessian


def fit_restricted(cohort: GaussianLikelihood, plain: Optimum, goal: float, tracker: Tracker) -> tuple[Optimum, Floats]:
    """Climb from the maximum of the plain likelihood, and return the restricted one's and `Estimate.fixed_slopes`."""
    coords = plain.coords
    p = coords.fixed.stop
    if plain.loglik is None or not p:
        columns = len(coords.basis.fixed)
        return plain, np.zeros((0, columns, columns))

    restricted = Restricted(cohort)
    box = Box.unbounded(coords.size)
    end = climb(
        restricted,
        coords,
        off_zero(coords, plain.z),
        box=box,
        sampling=EVERYONE,
        goal=goal,
        tracker=tracker,
        curvature=plain.information,
    )
    if _has_many_subjects(cohort, coords) and np.array_equal(end.z, plain.z):  # the plain Hessian still holds
        end = end._replace(measured=end.measured._replace(curvature=plain.information))
    optimum = optimum_at(restricted, coords, box, end)
    A, derivatives = restricted.fixed_information(coords, end.z)
    last_step = (optimum.z - end.z)[p:]
    A = A + np.tensordot(last_step, derivatives, 1)

    # The estimates of beta have the covariance A⁻¹, and those of psi that of their profile likelihood.
    psi_covariance = np.linalg.inv(optimum.information)[p:, p:]
    information = linalg.block_diag(A, np.linalg.inv(psi_covariance))

    # Along each independent axis of psi, d(A⁻¹) = -A⁻¹ dA A⁻¹.
    axis_derivatives = np.tensordot(square_root(psi_covariance), derivatives, 1)
    influence = coords.to_beta @ np.linalg.inv(A)
    fixed_slopes = -influence @ axis_derivatives @ influence.T
    return replace(optimum, information=information), fixed_slopes
