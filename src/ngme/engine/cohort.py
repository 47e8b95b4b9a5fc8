"""What an optimiser sees of the data: a point and a choice of subjects in, summed scores and curvature out."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.engine.batches import Spread
from ngme.engine.pool import Pool, added
from ngme.engine.shard import Request, Sampling, Shard, Sums
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.checks import stream_key
from ngme_core.codes import Floats

EVERYONE = Sampling()
_MOST_PROBES = 400  # in one call, whose memory grows with them


class Measurement(NamedTuple):
    """Means over the sweeps of one iteration, summed over subjects, in the optimiser's coordinates."""

    score: Floats
    outer: Floats  # sum of s s' for the subjects' mean scores s
    square: Floats  # sum of E[s s']
    curvature: Floats | None  # -E[Hessian], if it was probed
    loglik: float

    @property
    def finite(self) -> bool:
        return all(np.isfinite(value).all() for value in self[:4] if value is not None)


class Cohort:
    def __init__(self, shards: Pool[Shard], rng: np.random.Generator, sums_out: bool) -> None:
        """`sums_out`: the chains sum out a V of which a subject has one."""
        self._shards, self._rng = shards, rng
        sizes = shards.map(Shard.size)
        self.steps, self.subjects = added(sizes)
        self.parts, self._sums_out, self._batches = len(sizes), sums_out, count()
        self._oldest = 0  # of the batches that the shards must keep
        self.effort = 1.0  # what a sweep costs in plain ones, now that some subjects get more

    def is_exact(self, coords: Coordinates) -> bool:
        """Whether this model's likelihood and score are computed without sampling."""
        families = coords.model.families
        return families.exact if self._sums_out else families.gaussian

    def new_batch(self, wanted: Sequence[int] = ()) -> int:
        """Its number. Batches that are older than all of those still `wanted` are forgotten."""
        number = next(self._batches)
        self._oldest = min(wanted, default=number)
        return number

    def pilot(self, subjects: int) -> Sampling:
        """A fixed sub-sample of about this size, or everyone if that would save little."""
        stride = self.subjects // max(subjects, 16 * self.parts)
        return Sampling(1 / stride, "pilot") if stride >= 4 else EVERYONE

    def measure(
        self, coords: Coordinates, z: Floats, run: Run, sampling: Sampling = EVERYONE, batch: int | None = None
    ) -> Measurement:
        """The Hessian is a forward difference of the score, with each V moving along its transport."""
        step = 1e-5 if coords.model.families.gaussian else 1e-4
        p, size = coords.layout.p, coords.size
        points = np.vstack([z, z + step * np.eye(size)]) if run.probe_every else z[None]
        with np.errstate(all="ignore"):
            theta, J = coords.theta_and_jacobian(points)
        if not (np.isfinite(theta).all() and np.isfinite(J).all()):
            nothing = np.full((size, size), np.nan)
            return Measurement(np.full(size, np.nan), nothing, nothing, nothing, np.nan)
        run = run._replace(key=stream_key(self._rng))
        request = Request(coords.model.families, theta, J, run, sampling, batch, self._oldest)
        sums = Sums(*added(self._shards.map(Shard.sweep, request)))
        with np.errstate(all="ignore"):
            curvature = None
            if run.probe_every:
                change = sums.change @ J.T
                change[p:, p:] += step * coords.bend(z, sums.score)
                curvature = -(change + change.T) / (2 * step)
            return Measurement(J @ sums.score, J @ sums.outer @ J.T, J @ sums.square @ J.T, curvature, sums.loglik)

    def slope(self, coords: Coordinates, z: Floats, direction: Floats, run: Run, batch: int) -> tuple[float, float]:
        """The score times `direction`, and its variance in one sweep. The batch gets this one number a subject."""
        theta, J = coords.theta_and_jacobian(z[None])
        along, run = direction @ J, run._replace(key=stream_key(self._rng))
        request = Request(coords.model.families, theta, along[None], run, EVERYONE, batch, self._oldest)
        sums = Sums(*added(self._shards.map(Shard.sweep, request)))
        return float(along @ sums.score), float(along @ (sums.square - sums.outer) @ along)

    def fixed_information(self, coords: Coordinates, points: Floats) -> Floats:
        """X'C⁻¹X of a Gaussian model at each point. The score is linear in beta, so whole steps give it exactly."""
        p, size = coords.basis.fixed.shape[1], coords.layout.size
        thetas, blocks = coords.theta(points)[:, None] + np.eye(p + 1, size, -1), []
        for some in np.array_split(thetas, min(-(-len(points) * (p + 1) // _MOST_PROBES), len(points))):
            request = Request(coords.model.families, some.reshape(-1, size), np.empty((0, size)), Run(probe_every=1))
            change = Sums(*added(self._shards.map(Shard.sweep, request))).change
            scores = np.pad(change[:, :p], ((1, 0), (0, 0))).reshape(len(some), p + 1, p)
            blocks.append(scores[:, :1] - scores[:, 1:])
        A = np.concatenate(blocks)
        return (A + A.transpose(0, 2, 1)) / 2

    def cluster_scores(self, coords: Coordinates, z: Floats, run: Run) -> tuple[Floats, Floats]:
        """Each cluster's number of subjects, and the sum of their mean scores."""
        theta, J = coords.theta_and_jacobian(z[None])
        request = Request(coords.model.families, theta, J, run._replace(key=stream_key(self._rng)))
        sums = pd.concat(self._shards.map(Shard.cluster_scores, request)).groupby(level=0).sum().to_numpy()
        return sums[:, 0], sums[:, 1:]

    def spread(self, batches: list[int], pieces: int = 1) -> Spread | None:
        """See `Shard.spread`."""
        parts = [part for part in self._shards.map(Shard.spread, batches, pieces) if part is not None]
        return Spread(*added(parts)) if len(parts) == self.parts else None

    def reallocate(self, coords: Coordinates, whitener: Floats) -> None:
        """See `Shard.reallocate`."""
        self.effort = sum(self._shards.map(Shard.reallocate, whitener, coords.model.families.jumps)) / self.steps

    def forget_scores(self) -> None:
        self._shards.map(Shard.forget_scores)

    def restart(self) -> None:
        self._shards.map(Shard.restart)
