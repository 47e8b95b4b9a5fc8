"""A share of the subjects with their two Gibbs chains. Parameters come in, and only sums over subjects go out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.engine.allocation import Allocation
from ngme.engine.batches import Batches, Spread
from ngme.engine.pool import added
from ngme.engine.subsample import GroupedSampler, SimpleSampler
from ngme.model.coordinates import Basis
from ngme.model.joint import Joint
from ngme.model.model import Model, Units
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import BandedChain, Chain, Run, Swept
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats, Observed
from ngme_core.threads import available_threads

COLD_BURN = 20  # sweeps for a chain that has just started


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
    jacobian: Floats  # d theta / d z
    run: Run
    sampling: Sampling = Sampling()
    batch: int | None = None  # the batch whose per-subject means these sweeps count towards
    oldest: int = 0  # earlier batches may be forgotten


class Sums(NamedTuple):
    score: Floats
    outer: Floats  # of the subjects' mean scores
    square: Floats
    change: Floats
    loglik: float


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
    """The first chain starts from V = h. The second joins it for the first batch, from a jump in every cell.

    From then on each does half of every run's sweeps.
    """

    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, engine: Engine) -> None:
        self._X, self._starts, self._part = rows.X @ basis.fixed, rows.starts, rows.part
        y = (rows.y - rows.X @ basis.origin) / units.y
        S, side = rows.S - units.scale_centre, rows.side if model.censored else None
        observed = Observed(S @ basis.scale, S @ basis.scale_origin, side) if S.shape[1] else Observed(side=side)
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
        self._second: Chain | None = None
        self._batches = Batches(self._subjects)
        self._allocation = Allocation(self.chain.lengths)

    def size(self) -> tuple[int, int]:
        return self.chain.steps, self._subjects

    def restart(self) -> None:
        self._warm = self._second = None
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

    def _burn_in(self, request: Request, rng: np.random.Generator) -> None:
        """Whatever this request needs that has not run yet. A shard that was rebuilt starts here too."""
        families, theta, sampling = request.families, request.theta[:1], request.sampling
        if self._warm not in (sampling, Sampling()):
            subjects = self._weights(sampling, rng) if sampling.sampler == "pilot" else None
            self.chain.sweep(families, theta, Run(burn=COLD_BURN, key=stream_key(rng)), subjects)
            self._warm = sampling
        if request.batch is not None and self._second is None:
            self._second = self.chain.another()
            self._second.sweep(families, theta, Run(burn=COLD_BURN, key=stream_key(rng), from_jumps=True))

    def _run(self, request: Request) -> list[Swept]:
        """Of each chain. They have their own sub-samples, so that their difference shows that noise too."""
        rng, run = np.random.default_rng([request.run.key, self._part]), request.run
        if run.sweeps:
            self._burn_in(request, rng)
        chains = [self.chain, self._second] if run.sweeps and self._second else [self.chain]
        probed = rng.integers(len(chains))
        results = []
        for i, chain in enumerate(chains):
            share = run._replace(
                sweeps=-(-run.sweeps // len(chains)),
                probe_every=-(-run.probe_every // len(chains)) if i == probed else 0,
                key=stream_key(rng),
            )
            results.append(chain.sweep(request.families, request.theta, share, self._weights(request.sampling, rng)))
        return results

    def sweep(self, request: Request) -> Sums:
        results = self._run(request)
        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            if request.batch is not None:
                self._record(request, request.batch, results)
            score, outer, square, change, loglik = added(_sums(swept) for swept in results)
        count = len(results)
        return Sums(score / count, outer / count, square / count, change, loglik / count)

    def _record(self, request: Request, batch: int, results: list[Swept]) -> None:
        self._batches.forget_before(request.oldest)
        sweeps = -(-request.run.sweeps // len(results))
        scores = [swept.scores @ request.jacobian.T for swept in results]
        for chain, swept in enumerate(results):
            self._batches.add(batch, chain, swept.subjects, scores[chain] * swept.weights[:, None], sweeps)
        self._allocation.add([(swept.subjects, scores[chain]) for chain, swept in enumerate(results)], sweeps)

    def cluster_scores(self, request: Request) -> pd.DataFrame:
        """By cluster: the number of subjects, and then the sum of their mean scores."""
        assert self._cluster is not None
        results = self._run(request)
        subjects = results[0].subjects
        scores = np.mean([swept.scores for swept in results], axis=0) @ request.jacobian.T
        table = pd.DataFrame(np.column_stack([np.ones(len(subjects)), scores]), self._cluster[subjects])
        return table.groupby(level=0).sum()

    def forget_scores(self) -> None:
        """The coordinates are about to change."""
        self._allocation.forget()

    def spread(self, batches: list[int], pieces: int) -> Spread | None:
        """See `Batches.spread`. None means that this shard was rebuilt, and lacks some of them."""
        return self._batches.spread(batches, pieces)

    def reallocate(self, whitener: Floats, has_jumps: bool) -> float:
        """See `Allocation.revise`. It returns what a sweep costs, in steps."""
        self._allocation.revise(whitener, has_jumps)
        if self._second:
            self._second.set_effort(self._allocation.effort)
        return self.chain.steps * self.chain.set_effort(self._allocation.effort)


def _sums(swept: Swept) -> Sums:
    weighted = swept.scores * swept.weights[:, None]
    loglik = np.nan if swept.logliks is None else float(swept.logliks @ swept.weights)
    return Sums(weighted.sum(axis=0), weighted.T @ swept.scores, swept.square, swept.change, loglik)
