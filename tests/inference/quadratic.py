"""A noisy quadratic log-likelihood that stands in for a model, so that each stage can be tested without one."""

from types import SimpleNamespace

import numpy as np

from ngme.engine.batches import Batches
from ngme.engine.cohort import Measurement
from ngme.engine.subsample import EVERYONE
from ngme.inference.newton import Box
from ngme.inference.progress import Tracker
from ngme.inference.stages.average import Average
from ngme.inference.stages.start import Metric
from ngme.inference.stages.window import window_stats
from ngme_core.banded import Run

SUBJECTS = 200


def rotated(values, seed=0):
    vectors = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2)).Q
    return (vectors * values) @ vectors.T


class Quadratic:
    """Its score is information @ (top - z), and each sweep adds noise of the covariance `missing`.

    It also serves as the `Objective` and its `Cohort`. `bias(sweeps)` moves the top, as a chain that drifts would.
    The two chains point to tops that lie `apart` on either side of it.
    """

    steps = work = 10**6
    n_shards = 1
    subjects = SUBJECTS
    sweep_cost = 1.0
    is_trial = False
    gains_by_long_iterations = True

    def __init__(self, information, missing, top, seed=0, budget=10**5, bias=lambda sweeps: 0.0, apart=0.0):
        self.information, self.missing, self.top = information, missing, np.asarray(top, float)
        self.budget, self.bias, self.rng = budget, bias, np.random.default_rng(seed)
        self.apart = apart
        scores = self.rng.standard_normal((SUBJECTS, len(top)))
        values, vectors = np.linalg.eigh(information)
        self.subject_scores = np.linalg.qr(scores - scores.mean(axis=0)).Q @ (vectors * np.sqrt(np.abs(values))).T
        self.names = [f"z{i}" for i in range(len(top))]
        model = SimpleNamespace(names=self.names)
        self.coords = SimpleNamespace(size=len(top), labels=self.names, fixed=slice(0, 0), model=model)
        self.cohort, self.tracker, self.batches, self.count = self, Tracker(), Batches(SUBJECTS), 0
        self.box = Box.unbounded(len(top))

    @property
    def se(self):
        return np.sqrt(np.diag(np.linalg.inv(self.information)))

    @property
    def sweeps_left(self):
        return self.budget - self.tracker.sweeps

    def measure(self, z, run, sampling=EVERYONE, batch=None):
        self.tracker.sweeps += run.sweeps
        chains = []
        for chain, side in enumerate((-1, 1)):
            top = self.top + self.bias(self.tracker.sweeps) + side * self.apart
            noise = self.rng.multivariate_normal(0 * z, 2 * self.missing / (SUBJECTS * run.sweeps), SUBJECTS)
            chains.append(self.subject_scores + self.information @ (top - z) / SUBJECTS + noise)
            if batch is not None:
                self.batches.add(batch, chain, np.arange(SUBJECTS), chains[-1], run.sweeps / 2)
        scores = np.mean(chains, axis=0)
        outer = scores.T @ scores
        curvature = self.information + self.missing if run.probe_every else None
        return Measurement(scores.sum(axis=0), outer, outer + self.missing * (1 - 1 / run.sweeps), curvature, np.nan)

    def spread(self, batches, pieces=1):
        return self.batches.spread(batches, pieces)

    def new_batch(self, wanted=()):
        self.count += 1
        return self.count

    def jacobian(self, z, covariance):
        return np.eye(len(z))

    def pilot(self, subjects):
        return EVERYONE

    def price(self, sampling):
        return 1.0

    def obstacle(self, z):
        return None

    def reallocate(self, coords, whitener):
        pass

    def forget_scores(self):
        pass

    def restart(self):
        pass

    def metric(self, z):
        return Metric.start(self.measure(z, Run(10, probe_every=10)), SUBJECTS)

    def averaged(self, z, batches, sweeps=25, state=None):
        """The state and its window's statistics after so many batches of four iterations."""
        state = state or Average(z, self.box, self.metric(z), 0.1)
        for _ in range(batches):
            state = state.open_batch(self.new_batch())
            for _ in range(4):
                state = state.update(self.measure(state.z, Run(sweeps, probe_every=5), batch=self.count), sweeps)
        spread = self.spread([batch.number for batch in state.window])
        return state, window_stats(state.window, spread, self.box, self.jacobian)
