"""A design in brief, from which `compare` tells whether its columns lie in the span of another's.

Each row is added, with a pseudo-random weight, to one of some hundred buckets (a count sketch). Both come from a key
that the row has in every fit, so a linear relation between two designs holds between their sketches, and almost
surely no other does. Sketches of shards add up, and a saved fit can hold one without holding rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, added
from ngme.inference.scaling import response_keys
from ngme.state import FitState
from ngme_core.codes import Floats

_BUCKETS = 512  # more than a design has columns
_SAVED_BUCKETS = 128
_SAVED_ROWS = 8  # in a saved bucket, on average at least, so that it shows no single row

Keys = np.ndarray  # of 64 bits without a sign


class Sketch(NamedTuple):
    rows: int  # a hash of the keys
    groups: int  # and of how they fall into subjects
    ones: Floats
    time: Floats
    age: Floats  # the time since the process's start
    X: Floats
    D: Floats
    S: Floats
    W: Floats  # the covariates of an event

    def folded(self, size: int) -> "Sketch":
        """With fewer buckets, by a power of two."""
        sums = (own.reshape(len(own) // size, size, *own.shape[1:]).sum(axis=0) for own in self[2:])
        return Sketch(self.rows, self.groups, *sums)


WAYS = ("place", "subject", "response")  # of knowing a row, the surest first
Sketches = dict[str, Sketch]


def _mixed(keys: Keys) -> Keys:
    """The last step of SplitMix64."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _sketch(rows: Rows, keys: Keys) -> Sketch:
    bucket, weight = (keys % np.uint64(_BUCKETS)).astype(np.intp), (keys >> np.uint64(11)) / 2.0**52 - 1

    def sums(matrix: Floats) -> Floats:
        columns = [np.bincount(bucket, weight * column, _BUCKETS) for column in matrix.T]
        return np.array(columns, dtype=float).reshape(-1, _BUCKETS).T

    start = rows.time[rows.starts[:-1]] if rows.origin is None else rows.origin
    ones, time, age = sums(np.column_stack([np.ones(len(keys)), rows.time, rows.time - start[rows.subject]])).T
    groups = _mixed(np.add.reduceat(keys, rows.starts[:-1])).sum()
    W = rows.X[:, :0] if rows.outcome is None else follow_up_of(rows).W[rows.subject]
    return Sketch(int(keys.sum()), int(groups), ones, time, age, *map(sums, (rows.X, rows.D, rows.S, W)))


def _sketches(rows: Rows) -> list[Sketch]:
    """A row is known by its response and its place in the table; or, in another order, by its subject's responses."""
    own, rank = _mixed(response_keys(rows.y)), np.argsort(np.argsort(rows.position)).astype(np.uint64)
    subject = _mixed(np.add.reduceat(own, rows.starts[:-1]))[rows.subject]
    return [_sketch(rows, _mixed(own + extra)) for extra in (_mixed(rank), subject, np.uint64(0))]


def sketches_of(state: FitState) -> Sketches:
    """From its rows, or else the smaller ones that were saved with it."""
    if not state.sketches and state.source is not None:
        state.sketches = _sketches_of_all(state.rows())
    return state.sketches or from_record(state.known.get("sketch", {}))


def _sketches_of_all(pool: Pool[Rows]) -> Sketches:
    totals = (Sketch(*added(parts)) for parts in zip(*pool.map(_sketches), strict=True))
    whole = (own._replace(rows=own.rows % 2**64, groups=own.groups % 2**64) for own in totals)
    return dict(zip(WAYS, whole, strict=True))


def as_record(sketches: Sketches, rows: int) -> dict[str, Any]:
    size = min(_SAVED_BUCKETS, 2 ** int(np.log2(max(rows / _SAVED_ROWS, 1))))
    folded = {way: own.folded(min(size, len(own.ones))) for way, own in sketches.items()}
    return {way: own._asdict() | {"rows": hex(own.rows), "groups": hex(own.groups)} for way, own in folded.items()}


def from_record(record: dict[str, Any]) -> Sketches:
    return {way: Sketch(**own | {key: int(own[key], 16) for key in ("rows", "groups")}) for way, own in record.items()}
