"""Start: the first measurement gives a metric for the steps, and every later one refreshes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.inference.newton import FLAT, at_least
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats


def _towards(old: Any, new: Any, rate: float) -> Any:
    return old + rate * (new - old)


@dataclass(frozen=True)
class Metric:
    """Running means of two estimates of the information, and of the score's noise."""

    louis: Floats  # right on average, but noisy, and not always positive
    outer: Floats  # of the subjects' scores: positive, but poor with few subjects or a wrong model
    missing: Floats  # the covariance of one sweep's score
    subjects: int
    stale: float = 0.0  # the weight that `louis` would have lost since the last probe, had there been any

    @classmethod
    def start(cls, measured: Measurement, subjects: int) -> "Metric":
        """From a measurement that has probed the Hessian."""
        zero = np.zeros_like(measured.outer)
        return cls(zero, zero, zero, subjects).update(measured, 1.0)

    def update(self, measured: Measurement, rate: float) -> "Metric":
        missing = measured.square - measured.outer
        outer = measured.outer - np.outer(measured.score, measured.score) / self.subjects
        louis, stale = self.louis, _towards(self.stale, 1.0, rate)
        if measured.curvature is not None:
            louis, stale = _towards(louis, measured.curvature - missing, stale), 0.0
        outer = _towards(self.outer, outer, rate)
        missing = _towards(self.missing, missing, rate)
        return Metric(louis, outer, missing, self.subjects, stale)

    def stretch(self, fixed: slice) -> Floats | None:
        """The factor that gives the fixed effects' flat directions an information of 1 a subject. None if none is.

        Their first unit is the noise's. Where a process wanders far more than that, a unit of the slope in time changes
        the likelihood so little that it would pass for a ridge, and the steps along it would be far too short.
        """
        values, vectors = np.linalg.eigh(at_least(self.louis[fixed, fixed], self.outer[fixed, fixed]))
        too_flat = values < TUNING.least_information * self.subjects
        if not too_flat.any():
            return None
        return vectors * np.where(too_flat, np.sqrt(self.subjects / values), 1)

    @property
    def information(self) -> Floats:
        """Positive definite, and never so small that a step along a flat ridge would be long."""
        return at_least(self.louis, TUNING.outer_share * self.outer + FLAT * np.eye(len(self.outer)))

    @property
    def noise(self) -> Floats:
        """A guess of the covariance of the mean score of n sweeps, times n."""
        return TUNING.autocorrelation * self.missing
