"""The likelihood of one model as the stochastic ascent sees it: noisy scores, at the price of sweeps."""

import numpy as np

from ngme.engine.cohort import Cohort, Measurement
from ngme.engine.subsample import Sampling
from ngme.inference.boundaries import settle_boundaries
from ngme.inference.progress import Tracker
from ngme.inference.rounding import Rounding
from ngme.inference.stages.tuning import TUNING
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.codes import NORMAL, Floats

_QUADRATURE_STEPS = 8  # what summing out a subject's effects costs


class Objective:
    """One model on one cohort, with a budget.

    Sweeps count whole cohorts, and all of a fit's objectives draw on one budget through `tracker`.
    """

    def __init__(
        self, cohort: Cohort, coords: Coordinates, tracker: Tracker, max_sweeps: int | None, rounding: Rounding
    ) -> None:
        self.cohort = cohort
        self.coords = coords
        self.tracker = tracker
        self._rounding = rounding
        self._max_sweeps = max_sweeps
        self._reserve = 0.0  # sweeps that a trial must leave

        # The work of a plain sweep, in steps of an NIG model.
        self.work = cohort.steps * max((family.cost for family in coords.model.parts.values()), default=1.0)
        if coords.model.families.effects != NORMAL:
            self.work += _QUADRATURE_STEPS * cohort.subjects

    @property
    def budget(self) -> int:
        """The sweeps for the whole fit."""
        if self._max_sweeps:
            return self._max_sweeps
        sweeps = TUNING.budget_steps / self.cohort.steps
        return int(np.clip(sweeps, TUNING.least_budget, TUNING.most_budget))

    @property
    def sweeps_left(self) -> float:
        return self.budget - self._reserve - self.tracker.sweeps

    def make_trial(self) -> None:
        """Make this the trial of a family's limit, which leaves two thirds of the sweeps for the fit itself."""
        self._reserve = self.sweeps_left * 2 / 3

    @property
    def is_trial(self) -> bool:
        return self._reserve > 0

    def measure(self, z: Floats, run: Run, sampling: Sampling, batch: int | None) -> Measurement:
        """Return `Cohort.measure`, and charge its sweeps to the budget."""
        measured = self.cohort.measure(self.coords, z, run, sampling, batch)
        phase = "approach" if batch is None else "average"
        if self.is_trial:
            phase = "trial"
        spent = (run.burn + run.sweeps) * self.price(sampling)
        self.tracker.record(phase, self.coords, z, spent)
        return measured

    def price(self, sampling: Sampling) -> float:
        """Return what one sweep of these subjects takes from the budget."""
        return sampling.share * self.cohort.sweep_cost

    def jacobian(self, z: Floats, covariance: Floats) -> Floats:
        """Return that of the natural parameters, as the fit will report them."""
        return settle_boundaries(self.coords, z, covariance).jacobian

    def obstacle(self, z: Floats) -> str | None:
        """Return why there is no maximum to be found beyond `z`, if that is so."""
        return self._rounding.obstacle(self.coords, z)
