"""Average: short steps about the optimum, whose points and scores are gathered in a window of batches."""

from dataclasses import dataclass, replace

import numpy as np

from ngme.inference.cohort import Measurement
from ngme.inference.louis import Batch, Iteration, Review
from ngme.inference.newton import Box, at_least
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme_core.codes import Floats


@dataclass(frozen=True)
class Average:
    z: Floats
    box: Box
    metric: Metric
    tolerance: float
    share: float = 1.0  # of the subjects in an iteration
    window: tuple[Batch, ...] = ()  # the last one is being filled
    sweeps: int = 0  # so far, those of forgotten batches too
    review: Review | None = None  # of the window, when it was last looked at

    def open_batch(self, number: int) -> "Average":
        return replace(self, window=(*self.window, Batch(number)))

    def update(self, measured: Measurement, sweeps: int) -> "Average":
        """`measured` is of so many sweeps at `z`.

        With the information I, and a score whose noise has the covariance S, steps of (I + S / 2w)⁻¹ score keep the
        iterates' variance near w I⁻¹. So a noisy direction gets a small gain, and holds no other back. w follows the
        Monte Carlo error down, because a mean of points far apart on a curved ridge would lie off the ridge.
        """
        information, noise, wander = self.metric.information, self.metric.noise / sweeps, TUNING.wander
        if review := self.review:
            information = at_least(information / 2, review.damped)
            noise = review.score_noise * review.sweeps / sweeps
            wander = min(wander, 2 * max(review.error.max(initial=0), self.tolerance) ** 2)
        else:
            noise = noise + (1 / self.share - 1) * self.metric.outer
        step = self.box.step(self.z, information / TUNING.gain + noise / (2 * wander), measured.score, TUNING.radius / 2)
        last = self.window[-1]
        last = last._replace(iterations=(*last.iterations, Iteration(self.z, sweeps, measured)))
        metric = self.metric.update(measured, self.share / TUNING.batch_iterations)
        return replace(
            self, z=self.z + step, metric=metric, window=(*self.window[:-1], last), sweeps=self.sweeps + sweeps
        )

    def reviewed(self, review: Review, drifting: bool) -> "Average":
        """The window loses its earliest batches, and its first third if it drifts."""
        before = self.sweeps - review.sweeps
        horizon = max(TUNING.forgotten * self.sweeps, before + drifting * review.sweeps / 3)
        ends = before + np.cumsum([batch.sweeps for batch in self.window])
        return replace(self, review=review, window=self.window[max(int((ends <= horizon).sum()), drifting) :])
