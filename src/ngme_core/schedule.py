"""Dealing subjects, longest first, into blocks of lanes, and the blocks into chunks of like work for the threads."""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ngme_core.codes import Ints
from ngme_core.lanes import kernels, narrow_kernels

TEMPERED_COST = 7  # of a sweep with its hot replicas, in plain ones
_LONG = 300  # steps. A longer block outgrows the cache, and then costs in proportion to its lanes.
_LEAST_USE = 0.45


class Effort(NamedTuple):
    """What each subject gets for one sweep of the cohort."""

    repeats: Ints  # sweeps of its own
    tempered: NDArray[np.bool_]  # whether those have hot replicas

    @classmethod
    def plain(cls, subjects: int) -> Self:
        return cls(np.ones(subjects, np.int64), np.zeros(subjects, bool))

    @property
    def cost(self) -> Ints:
        """In plain sweeps of the same subject."""
        return self.repeats * np.where(self.tempered, TEMPERED_COST, 1)

    def take(self, subjects: Ints) -> "Effort":
        return Effort(self.repeats[subjects], self.tempered[subjects])


class Queue(NamedTuple):
    """Subjects that get the same effort, on the same kernels."""

    narrow: bool  # whether it runs on the kernels with the fewest lanes
    subjects: slice
    chunks: Ints  # where each starts among those subjects, and where the last ends
    repeats: int
    tempered: bool


def _width(narrow: bool) -> int:
    return (narrow_kernels if narrow else kernels).LANE_COUNT


def _chunks(lengths: Ints, width: int, most: int) -> Ints:
    work = np.cumsum(lengths[::width] + 4)
    pieces = int(np.clip(len(work) if lengths.max(initial=0) > _LONG else len(work) // 2, 1, most))
    cuts = np.searchsorted(work, np.linspace(0, work.max(initial=0), pieces + 1)[1:]) + 1
    return np.unique(np.minimum(np.append(0, cuts) * width, len(lengths)))


def _narrow_count(lengths: Ints) -> int:
    """Long subjects that would leave most of a block empty go first, in pairs."""
    wide, cut = _width(False), 0
    for start in range(0, int((lengths > _LONG).sum()), _width(True)):
        if lengths[start : start + wide].sum() >= _LEAST_USE * wide * lengths[start]:
            break
        cut = start + _width(True)
    return min(cut, len(lengths))


def order_of(lengths: Ints, effort: Effort) -> Ints:
    """The subjects in falling order of their effort's cost, and then of length."""
    return np.lexsort((-lengths, -effort.cost))


def schedule(lengths: Ints, effort: Effort, most_chunks: int) -> list[Queue]:
    """For subjects that come in `order_of`."""
    cost, queues = effort.cost, []
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(cost)) + 1), len(lengths)]):
        cut = start + _narrow_count(lengths[start:stop])
        for narrow, subjects in ((True, slice(start, cut)), (False, slice(cut, stop))):
            if subjects.start < subjects.stop:
                chunks = _chunks(cost[start] * lengths[subjects], _width(narrow), most_chunks)
                queues.append(Queue(narrow, subjects, chunks, int(effort.repeats[start]), bool(effort.tempered[start])))
    return queues


def lane_use(lengths: Ints, queues: list[Queue]) -> float:
    """The share of the lanes' steps that is not padding."""
    slots = sum(lengths[queue.subjects][:: _width(queue.narrow)].sum() * _width(queue.narrow) for queue in queues)
    return float(lengths.sum() / slots)
