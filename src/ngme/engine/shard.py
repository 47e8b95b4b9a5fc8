"""A share of the subjects with their Gibbs chain. Parameters come in, and only sums over subjects go out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.data.design import Rows
from ngme.engine.batches import Batches, Spread
from ngme.engine.subsample import GroupedSampler, SimpleSampler
from ngme.model.coordinates import Basis
from ngme.model.joint import Joint
from ngme.model.model import Model, Units
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import BandedChain, Chain, Run
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats, Observed
from ngme_core.threads import available_threads

COLD_BURN = 20  # sweeps for a chain that starts from V = h
_STUCK = 4000.0  # sweeps that a chain typically takes between a run of outliers and the jumps that would replace it
_CLEARED = 2.0  # times as many sweeps in one account, which halve the suspicion that a subject has two
_DISAGREEMENT = 4.0  # times the squared difference that noise would give two chains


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
    curved: Floats  # d theta / d z for the coordinates after the linear ones
    run: Run
    sampling: Sampling = Sampling()
    batch: int | None = None  # the batch whose per-subject means these sweeps count towards


class Sums(NamedTuple):
    score: Floats
    outer: Floats  # of the subjects' mean scores
    square: Floats
    change: Floats
    loglik: float


class Challenge(NamedTuple):
    steps: float  # of a sweep, with the new repeats
    burden: float  # the sum of sqrt(difficulty × length), whose square is the work of the best allocation
    offset: Floats  # the rival's optimum less the chain's, in standard errors
    noise: float  # the variance that noise alone would give the whole of it


def chain_of(
    rows: Rows,
    model: Model,
    units: Units,
    engine: Engine,
    y: Floats,
    X: Floats,
    D: Floats,
    observed: Observed | None = None,
) -> Chain:
    if engine.solver == "banded":
        return BandedChain(model.mesh(rows, units), y, X, D, engine.thread_count, observed)
    from ngme_core.cholmod import CholmodChain, SparseProcess

    processes = [
        SparseProcess(process.elements(rows, units.span, units.steps[part]), len(process.rates))
        for part, process in model.process_parts.items()
    ]
    return CholmodChain(processes, rows.starts, y, X, D, observed)


class Shard:
    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, engine: Engine) -> None:
        self._X, self._starts, self._part = rows.X @ basis.fixed, rows.starts, rows.part
        y = (rows.y - rows.X @ basis.origin) / units.y
        S, side = rows.S - units.scale_centre, rows.side if model.censored else None
        observed = Observed(S @ basis.scale, S @ basis.scale_origin, side) if S.shape[1] else Observed(side=side)
        self._linear = self._X.shape[1] + observed.width
        arrays = y, self._X, rows.D @ basis.effects
        self.chain: Chain
        if model.event:
            joint = Joint(model, units, basis.origin, basis.fixed, basis.effects)
            mesh = joint.mesh(rows, over_follow_up(rows, units.span))
            self.chain = BandedChain(mesh, *arrays, engine.thread_count, observed)
        else:
            self.chain = chain_of(rows, model, units, engine, *arrays, observed)
        self._subjects, self._cluster = len(rows.ids), rows.cluster
        self._warm: Sampling | None = None  # the subjects whose chains have burnt in
        self._samplers: dict[Sampling, SimpleSampler | GroupedSampler] = {}
        self._batches = Batches()
        self._difficulty: Floats = np.zeros(self._subjects)  # see Chain.share_effort
        self._unrevised = 0  # sweeps since that was revised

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
                scores = self._in_coordinates(weighted, request)
                self._batches.add(request.batch, swept.subjects, scores, run.sweeps, self.chain.repeats())
                self._unrevised += run.sweeps
            loglik = np.nan if swept.logliks is None else float(swept.logliks @ swept.weights)
            return Sums(swept.weights @ swept.scores, weighted.T @ swept.scores, swept.square, swept.change, loglik)

    def cluster_scores(self, request: Request) -> pd.DataFrame:
        """By cluster: the number of subjects, and then the sum of their mean scores."""
        assert self._cluster is not None
        key = stream_key(np.random.default_rng([request.run.key, self._part]))
        run = request.run._replace(key=key, burn=COLD_BURN * bool(request.run.sweeps))
        swept = self.chain.sweep(request.families, request.theta, run)
        scores = np.column_stack([swept.weights, self._in_coordinates(swept.scores, request)])
        return pd.DataFrame(scores, self._cluster[swept.subjects]).groupby(level=0).sum()

    def _in_coordinates(self, scores: Floats, request: Request) -> Floats:
        return np.hstack([scores[:, : self._linear], scores @ request.curved.T])

    def spread(self, batches: list[int], width: int, whitener: Floats | None) -> tuple[Spread, float] | None:
        """See `Batches.spread`; other batches are forgotten. None means that this shard was rebuilt, and has too few.

        With a `whitener`, the noisy subjects get more sweeps from now on. The steps of a sweep are returned too.
        """
        if self._batches.keep(batches) <= width:
            return None
        spread, own = self._batches.spread(width, whitener)
        if whitener is not None:
            # A subject that has been seen in two states stays suspect, until it has rested in one for long enough.
            suspicion = self._difficulty / (1 + self._unrevised * self.chain.repeats() / (_CLEARED * _STUCK))
            self._difficulty, self._unrevised = np.maximum(suspicion, own), 0
        return spread, self._share_effort()

    def _share_effort(self) -> float:
        return self.chain.steps * self.chain.share_effort(self._difficulty)

    def challenge(self, request: Request, whitener: Floats) -> Challenge:
        """Run a rival chain, and give more sweeps to the subjects for which it disagrees with the batches so far.

        Batch means cannot see an account of the rows that the chain has never visited. Two starts can: spare jumps
        are pruned sooner than missing ones are born. So those subjects also go on from the rival's state.
        """
        rival, run, offset = self.chain.rival(request.theta[0]), request.run, np.zeros(len(whitener))
        by_noise: Floats = np.zeros(self._subjects)
        if rival and self._batches.sweeps:
            key = stream_key(np.random.default_rng([run.key, self._part]))
            swept = rival.sweep(request.families, request.theta, run._replace(key=key))
            gaps = np.zeros(self._subjects)
            own = self._in_coordinates(swept.scores, request) - self._batches.means[swept.subjects]
            gaps[swept.subjects] = np.nan_to_num((own @ whitener) ** 2).sum(axis=1)
            offset = own.sum(axis=0) @ whitener
            by_noise = (self._difficulty + np.median(self._difficulty)) * (1 / run.sweeps + 1 / self._batches.sweeps)
            lasting = gaps * _STUCK * (gaps > _DISAGREEMENT * by_noise)
            self.chain.adopt(rival, np.flatnonzero(lasting > _DISAGREEMENT**2 * self._difficulty))
            self._difficulty = np.maximum(self._difficulty, lasting)
        burden = float(np.sqrt(self._difficulty * self.chain.lengths).sum())
        return Challenge(self._share_effort(), burden, offset, float(by_noise.sum()))
