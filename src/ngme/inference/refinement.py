"""The maximum of a likelihood by quadrature. Its nodes are refined until finer ones no longer change it."""

from dataclasses import replace

from ngme.engine.cohort import Cohort
from ngme.inference.exact import fit_exactly
from ngme.inference.newton import Box
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.model.coordinates import Coordinates
from ngme_core.codes import Floats

_MOST_REFINEMENTS = 2
# For the difference that finer nodes make to the log-likelihood. A large cohort's is spread thin over its subjects.
_GOAL = 0.005
_GOAL_A_SUBJECT = 5e-6
_TRUSTED = 20  # times the goal, beyond which the fit has not converged


def fit_by_quadrature(cohort: Cohort, coords: Coordinates, z: Floats, tracker: Tracker, box: Box) -> Optimum:
    """Return the maximum from this start, with the log-likelihood of the finer nodes."""
    goal = max(_GOAL, _GOAL_A_SUBJECT * cohort.subjects)
    while True:
        optimum = fit_exactly(cohort, coords, [z], tracker, box)
        if optimum.loglik is None:
            return optimum
        z = optimum.z
        loglik, error_left = cohort.finer_loglik(coords, z)
        error = abs(loglik - optimum.loglik) + error_left
        if error < goal or cohort.refinements == _MOST_REFINEMENTS:
            break
        cohort.refinements += 1

    failure = None
    if not error < _TRUSTED * goal:
        failure = f"the quadrature over the random effects is off by about {error:.2g}; try fewer, or lighter tails"
    return replace(optimum, loglik=loglik, failure=optimum.failure or failure)
