"""Average: short steps about the optimum, whose points and scores are gathered in a window of batches."""

from dataclasses import dataclass, replace

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.inference.louis import Batch, Iteration, WindowStats
from ngme.inference.newton import Box, at_least, square_root
from ngme.inference.stages.decide import Verdict, worst_error
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats

Window = tuple[Batch, ...]


def without_first_third(window: Window) -> Window:
    """At least one batch is dropped."""
    ends = np.cumsum([batch.sweeps for batch in window])
    return window[max(int((ends <= ends[-1] / 3).sum()), 1) :]


@dataclass(frozen=True)
class Average:
    z: Floats
    box: Box
    metric: Metric
    tolerance: float
    share: float = 1.0  # of the subjects in an iteration
    window: Window = ()  # the last batch is being filled
    stats: WindowStats | None = None  # the latest
    wander: float = TUNING.wander

    @property
    def information(self) -> Floats:
        """The window's, unless the last few iterations say that the curvature has risen."""
        recent = self.metric.information
        return at_least(recent / 2, self.stats.damped) if self.stats else recent

    def open_batch(self, number: int) -> "Average":
        return replace(self, window=(*self.window, Batch(number)))

    def update(self, measured: Measurement, sweeps: int) -> "Average":
        """`measured` is of so many sweeps at `z`.

        With the information I, and a score whose noise has the covariance S, steps of (I + S / 2w)⁻¹ score keep the
        iterates' variance near w I⁻¹. So a noisy direction gets a small gain, and holds no other back. Along a ridge
        that variance has no bound, and a term in the root of S keeps the steps short.
        """
        noise = self.metric.noise / sweeps + (1 / self.share - 1) * self.metric.outer
        stiffness = self.information / TUNING.gain + noise / (2 * self.wander)
        stiffness = stiffness + square_root(noise) / TUNING.ridge_jitter
        step = self.box.step(self.z, stiffness, measured.score, TUNING.radius / 2)
        last = self.window[-1]
        last = last._replace(iterations=(*last.iterations, Iteration(self.z, sweeps, measured)))
        metric = self.metric.update(measured, self.share / TUNING.batch_iterations)
        return replace(self, z=self.z + step, metric=metric, window=(*self.window[:-1], last))

    def after_window(self, stats: WindowStats, verdict: Verdict) -> "Average":
        """How to go on from a window that has not finished."""
        error = max(worst_error(stats), self.tolerance)
        state = replace(self, stats=stats, wander=min(self.wander, 2 * error**2))
        if verdict.settled:
            return state
        if verdict.climbing and stats.escape is not None and verdict.precise:
            return replace(state, z=self.box.clip(stats.centre + TUNING.radius * stats.escape), window=())
        trusted = stats.louis_noise < TUNING.trusted and not stats.disagreement.any()
        if verdict.climbing and trusted:  # short steps are slow in a noisy direction
            state = replace(state, z=stats.z)
            if np.abs(stats.remaining).max() > TUNING.far:
                return replace(state, window=())
        return replace(state, window=without_first_third(self.window))
