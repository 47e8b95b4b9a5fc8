"""The likelihood of one model as the stochastic ascent sees it: noisy scores, at the price of sweeps."""

import numpy as np

from ngme.inference.boundaries import settle_boundaries
from ngme.inference.cohort import Cohort, Measurement
from ngme.inference.progress import Tracker
from ngme.inference.rounding import Rounding
from ngme.inference.shard import Sampling
from ngme.inference.stages.tuning import TUNING
from ngme.model.chart import Chart
from ngme_core.banded import Run
from ngme_core.codes import Floats


class Objective:
    """Sweeps count whole cohorts, and all of a fit's objectives draw on one budget through `tracker`."""

    def __init__(
        self, cohort: Cohort, chart: Chart, tracker: Tracker, max_sweeps: int | None, rounding: Rounding
    ) -> None:
        self.cohort, self.chart, self.tracker, self._rounding = cohort, chart, tracker, rounding
        self.budget = max_sweeps or int(np.clip(TUNING.budget_steps / cohort.steps, *TUNING.budget_sweeps))
        self.cost = cohort.steps * max(family.cost for family in chart.model.parts.values())

    @property
    def left(self) -> float:
        return self.budget - self.tracker.sweeps

    def measure(self, z: Floats, run: Run, sampling: Sampling, batch: int | None, phase: str) -> Measurement:
        measured = self.cohort.measure(self.chart, z, run, sampling, batch)
        self.tracker.record(phase, self.chart, z, (run.burn + run.sweeps) * sampling.share)
        return measured

    def jacobian(self, z: Floats, covariance: Floats) -> Floats:
        return settle_boundaries(self.chart, z, covariance)[1]

    def obstacle(self, z: Floats) -> str | None:
        """Why there is no maximum to be found beyond `z`, if that is so."""
        return self._rounding.obstacle(self.chart, z)
