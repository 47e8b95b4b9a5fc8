"""The Markov chain of a cohort on the vectorised, threaded kernels."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Layout, Observed
from ngme_core.lanes import kernels, narrow_kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import Effort, Queue, lane_use, order_of, schedule
from ngme_core.state import State
from ngme_core.strands import StrandRows, joint_effects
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
    offset_scores: bool = False  # also take the score of an offset in each row, and in each link at each node
    refinements: int = 0  # of the nodes of a quadrature over the random effects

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
    offset_scores: Floats | None = None  # of the rows, and then of the nodes' links, one node after another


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
    offset_scores: Floats | None = None  # (steps, 1 + links), which all calls share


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


class StrandedChain:
    """A `Chain`. Each chunk of the schedule has its own sums, so the results do not depend on the number of threads.

    `layout` is that of the whole model's theta.
    """

    def __init__(self, strands: Sequence[StrandRows], layout: Layout, threads: int = 1) -> None:
        self.threads = threads
        self.lengths: Ints = np.sum([strand.lengths for strand in strands], axis=0)
        self.steps = int(self.lengths.sum())
        self._strands = strands
        self._layout = layout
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
        self._states: dict[int, State] = {}  # of each strand that has run

    @property
    def lane_use(self) -> float:
        return lane_use(self.lengths[self._order], self._queues)

    def _state_of(self, number: int) -> State:
        if number not in self._states:
            self._states[number] = self._strands[number].fresh_state()
        return self._states[number]

    def _state_for(self, number: int, families: Families) -> State | None:
        """That of a strand, with the replicas that each subject needs. None if it samples nothing."""
        strand = self._strands[number]
        families = strand.own_families(families)
        if families.exact:
            return None
        plain = kernels.replica_count(families, False)
        tempered = kernels.replica_count(families, True)
        wanted = np.where(self._effort.tempered, tempered, plain)
        self._states[number] = self._state_of(number).with_replicas(wanted, strand.lengths)
        return self._states[number]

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
        strands = []
        for number, rows in enumerate(self._strands):
            strands.append(rows.for_kernels(families, theta, self._layout, self._state_for(number, families)))
        narrow_strands = [rows.narrowed(strand) for rows, strand in zip(self._strands, strands, strict=True)]
        joint = joint_effects(theta, self._layout) if len(strands) > 1 else None
        size = self._layout.size
        probes = len(theta) - 1
        scores = np.empty((len(subjects), size))
        logliks = np.empty(len(subjects)) if run.loglik else None
        results = [self._results_for(queue, scores, logliks, probes) for queue in queues]
        by_step = self._strands[0].room_for_offset_scores() if run.offset_scores else None
        results = [result._replace(offset_scores=by_step) for result in results]

        def work_through_queues(tickets: Ints) -> None:
            for i, queue in enumerate(queues):
                build = narrow_kernels if queue.narrow else kernels
                for_build = narrow_strands if queue.narrow else strands
                task = Task(subjects[queue.subjects], sample_weights[queue.subjects], queue.chunks, queue.tempered)
                queue_run = run.repeated(queue.repeats)
                build.sweep(for_build, joint, queue_run, task, results[i], tickets[i : i + 1])

        steps = int(self.lengths[subjects] @ self._effort.cost[subjects])
        passes = 1 + run.burn + run.sweeps + probes
        share_out(work_through_queues, self.threads, steps * passes, queues=len(queues))

        square = np.zeros((size, size))
        change = np.zeros((probes, size))
        for result in results:
            square += result.squares.sum(axis=0)
            change += result.changes.sum(axis=0)
        offset_scores = None if by_step is None else self._strands[0].of_rows_and_nodes(by_step)
        return Swept(subjects, sample_weights, scores, logliks, square, change, offset_scores)


class BandedChain(StrandedChain):
    """The chain of rows that are all in one strand."""

    def __init__(
        self, mesh: Mesh, y: Floats, X: Floats, D: Floats, threads: int = 1, observed: Observed | None = None
    ) -> None:
        strand = StrandRows(mesh, y, X, D, observed or Observed())
        super().__init__([strand], strand.layout, threads)

    @property
    def state(self) -> State:
        return self._state_of(0)
