"""The Markov chain of a cohort on the vectorised, threaded kernels."""

import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Observed
from ngme_core.lanes import kernels, narrow_kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import Effort, Queue, lane_use, order_of, schedule
from ngme_core.state import State
from ngme_core.threads import share_out

# Each chunk of subjects has its own sums of squares, so a large model gets fewer chunks.
_FEWEST_CHUNKS = 16
_MOST_CHUNKS = 256
_MOST_SUMS = 200_000


class Run(NamedTuple):
    """What one call does: `burn` sweeps, and then `sweeps` whose scores count.

    After every `probe_every` of those it also takes the score at the probes, which are parameters a small step away.
    """

    sweeps: int = 0
    burn: int = 0
    probe_every: int = 0
    key: int = 0  # of the random streams
    loglik: bool = False
    control_variates: bool = True  # let the scores carry zero-mean terms that lower their noise
    from_jumps: bool = False  # first give every cell of a process that is not Gaussian a jump

    def repeated(self, times: int) -> "Run":
        """With so many sweeps in place of each."""
        return self._replace(sweeps=times * self.sweeps, burn=times * self.burn, probe_every=times * self.probe_every)


class Swept(NamedTuple):
    """Means over the sweeps of a call, for the score s. The sums over subjects are weighted."""

    subjects: Ints
    weights: Floats
    scores: Floats  # a row for each of `subjects`
    logliks: Floats | None  # log p(y | V) at the last sweep; with an event, an estimate of log p(event | y)
    square: Floats  # sum of E[s s']
    change: Floats  # a row for each probe: sum of E[s(probe) - s]


class Task(NamedTuple):
    """The subjects of one call of the kernels."""

    subjects: Ints
    weights: Floats
    chunks: Ints  # chunk c is subjects[chunks[c]:chunks[c + 1]]
    tempered: bool


class Results(NamedTuple):
    """The arrays that such a call fills. They are those of `Swept`, with the sums apart for each chunk."""

    scores: Floats
    logliks: Floats | None
    squares: Floats  # (chunks, size, size); zero if there are no sweeps
    changes: Floats  # (chunks, probes, size)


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
    """The cohort for the kernels in use, or for those with the fewest lanes."""
    y, X, D = (np.ascontiguousarray(array, dtype=np.float64) for array in (y, X, D))
    build = narrow_kernels if narrow else kernels
    return build.Packed(mesh, y, X, D, observed.contiguous())


class BandedChain:
    """A `Chain`. Each chunk of the schedule has its own sums, so the results do not depend on the number of threads."""

    def __init__(
        self, mesh: Mesh, y: Floats, X: Floats, D: Floats, threads: int = 1, observed: Observed | None = None
    ) -> None:
        self.threads = threads
        self.steps = len(mesh.row)
        self.lengths = np.diff(mesh.first)
        self._mesh = mesh
        self._observed = observed or Observed()
        self._packed = pack(mesh, y, X, D, self._observed)
        self._narrow_packed = pack(mesh, y, X, D, self._observed, narrow=True)
        self._layout = mesh.layout(X.shape[1], D.shape[1], self._observed)
        self.set_effort(Effort.plain(len(self.lengths)))
        self.restart()

    def another(self) -> Self:
        other = copy.copy(self)
        other.restart()
        return other

    def set_effort(self, effort: Effort) -> float:
        self._effort = effort
        self._order = order_of(self.lengths, effort)
        self._queues = self._schedule(self._order)
        self._last_sample = self._order
        self._last_sample_queues = self._queues
        return float(effort.cost @ self.lengths / self.steps)

    def restart(self) -> None:
        """Forget V; the next sweep starts from V = h."""
        self._state: State | None = None

    @property
    def state(self) -> State:
        if self._state is None:
            self._state = State.fresh(self._mesh, self._layout.q, self._observed)
        return self._state

    @property
    def lane_use(self) -> float:
        return lane_use(self.lengths[self._order], self._queues)

    def _state_for(self, families: Families) -> State | None:
        """With the replicas that each subject needs. None if nothing is sampled."""
        if families.exact:
            return None
        plain = kernels.replica_count(families, False)
        tempered = kernels.replica_count(families, True)
        wanted = np.where(self._effort.tempered, tempered, plain)
        self._state = self.state.with_replicas(wanted, self.lengths)
        return self._state

    def _schedule(self, subjects: Ints) -> list[Queue]:
        affordable = _MOST_SUMS // self._layout.size**2
        most_chunks = min(_MOST_CHUNKS, max(_FEWEST_CHUNKS, affordable))
        return schedule(self.lengths[subjects], self._effort.take(subjects), most_chunks)

    def _sample(self, weights: Floats | None) -> tuple[Ints, Floats, list[Queue]]:
        """The subjects that have a weight, their weights, and their schedule."""
        if weights is None:
            return self._order, np.ones(len(self._order)), self._queues
        subjects = self._order[weights[self._order] > 0]
        if not np.array_equal(subjects, self._last_sample):
            self._last_sample = subjects
            self._last_sample_queues = self._schedule(subjects)
        return subjects, weights[subjects], self._last_sample_queues

    def _results_for(self, queue: Queue, scores: Floats, logliks: Floats | None, probes: int) -> Results:
        chunks = len(queue.chunks) - 1
        size = self._layout.size
        return Results(
            scores=scores[queue.subjects],
            logliks=None if logliks is None else logliks[queue.subjects],
            squares=np.empty((chunks, size, size)),
            changes=np.empty((chunks, probes, size)),
        )

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        subjects, sample_weights, queues = self._sample(weights)
        state = self._state_for(families)
        size = self._layout.size
        probes = len(theta) - 1
        scores = np.empty((len(subjects), size))
        logliks = np.empty(len(subjects)) if run.loglik else None
        results = [self._results_for(queue, scores, logliks, probes) for queue in queues]

        def work_through_queues(tickets: Ints) -> None:
            for i, queue in enumerate(queues):
                build = narrow_kernels if queue.narrow else kernels
                packed = self._narrow_packed if queue.narrow else self._packed
                task = Task(subjects[queue.subjects], sample_weights[queue.subjects], queue.chunks, queue.tempered)
                queue_run = run.repeated(queue.repeats)
                build.sweep(packed, families, theta, queue_run, state, task, results[i], tickets[i : i + 1])

        steps = int(self.lengths[subjects] @ self._effort.cost[subjects])
        passes = 1 + run.burn + run.sweeps + probes
        share_out(work_through_queues, self.threads, steps * passes, queues=len(queues))

        square = np.zeros((size, size))
        change = np.zeros((probes, size))
        for result in results:
            square += result.squares.sum(axis=0)
            change += result.changes.sum(axis=0)
        return Swept(subjects, sample_weights, scores, logliks, square, change)
