"""The arrays of a model, sorted once by subject and time."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ngme.errors import DataError, listed
from ngme.tables.times import SAME_TIME
from ngme_core._subjects import sort_rows, take_rows
from ngme_core.codes import Floats, Ints

_BY_ROW = ("y", "X", "D", "S", "side", "time", "position", "outcome", "carried")  # fields of `Rows`


class Between(Protocol):
    """X beside D at any time, from what an earlier row has `carried`; or their derivative in time."""

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats: ...


@dataclass(frozen=True)
class Rows:
    """Subject i owns the rows starts[i] to starts[i + 1]. A y of NaN is a row to predict."""

    y: Floats
    X: Floats
    D: Floats
    S: Floats  # the terms of the noise's log scale, and then any -log(weight) / 2
    side: Floats  # -1 or 1 where the response lies below or above y, else 0
    time: Floats
    starts: Ints
    ids: pd.Index
    position: Ints  # of each row in the user's table
    origin: Floats | None = None  # of each subject, if the user gave one
    cluster: np.ndarray | None = None  # of each subject, as text, if the user gave clusters
    resumed: bool = False  # every process, not only a walk, goes on from a known state at the origin
    dropped: int = 0  # rows of the table that had a missing value
    part: int = 0  # which shard of a cohort this is
    # With an event:
    outcome: Floats | None = None  # the `FollowUp` of each row's subject
    carried: np.ndarray | None = None  # what `between` takes from each row
    between: Between | None = None

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    @property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self.ids)), self.counts)

    @property
    def first_response_time(self) -> Floats:
        """Of each subject. For one without a response, the time of their first row."""
        first_rows = self.starts[:-1]
        first = np.minimum.reduceat(np.where(np.isnan(self.y), np.inf, self.time), first_rows)
        return np.where(np.isfinite(first), first, self.time[first_rows])

    def select(self, rows: np.ndarray, starts: Ints) -> "Rows":
        """These rows of the same subjects, who now own them by `starts`."""
        columns: dict[str, Any] = {name: own[rows] for name in _BY_ROW if (own := getattr(self, name)) is not None}
        return replace(self, **columns, starts=starts)

    def after(self, earlier: "Rows") -> "Rows":
        """For a single subject: these rows, with the earlier ones before them."""
        names = (name for name in _BY_ROW if getattr(self, name) is not None)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(earlier, name), getattr(self, name)]) for name in names
        }
        return replace(self, **columns, starts=np.array([0, len(columns["y"])]))

    def take(self, subjects: Ints) -> "Rows":
        """These subjects, which may repeat."""
        counts = self.counts[subjects]
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[subjects] - starts[:-1], counts)
        origin, cluster = (None if own is None else own[subjects] for own in (self.origin, self.cluster))
        return replace(self.select(rows, starts), ids=self.ids[subjects], origin=origin, cluster=cluster)

    def with_clusters(self, labels: pd.Series) -> "Rows":
        """`labels` is a factor with a value for each row of the user's table. One row a subject must have it."""
        codes, names = labels.cat.codes.to_numpy()[self.position], labels.cat.categories.to_numpy(object)
        highest = np.maximum.reduceat(codes, self.starts[:-1])
        if (highest < 0).any():
            raise DataError(f"subject {listed(self.ids[highest < 0])} has no cluster")
        if (other := (codes >= 0) & (codes != highest[self.subject])).any():
            subjects = np.unique(self.subject[other])
            both = np.unique(codes[(self.subject == subjects[0]) & (codes >= 0)])
            raise DataError(
                f"a subject must lie in one cluster, but subject {self.ids[subjects[0]]} is in {listed(names[both])}"
                + f"; subject {listed(self.ids[subjects[1:]])} too are in several" * (len(subjects) > 1)
            )
        return replace(self, cluster=names[highest])

    def with_origin(self, origin: float | None) -> "Rows":
        if origin is None:
            return self
        first = self.time[self.starts[:-1]]
        early = first < origin - SAME_TIME * abs(origin)
        if early.any():
            raise DataError(f"the process's origin comes after the first time of subject {listed(self.ids[early])}")
        return replace(self, origin=np.minimum(first, origin))


def _numbered(labels: pd.Series | np.ndarray) -> tuple[Ints, Any]:
    """Each row's subject, counted from 0, and the ids. Of a run of equal integers, only the first is looked up."""
    if not (isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu"):
        return pd.factorize(labels)
    values = np.asarray(labels)
    heads = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    subject, ids = pd.factorize(values[heads])
    return np.repeat(subject, np.diff(heads, append=len(values))), ids


def _sort_subjects(y: Floats, X: Floats, labels: pd.Series | np.ndarray, time: Floats) -> tuple[Ints, Ints, pd.Index]:
    """The order of the rows, where each subject starts in it, and the subjects' ids.

    Long subjects come first, so that the kernels read memory in order. Ties are settled by the values, never by
    the ids or the rows' places, so shuffling or relabelling a table leaves the order of its numbers alone.
    """
    subject, ids = _numbered(labels)
    key = np.where(missing, 0, y) if (missing := np.isnan(y)).any() else np.ascontiguousarray(y)
    order, starts = sort_rows(subject.astype(np.int64, copy=False), np.ascontiguousarray(time), key)
    counts, key, when = np.diff(starts), key[order], time[order[starts[1:] - 1]]
    rank = np.lexsort(
        (X[order[starts[:-1]]].sum(axis=1), when, np.add.reduceat(key, starts[:-1]), key[starts[:-1]], -counts)
    )
    new_starts = np.concatenate([[0], np.cumsum(counts[rank])])
    order = order[np.arange(len(order)) + np.repeat(starts[rank] - new_starts[:-1], counts[rank])]
    return order, new_starts, pd.Index(np.asarray(ids)).infer_objects()[rank]


def arrange(
    y: Floats,
    X: Floats,
    D: Floats,
    labels: pd.Series | np.ndarray,
    time: Floats,
    position: Ints,
    S: Floats | None = None,
    side: Floats | None = None,
) -> Rows:
    order, starts, ids = _sort_subjects(y, X, labels, time)
    X, D, S = (np.empty((len(y), 0)) if matrix is None else take_rows(matrix, order) for matrix in (X, D, S))
    side = side[order] if side is not None and side.any() else np.zeros(len(y))
    return Rows(y[order], X, D, S, side, time[order], starts, ids, position[order])
