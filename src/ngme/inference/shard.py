"""A share of the subjects with their Gibbs chain. Parameters come in, and only sums over subjects go out."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ngme.data.design import Rows
from ngme.inference.subsample import GroupedSampler, SimpleSampler
from ngme.model.chart import Basis
from ngme.model.model import Model, Units
from ngme_core.banded import BandedChain, Chain, Run
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats
from ngme_core.elements import assemble
from ngme_core.mesh import Mesh, bare_mesh
from ngme_core.threads import available_threads

COLD_BURN = 20  # sweeps for a chain that starts from V = h


@dataclass(frozen=True)
class Engine:
    """How the kernels run. `threads=None` takes every core."""

    solver: str = "banded"
    threads: int | None = None

    @property
    def sums_out(self) -> bool:
        """Whether a V of which a subject has one is summed out, or else sampled."""
        return self.solver == "banded"

    @property
    def thread_count(self) -> int:
        return self.threads or available_threads()


class Sampling(NamedTuple):
    """Which subjects an iteration uses. "pilot" is one simple sub-sample that stays the same."""

    share: float = 1.0
    sampler: str = "simple"


class Request(NamedTuple):
    families: Families
    theta: Floats  # the parameters, then the probes
    curved: Floats  # d theta / d z for the coordinates after the fixed effects
    run: Run
    sampling: Sampling = Sampling()
    batch: int | None = None  # the batch whose per-subject means these sweeps count towards


class Sums(NamedTuple):
    score: Floats
    outer: Floats  # of the subjects' mean scores
    square: Floats
    change: Floats
    loglik: float


def mesh_of(rows: Rows, model: Model, units: Units, exact: bool = False) -> Mesh:
    return model.process.mesh(rows, units.span, units.step, exact) if model.process else bare_mesh(rows.starts)


def chain_of(rows: Rows, model: Model, units: Units, engine: Engine, y: Floats, X: Floats, D: Floats) -> Chain:
    if engine.solver == "banded":
        return BandedChain(mesh_of(rows, model, units), y, X, D, engine.thread_count)
    from ngme_core.cholmod import CholmodChain

    if model.process:
        return CholmodChain(model.process.elements(rows, units.span, units.step), rows.starts, y, X, D)
    return CholmodChain(lambda kappa: assemble(bare_mesh(rows.starts), kappa), rows.starts, y, X, D)


class Shard:
    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, engine: Engine) -> None:
        self._X, self._starts, self._part = rows.X @ basis.fixed, rows.starts, rows.part
        y = (rows.y - rows.X @ basis.origin) / units.y
        self.chain = chain_of(rows, model, units, engine, y, self._X, rows.D @ basis.effects)
        self._subjects = len(rows.ids)
        self._warm: Sampling | None = None  # the subjects whose chains have burnt in
        self._samplers: dict[Sampling, SimpleSampler | GroupedSampler] = {}
        self._batches: dict[int, tuple[Floats, int]] = {}

    def size(self) -> tuple[int, int]:
        return self.chain.steps, self._subjects

    def restart(self) -> None:
        self._warm = None
        self.chain.restart()

    def _weights(self, sampling: Sampling, rng: np.random.Generator) -> Floats | None:
        if sampling.share >= 1:
            return None
        if sampling.sampler == "pilot":  # subjects are sorted by length, so every k-th is a stratified sample
            stride = round(1 / sampling.share)
            weights = np.zeros(self._subjects)
            weights[stride // 2 :: stride] = stride
            return weights
        if sampling not in self._samplers:
            grouped = sampling.sampler == "grouped"
            self._samplers[sampling] = (
                GroupedSampler(self._X, self._starts, sampling.share)
                if grouped
                else SimpleSampler(self._subjects, sampling.share)
            )
        return self._samplers[sampling].draw(rng)

    def sweep(self, request: Request) -> Sums:
        rng = np.random.default_rng([request.run.key, self._part])
        families, sampling, run = request.families, request.sampling, request.run._replace(key=stream_key(rng))
        weights = self._weights(sampling, rng)
        if run.sweeps and self._warm not in (sampling, Sampling()):
            # New subjects; or this shard was rebuilt after its worker died.
            burn = Run(burn=COLD_BURN, key=stream_key(rng))
            self.chain.sweep(families, request.theta[:1], burn, weights if sampling.sampler == "pilot" else None)
            self._warm = sampling
        swept = self.chain.sweep(families, request.theta, run, weights)
        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            weighted = swept.scores if weights is None else swept.scores * swept.weights[:, None]
            if request.batch is not None:
                p = self._X.shape[1]
                total, sweeps = self._batches.get(request.batch) or (
                    np.zeros((self._subjects, p + len(request.curved))),
                    0,
                )
                total[swept.subjects] += run.sweeps * np.hstack([weighted[:, :p], weighted @ request.curved.T])
                self._batches[request.batch] = total, sweeps + run.sweeps
            loglik = np.nan if swept.logliks is None else float(swept.logliks @ swept.weights)
            return Sums(swept.weights @ swept.scores, weighted.T @ swept.scores, swept.square, swept.change, loglik)

    def spread(self, batches: list[int], width: int) -> tuple[Floats, Floats] | None:
        """Over these batches: the sum of s s' for the subjects' mean scores s, and the covariance of their sum.

        That comes from the means of each `width` batches in a row, as single ones would miss slow changes.
        Subjects are independent, so a few means of each give many degrees of freedom. Other batches are
        forgotten. None means that this shard has too few of them, because it was rebuilt.
        """
        self._batches = {batch: kept for batch, kept in self._batches.items() if batch in batches}
        if len(self._batches) <= width:
            return None
        totals, sweeps = zip(*self._batches.values(), strict=True)
        mean = functools.reduce(np.add, totals) / sum(sweeps)
        noise, weight = np.zeros((mean.shape[1],) * 2), 0
        for start in range(len(totals) - width + 1):
            own = sum(sweeps[start : start + width])
            deviation = functools.reduce(np.add, totals[start : start + width]) / own - mean
            noise, weight = noise + own * deviation.T @ deviation, weight + sum(sweeps) - own
        return mean.T @ mean - noise / weight, noise / weight
