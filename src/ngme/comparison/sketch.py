"""A design in brief, from which `compare` tells whether its columns lie in the span of another's.

Each row is added, with a pseudo-random weight, to one of some hundred buckets (a count sketch). Both come from a key
that the row has in every fit, so a linear relation between two designs holds between their sketches, and almost
surely no other does. Sketches of shards add up, and a saved fit can hold one without holding rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.inference.scaling import response_keys
from ngme.state import FitState
from ngme_core.codes import Floats

_BUCKETS = 512  # more than a design has columns
_SAVED_BUCKETS = 128
_SAVED_ROWS = 8  # in a saved bucket, on average at least, so that it shows no single row
_SPARE_BUCKETS = 4  # beyond a design's columns, so that those of its sketch do not span everything
_HASH_RANGE = 2**64

Keys = np.ndarray  # of 64 bits without a sign


class Sketch(NamedTuple):
    """The sketches of a fit's columns, which have a bucket in place of each row. The fields are keys in saved fits."""

    rows: int  # a hash of the keys
    groups: int  # a hash of how they fall into subjects
    ones: Floats  # a constant column
    time: Floats
    age: Floats  # the time since the process's start
    offset: Floats
    X: Floats
    D: Floats
    S: Floats
    W: Floats  # the covariates of one cause after another
    outcomes: Floats  # for each, a column that is 1 in its rows

    @property
    def buckets(self) -> int:
        return len(self.ones)

    @property
    def widest(self) -> int:
        """The most columns that any of its designs has."""
        return max(matrix.shape[1] for matrix in (self.X, self.D, self.S, self.W))

    def folded(self, buckets: int) -> "Sketch":
        """Return the sketch with fewer buckets, by a power of two."""
        _, _, *arrays = self
        layers = self.buckets // buckets
        sums = [np.reshape(array, (layers, buckets, *np.shape(array)[1:])).sum(axis=0) for array in arrays]
        return Sketch(self.rows, self.groups, *sums)


# The ways in which a row is known across fits, the surest first. Beside its response, its key has its place in the
# table; or, for tables in another order, its subject's responses; or nothing.
WAYS = ("place", "subject", "response")
Sketches = dict[str, Sketch]  # by the way


def _scrambled(keys: Keys) -> Keys:
    """Return the keys with their bits mixed, by the last step of SplitMix64."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _subject_keys(rows: Rows, keys: Keys) -> Keys:
    """Return a key for each subject, from those of their rows in any order."""
    return _scrambled(np.add.reduceat(keys, rows.starts[:-1]))


def _hazard_covariates(rows: Rows) -> Floats:
    """Return for each row the mean of the covariates at its time and at its subject's end, which may be far later."""
    blocks = [rows.X[:, :0]]
    for history in rows.follow_up.covariates if rows.follow_up else ():
        now = history.at(history.latest(rows.subject, rows.time), rows.time)
        at_end = history.just_before(np.arange(len(rows.ids)), follow_up_of(rows).end)
        blocks.append((now + at_end[rows.subject]) / 2)
    return np.hstack(blocks)


def _sketch(rows: Rows, keys: Keys, outcomes: int) -> Sketch:
    """Return the sketch in which each key's low bits give its row's bucket, and its top 53 a weight in [-1, 1)."""
    bucket = (keys % np.uint64(_BUCKETS)).astype(np.intp)
    weight = (keys >> np.uint64(11)) / 2.0**52 - 1

    def of_column(column: Floats) -> Floats:
        return np.bincount(bucket, weight * column, _BUCKETS).astype(float)

    def of_matrix(matrix: Floats) -> Floats:
        columns = np.array([of_column(column) for column in matrix.T])
        return columns.reshape(-1, _BUCKETS).T

    start = rows.time[rows.starts[:-1]] if rows.origin is None else rows.origin
    return Sketch(
        rows=int(keys.sum()),
        groups=int(_subject_keys(rows, keys).sum()),
        ones=of_column(np.ones(len(keys))),
        time=of_column(rows.time),
        age=of_column(rows.time - start[rows.subject]),
        offset=of_column(np.zeros(len(keys)) if rows.offset is None else rows.offset),
        X=of_matrix(rows.X),
        D=of_matrix(rows.D),
        S=of_matrix(rows.S),
        W=of_matrix(_hazard_covariates(rows)),
        outcomes=of_matrix(rows.outcome[:, None] == np.arange(outcomes)),
    )


def _sketches_of_shard(rows: Rows, outcomes: int) -> Sketches:
    by_response = _scrambled(response_keys(rows.y))
    rank_in_table = np.argsort(np.argsort(outcomes * rows.position + rows.outcome)).astype(np.uint64)
    keys = {
        "place": by_response + _scrambled(rank_in_table),
        "subject": by_response + _subject_keys(rows, by_response)[rows.subject],
        "response": by_response,
    }
    return {way: _sketch(rows, _scrambled(keys[way]), outcomes) for way in WAYS}


def _sketches_of_all(pool: Pool[Rows], outcomes: int) -> Sketches:
    shards = pool.map(_sketches_of_shard, outcomes)
    sketches = {}
    for way in WAYS:
        total = Sketch(*sum_by_field(shard[way] for shard in shards))
        sketches[way] = total._replace(rows=total.rows % _HASH_RANGE, groups=total.groups % _HASH_RANGE)
    return sketches


def sketches_of(state: FitState) -> Sketches:
    """Return a fit's sketches: from its rows, or else the smaller ones that were saved with it."""
    if not state.sketches and state.source is not None:
        state.sketches = _sketches_of_all(state.rows(), len(state.design.outcomes))
    return state.sketches or from_record(state.known.get("sketch", {}))


def comparable_sketches(one: FitState, other: FitState) -> tuple[Sketch, Sketch] | None:
    """Return a sketch of each fit, with the same keys and buckets, or None if there are none that are large enough."""
    first_sketches = sketches_of(one)
    second_sketches = sketches_of(other)
    for way, first in first_sketches.items():
        second = second_sketches.get(way)
        if second is None or first.rows != second.rows:
            continue
        buckets = min(first.buckets, second.buckets)
        if buckets < max(first.widest, second.widest) + _SPARE_BUCKETS:
            return None
        return first.folded(buckets), second.folded(buckets)
    return None


def as_record(sketches: Sketches, rows: int) -> dict[str, Any]:
    """Return the sketches of so many rows as a saved fit holds them, with too few buckets to show any one row."""
    most_for_privacy = 2 ** int(np.log2(max(rows / _SAVED_ROWS, 1)))
    record = {}
    for way, sketch in sketches.items():
        folded = sketch.folded(min(_SAVED_BUCKETS, most_for_privacy, sketch.buckets))
        record[way] = folded._asdict() | {"rows": hex(folded.rows), "groups": hex(folded.groups)}
    return record


def from_record(record: dict[str, Any]) -> Sketches:
    """Return the sketches that `as_record` has written."""
    sketches = {}
    for way, fields in record.items():
        hashes = {"rows": int(fields["rows"], 16), "groups": int(fields["groups"], 16)}
        no_offset = {"offset": np.zeros_like(fields["ones"])}  # before format 6
        sketches[way] = Sketch(**(no_offset | fields | hashes))
    return sketches
