"""Approach: damped Newton steps, until the score is within its own noise of zero."""

from dataclasses import dataclass

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.inference.newton import Box, at_least, square_root
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats

_RECENT = 3  # scores whose mean is judged; fewer could be small by luck


@dataclass(frozen=True)
class Approach:
    z: Floats
    box: Box
    metric: Metric
    share: float = 1.0  # of the subjects. A sub-sample's optimum is 1 / share squared standard errors off anyway.
    gain: float = 1.0
    step: Floats | None = None  # the last one
    scores: tuple[Floats, ...] = ()
    iterations: int = 0
    arrived: bool = False

    def update(self, measured: Measurement, sweeps: int) -> "Approach":
        """`measured` is of so many sweeps at `z`."""
        metric = self.metric.update(measured, 1 / 2)
        # The step's metric should not share the score's noise, but it must notice at once if the curvature has risen.
        information = at_least(self.metric.information, metric.information / 2)
        noise, scores = metric.noise / sweeps, (*self.scores, measured.score)[-_RECENT:]

        gain = min(1.0, self.gain * np.sqrt(2))
        if self.step is not None and self.step @ measured.score < -self.step @ information @ self.step / self.gain:
            gain = self.gain / 2  # the last step went at least twice as far as the optimum
        damped = information + square_root(noise) / TUNING.jitter
        step = self.box.step(self.z, damped, gain * measured.score, TUNING.radius)

        mean = np.mean(scores, axis=0)
        distance = mean @ self.box.newton_step(self.z, information, mean)
        by_noise = np.trace(np.linalg.solve(information, noise)) / _RECENT
        near = len(scores) == _RECENT and distance * self.share < TUNING.arrival * len(step) + by_noise
        arrived = near or self.iterations >= TUNING.approach_iterations
        return Approach(self.z + step, self.box, metric, self.share, gain, step, scores, self.iterations + 1, arrived)
