"""Average: short steps about the optimum, whose points and scores are gathered in a window of batches."""

from dataclasses import dataclass, replace

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.inference.louis import Batch, Iteration, WindowStats
from ngme.inference.newton import Box, at_least, square_root
from ngme.inference.stages.decide import Verdict
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats

_IMMOVABLE = 1e9


@dataclass(frozen=True)
class Average:
    z: Floats
    box: Box
    metric: Metric
    tolerance: float
    length: float  # of the next batch, in sweeps
    share: float = 1.0  # of the subjects in an iteration
    window: tuple[Batch, ...] = ()  # the last one is being filled
    sweeps: int = 0  # since the window last started anew, those of forgotten batches too
    elapsed: int = 0  # sweeps of the whole stage
    stats: WindowStats | None = None  # the latest
    wander: float = TUNING.wander
    anchored: bool = False

    def open_batch(self, number: int) -> "Average":
        return replace(self, window=(*self.window, Batch(number)))

    def update(self, measured: Measurement, sweeps: int) -> "Average":
        """`measured` is of so many sweeps at `z`.

        With the information I, and a score whose noise has the covariance S, steps of (I + S / 2w)⁻¹ score keep the
        iterates' variance near w I⁻¹. So a noisy direction gets a small gain, and holds no other back. Along a ridge
        that variance has no bound, and a term in the root of S keeps the steps short.
        """
        information = self.metric.information
        if self.stats:
            information = at_least(information / 2, self.stats.damped)
        noise = self.metric.noise / sweeps + (1 / self.share - 1) * self.metric.outer
        stiffness = information / TUNING.gain + noise / (2 * self.wander)
        stiffness = stiffness + square_root(noise) * TUNING.slack / TUNING.jitter
        if self.stats and self.anchored:
            stiffness = stiffness + _IMMOVABLE * self.stats.ridges @ self.stats.ridges.T
        z = self.z + self.box.step(self.z, stiffness, measured.score, TUNING.radius / 2)
        last = self.window[-1]
        last = last._replace(iterations=(*last.iterations, Iteration(self.z, sweeps, measured)))
        metric = self.metric.update(measured, self.share / TUNING.batch_iterations)
        window = (*self.window[:-1], last)
        return replace(
            self, z=z, metric=metric, window=window, sweeps=self.sweeps + sweeps, elapsed=self.elapsed + sweeps
        )

    def restarted(self, z: Floats, anchored: bool = False) -> "Average":
        """With a new window, whose first assessment comes after about half as many sweeps as the old one had."""
        length = sum(batch.sweeps for batch in self.window) / (2 * TUNING.slack)
        return replace(self, z=self.box.clip(z), length=length, window=(), sweeps=0, anchored=anchored)

    def after_window(self, stats: WindowStats, verdict: Verdict) -> "Average":
        """How to go on from a window that has not finished."""
        error = max(stats.essential_error.max(), stats.step_noise.max() / TUNING.slack, self.tolerance)
        state = replace(self, stats=stats, wander=min(self.wander, 2 * error**2))
        if verdict.climbing and stats.louis_noise < TUNING.trusted and np.abs(stats.remaining).max() > TUNING.far:
            return state.restarted(stats.z)
        if verdict.climbing and stats.escape is not None and verdict.precise:
            return state.restarted(stats.centre + TUNING.radius * stats.escape)
        if verdict.climbing and self.anchored:
            return state.restarted(self.z)
        # As the iterates wander along a ridge, each subject's score changes with them, and that passes for a slow
        # chain. If it is all that keeps the fit from converging, they are held still there.
        inflation = stats.autocorrelation / TUNING.autocorrelation
        held_up = verdict.settled and 1 < verdict.needed / stats.sweeps < inflation / 2
        if held_up and stats.ridges.size and not self.anchored:
            return state.restarted(stats.centre, anchored=True)

        # The window loses its earliest batches, and its first third if it has not settled.
        before = self.sweeps - stats.sweeps
        horizon = max(TUNING.forgotten * self.sweeps, 0 if verdict.settled else before + stats.sweeps / 3)
        passed = int((before + np.cumsum([batch.sweeps for batch in self.window]) <= horizon).sum())
        length = np.clip(verdict.wanted - stats.sweeps, *np.multiply(TUNING.batch_growth, self.sweeps))
        return replace(state, window=self.window[max(passed, not verdict.settled) :], length=float(length))
