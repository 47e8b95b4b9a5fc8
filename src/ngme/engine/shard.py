"""A share of the subjects with their two Gibbs chains. Parameters come in, and only sums over subjects go out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.engine.allocation import Allocation
from ngme.engine.batches import Batches, Spread
from ngme.engine.pool import sum_by_field
from ngme.engine.strands import has_strands, stranded_chain
from ngme.engine.subsample import EVERYONE, Sampling, Subsampler
from ngme.model.coordinates import Basis
from ngme.model.joint import Joint
from ngme.model.kernel_rows import centred, fixed_columns, observed_in_basis, plain_rows
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import BandedChain, Chain, Run, Swept
from ngme_core.checks import stream_key
from ngme_core.codes import Families, Floats, NodeDesign, Observed
from ngme_core.integrated import IntegratedChain
from ngme_core.repeated import RepeatedChain
from ngme_core.threads import available_threads

COLD_BURN = 20  # sweeps for a chain that has just started
_MOST_INTEGRATED_EFFECTS = 1  # of a continuous response, up to which quadrature is no slower than sampling


@dataclass(frozen=True)
class Engine:
    """How the kernels run. `threads=None` takes every core."""

    solver: str = "banded"
    threads: int | None = None
    quadrature: bool | None = None  # whether to integrate the random effects, where that can be done. None chooses.

    def integrates(self, model: Model) -> bool:
        """Return whether a fit of this model uses quadrature over the random effects."""
        if model.families.exact or not model.can_integrate:
            return False
        if self.quadrature is not None:
            return self.quadrature
        return model.has_discrete or (len(model.effect_names) <= _MOST_INTEGRATED_EFFECTS and not model.groupings)

    @property
    def sums_out(self) -> bool:
        """Whether a V of which a subject has one is summed out, or else sampled."""
        return self.solver == "banded"

    @property
    def thread_count(self) -> int:
        return self.threads or available_threads()


class Request(NamedTuple):
    """What a shard is asked to run."""

    families: Families
    theta: Floats  # by rows: the kernels' parameters, and then any probes for the Hessian
    jacobian: Floats  # d theta / d z, which takes each subject's score to the optimiser's coordinates
    run: Run
    sampling: Sampling = EVERYONE
    batch: int | None = None  # the batch whose per-subject means these sweeps count towards
    oldest_batch: int = 0  # earlier ones may be forgotten
    cold_burn: int = COLD_BURN


class Sums(NamedTuple):
    """Weighted sums over subjects of means over sweeps, in the kernels' parameters."""

    score: Floats
    outer: Floats  # of s s', for the subjects' mean scores s
    square: Floats  # of E[s s']
    change: Floats  # a row for each probe: the score there, less that at the parameters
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
    """Return a Gibbs chain on the engine's solver, which ignores any event. y, X and D are in the kernels' units."""
    if engine.solver == "banded":
        return BandedChain(model.mesh(rows, units), y, X, D, engine.thread_count, observed)
    from ngme_core.cholmod import CholmodChain, SparseProcess

    processes = []
    for part, process in model.process_parts.items():
        elements = process.elements(rows, units.span, units.steps[part])
        processes.append(SparseProcess(elements, len(process.rates)))
    return CholmodChain(processes, rows.starts, y, X, D, observed)


class Shard:
    """Some of the subjects, with two chains of their V.

    The first chain starts from V = h. The second joins it for the first batch, from a jump in every cell. From then on
    each does half of every run's sweeps.
    """

    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, engine: Engine) -> None:
        X = fixed_columns(rows, model, basis)
        y = centred(rows, model, units, basis.origin)
        observed = observed_in_basis(rows, model, units, basis)
        D = rows.D @ basis.effects
        self._y = y
        self._X = X
        self._nodes: NodeDesign | None = None
        self.chain: Chain
        if model.causes:
            joint = Joint(model, units, basis.origin, basis.fixed, basis.effects)
            mesh = joint.mesh(rows, over_follow_up(rows, units.span))
            self.chain = BandedChain(mesh, y, X, D, engine.thread_count, observed)
            self._nodes = mesh.nodes and mesh.nodes.design
        elif model.repeated:
            assert rows.cell is not None
            layout = model.layout(X.shape[1], basis.event)
            self.chain = RepeatedChain(rows.starts, rows.cell, model.repeated.visits, y, X, layout)
        elif engine.solver == "banded" and has_strands(model):
            self.chain = stranded_chain(rows, model, units, engine.thread_count, y, X, D, observed)
        else:
            self.chain = chain_of(rows, model, units, engine, y=y, X=X, D=D, observed=observed)
        if engine.integrates(model):
            plain = plain_rows(rows, model, y, X, D, observed)
            layout = model.layout(X.shape[1] + observed.width)
            self.chain = IntegratedChain(plain, rows.starts, layout, engine.thread_count, closed_form=self.chain)
        self._second_chain: Chain | None = None
        self._burnt_in: Sampling | None = None  # the subjects whose first chain has burnt in

        self._number = rows.shard
        self._subjects = len(rows.ids)
        self._cluster = rows.cluster
        self._subsampler = Subsampler(X, rows.starts)
        self._batches = Batches(self._subjects)
        self._allocation = Allocation(self.chain.lengths)

    def size(self) -> tuple[int, int]:
        """Return the numbers of mesh steps and of subjects."""
        return self.chain.steps, self._subjects

    def restart(self) -> None:
        """Forget the V of both chains."""
        self._burnt_in = None
        self._second_chain = None
        self.chain.restart()

    def _burn_in(self, request: Request, rng: np.random.Generator) -> None:
        """Burn in whatever this request needs that has not run yet. A shard that was rebuilt starts here too."""
        theta = request.theta[:1]
        sampling = request.sampling
        if self._burnt_in not in (sampling, EVERYONE):
            weights = None  # a sub-sample that changes needs everyone
            if sampling.sampler == "pilot":
                weights = self._subsampler.weights(sampling, rng)
            run = Run(burn=request.cold_burn, key=stream_key(rng))
            self.chain.sweep(request.families, theta, run, weights)
            self._burnt_in = sampling
        if request.batch is not None and self._second_chain is None:
            self._second_chain = self.chain.another()
            run = Run(burn=request.cold_burn, key=stream_key(rng), from_jumps=True)
            self._second_chain.sweep(request.families, theta, run)

    def _run_chains(self, request: Request) -> list[Swept]:
        """Share the run between the chains, of which one at random probes the Hessian.

        Each draws a sub-sample for itself, so that their difference shows that noise too.
        """
        run = request.run
        rng = np.random.default_rng([run.key, self._number])
        chains = [self.chain]
        if run.sweeps:
            self._burn_in(request, rng)
            if self._second_chain:
                chains.append(self._second_chain)

        sweeps = math.ceil(run.sweeps / len(chains))
        probing_chain = rng.integers(len(chains))
        results = []
        for number, chain in enumerate(chains):
            probe_every = math.ceil(run.probe_every / len(chains)) if number == probing_chain else 0
            chain_run = run._replace(sweeps=sweeps, probe_every=probe_every, key=stream_key(rng))
            weights = self._subsampler.weights(request.sampling, rng)
            results.append(self._run_chain(number, chain, request, chain_run, weights))
        return results

    def _run_chain(self, number: int, chain: Chain, request: Request, run: Run, weights: Floats | None) -> Swept:
        return chain.sweep(request.families, request.theta, run, weights)

    def visit_informations(self, thetas: Floats) -> Floats:
        """Return X'C⁻¹X of Gaussian repeated measures at each row of `thetas`."""
        assert isinstance(self.chain, RepeatedChain)
        return np.array([self.chain.fixed_information(theta) for theta in thetas])

    def finer_loglik(self, families: Families, theta: Floats, refinements: int) -> tuple[float, float]:
        """Return that of a chain that integrates, and the square of any error that is left."""
        assert isinstance(self.chain, IntegratedChain)
        logliks, errors, _ = self.chain.posteriors(families, theta, refinements)
        return float(logliks.sum()), float(errors @ errors)

    def sweep(self, request: Request) -> Sums:
        """Run the request, and return the mean of the chains' sums."""
        results = self._run_chains(request)
        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            if request.batch is not None:
                self._record(request, request.batch, results)
            total = Sums(*sum_by_field(_sums_over_subjects(swept) for swept in results))
        chains = len(results)
        return Sums(
            score=total.score / chains,
            outer=total.outer / chains,
            square=total.square / chains,
            change=total.change,  # which only one chain has
            loglik=total.loglik / chains,
        )

    def _record(self, request: Request, batch: int, results: list[Swept]) -> None:
        """Keep each subject's mean score, for the Monte Carlo errors and for their effort."""
        self._batches.forget_before(request.oldest_batch)
        sweeps = math.ceil(request.run.sweeps / len(results))
        by_chain = []
        for chain, swept in enumerate(results):
            scores = swept.scores @ request.jacobian.T
            weighted_scores = scores * swept.weights[:, None]
            self._batches.add(batch, chain, swept.subjects, weighted_scores, sweeps)
            by_chain.append((swept.subjects, scores))
        self._allocation.add(by_chain, sweeps)

    def cluster_scores(self, request: Request) -> pd.DataFrame:
        """Return a row for each cluster: its number of subjects, and then the sum of their mean scores."""
        assert self._cluster is not None
        results = self._run_chains(request)
        subjects = results[0].subjects
        theta_scores = np.mean([swept.scores for swept in results], axis=0)
        columns = np.column_stack([np.ones(len(subjects)), theta_scores @ request.jacobian.T])
        by_subject = pd.DataFrame(columns, index=self._cluster[subjects])
        return by_subject.groupby(level=0).sum()

    def forget_scores(self) -> None:
        """Forget the scores on which the subjects' effort rests."""
        self._allocation.forget()

    def spread(self, batches: list[int], pieces: int) -> Spread | None:
        """Return `Batches.spread`. None means that this shard was rebuilt, and lacks some of the batches."""
        return self._batches.spread(batches, pieces)

    def reallocate(self, whitener: Floats, has_jumps: bool) -> float:
        """Follow `Allocation.revise` in both chains, and return what a sweep then costs, in steps."""
        self._allocation.revise(whitener, has_jumps)
        if self._second_chain:
            self._second_chain.set_effort(self._allocation.effort)
        plain_sweeps = self.chain.set_effort(self._allocation.effort)
        return self.chain.steps * plain_sweeps


def _sums_over_subjects(swept: Swept) -> Sums:
    weighted_scores = swept.scores * swept.weights[:, None]
    loglik = np.nan if swept.logliks is None else float(swept.logliks @ swept.weights)
    return Sums(
        score=weighted_scores.sum(axis=0),
        outer=weighted_scores.T @ swept.scores,
        square=swept.square,
        change=swept.change,
        loglik=loglik,
    )
