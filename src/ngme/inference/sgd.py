"""Preconditioned stochastic gradient ascent with iterate averaging.

An iteration runs some sweeps at fixed parameters, and takes a step on their mean score. This file runs the sweeps,
and `stages/` says what to make of them:

    start     measure the curvature
    approach  take Newton steps until the score is within its noise of zero; on a large cohort, first on sub-samples
    average   take short steps, and gather a batch of them, with chains from two starts
    decide    stop; or give more effort to the subjects on whom the chains disagree, and average another batch
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ngme.engine.cohort import Measurement
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.inference.matrices import REGULARISER, regularised, square_root
from ngme.inference.newton import Box
from ngme.inference.objective import Objective
from ngme.inference.optimum import Optimum
from ngme.inference.stages.approach import Approach
from ngme.inference.stages.average import Average
from ngme.inference.stages.decide import Verdict, decide, explain, worst_error
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme.inference.stages.window import Window, WindowStats, window_stats, without_first_third
from ngme.spec import Control
from ngme_core.banded import Run
from ngme_core.codes import Floats

NOT_FINITE = "its scores were not finite; the likelihood may have no maximum for this model"

Pause = Callable[[WindowStats], bool]


class Ascent:
    """One climb. Once it cannot go on, `failure` says why, and each stage returns what it has."""

    def __init__(self, objective: Objective, box: Box, control: Control) -> None:
        self.objective = objective
        self.box = box
        self.control = control
        self.failure: str | None = None
        self._cohort = objective.cohort
        self._size = objective.coords.size
        self._sweeps_since_probe = np.inf
        # Those of the latest window:
        self._stats: WindowStats | None = None
        self._verdict: Verdict | None = None

    def run(self, z: Floats, pause: Pause = lambda stats: False) -> Optimum:
        """Climb from z. `pause` may end the climb early, once the estimates are roughly known."""
        share = self.control.subsample or 1.0
        sampling = Sampling(share, self.control.sampler) if share < 1 else EVERYONE
        z = self.box.clip(z)
        metric = None
        for stage_sampling in [*self._pilots(), sampling]:
            z, metric = self._approach(z, metric, stage_sampling)
        if not self.objective.is_trial:  # a trial keeps the fit's coordinates
            z, metric = self._rescale_fixed_effects(z, metric, sampling)
        if metric and not self.failure:
            state = Average(z, self.box, metric, tolerance=self.control.tolerance, share=sampling.share)
            z = self._average(state, sampling, pause)
        return self._optimum(z, metric)

    def _optimum(self, z: Floats, metric: Metric | None) -> Optimum:
        """Return what the latest window says. A climb that failed before it had one is as noisy as it is uncertain."""
        coords = self.objective.coords
        stats = self._stats
        if stats:
            return Optimum(
                coords=coords,
                z=stats.z,
                information=stats.information,
                meat=stats.meat,
                noise=stats.noise,
                se_noise=stats.se_noise,
                failure=self.failure,
                half_gap=stats.half_gap,
            )
        zero = np.zeros((self._size, self._size))
        information = metric.information if metric else regularised(zero)
        return Optimum(
            coords=coords,
            z=z,
            information=information,
            meat=metric.outer if metric else zero,
            noise=np.linalg.inv(information),
            se_noise=np.ones(len(coords.model.names)),
            failure=self.failure,
        )

    # One iteration

    def _measure(self, z: Floats, sweeps: int, sampling: Sampling, batch: int | None) -> Measurement | None:
        """Run an iteration's sweeps, which probe the Hessian if that is due. None means that the climb has failed."""
        self.failure = self.failure or self._reason_to_give_up(z)
        if self.failure:
            return None
        spacing = self._probe_spacing()
        self._sweeps_since_probe += sweeps
        run = Run(sweeps)
        if self._sweeps_since_probe >= spacing:
            run = Run(sweeps, probe_every=min(spacing, sweeps))
            self._sweeps_since_probe = 0
        return self.objective.measure(z, run, sampling, batch)

    def _reason_to_give_up(self, z: Floats) -> str | None:
        objective = self.objective
        if objective.sweeps_left > 0:
            return objective.obstacle(z)
        cause = explain(
            self._stats,
            self._verdict,
            coordinates=objective.coords.labels,
            names=objective.coords.model.names,
            price=self._cohort.sweep_cost,
            spent=objective.tracker.sweeps,
        )
        return f"it used up its {objective.budget:,} sweeps, and {cause}"

    def _probe_next_iteration(self) -> None:
        self._sweeps_since_probe = np.inf

    def _probe_spacing(self) -> int:
        """Return the sweeps between probes, which are more once the standard errors will be precise enough anyway."""
        if self._stats and self._verdict:
            share_done = self._stats.sweeps / self._verdict.wanted
            final_noise = self._stats.louis_noise * np.sqrt(share_done)
            if final_noise < TUNING.se_tolerance:
                return TUNING.wide_probe_spacing * self._size
        return TUNING.probe_spacing * self._size

    def _affordable(self, sweeps: float, sampling: Sampling) -> int:
        """Return so many sweeps, or as many as the budget allows, and an even number for two chains to share."""
        sweeps = min(sweeps, self.objective.sweeps_left / self.objective.price(sampling))
        return 2 * max(math.ceil(sweeps / 2), 1)

    # Approach

    def _pilots(self) -> list[Sampling]:
        """Return growing sub-samples to approach on. None are needed after an earlier climb, which has come closer."""
        if self.control.subsample is not None or self.objective.tracker.sweeps:
            return []
        pilots = []
        subjects = max(TUNING.pilot_subjects, TUNING.pilot_subjects_per_coordinate * self._size)
        while self._cohort.pilot(subjects) != EVERYONE:
            pilots.append(self._cohort.pilot(subjects))
            subjects *= TUNING.pilot_growth
        return pilots

    def _approach(self, z: Floats, metric: Metric | None, sampling: Sampling) -> tuple[Floats, Metric | None]:
        """Step until the approach has arrived, and return its point and metric. With no metric it starts one."""
        steps_per_sweep = self._cohort.steps * self.objective.price(sampling)
        length = TUNING.least_iteration_steps / steps_per_sweep
        length = np.clip(length, TUNING.least_sweeps, TUNING.most_approach_sweeps)
        state: Approach | None = None
        last_finite = z
        retreats = 0
        while state is None or not state.arrived:
            sweeps = self._affordable(length, sampling)
            measured = self._measure(z, sweeps, sampling, batch=None)
            if measured is None:
                return last_finite, metric
            if not measured.is_finite:
                retreats += 1
                z = self._retreat(z, last_finite, retreats)
                continue
            if state is None:
                metric = metric or Metric.start(measured, self._cohort.subjects)
                state = Approach(z, self.box, metric, sampling.share)
            state = replace(state, z=z).update(measured, sweeps)  # z differs from state.z after a retreat
            last_finite = z
            z = state.z
            metric = state.metric
        return z, metric

    def _retreat(self, z: Floats, last_finite: Floats, retreats: int) -> Floats:
        """Restart the chains after scores that were not finite, and return the point halfway back."""
        self._probe_next_iteration()
        self._cohort.restart()
        if retreats > TUNING.retreats:
            self.failure = NOT_FINITE
        return (z + last_finite) / 2

    def _rescale_fixed_effects(
        self, z: Floats, metric: Metric | None, sampling: Sampling
    ) -> tuple[Floats, Metric | None]:
        """Stretch the fixed effects' coordinates and approach again, for as long as `Metric.stretch` asks for it."""
        while metric and not self.failure:
            stretch = metric.stretch(self.objective.coords.fixed)
            if stretch is None:
                break
            self.objective.coords, z = self.objective.coords.stretched(z, stretch)
            self._probe_next_iteration()
            z, metric = self._approach(z, None, sampling)
        return z, metric

    # Average and decide

    def _average(self, state: Average, sampling: Sampling, pause: Pause) -> Floats:
        """Add batches until the window is good enough, and return the last iterate."""
        objective = self.objective
        self._cohort.forget_scores()
        sweeps_at_start = objective.tracker.sweeps
        cheap, patience = self._optional_sweeps()
        length = cheap / objective.price(sampling) / (TUNING.batch_iterations * self._pieces)
        while True:
            state = self._add_batch(state, length, sampling)
            if self.failure:
                break
            state, stats = self._trim_window(state)
            if stats is None:
                self._reallocate(state)
                continue

            price = objective.price(sampling)
            verdict = decide(stats, self.control.tolerance, cheap / price, patience / price)
            self._stats = stats
            self._verdict = verdict
            if verdict.finished or (self._has_roughly_converged(stats) and pause(stats)):
                break

            still_wanted = max(verdict.wanted - stats.sweeps, 0) * price
            objective.tracker.expect(still_wanted)
            state = state.after_window(stats, verdict)
            self._reallocate(state)
            work = _next_batch_work(still_wanted, spent=objective.tracker.sweeps - sweeps_at_start)
            length = work / objective.price(sampling)

        only_wanted_more_precision = self._verdict is not None and self._verdict.converged
        if objective.sweeps_left <= 0 and only_wanted_more_precision:
            self.failure = None
        return state.z

    def _has_roughly_converged(self, stats: WindowStats) -> bool:
        """Return whether the window is good enough to try a family's limit. A strict user is strict here too."""
        strictness = min(self.control.tolerance / Control.tolerance, 1)
        return decide(stats, TUNING.rough_tolerance * strictness).converged

    def _optional_sweeps(self) -> tuple[float, float]:
        """Return the sweeps that cost next to nothing, and those that may go to the plain tolerance along a ridge."""
        cheap = TUNING.cheap_steps / self.objective.work
        patience = max(TUNING.patience, TUNING.patience_per_cheap * cheap)
        most = TUNING.optional_share * self.objective.budget
        looseness = max(self.control.tolerance / Control.tolerance, 1)  # a user in a hurry gets fewer
        return min(cheap, most) / looseness**2, min(patience, most)

    @property
    def _pieces(self) -> int:
        """How many a window is cut into, to estimate the Monte Carlo errors. It needs at least as many batches."""
        pieces = math.ceil(TUNING.degrees_of_freedom / self._cohort.subjects)
        return int(np.clip(pieces, TUNING.fewest_pieces, TUNING.most_pieces))

    def _split_batch(self, length: float, sampling: Sampling) -> tuple[int, float]:
        """Return the number of iterations in a batch of about `length` sweeps, and the sweeps of each."""
        if sampling != EVERYONE:  # most of the noise is then the choice of subjects, so choose often
            sweeps = 2 * TUNING.least_sweeps
            return max(round(length / sweeps), 2), sweeps
        sweep_cost = self._cohort.sweep_cost
        steps_per_sweep = self._cohort.steps * sweep_cost
        least = max(
            TUNING.average_sweeps / sweep_cost,
            TUNING.least_sweeps,
            TUNING.least_iteration_steps / steps_per_sweep,
        )
        most = max(TUNING.most_iteration_steps * self._cohort.n_shards / steps_per_sweep, least)
        if not self._cohort.gains_by_long_iterations:
            most = least
        sweeps = np.clip(length / TUNING.batch_iterations, least, most)
        return max(round(length / sweeps), 1), sweeps

    def _add_batch(self, state: Average, length: float, sampling: Sampling) -> Average:
        """Return the state after a batch of about `length` sweeps."""
        iterations, sweeps_each = self._split_batch(length, sampling)
        if sum(batch.is_probed for batch in state.window) < self._pieces:
            self._probe_next_iteration()
        number = self._cohort.new_batch(wanted=[batch.number for batch in state.window])
        state = state.open_batch(number)
        for _ in range(iterations):
            sweeps = self._affordable(sweeps_each, sampling)
            measured = self._measure(state.z, sweeps, sampling, number)
            if measured is None:
                break
            if not measured.is_finite:
                self.failure = NOT_FINITE
                break
            state = state.update(measured, sweeps)
        return state

    def _stats_of(self, window: Window) -> WindowStats | None:
        """Return a window's statistics, or None if it is too short or a shard that was rebuilt lacks some of it."""
        if len(window) < self._pieces or not any(batch.is_probed for batch in window):
            return None
        spread = self._cohort.spread([batch.number for batch in window], self._pieces)
        if spread is None:
            return None
        return window_stats(window, spread, self.box, self.objective.jacobian)

    def _trim_window(self, state: Average) -> tuple[Average, WindowStats | None]:
        """Drop the window's first third for as long as the rest is more precise, and return its statistics too."""
        stats = self._stats_of(state.window)
        while True:
            shorter = without_first_third(state.window)
            shorter_stats = self._stats_of(shorter)
            if shorter_stats is None:
                return state, stats
            if stats and worst_error(stats) <= worst_error(shorter_stats):
                return state, stats
            state = replace(state, window=shorter)
            stats = shorter_stats

    def _reallocate(self, state: Average) -> None:
        """Give more effort to the subjects on whom the chains disagree.

        The yardstick is the noise that one mesh step would cause, in standard errors, if every chain mixed well.
        """
        root = square_root(np.linalg.inv(state.information))
        total_variance = np.trace(root @ state.metric.noise @ root)
        variance_per_step = max(total_variance, REGULARISER) / self._cohort.steps
        self._cohort.reallocate(self.objective.coords, root / np.sqrt(variance_per_step))


def _next_batch_work(still_wanted: float, spent: float) -> float:
    """Return the budget's sweeps for the next batch: those still wanted, but in proportion to those spent so far."""
    return np.clip(still_wanted, TUNING.least_batch_growth * spent, TUNING.most_batch_growth * spent)
