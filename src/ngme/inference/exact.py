"""Maximum likelihood where the kernels give the exact likelihood and score: trust-region Newton steps.

A `gain` is the log-likelihood that Newton's step predicts is left to gain, and a `goal` is the gain at which to stop.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ngme.engine.cohort import Cohort, Measurement
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.inference.matrices import absolute, damped, positive_definite, regularised
from ngme.inference.newton import Box
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.inference.starts import off_zero
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.codes import Floats

_MOST_ITERATIONS = 200
_MOST_CLIMBS = 4  # from the best of the starting points

# The sub-sample on which a large cohort first converges.
_PILOT = 1500  # subjects, at least
_QUADRATURE_PILOT = 400  # A pass by quadrature is so dear that a cohort too small for that pilot gains from this one.
_PILOT_PER_COORDINATE = 50

_GAUSSIAN_GOAL = 1e-9
_SUMMED_V_GOAL = 1e-6  # A likelihood with a V summed out is known no better.
_LATTICE_GOAL = 1e-4  # Nodes over the random effects are chosen anew at each point, which makes it this rough.
_ROUGH_GOAL = 0.05  # for a fit that only starts another
_STALLED_GOAL = 1e-4  # a climb whose steps no longer succeed has converged if it is this close

# A last Newton step needs no pass over the data to check it, if it gains less and is shorter than these.
_LAST_GAIN = 4e-3
_LAST_STEP = 0.02

# The trust region, which bounds the move of each coordinate.
_LARGEST_RADIUS = 1.0
_SMALLEST_RADIUS = 1e-7  # below which the climb has stalled
_RADIUS_GROWTH = 2  # after a step that succeeds
_RADIUS_SHRINKAGE = 4  # of a step that fails

_FAST_PROGRESS = 0.1  # a step that leaves at most this share of the gain shows that its Hessian is still good
_FORECAST_MARGIN = 4  # on the next gain, which is about gain² / previous gain
_ROUNDING = 1e-13  # of a log-likelihood, by which a step may lose and still succeed
_LATTICE_ERROR = 1e-3  # and so much more with such nodes


class Likelihood(Protocol):
    """A `Cohort`, or one with the restricted likelihood."""

    def measure(self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE) -> Measurement: ...


class Climbed(NamedTuple):
    """Where a climb has ended."""

    z: Floats
    measured: Measurement  # at z
    converged: bool


def _is_usable(measured: Measurement) -> bool:
    return measured.is_finite and bool(np.isfinite(measured.loglik))


def _gain(box: Box, z: Floats, curvature: Floats, score: Floats) -> float:
    """Return score' curvature⁻¹ score / 2, over the coordinates that no bound blocks."""
    return float(score @ box.newton_step(z, curvature, score) / 2)


def climb(
    likelihood: Likelihood,
    coords: Coordinates,
    z: Floats,
    *,
    box: Box,
    sampling: Sampling,
    goal: float,
    tracker: Tracker,
    curvature: Floats | None = None,
) -> Climbed:
    """Climb from z until the log-likelihood is predicted to be within `goal` of its maximum.

    Probing the Hessian costs a pass for each parameter, so one is kept for as long as it gives fast progress.
    `curvature` is a first guess of minus the Hessian.
    """

    def measure(point: Floats, probe: bool) -> Measurement:
        return likelihood.measure(coords, point, Run(probe_every=int(probe), loglik=True), sampling)

    phase = "gaussian" if coords.model.families.gaussian else "exact"
    here = measure(z, probe=curvature is None)
    if here.curvature is not None:
        curvature = here.curvature
    radius = _LARGEST_RADIUS
    lattice_error = 0.0 if coords.model.families.exact else _LATTICE_ERROR
    previous_gain = np.inf  # which is infinite after a fresh Hessian, and zero after a step that failed

    for _ in range(_MOST_ITERATIONS):
        if curvature is None or not _is_usable(here):
            return Climbed(z, here, converged=False)
        gain = _gain(box, z, regularised(absolute(curvature)), here.score)
        if gain < goal or radius < _SMALLEST_RADIUS:
            return Climbed(z, here, converged=gain < max(goal, _STALLED_GOAL))

        is_slow = gain > _FAST_PROGRESS * previous_gain
        if is_slow and here.curvature is None:
            here = measure(z, probe=True)
            curvature = here.curvature
            previous_gain = np.inf
            continue

        # The end needs a Hessian, so a step that should reach it is probed at once.
        should_reach_goal = previous_gain < np.inf and _FORECAST_MARGIN * gain**2 < goal * previous_gain
        step = box.step(z, curvature, here.score, radius)
        there = measure(z + step, probe=is_slow or should_reach_goal)
        least_loglik = here.loglik - _ROUNDING * abs(here.loglik) - lattice_error
        if there.is_finite and there.loglik >= least_loglik:
            z = z + step
            here = there
            if here.curvature is not None:
                curvature = here.curvature
            previous_gain = gain
            radius = min(_RADIUS_GROWTH * radius, _LARGEST_RADIUS)
            tracker.record(phase, coords, z)
        else:
            previous_gain = 0.0
            radius = np.abs(step).max() / _RADIUS_SHRINKAGE

    # Steps along a curved ridge are short and many, and gain next to nothing.
    assert curvature is not None
    gain = _gain(box, z, damped(absolute(curvature)), here.score)
    return Climbed(z, here, converged=gain < _LAST_GAIN)


def _pilot(cohort: Cohort, coords: Coordinates, subjects: int = _PILOT) -> Sampling:
    return cohort.pilot(max(subjects, _PILOT_PER_COORDINATE * coords.size))


def goal_for(cohort: Cohort, coords: Coordinates) -> float:
    """Return the gain at which a climb on all subjects stops."""
    if _pilot(cohort, coords) != EVERYONE:
        return _LAST_GAIN / 2  # on a large cohort the likelihood is so nearly quadratic that a last step can be trusted
    if not coords.model.families.exact:
        return _LATTICE_GOAL
    return _GAUSSIAN_GOAL if coords.model.families.gaussian else _SUMMED_V_GOAL


def fit_exactly(
    cohort: Cohort,
    coords: Coordinates,
    starts: list[Floats],
    tracker: Tracker,
    box: Box | None = None,
    rough: bool = False,
) -> Optimum:
    """Return the highest maximum that is reached from `starts`; with `rough`, only well enough to start another fit.

    A large cohort climbs from them on a pilot sub-sample, and then once on all subjects.
    """
    box = box or Box.unbounded(coords.size)
    pilot = _pilot(cohort, coords)
    if pilot == EVERYONE and not coords.model.families.exact:
        pilot = _pilot(cohort, coords, _QUADRATURE_PILOT)
    is_final = pilot == EVERYONE and not rough
    goal = goal_for(cohort, coords) if is_final else _ROUGH_GOAL

    starts = _most_likely(cohort, coords, [box.clip(z) for z in starts], pilot)
    ends = [climb(cohort, coords, z, box=box, sampling=pilot, goal=goal, tracker=tracker) for z in starts]
    best = max(ends, key=lambda end: np.nan_to_num(end.measured.loglik, nan=-np.inf))

    if pilot != EVERYONE and not rough:
        curvature = best.measured.curvature
        if curvature is None:
            curvature = cohort.measure(coords, best.z, Run(probe_every=1), pilot).curvature
        z = off_zero(coords, best.z)
        goal = goal_for(cohort, coords)
        best = climb(cohort, coords, z, box=box, sampling=EVERYONE, goal=goal, tracker=tracker, curvature=curvature)
    return optimum_at(cohort, coords, box, best, rough)


def _most_likely(cohort: Cohort, coords: Coordinates, starts: list[Floats], sampling: Sampling) -> list[Floats]:
    """Return the starting points that are worth a climb."""
    if len(starts) <= _MOST_CLIMBS:
        return starts
    logliks = [cohort.measure(coords, z, Run(loglik=True), sampling).loglik for z in starts]
    best_first = np.argsort(np.negative(logliks))
    return [starts[i] for i in best_first[:_MOST_CLIMBS]]


def optimum_at(likelihood: Likelihood, coords: Coordinates, box: Box, end: Climbed, rough: bool = False) -> Optimum:
    """Return the end of a climb with its information, after a last Newton step if that is safe."""
    z, here, converged = end
    if not rough and here.curvature is None:
        probe_every = 1 if coords.size else 0
        here = likelihood.measure(coords, z, Run(probe_every=probe_every, loglik=True))
    zero = np.zeros((coords.size, coords.size))
    if not _is_usable(here):
        not_finite = "the likelihood is not finite at these parameters"
        return Optimum.without_noise(coords, z, regularised(zero), meat=zero, failure=not_finite)

    information = positive_definite(zero if here.curvature is None else here.curvature)
    step = box.newton_step(z, information, here.score)
    gain = float(here.score @ step / 2)
    is_safe = gain < _LAST_GAIN and np.abs(step).max(initial=0) < _LAST_STEP
    loglik = here.loglik
    if converged and is_safe and not rough:
        z = box.clip(z + step)
        loglik += gain
    failure = None if converged else "Newton's method stalled; the likelihood may have no maximum for this model"
    return Optimum.without_noise(coords, z, information, meat=here.outer, failure=failure, loglik=loglik)
