"""What an optimiser sees of the data: a point and a choice of subjects in, summed scores and curvature out."""

import math
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.engine.batches import Spread
from ngme.engine.pool import Pool, sum_by_field
from ngme.engine.shard import COLD_BURN, Engine, Request, Shard, Sums
from ngme.engine.subsample import EVERYONE, Sampling
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.checks import stream_key
from ngme_core.codes import Floats

_MOST_PROBES = 400  # in one call, whose memory grows with them

# The step of the forward difference that gives the Hessian. Quadrature and transport leave a score less exact.
_GAUSSIAN_PROBE_STEP = 1e-5
_PROBE_STEP = 1e-4

# A chain forgets its start geometrically, and the standard errors shrink with the root of the subjects. So beyond a
# registry's size, the burn-in grows with their log. Otherwise the averaging would discard several times as many sweeps.
_REGISTRY = 25_000  # subjects
_BURN_PER_TENFOLD = 40  # sweeps

_LEAST_PILOT_PER_SHARD = 16  # subjects, which fill the widest kernel's lanes
_LEAST_PILOT_STRIDE = 4  # a pilot of more than one subject in so many saves too little


class Measurement(NamedTuple):
    """Means over the sweeps of one iteration, summed over subjects, in the optimiser's coordinates."""

    score: Floats
    outer: Floats  # the sum of s s' for the subjects' mean scores s
    square: Floats  # the sum of E[s s'] for their scores s in one sweep
    curvature: Floats | None  # -E[Hessian], if it was probed
    loglik: float  # NaN unless it was asked for

    @classmethod
    def undefined(cls, size: int) -> "Measurement":
        """Make the one of a point that has no valid parameters."""
        matrix = np.full((size, size), np.nan)
        return cls(score=np.full(size, np.nan), outer=matrix, square=matrix, curvature=matrix, loglik=np.nan)

    @property
    def is_finite(self) -> bool:
        """Whether the score and the matrices are."""
        arrays = [self.score, self.outer, self.square, self.curvature]
        return all(np.isfinite(array).all() for array in arrays if array is not None)


class Cohort:
    """All subjects of a fit, in shards that may be on other machines.

    `sums_out` says whether the shards' chains sum out a V of which a subject has only one, or else sample it.
    `integrates` says whether they integrate the random effects by quadrature.
    """

    gains_by_long_iterations = True  # whether one iteration of many sweeps is as good as many of few

    def __init__(self, shards: Pool[Shard], rng: np.random.Generator, sums_out: bool, integrates: bool) -> None:
        self._shards = shards
        self._rng = rng
        self._sums_out = sums_out
        self._integrates = integrates
        sizes = shards.map(Shard.size)
        self.n_shards = len(sizes)
        self.steps, self.subjects = sum_by_field(sizes)  # a step is one node of the mesh
        tenfolds = max(math.log10(self.subjects / _REGISTRY), 0)
        self._cold_burn = COLD_BURN + round(_BURN_PER_TENFOLD * tenfolds)
        self.sweep_cost = 1.0  # in plain sweeps. It rises when some subjects get more effort.
        self.refinements = 0  # of the nodes of a quadrature
        self._batch_numbers = count()
        self._oldest_batch = 0  # that the shards must keep

    @classmethod
    def of(cls, rows: Pool[Rows], coords: Coordinates, engine: Engine, seed: int | list[int]) -> "Cohort":
        """Make a shard of each part of the rows, for the model and the basis of these coordinates."""
        shards = rows.derive(Shard, coords.model, coords.units, coords.basis, engine)
        return cls(shards, np.random.default_rng(seed), engine.sums_out, engine.integrates(coords.model))

    def is_exact(self, coords: Coordinates) -> bool:
        """Return whether this model's likelihood and score are computed without sampling."""
        families = coords.model.families
        return self._integrates or (families.exact if self._sums_out else families.gaussian)

    def has_nodes(self, coords: Coordinates) -> bool:
        """Return whether they come from quadrature over the random effects."""
        return self._integrates and not coords.model.families.exact

    def finer_loglik(self, coords: Coordinates, z: Floats) -> tuple[float, float]:
        """Return the log-likelihood with one more refinement of those nodes, and any error that is left."""
        (theta,) = coords.theta(z[None])
        by_shard = self._shards.map(Shard.finer_loglik, coords.model.families, theta, self.refinements + 1)
        loglik, squared_error = sum_by_field(by_shard)
        return loglik, math.sqrt(squared_error)

    def new_batch(self, wanted: Sequence[int] = ()) -> int:
        """Return the number for a new batch. Batches that are older than all of those still `wanted` are forgotten."""
        number = next(self._batch_numbers)
        self._oldest_batch = min(wanted, default=number)
        return number

    def pilot(self, subjects: int) -> Sampling:
        """Return a fixed sub-sample of about this size, or everyone if that would save little."""
        stride = self.subjects // max(subjects, _LEAST_PILOT_PER_SHARD * self.n_shards)
        if stride < _LEAST_PILOT_STRIDE:
            return EVERYONE
        return Sampling(share=1 / stride, sampler="pilot")

    def _with_fresh_key(self, run: Run) -> Run:
        return run._replace(key=stream_key(self._rng), refinements=self.refinements)

    def _with_cold_burn(self, request: Request) -> Request:
        return request._replace(cold_burn=self._cold_burn)

    def _sweep(self, request: Request) -> Sums:
        return Sums(*sum_by_field(self._shards.map(Shard.sweep, self._with_cold_burn(request))))

    def measure(
        self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE, batch: int | None = None
    ) -> Measurement:
        """Run sweeps at the point z, and return what they measure. It is NaN where z has no valid parameters.

        If the run probes, the Hessian is a forward difference of the score, with each V moving along its transport.
        """
        step = _GAUSSIAN_PROBE_STEP if coords.model.families.gaussian else _PROBE_STEP
        points = z[None]
        if run.probe_every:
            points = np.vstack([z, z + step * np.eye(coords.size)])
        with np.errstate(all="ignore"):
            theta, J = coords.theta_and_jacobian(points)
        if not (np.isfinite(theta).all() and np.isfinite(J).all()):
            return Measurement.undefined(coords.size)

        request = Request(
            families=coords.model.families,
            theta=theta,
            jacobian=J,
            run=self._with_fresh_key(run),
            sampling=sampling,
            batch=batch,
            oldest_batch=self._oldest_batch,
        )
        sums = self._sweep(request)
        with np.errstate(all="ignore"):
            return Measurement(
                score=J @ sums.score,
                outer=J @ sums.outer @ J.T,
                square=J @ sums.square @ J.T,
                curvature=_curvature(coords, z, J, sums, step) if run.probe_every else None,
                loglik=sums.loglik,
            )

    def slope(self, coords: Coordinates, z: Floats, direction: Floats, run: Run, batch: int) -> tuple[float, float]:
        """Return the score times `direction`, and its variance in one sweep.

        The batch gets this one number for each subject, in place of their scores.
        """
        theta, J = coords.theta_and_jacobian(z[None])
        theta_direction = direction @ J
        request = Request(
            families=coords.model.families,
            theta=theta,
            jacobian=theta_direction[None],
            run=self._with_fresh_key(run),
            batch=batch,
            oldest_batch=self._oldest_batch,
        )
        sums = self._sweep(request)
        score_covariance = sums.square - sums.outer
        slope = theta_direction @ sums.score
        variance = theta_direction @ score_covariance @ theta_direction
        return float(slope), float(variance)

    def fixed_information(self, coords: Coordinates, points: Floats) -> Floats:
        """Return X'C⁻¹X of a Gaussian model at each point: (points, p, p).

        The score is linear in beta, so a whole step in each of its entries gives that exactly.
        """
        if coords.model.repeated:
            return self.visit_informations(coords.theta(points))
        p = coords.fixed.stop
        size = coords.layout.size
        steps = np.eye(p + 1, size, k=-1)  # none, and then one in each entry of beta
        thetas = coords.theta(points)[:, None] + steps
        calls = min(math.ceil(len(points) * (p + 1) / _MOST_PROBES), len(points))

        blocks = []
        for chunk in np.array_split(thetas, calls):
            request = Request(
                families=coords.model.families,
                theta=chunk.reshape(-1, size),
                jacobian=np.empty((0, size)),
                run=Run(probe_every=1),
            )
            # Every score is given less that of the first theta, for which the difference is zero.
            changes = self._sweep(request).change[:, :p]
            scores = np.pad(changes, ((1, 0), (0, 0))).reshape(len(chunk), p + 1, p)
            blocks.append(scores[:, :1] - scores[:, 1:])
        informations = np.concatenate(blocks)
        return (informations + informations.transpose(0, 2, 1)) / 2

    def visit_informations(self, thetas: Floats) -> Floats:
        """Return X'C⁻¹X of Gaussian repeated measures at each row of `thetas`."""
        return np.sum(self._shards.map(Shard.visit_informations, thetas), axis=0)

    def cluster_scores(self, coords: Coordinates, z: Floats, run: Run) -> tuple[Floats, Floats]:
        """Return each cluster's number of subjects, and the sum of their mean scores (clusters, coordinates)."""
        theta, J = coords.theta_and_jacobian(z[None])
        request = Request(coords.model.families, theta, J, self._with_fresh_key(run))
        by_shard = pd.concat(self._shards.map(Shard.cluster_scores, request))
        sums = by_shard.groupby(level=0).sum().to_numpy()
        return sums[:, 0], sums[:, 1:]

    def spread(self, batches: list[int], pieces: int = 1) -> Spread | None:
        """Return the spread of the scores in these batches. None means that a shard was rebuilt, and lacks some."""
        by_shard = self._shards.map(Shard.spread, batches, pieces)
        complete = [spread for spread in by_shard if spread is not None]
        if len(complete) < self.n_shards:
            return None
        return Spread(*sum_by_field(complete))

    def reallocate(self, coords: Coordinates, whitener: Floats) -> None:
        """Give more effort to the subjects on whom the chains disagree; see `Allocation.revise`."""
        costs = self._shards.map(Shard.reallocate, whitener, coords.model.families.jumps)
        self.sweep_cost = sum(costs) / self.steps

    def forget_scores(self) -> None:
        """Forget the scores on which the subjects' effort rests, as the coordinates are about to change."""
        self._shards.map(Shard.forget_scores)

    def restart(self) -> None:
        """Start all chains afresh."""
        self._shards.map(Shard.restart)


def _curvature(coords: Coordinates, z: Floats, J: Floats, sums: Sums, step: float) -> Floats:
    """Return minus the Hessian in z, from the change of the kernels' score over a `step` in each coordinate."""
    change = sums.change @ J.T
    nonlinear = slice(coords.layout.p, None)
    change[nonlinear, nonlinear] += step * coords.chain_rule_hessian(z, sums.score)
    return -(change + change.T) / (2 * step)
