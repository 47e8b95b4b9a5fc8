"""The Gibbs chain of a cohort on the vectorised, threaded kernels."""

import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Observed
from ngme_core.lanes import kernels, narrow_kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import Queue, lane_use, repeats_for, schedule
from ngme_core.threads import share_out


class Run(NamedTuple):
    """What one call does: `burn` sweeps, then `sweeps` whose scores count, probed after every `probe_every`."""

    sweeps: int = 0
    burn: int = 0
    probe_every: int = 0
    key: int = 0
    loglik: bool = False
    steer: bool = True  # let the scores carry zero-mean terms that lower their noise
    slow: bool = False  # the chain is known to mix slowly


class Swept(NamedTuple):
    """Means over the sweeps of a call. The sums over subjects are weighted."""

    subjects: Ints
    weights: Floats
    scores: Floats  # a row for each of `subjects`
    logliks: Floats | None  # log p(y | V) at the last sweep; with an event, an estimate of log p(event | y)
    square: Floats  # sum of E[s s']
    change: Floats  # a row for each probe: sum of E[s(probe) - s]


class Chain(Protocol):
    """Parameters and weighted subjects in, scores out. `theta` is the parameters and then the probes, by rows."""

    steps: int
    lengths: Ints  # each subject's steps

    def restart(self) -> None: ...

    def share_effort(self, difficulty: Floats) -> float:
        """Give noisy subjects more sweeps, if the chain can, and return what a sweep then costs in plain ones.

        `difficulty` is the variance of each subject's mean score over n sweeps of its own, times n.
        """

    def repeats(self) -> Ints:
        """How many sweeps each subject has for one of a run's."""

    def rival(self, theta: Floats) -> Self | None:
        """A chain that starts from the other extreme, with a jump in every cell."""

    def adopt(self, rival: Self, subjects: Ints) -> None:
        """Continue these subjects from the rival's state."""

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept: ...


_FEW_REPEATS = 4  # subjects with more are stuck, and their chains count as slow
_RIVAL_START = 0.03  # noise variances that each cell adds to the next row; enough for the path to follow any swing


def pack(mesh: Mesh, y: Floats, X: Floats, D: Floats, observed: Observed, narrow: bool = False) -> "kernels.Packed":
    arrays = [None if own is None else np.ascontiguousarray(own, dtype=np.float64) for own in (y, X, D, *observed)]
    kinds = [kind.code for kind in mesh.kinds]
    return (narrow_kernels if narrow else kernels).Packed(
        kinds, mesh.first, mesh.row, mesh.cells, *arrays, nodes=mesh.nodes
    )


class BandedChain:
    """Each chunk of the schedule has its own sums, so the results do not depend on the number of threads."""

    def __init__(
        self, mesh: Mesh, y: Floats, X: Floats, D: Floats, threads: int = 1, observed: Observed | None = None
    ) -> None:
        self.threads = threads
        self.steps = len(mesh.row)
        observed = observed or Observed()
        self._packed = [pack(mesh, y, X, D, observed, narrow) for narrow in (False, True)]
        self._layout = mesh.layout(X.shape[1] + observed.width, D.shape[1])
        self.lengths = np.diff(mesh.first)
        self._order = np.argsort(-self.lengths, kind="stable")
        self._mesh = mesh
        self._repeats = np.ones(len(self._order), np.int64)
        self._everyone = self._schedule(self._order)
        self._last = self._order, self._everyone  # the last sub-sample, and its schedule
        self.restart()

    def repeats(self) -> Ints:
        return self._repeats

    def share_effort(self, difficulty: Floats) -> float:
        self._repeats = repeats_for(difficulty, self.lengths)
        self._order = np.lexsort((-self.lengths, -self._repeats))
        self._everyone = self._schedule(self._order)
        self._last = self._order, self._everyone
        return float(self._repeats @ self.lengths / self.steps)

    def rival(self, theta: Floats) -> Self:
        other, noise = copy.copy(self), self._layout.noise
        other.restart()
        other.share_effort(self.lengths.astype(float))
        for process, (kind, at) in enumerate(zip(self._mesh.kinds, self._layout.processes, strict=True)):
            h, ratios = self._mesh.mass(np.exp(theta[at.log_rates]), process), other.state[0][:, process]
            visible = np.exp(2 * (theta[noise.log_sigma] - theta[at.log_sigma]))
            np.divide(_RIVAL_START * visible, h ** (2 * kind.order - 1), ratios, where=h > 0)
            np.maximum(ratios, 1, out=ratios)
        return other

    def adopt(self, rival: Self, subjects: Ints) -> None:
        chosen = np.isin(np.arange(len(self.lengths)), subjects)
        for own, other, taken in zip(self.state, rival.state, (np.repeat(chosen, self.lengths), chosen), strict=True):
            own[taken] = other[taken]

    def restart(self) -> None:
        """Forget V; the next sweep starts from V = h."""
        self._state: tuple[Floats, Floats] | None = None

    @property
    def state(self) -> tuple[Floats, Floats]:
        """`Chains` of latent.pxi: what is sampled at each step, and what each subject carries besides."""
        if self._state is None:
            self._state = self._packed[0].fresh_state()
        return self._state

    @property
    def lane_use(self) -> float:
        return lane_use(self.lengths[self._order], self._everyone)

    def _schedule(self, subjects: Ints) -> list[Queue]:
        return schedule(
            self.lengths[subjects], self._repeats[subjects], min(256, max(16, 200_000 // self._layout.size**2))
        )

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        taken: Floats
        if weights is None:
            subjects, queues, taken = self._order, self._everyone, np.ones(len(self._order))
        else:
            subjects = self._order[weights[self._order] > 0]
            if not np.array_equal(subjects, self._last[0]):
                self._last = subjects, self._schedule(subjects)
            queues, taken = self._last[1], weights[subjects]
        steps = int(self.lengths[subjects] @ self._repeats[subjects])
        size, probes = self._layout.size, len(theta) - 1
        scores = np.empty((len(subjects), size))
        logliks = np.empty(len(subjects)) if run.loglik else None
        squares, changes = ([np.empty((len(q.chunks) - 1, n, size)) for q in queues] for n in (size, probes))
        latent, carried = (None, None) if families.exact else self.state

        def call(ticket: Ints) -> None:
            for i, (narrow, own, chunks, repeats) in enumerate(queues):
                slow = run.slow or repeats > _FEW_REPEATS
                (narrow_kernels if narrow else kernels).sweep(
                    self._packed[narrow], families, run.steer, slow, theta,
                    subjects[own], taken[own], chunks, ticket[i : i + 1],
                    repeats * run.burn, repeats * run.sweeps, repeats * run.probe_every, run.key, latent, carried,
                    scores[own], None if logliks is None else logliks[own], squares[i], changes[i],
                )  # fmt: skip

        share_out(call, self.threads, steps * (1 + run.burn + run.sweeps + probes), queues=len(queues))
        square, change = (np.concatenate(parts).sum(axis=0) for parts in (squares, changes))
        return Swept(subjects, taken, scores, logliks, square, change)
