"""The search for the maximum over a model and the limits of its families.

A part that may be no better than its limit is fitted again, held at that limit. It becomes the simpler family only if
that gives up little likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngme.engine.cohort import Cohort
from ngme.engine.shard import COLD_BURN
from ngme.engine.subsample import EVERYONE
from ngme.inference.exact import fit_exactly
from ngme.inference.limits import Limit, box_at, nearby_limits, shape_box
from ngme.inference.objective import Objective
from ngme.inference.optimum import Optimum
from ngme.inference.path import path_nodes
from ngme.inference.progress import Tracker
from ngme.inference.refinement import fit_by_quadrature
from ngme.inference.rounding import Rounding
from ngme.inference.sgd import Ascent
from ngme.inference.stages.tuning import TUNING
from ngme.inference.stages.window import WindowStats
from ngme.inference.starts import starting_points
from ngme.model.coordinates import Coordinates
from ngme.spec import Control
from ngme_core.banded import Run
from ngme_core.codes import Floats

# The log-likelihood that all of a fit's switches together may give up: AIC's price for one parameter. Even with twice
# the Monte Carlo error below, and both ends fitted roughly, the true loss then stays under 2.
ALLOWANCE = 1.0
_LOSS_ERROR = 0.3  # the Monte Carlo error of a loss that is always precise enough
_PATH_NODES = 4  # of Gauss and Legendre's rule, which is then exact for a log-likelihood of degree 8 along the path

# A loss that is too noisy is measured again, with the sweeps that its error calls for times a margin, within limits.
_SWEEP_MARGIN = 1.5
_LEAST_GROWTH = 2
_MOST_GROWTH = 10


def likelihood_between(
    objective: Objective, start: Floats, end: Floats, log_nu: int, sweeps: int
) -> tuple[float, float]:
    """Return the log-likelihood at `end` less that at `start`, and its Monte Carlo error.

    `log_nu` is the coordinate of the part that is at its limit.
    """
    total = 0.0
    variance = 0.0
    for z, velocity in path_nodes(start, end, [log_nu], _PATH_NODES):
        batch = objective.cohort.new_batch()
        measured = objective.measure(z, Run(sweeps, burn=COLD_BURN), EVERYONE, batch)
        total += float(velocity @ measured.score)
        spread = objective.cohort.spread([batch])
        variance += float(velocity @ spread.noise @ velocity) if spread else np.inf
    return total, float(np.sqrt(variance))


class _Switch(NamedTuple):
    """A limit that has passed its trial."""

    limit: Limit
    z: Floats  # the best point at the limit, in the coordinates before the switch
    loss: float  # of log-likelihood


class Search:
    """Maximises the likelihood, tries the limits that are near, and goes on with the simpler model after a switch."""

    def __init__(self, cohort: Cohort, control: Control, tracker: Tracker, rounding: Rounding) -> None:
        self._cohort = cohort
        self._control = control
        self._tracker = tracker
        self._rounding = rounding
        self._tried: set[tuple[str, str]] = set()  # each part, with the name of a family
        self._allowance = ALLOWANCE  # what is left of it

    def run(self, coords: Coordinates, z: Floats) -> Optimum:
        """Return the maximum, from this start. Its `coords` have the model after any switches."""
        notes: list[str] = []
        while True:
            optimum = self._maximise(coords, z)
            coords = optimum.coords
            z = optimum.z
            limits = [] if optimum.failure else self._untried_limits(coords, z, optimum.information)
            if not limits:
                return replace(optimum, notes=notes + optimum.notes)
            switch = self._first_switch(optimum, limits)
            if switch:
                self._allowance -= switch.loss
                notes.append(_note_on(switch, coords))
                simpler = coords.with_model(coords.model.with_family(switch.limit.part, switch.limit.family))
                z = simpler.point_from(coords, switch.z)
                coords = simpler

    def _untried_limits(self, coords: Coordinates, z: Floats, information: Floats) -> list[Limit]:
        if not self._control.switch:
            return []
        limits = nearby_limits(coords, z, information)
        return [limit for limit in limits if (limit.part, limit.family.name) not in self._tried]

    def _objective(self, coords: Coordinates) -> Objective:
        return Objective(self._cohort, coords, self._tracker, self._control.max_sweeps, self._rounding)

    def _maximise(self, coords: Coordinates, z: Floats) -> Optimum:
        """Return the maximum of one model; only roughly, if there turns out to be a limit to try."""
        box = shape_box(coords)
        if self._cohort.is_exact(coords):
            if self._cohort.has_nodes(coords):
                optimum = fit_by_quadrature(self._cohort, coords, z, self._tracker, box)
            else:
                others = starting_points(coords, {}) if coords.model.families.gaussian else []
                optimum = fit_exactly(self._cohort, coords, [z, *others], self._tracker, box)
            obstacle = self._rounding.obstacle(coords, optimum.z)
            return replace(optimum, failure=obstacle or optimum.failure)

        objective = self._objective(coords)

        def has_limit_to_try(stats: WindowStats) -> bool:
            return bool(self._untried_limits(objective.coords, stats.z, stats.information))

        return Ascent(objective, box, self._control).run(z, pause=has_limit_to_try)

    def _first_switch(self, optimum: Optimum, limits: list[Limit]) -> _Switch | None:
        """Try the limits in turn, until one gives up no more than the allowance."""
        for limit in limits:
            self._tried.add((limit.part, limit.family.name))
            trial = self._sampled_trial if optimum.loglik is None else self._exact_trial
            z, loss = trial(optimum, limit)
            if loss <= self._allowance:
                return _Switch(limit, z, max(loss, 0))
        return None

    def _exact_trial(self, optimum: Optimum, limit: Limit) -> tuple[Floats, float]:
        """Return the best point at the limit, and the log-likelihood that it gives up."""
        assert optimum.loglik is not None
        box = box_at(optimum.coords, limit)
        at_limit = fit_exactly(self._cohort, optimum.coords, [box.clip(optimum.z)], self._tracker, box)
        if at_limit.loglik is None:
            return at_limit.z, np.inf
        return at_limit.z, optimum.loglik - at_limit.loglik

    def _sampled_trial(self, optimum: Optimum, limit: Limit) -> tuple[Floats, float]:
        """Return the same for a likelihood that is not exact. The loss is infinite if it cannot be told."""
        coords = optimum.coords
        box = box_at(coords, limit)
        objective = self._objective(coords)
        objective.make_trial()
        z = box.clip(optimum.z)
        if not limit.vanished:
            rough = replace(self._control, tolerance=TUNING.rough_tolerance)
            at_limit = Ascent(objective, box, rough).run(optimum.z)
            z = at_limit.z
            if at_limit.failure:
                return z, np.inf
        (log_nu,) = coords.index(coords.parts[limit.part].nus)
        return z, self._loss_between(objective, z, optimum.z, log_nu)

    def _loss_between(self, objective: Objective, at_limit: Floats, best: Floats, log_nu: int) -> float:
        """Return the loss, precisely enough to set it against the allowance; infinity if the sweeps run out."""
        sweeps = max(TUNING.average_sweeps, int(TUNING.least_iteration_steps / self._cohort.steps))
        while _PATH_NODES * sweeps * self._cohort.sweep_cost < objective.sweeps_left:
            loss, error = likelihood_between(objective, at_limit, best, log_nu, sweeps)
            if not np.isfinite(loss + error):
                break
            decisive_error = abs(loss - self._allowance) / TUNING.beyond_noise
            acceptable_error = max(_LOSS_ERROR, decisive_error)
            if error <= acceptable_error:
                return loss
            growth = _SWEEP_MARGIN * (error / acceptable_error) ** 2
            sweeps = int(sweeps * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))
        return np.inf


def _note_on(switch: _Switch, coords: Coordinates) -> str:
    limit = switch.limit
    before = coords.model.parts[limit.part]
    return (
        f"{limit.part}: switched from {before.title} to {limit.family.title}, because {limit.reason}. "
        f"That gave up about {switch.loss:.1f} of log-likelihood."
    )
