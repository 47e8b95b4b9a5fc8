"""Preconditioned stochastic gradient ascent with iterate averaging.

An iteration runs some sweeps at fixed parameters, and takes a step on their mean score. This file runs the sweeps,
and `stages/` says what to make of them:

    start     measure the curvature
    approach  take Newton steps until the score is within its noise of zero; on a large cohort, first on sub-samples
    average   take short steps, and gather a batch of them
    decide    stop, or average another batch
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ngme.engine.cohort import EVERYONE, Measurement
from ngme.engine.shard import Sampling
from ngme.inference.control import Control
from ngme.inference.louis import WindowStats, window_stats
from ngme.inference.newton import Box, Optimum, ridged, square_root
from ngme.inference.objective import Objective
from ngme.inference.stages.approach import Approach
from ngme.inference.stages.average import Average
from ngme.inference.stages.decide import Verdict, decide, explain, explain_disagreement, stuck_note
from ngme.inference.stages.start import Metric
from ngme.inference.stages.tuning import TUNING
from ngme_core.banded import Run
from ngme_core.codes import Floats

_BATCHES = (3, 12)  # the fewest in a window, for many subjects and for very few
NOT_FINITE = "its scores were not finite; the likelihood may have no maximum for this model"


class Ascent:
    """One climb. Once it cannot go on, `failure` says why, and each stage returns what it has."""

    def __init__(self, objective: Objective, box: Box, control: Control) -> None:
        self.objective, self.box, self.control = objective, box, control
        self.failure: str | None = None
        self._cohort, self._size = objective.cohort, objective.coords.size
        self._unprobed = np.inf  # sweeps since the Hessian was last probed
        self._challenged = 0.0  # the fit's sweeps when a rival chain last ran
        self._disagreement = 0.0  # the furthest that a rival's optimum has been, in standard errors
        self._slow = False  # whether a window has shown the chain slow
        self._stats: WindowStats | None = None
        self._verdict: Verdict | None = None

    def run(self, z: Floats, pause: Callable[[WindowStats], bool] = lambda stats: False) -> Optimum:
        """`pause` may end the climb early, once the estimates are roughly known."""
        share = self.control.subsample or 1.0
        sampling = Sampling(share, self.control.sampler) if share < 1 else EVERYONE
        z, metric = self.box.clip(z), None
        for sample in [*self._pilots(), sampling]:
            z, metric = self._approach(z, metric, sample)
        if metric and not self.failure:
            z = self._average(z, metric, sampling, pause)

        coords = self.objective.coords
        if found := self._stats:
            optimum = Optimum(coords, found.z, found.information, found.meat, found.noise, found.se_noise, self.failure)
            stuck = self._disagreement > TUNING.slack and not self.failure
            return replace(optimum, notes=[stuck_note(self._disagreement)] * stuck)
        zero = np.zeros((self._size, self._size))
        information, outer = (metric.information, metric.outer) if metric else (ridged(zero), zero)
        unknown = np.ones(len(coords.model.names))
        return Optimum(coords, z, information, outer, np.linalg.inv(information), unknown, self.failure)

    def _pilots(self) -> list[Sampling]:
        """None after an earlier climb, which has already come closer than they could."""
        pilots, subjects = [], max(TUNING.pilot_subjects, 100 * self._size)
        first = self.control.subsample is None and not self.objective.tracker.sweeps
        while first and (pilot := self._cohort.pilot(subjects)) != EVERYONE:
            pilots.append(pilot)
            subjects *= 10
        return pilots

    def _give_up(self, because: str) -> None:
        coords = self.objective.coords
        cause = explain(self._stats, self._verdict, coords.labels, coords.model.names, self._cohort.effort)
        self.failure = f"{because} {self.objective.budget:,} sweeps, and {cause}"

    def _measure(self, z: Floats, sweeps: int, sampling: Sampling, batch: int | None) -> Measurement | None:
        """None if the climb has failed."""
        if not self.failure and self.objective.left <= 0:
            self._give_up("it used up its")
        self.failure = self.failure or self.objective.obstacle(z)
        if self.failure:
            return None
        sweeps = min(sweeps, int(np.ceil(self.objective.left / self.objective.price(sampling))))
        verdict, found = self._verdict, self._stats
        precise = verdict and found and found.louis_noise**2 * found.sweeps < TUNING.se_tolerance**2 * verdict.wanted
        spacing = TUNING.probe_spacing * self._size * (4 if precise else 1)
        self._unprobed += sweeps
        run = Run(sweeps, probe_every=min(spacing, sweeps) if self._unprobed >= spacing else 0, slow=self._slow)
        self._unprobed = 0 if run.probe_every else self._unprobed
        return self.objective.measure(z, run, sampling, batch)

    def _approach(self, z: Floats, metric: Metric | None, sampling: Sampling) -> tuple[Floats, Metric | None]:
        least = TUNING.iteration_sweeps[0]
        sweeps = int(np.clip(TUNING.iteration_steps / (self._cohort.steps * sampling.share), least, 10 * least))
        state, safe, retreats = None, z, 0
        while not (state and state.arrived) and (measured := self._measure(z, sweeps, sampling, None)):
            if measured.finite:
                metric = metric or Metric.start(measured, self._cohort.subjects)
                state = replace(state or Approach(z, self.box, metric, sampling.share), z=z).update(measured, sweeps)
                safe, z, metric = z, state.z, state.metric
            else:
                z, retreats, self._unprobed = (z + safe) / 2, retreats + 1, np.inf
                self._cohort.restart()
                self.failure = NOT_FINITE if retreats > TUNING.retreats else None
        return safe if self.failure else z, metric

    def _average(self, z: Floats, metric: Metric, sampling: Sampling, pause: Callable[[WindowStats], bool]) -> Floats:
        objective, tolerance = self.objective, self.control.tolerance
        cheap = min(TUNING.cheap_steps / objective.cost, objective.budget * TUNING.patience)
        cheap *= min(Control.tolerance / tolerance, 1) ** 2
        first_batch = cheap / sampling.share / (TUNING.batch_iterations * self._fewest_batches)
        state = Average(z, self.box, metric, tolerance, first_batch, sampling.share)
        while not self.failure:
            state = self._batch(state, sampling)
            if self.failure or not (found := self._look(state, sampling)):
                continue
            price = objective.price(sampling)
            verdict = decide(found, tolerance, cheap / price, TUNING.patience * objective.budget / price, state.elapsed)
            self._stats, self._verdict = found, verdict
            self._slow |= verdict.settled and found.autocorrelation > TUNING.slack * TUNING.autocorrelation
            if verdict.finished:
                break
            if decide(found, TUNING.slack * min(tolerance, Control.tolerance)).converged and pause(found):
                break
            hopeless = verdict.needed * price > TUNING.hopeless * objective.budget
            if hopeless and found.sweeps * price > objective.budget / TUNING.slack:
                self._give_up("it would need far more than its")
            objective.tracker.expect(max(verdict.wanted - found.sweeps, 0) * price)
            if not verdict.climbing and (verdict.wanted > TUNING.long_run or sum(TUNING.rival_sweeps) < cheap):
                self._challenge(state, sampling)
            # Once many subjects get extra sweeps, the batches from before would spoil the mean.
            renewed = objective.price(sampling) > 2 * price
            state = state.restarted(state.z) if renewed else state.after_window(found, verdict)
        if objective.left <= 0 and self._verdict and self._verdict.converged:  # it only wanted more precision
            self.failure = None
        return state.z

    @property
    def _fewest_batches(self) -> int:
        return int(np.clip(np.ceil(TUNING.degrees_of_freedom / self._cohort.subjects) + 1, *_BATCHES))

    def _look(self, state: Average, sampling: Sampling) -> WindowStats | None:
        """None while the window has too few batches, here or on a shard that was rebuilt."""
        numbers, fewest = [batch.number for batch in state.window], self._fewest_batches
        if len(numbers) < fewest:
            return None
        spread = self._cohort.spread(numbers, -(-len(numbers) // fewest), self._whitener(state, sampling))
        return spread and window_stats(state.window, spread, self.box, self.objective.jacobian)

    def _challenge(self, state: Average, sampling: Sampling) -> None:
        """Run a rival chain, each time that the fit's sweeps have grown severalfold."""
        objective, whitener = self.objective, self._whitener(state, sampling)
        if whitener is None or objective.tracker.sweeps < TUNING.slack * self._challenged:
            return
        offset, work = objective.challenge(state.z, whitener)
        self._challenged, needed = objective.tracker.sweeps, work / self.control.tolerance**2
        self._disagreement = max(self._disagreement, offset)
        # The wider the gap, the further the optimum has to move, and new disagreements appear on the way.
        # One short rival gives only a rough forecast of that, which differs severalfold between seeds.
        if (gap := offset / TUNING.slack**2) > 1 and gap * needed > TUNING.slack * objective.budget:
            self.failure = explain_disagreement(offset, gap * needed)

    def _whitener(self, state: Average, sampling: Sampling) -> Floats | None:
        """It turns a score into a step in standard errors. Sub-samples hide which subjects are noisy."""
        information = state.stats.damped if state.stats else state.metric.information
        return square_root(np.linalg.inv(information)) if sampling == EVERYONE else None

    def _batch(self, state: Average, sampling: Sampling) -> Average:
        """On sub-samples the iterations are short, as most of the noise comes from the choice of subjects."""
        steps, (briefest, least) = self._cohort.steps * self._cohort.effort, TUNING.iteration_sweeps
        if sampling == EVERYONE:
            least = max(least, int(TUNING.iteration_steps / steps))
            longest = max(TUNING.call_steps * self._cohort.parts / steps, least)
            iterations = np.clip(round(state.length / TUNING.ample_sweeps), 1, TUNING.batch_iterations)
            sweeps = int(np.clip(state.length / iterations, least, longest))
        else:
            sweeps = briefest
        probed = sum(own.measured.curvature is not None for batch in state.window for own in batch.iterations)
        self._unprobed = np.inf if probed < self._fewest_batches else self._unprobed
        state = state.open_batch(self._cohort.new_batch())
        for _ in range(max(round(state.length / sweeps), 1 + (sampling != EVERYONE))):
            if not (measured := self._measure(state.z, sweeps, sampling, state.window[-1].number)):
                break
            if not measured.finite:
                self.failure = NOT_FINITE
                break
            state = state.update(measured, sweeps)
        return state
