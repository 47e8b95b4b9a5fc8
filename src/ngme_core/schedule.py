"""Dealing subjects, longest first, into blocks of lanes, and the blocks into chunks of like work for the threads."""

from typing import NamedTuple

import numpy as np

from ngme_core.codes import Ints
from ngme_core.lanes import kernels, narrow_kernels

_LONG = 300  # steps. A longer block outgrows the cache, and then costs in proportion to its lanes.
_LEAST_USE = 0.45


class Queue(NamedTuple):
    narrow: bool  # whether it runs on the kernels with two lanes
    subjects: slice
    chunks: Ints  # where each starts among those subjects, and where the last ends


def _width(narrow: bool) -> int:
    return (narrow_kernels if narrow else kernels).LANE_COUNT


def _chunks(lengths: Ints, width: int, most: int) -> Ints:
    work = np.cumsum(lengths[::width] + 4)
    pieces = int(np.clip(len(work) if lengths.max(initial=0) > _LONG else len(work) // 2, 1, most))
    cuts = np.searchsorted(work, np.linspace(0, work.max(initial=0), pieces + 1)[1:]) + 1
    return np.unique(np.minimum(np.append(0, cuts) * width, len(lengths)))


def schedule(lengths: Ints, most_chunks: int) -> list[Queue]:
    """Long subjects that would leave most of a block empty go first, in pairs."""
    wide, cut = _width(False), 0
    for start in range(0, int((lengths > _LONG).sum()), _width(True)):
        if lengths[start : start + wide].sum() >= _LEAST_USE * wide * lengths[start]:
            break
        cut = start + _width(True)
    parts = [(True, slice(0, cut))] * bool(cut) + [(False, slice(cut, None))]
    return [Queue(narrow, own, _chunks(lengths[own], _width(narrow), most_chunks)) for narrow, own in parts]


def lane_use(lengths: Ints, queues: list[Queue]) -> float:
    """The share of the lanes' steps that is not padding."""
    slots = sum(lengths[queue.subjects][:: _width(queue.narrow)].sum() * _width(queue.narrow) for queue in queues)
    return float(lengths.sum() / slots)
