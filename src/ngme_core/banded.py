"""The Gibbs chain of a cohort on the vectorised, threaded kernels."""

import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Observed
from ngme_core.lanes import kernels, narrow_kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import Effort, Queue, lane_use, order_of, schedule
from ngme_core.state import State
from ngme_core.threads import share_out


class Run(NamedTuple):
    """What one call does: `burn` sweeps, then `sweeps` whose scores count, probed after every `probe_every`."""

    sweeps: int = 0
    burn: int = 0
    probe_every: int = 0
    key: int = 0
    loglik: bool = False
    steer: bool = True  # let the scores carry zero-mean terms that lower their noise
    from_jumps: bool = False  # first give every cell of a process that is not Gaussian a jump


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

    def another(self) -> Self:
        """A fresh chain on the same rows."""

    def set_effort(self, effort: Effort) -> float:
        """Follow it as far as this chain can, and return what a sweep then costs in plain ones."""

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept: ...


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
        self.set_effort(Effort.plain(len(self.lengths)))
        self.restart()

    def another(self) -> Self:
        other = copy.copy(self)
        other.restart()
        return other

    def set_effort(self, effort: Effort) -> float:
        self._effort = effort
        self._order = order_of(self.lengths, effort)
        self._everyone = self._schedule(self._order)
        self._last = self._order, self._everyone  # the last sub-sample, and its schedule
        return float(effort.cost @ self.lengths / self.steps)

    def restart(self) -> None:
        """Forget V; the next sweep starts from V = h."""
        self._state: State | None = None

    @property
    def state(self) -> State:
        if self._state is None:
            self._state = State.single(*self._packed[0].fresh_state(), self.lengths)
        return self._state

    def _state_for(self, families: Families) -> State | None:
        """With the replicas that each subject needs. None if nothing is sampled."""
        if families.exact:
            return None
        plain, tempered = (kernels.replica_count(families, tempered) for tempered in (False, True))
        wanted = np.where(self._effort.tempered, tempered, plain)
        self._state = self.state.with_replicas(wanted, self.lengths, len(families.processes) + 1)
        return self._state

    @property
    def lane_use(self) -> float:
        return lane_use(self.lengths[self._order], self._everyone)

    def _schedule(self, subjects: Ints) -> list[Queue]:
        most_chunks = min(256, max(16, 200_000 // self._layout.size**2))  # each has its own sums of squares
        return schedule(self.lengths[subjects], self._effort.take(subjects), most_chunks)

    def _chosen(self, weights: Floats | None) -> tuple[Ints, Floats, list[Queue]]:
        """The subjects that have a weight, their weights, and their schedule."""
        if weights is None:
            return self._order, np.ones(len(self._order)), self._everyone
        subjects = self._order[weights[self._order] > 0]
        if not np.array_equal(subjects, self._last[0]):
            self._last = subjects, self._schedule(subjects)
        return subjects, weights[subjects], self._last[1]

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        subjects, taken, queues = self._chosen(weights)
        state = self._state_for(families)
        size, probes = self._layout.size, len(theta) - 1
        scores = np.empty((len(subjects), size))
        logliks = np.empty(len(subjects)) if run.loglik else None
        squares = [np.empty((len(queue.chunks) - 1, size, size)) for queue in queues]
        changes = [np.empty((len(queue.chunks) - 1, probes, size)) for queue in queues]

        def call(ticket: Ints) -> None:
            for i, (narrow, some, chunks, repeats, tempered) in enumerate(queues):
                (narrow_kernels if narrow else kernels).sweep(
                    self._packed[narrow], families, run.steer, tempered, run.from_jumps, theta,
                    subjects[some], taken[some], chunks, ticket[i : i + 1],
                    repeats * run.burn, repeats * run.sweeps, repeats * run.probe_every, run.key, state,
                    scores[some], None if logliks is None else logliks[some], squares[i], changes[i],
                )  # fmt: skip

        steps = int(self.lengths[subjects] @ self._effort.cost[subjects])
        share_out(call, self.threads, steps * (1 + run.burn + run.sweeps + probes), queues=len(queues))
        square = sum((chunks.sum(axis=0) for chunks in squares), np.zeros((size, size)))
        change = sum((chunks.sum(axis=0) for chunks in changes), np.zeros((probes, size)))
        return Swept(subjects, taken, scores, logliks, square, change)
