"""Preconditioned stochastic gradient ascent with iterate averaging.

An iteration runs some Gibbs sweeps at fixed parameters, and takes a damped Newton step on their mean score. The
approach goes on until the score is within its own noise of zero. Averaging then runs in batches, until the Monte
Carlo errors are small enough.
"""

from collections import deque
from itertools import count

import numpy as np

from ngme.inference.cohort import EVERYONE, Cohort, Measurement
from ngme.inference.control import Control
from ngme.inference.limits import Switch, at_limit, indistinct, most_skewed, shape_bounds
from ngme.inference.louis import Batch, Review, review
from ngme.inference.newton import Optimum, at_least, bounded_step, ridged
from ngme.inference.progress import Tracker
from ngme.inference.shard import Sampling
from ngme.model.chart import Chart
from ngme_core.banded import Run
from ngme_core.codes import Floats

_PILOT = 2000  # subjects
_AUTOCORRELATION = 2.0  # sweeps: the first guess, until batches measure it
_FIRST_BATCH, _BATCH = 5, 3  # iterations, at least
_CALL = 30_000_000  # steps of one call, at most, which keeps the progress bar alive
_SWEEPS = 25  # that a call may have in any case: loading the subjects costs as much as three
_ITERATION = 200_000  # steps of one iteration, at least, so that Python's share of the time is small
_LEAST_WORK = 12_000_000  # steps. Small data get more sweeps than the rule needs, as they cost next to nothing.


class Switched(Exception):
    """The model changes, and the fit goes on from `z`."""

    def __init__(self, switch: Switch, z: Floats) -> None:
        self.switch, self.z = switch, z


class _Stopped(Exception):
    """The fit cannot go on, for the reason given."""


class Ascent:
    """One model's climb. `run` returns its optimum or raises `Switched`."""

    def __init__(self, cohort: Cohort, chart: Chart, z: Floats, control: Control, tracker: Tracker) -> None:
        self.cohort, self.chart, self.control, self.tracker = cohort, chart, control, tracker
        self.bounds = shape_bounds(chart)
        self.z = self.safe = np.clip(z, *self.bounds)
        self.cost = cohort.steps * max(family.cost for family in chart.model.parts.values())
        self.budget = control.max_sweeps or int(np.clip(1.5e8 / cohort.steps, 15_000, 200_000))
        zero = np.zeros((chart.size, chart.size))
        # Running means that give the preconditioner. It never sees the sweeps whose score it multiplies.
        self.outer, self.missing, self.curvature = zero, zero, zero
        self.preconditioner: Floats | None = None
        self.since_probe, self.failures, self.stuck = np.inf, 0, 0
        self.probe_more = False
        self.state: Review | None = None
        self.batch_numbers = count(int(1000 * tracker.sweeps))

    def run(self) -> Optimum:
        control, failure = self.control, None
        share = control.subsample or 1.0
        sampling = Sampling(share, control.sampler) if share < 1 else EVERYONE
        try:
            subjects = max(_PILOT, 100 * self.chart.size)
            while control.subsample is None and (pilot := self.cohort.pilot(subjects)) != EVERYONE:
                self._approach(pilot)
                subjects *= 10
            self._approach(sampling)
            self._average(sampling)
        except _Stopped as stop:
            failure = str(stop)
        except np.linalg.LinAlgError:
            failure = "its information matrix became singular; the likelihood may have no maximum for this model"
        if state := self.state:
            z = np.clip(state.z, *self.bounds)
            return Optimum(self.chart, z, state.information, state.meat, state.noise, state.se_noise, failure)
        information = ridged(self.outer) if self.preconditioner is None else self.preconditioner
        unknown = np.ones(len(self.chart.model.names))
        return Optimum(self.chart, self.safe, information, self.outer, np.linalg.inv(information), unknown, failure)

    def _probe_spacing(self, sampling: Sampling) -> int:
        """A probe costs about half a sweep for each parameter, and is spaced to take a fifth of the time, or half
        when the standard errors are what the fit is waiting for. A large cohort needs fewer.
        """
        size = self.chart.size
        if self.probe_more:
            return max(size // 2, 1)
        if self.cohort.steps * sampling.share <= 200_000:
            return 2 * size
        precise = self.state and self.state.se_noise.max() < 0.25 * min(self.control.tolerance, 0.1)
        return 12 * size if precise else 4 * size

    def _measure(self, sweeps: int, sampling: Sampling, batch: int | None) -> Measurement:
        while True:
            if self.tracker.sweeps >= self.budget:
                raise _Stopped(f"it used up its {self.budget:,} sweeps (Control's max_sweeps){self._slowest()}")
            sweeps = min(sweeps, int(np.ceil((self.budget - self.tracker.sweeps) / sampling.share)))
            spacing = self._probe_spacing(sampling)
            self.since_probe += sweeps
            run = Run(sweeps, probe_every=min(spacing, sweeps) if self.since_probe >= spacing else 0)
            self.since_probe = 0 if run.probe_every else self.since_probe
            measured = self.cohort.measure(self.chart, self.z, run, sampling, batch)
            self.tracker.record("approach" if batch is None else "average", self.chart, self.z, sweeps * sampling.share)
            if measured.finite:
                self.safe = self.z
                return measured
            self.failures += 1
            if self.failures > 8 or batch is not None:
                raise _Stopped("its scores were not finite; the likelihood may have no maximum for this model")
            self.z, self.since_probe = (self.z + self.safe) / 2, np.inf
            self.cohort.restart()

    def _learn(self, measured: Measurement, rate: float) -> None:
        """Louis's estimate, but no less than a share of the outer product of the subjects' scores.

        The first is noisy and need not be positive. The second is poor with few subjects, and can be several
        times too large under a wrong model.
        """
        n, first = self.cohort.subjects, self.preconditioner is None
        rate = 1.0 if first else rate
        outer = (measured.outer - np.outer(measured.score, measured.score) / n) * n / (n + 10 * self.chart.size)
        self.outer = self.outer + rate * (outer - self.outer)
        self.missing = self.missing + rate * (measured.square - measured.outer - self.missing)
        if measured.curvature is not None:
            louis = measured.curvature - measured.square + measured.outer
            self.curvature = self.curvature + rate * (louis - self.curvature)
        self.preconditioner = at_least(self.curvature, self.outer * (1.0 if first else 0.25) + 1e-3 * self.missing)

    def _move(self, preconditioner: Floats, score: Floats, gain: float, radius: float) -> Floats:
        step = bounded_step(preconditioner, gain * score, radius)
        self.z = np.clip(self.z + step, *self.bounds)
        switch = at_limit(self.chart, self.z) if self.control.switch else None
        self.stuck = self.stuck + 1 if switch else 0
        if switch and self.stuck >= 3:  # once may be an overshoot
            raise Switched(switch, self.z)
        return step

    def _noise_ratio(self, sweeps: float, sampling: Sampling) -> float:
        """The variance of one iteration's Newton step, in squared standard errors, for the noisiest coordinate."""
        assert self.preconditioner is not None
        covariance = np.linalg.inv(self.preconditioner)
        ratio = (np.diag(covariance @ self.missing @ covariance) / np.diag(covariance)).max()
        share = 1.0 if sampling.sampler == "pilot" else sampling.share
        return float(_AUTOCORRELATION * ratio / (sweeps * share) + 1 / share - 1)

    def _approach(self, sampling: Sampling) -> None:
        sweeps = int(np.clip(_ITERATION / (self.cohort.steps * sampling.share), 6, 60))
        recent: deque[Floats] = deque(maxlen=3)
        gain = 1.0
        last: Floats = np.zeros(self.chart.size)
        # A pilot's own optimum is this many squared standard errors off, so more precision would be wasted.
        slack = 1 / sampling.share
        for iteration in range(300):
            measured = self._measure(sweeps, sampling, None)
            known = self.preconditioner
            self._learn(measured, 0.5)
            assert self.preconditioner is not None
            known = self.preconditioner if known is None else at_least(known, 0.5 * self.preconditioner)
            recent.append(measured.score)
            mean = np.mean(recent, axis=0)
            distance = mean @ np.linalg.solve(known, mean)
            noise = np.trace(np.linalg.solve(known, self.missing)) * _AUTOCORRELATION / sweeps
            overshot = last @ measured.score < -0.7 * (last @ known @ last) / gain
            gain = max(gain / 2, 0.2) if overshot else min(gain * 1.3, 1.0)
            last = self._move(known, measured.score, gain, 0.5)
            if iteration >= 2 and distance < slack * (0.3 * self.chart.size + noise / 2):
                return

    def _average(self, sampling: Sampling) -> None:
        steps, tolerance = self.cost * sampling.share, self.control.tolerance
        least = min(_LEAST_WORK / steps, 10_000, self.budget / 4) * min(0.1 / tolerance, 1) ** 2
        fewest = int(np.clip(np.ceil(40 / self.cohort.subjects) + 1, 3, 12))  # batches, for 40 degrees of freedom
        length = max(least, self._noise_ratio(1, EVERYONE) / tolerance**2 / sampling.share) / (fewest + 1)
        length, hopeless = min(length, self.budget / 40), 0
        window: list[Batch] = []
        while True:
            window.append(self._batch(length, sampling))
            numbers, width = [batch.number for batch in window], -(-len(window) // fewest)
            if len(window) < 2 or (spread := self.cohort.spread(numbers, width)) is None:
                continue
            self.state = state = review(self.chart, window, *spread, self.cohort.subjects)
            switch = indistinct(self.chart, state, self.cohort.subjects) if self.control.switch else None
            switch = switch or most_skewed(self.chart, state)
            if switch and len(window) >= fewest:
                raise Switched(switch, state.z)
            if np.abs((window[0].centre - state.z) / np.minimum(state.se, 1)).max() > max(1, 5 * tolerance):
                window = window[1:]  # it was still on its way
                length = min(1.3 * length, self.budget / 10)
                continue
            # The standard errors get the same tolerance, and a finer one for as long as that is cheap.
            cheap = max(state.sweeps, 8000) * steps < 2 * _LEAST_WORK and self.tracker.sweeps < self.budget / 2
            finer = 0.15 if cheap else 1.0
            self.probe_more = state.se_noise.max() > finer * max(state.error.max(), tolerance)
            shortfall = (max(state.error.max(), state.se_noise.max() / finer) / tolerance) ** 2
            settled = state.concave and state.pull < max(0.3, 3 * tolerance)
            if shortfall <= 1 and settled and len(window) >= fewest and state.sweeps >= 0.7 * least:
                return
            needed = state.sweeps * (shortfall - 1 if settled else max(shortfall - 1, 0.5))
            self.tracker.expect(max(needed, 0) * sampling.share)
            far = state.sweeps * state.error.max() ** 2 / tolerance**2 > 3 * self.budget / sampling.share
            hopeless = hopeless + 1 if far and len(window) >= fewest else 0
            if hopeless >= 3 and state.sweeps * sampling.share > self.budget / 8:
                raise _Stopped(f"it would need far more than its {self.budget:,} sweeps{self._slowest()}")
            if len(window) >= fewest:
                length = np.clip(
                    1.05 * needed, 0.1 * state.sweeps, (0.6 if cheap or shortfall > 2 else 0.25) * state.sweeps
                )

    def _batch(self, length: float, sampling: Sampling) -> Batch:
        """About `length` sweeps. The gain keeps the iterates within a third of a standard error of their mean."""
        longest = (
            max(_CALL * self.cohort.parts / self.cohort.steps, _SWEEPS)
            if sampling == EVERYONE
            else max(length / 200, 4)
        )
        # More sweeps than this in an iteration would be wasted at the largest gain.
        longest = min(longest, max(3 * self._noise_ratio(1, EVERYONE), _ITERATION / self.cohort.steps, _SWEEPS))
        iterations = max(_BATCH if self.state else _FIRST_BATCH, int(np.ceil(length / longest)))
        sweeps = max(int(np.ceil(length / iterations)), 4)
        gain = float(np.clip(0.2 / max(self._noise_ratio(sweeps, sampling), 1e-9), 0.01, 0.6))
        batch, self.since_probe = Batch(next(self.batch_numbers)), np.inf
        for _ in range(iterations):
            measured = self._measure(sweeps, sampling, batch.number)
            batch.sweeps.append(sweeps)
            batch.points.append(self.z)
            batch.measurements.append(measured)
            assert self.preconditioner is not None
            known = self.preconditioner
            if self.state:  # by now the window's estimate is the better one, unless it is much lower
                known = at_least(self.state.information, 0.6 * known)
            self._move(known, measured.score, gain, 0.3)
            self._learn(measured, 0.2 * sampling.share)
        return batch

    def _slowest(self) -> str:
        if self.state is None:
            return ", before it reached the optimum"
        names, error = self.chart.model.names, self.state.error
        low, high = self.bounds
        for i in np.flatnonzero((self.z <= low) | (self.z >= high)):
            return f", and {self.chart.coordinates[i]} is at the edge of its range; try another family there"
        if error.max() > self.control.tolerance:
            return (
                f", and the Monte Carlo error of {names[error.argmax()]} is still {error.max():.2f} of its standard "
                "error. The data may say too little about it; hold it with fixed=, or simplify that part"
            )
        name = names[self.state.se_noise.argmax()]
        return f", and the likelihood is nearly flat in {name}; hold it with fixed=, or simplify that part"
