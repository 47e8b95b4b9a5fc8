"""Start: the first measurement gives a metric for the steps, and every later one refreshes it."""

from dataclasses import dataclass

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.inference.newton import FLAT, at_least
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats


@dataclass(frozen=True)
class Metric:
    """Running means of two estimates of the information, and of the score's noise."""

    louis: Floats  # right on average, but noisy, and not always positive
    outer: Floats  # of the subjects' scores: positive, but poor with few subjects or a wrong model
    missing: Floats  # the covariance of one sweep's score
    subjects: int

    @classmethod
    def start(cls, measured: Measurement, subjects: int) -> "Metric":
        """From a measurement that has probed the Hessian."""
        zero = np.zeros_like(measured.outer)
        return cls(zero, zero, zero, subjects).update(measured, 1.0)

    def update(self, measured: Measurement, rate: float) -> "Metric":
        missing = measured.square - measured.outer
        louis = self.louis if measured.curvature is None else measured.curvature - missing
        outer = measured.outer - np.outer(measured.score, measured.score) / self.subjects
        old, new = np.array([self.louis, self.outer, self.missing]), np.array([louis, outer, missing])
        louis, outer, missing = old + rate * (new - old)
        return Metric(louis, outer, missing, self.subjects)

    @property
    def information(self) -> Floats:
        """Positive definite, and never so small that a step along a flat ridge would be long."""
        return at_least(self.louis, TUNING.outer_share * self.outer + FLAT * np.eye(len(self.outer)))

    @property
    def noise(self) -> Floats:
        """A guess of the covariance of the mean score of n sweeps, times n."""
        return TUNING.autocorrelation * self.missing
