"""Dealing subjects, longest first, into blocks of lanes, and the blocks into chunks of like work for the threads."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ngme_core.codes import Floats, Ints
from ngme_core.lanes import kernels, narrow_kernels

_LONG = 300  # steps. A longer block outgrows the cache, and then costs in proportion to its lanes.
_LEAST_USE = 0.45
_REPEATS = np.array([1, 4, 16, 64, 256])  # so few that subjects with the same number still fill the lanes
_FROM = np.array([3, 8, 32, 128])  # times the due of those with one; the first is more than noise in the estimate gives
_MOST_EFFORT = 8.0  # what a sweep may cost with its repeats, in plain ones


class Queue(NamedTuple):
    narrow: bool  # whether it runs on the kernels with two lanes
    subjects: slice
    chunks: Ints  # where each starts among those subjects, and where the last ends
    repeats: int  # sweeps of these subjects for one of a run's


def _width(narrow: bool) -> int:
    return (narrow_kernels if narrow else kernels).LANE_COUNT


def _chunks(lengths: Ints, width: int, most: int) -> Ints:
    work = np.cumsum(lengths[::width] + 4)
    pieces = int(np.clip(len(work) if lengths.max(initial=0) > _LONG else len(work) // 2, 1, most))
    cuts = np.searchsorted(work, np.linspace(0, work.max(initial=0), pieces + 1)[1:]) + 1
    return np.unique(np.minimum(np.append(0, cuts) * width, len(lengths)))


def repeats_for(difficulty: Floats, lengths: Ints) -> Ints:
    """Neyman's allocation: sweeps in proportion to sqrt(difficulty / length), with one for the bulk of the subjects.

    On real data most of the Monte Carlo variance comes from a few subjects, whose rows have two accounts that the
    chain seldom passes between.
    """
    difficulty = np.nan_to_num(difficulty, posinf=0)
    worth = np.sqrt(difficulty / lengths)
    bulk = worth <= _FROM[0] * np.median(worth) * 2
    due = max(np.sqrt(difficulty[bulk].sum() / lengths[bulk].sum()), 1e-300)
    while (repeats := _REPEATS[np.searchsorted(_FROM * due, worth)]) @ lengths > _MOST_EFFORT * lengths.sum():
        due *= 1.5
    return repeats


def _narrow_count(lengths: Ints) -> int:
    """Long subjects that would leave most of a block empty go first, in pairs."""
    wide, cut = _width(False), 0
    for start in range(0, int((lengths > _LONG).sum()), _width(True)):
        if lengths[start : start + wide].sum() >= _LEAST_USE * wide * lengths[start]:
            break
        cut = start + _width(True)
    return min(cut, len(lengths))


def schedule(lengths: Ints, repeats: Ints, most_chunks: int) -> list[Queue]:
    """The subjects come in falling order of repeats, and then of length."""
    queues = []
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(repeats)) + 1), len(lengths)]):
        cut, count = start + _narrow_count(lengths[start:stop]), int(repeats[start:stop].max(initial=1))
        for narrow, own in [(True, slice(start, cut))] * bool(cut > start) + [(False, slice(cut, stop))]:
            queues.append(Queue(narrow, own, _chunks(count * lengths[own], _width(narrow), most_chunks), count))
    return queues


def lane_use(lengths: Ints, queues: list[Queue]) -> float:
    """The share of the lanes' steps that is not padding."""
    slots = sum(lengths[queue.subjects][:: _width(queue.narrow)].sum() * _width(queue.narrow) for queue in queues)
    return float(lengths.sum() / slots)
