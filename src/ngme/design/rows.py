"""The arrays of a model, sorted once by subject and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ngme.design.history import FollowUp, entries_of, subject_and_time
from ngme.errors import DataError, listed
from ngme.tables.times import SAME_TIME
from ngme_core._subjects import sort_rows, take_rows
from ngme_core.codes import Floats, Ints

# The fields of `Rows` that only some outcomes have, with what stands for each in the rows of the others.
OPTIONAL_FIELDS = {"half": 0.0, "trials": 1.0, "offset": 0.0}
_FIELDS_BY_ROW = ("y", "X", "D", "S", "side", "time", "outcome", "position", "memberships", "cell", *OPTIONAL_FIELDS)


class Measurements(NamedTuple):
    """The rows of one outcome, in any order. The fields are those of `Rows`."""

    y: Floats
    X: Floats
    D: Floats
    S: Floats
    side: Floats
    position: Ints
    half: Floats | None = None
    trials: Floats | None = None
    offset: Floats | None = None

    def only(self, is_kept: np.ndarray) -> "Measurements":
        return Measurements._make(None if array is None else array[is_kept] for array in self)


@dataclass(frozen=True)
class Memberships:
    """Each row's levels of the grouping factors beside the subject, such as the site, and the terms of each."""

    Z: Floats  # (rows, terms): of one outcome after another, and within each, of one factor after another
    level: Ints  # (rows, factors): a place in that factor's `labels`, or -1 where it is blank
    labels: tuple[pd.Index, ...]  # of each factor, as text. They are a shard's own, and some may have no row.

    def __getitem__(self, rows: np.ndarray) -> "Memberships":
        return replace(self, Z=self.Z[rows], level=self.level[rows])

    def levels_among(self, factor: int, labels: Sequence[str] | pd.Index) -> Ints:
        """Return the place of each row's level among these labels, or -1."""
        places = pd.Index(labels, dtype=object).get_indexer(self.labels[factor])
        return np.append(places, -1)[self.level[:, factor]]


@dataclass(frozen=True)
class Rows:
    """The rows of all subjects. Subject i has those from starts[i] to starts[i + 1], in the order of time.

    A row is one measurement of one outcome. X, D and S have the columns of one outcome after another, and are zero in
    those of the other outcomes.
    """

    y: Floats  # (rows,) the response, or the number of its level. It is NaN in a row to predict.
    X: Floats  # (rows, fixed effects)
    D: Floats  # (rows, random effects)
    S: Floats  # (rows, any) the terms of the noise's log scale, and then any -log(weight) / 2
    side: Floats  # (rows,) -1 or 1 where the response lies below or above y, 0 where it is y, else `BETWEEN`
    time: Floats  # (rows,)
    outcome: Ints  # (rows,) counted from 0
    starts: Ints  # (subjects + 1,)
    ids: pd.Index  # (subjects,)
    position: Ints  # (rows,) in the user's table, one of whose rows may have several outcomes
    origin: Floats | None = None  # (subjects,) of the process, if the user gave one
    cluster: np.ndarray | None = None  # (subjects,) as text, if the user gave clusters
    resumed: bool = False  # whether every process, not only a walk, goes on from a known state at the origin
    dropped: int = 0  # the number of the table's rows that gave no measurement
    shard: int = 0  # which shard of a cohort this is
    follow_up: FollowUp | None = None  # with an event
    memberships: Memberships | None = None  # with further grouping factors
    cell: Ints | None = None  # (rows,) for repeated measures: the arm times the number of visits, plus the visit
    half: Floats | None = None  # (rows,) a continuous response that is `BETWEEN` lies within so much of y
    trials: Floats | None = None  # (rows,) among which y counts the events
    offset: Floats | None = None  # (rows,) which a response that is not continuous adds to its signal

    @property
    def counts(self) -> Ints:
        """The number of each subject's rows."""
        return np.diff(self.starts)

    @property
    def first_rows(self) -> Ints:
        """The first row of each subject."""
        return self.starts[:-1]

    @property
    def subject(self) -> Ints:
        """The subject of each row, counted from 0."""
        return np.repeat(np.arange(len(self.ids)), self.counts)

    @property
    def first_response_time(self) -> Floats:
        """The time of each subject's first response. For one without a response, the time of their first row."""
        response_times = np.where(np.isnan(self.y), np.inf, self.time)
        first = np.minimum.reduceat(response_times, self.first_rows)
        return np.where(np.isfinite(first), first, self.time[self.first_rows])

    def _arrays_by_row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIELDS_BY_ROW if getattr(self, name) is not None}

    def latest_rows(self, subject: Ints, time: Floats) -> Ints:
        """Return the last row of each of these subjects up to its time, or else their first."""
        keys = subject_and_time(self.subject, self.time)
        last_so_far = np.searchsorted(keys, subject_and_time(subject, time), side="right") - 1
        return np.maximum(last_so_far, self.starts[subject])

    def with_memberships(self, terms: Sequence[tuple[Floats, Ints]], factors: Sequence[pd.Series]) -> "Rows":
        """Add the further grouping factors, each of which is a factor over the user's table.

        `terms` has each outcome's Z, with the rising positions of its rows in that table.
        """
        if not factors:
            return self
        blocks = []
        for outcome, (Z, positions) in enumerate(terms):
            is_own = self.outcome == outcome
            block = np.zeros((len(self.y), Z.shape[1]))
            block[is_own] = Z[np.searchsorted(positions, self.position[is_own])]
            blocks.append(block)
        level = np.column_stack([factor.cat.codes.to_numpy(np.int64)[self.position] for factor in factors])
        labels = tuple(pd.Index(factor.cat.categories, dtype=object) for factor in factors)
        return replace(self, memberships=Memberships(np.hstack(blocks), level, labels))

    def select(self, rows: np.ndarray, starts: Ints) -> "Rows":
        """Return these rows of the same subjects, who now start at `starts`."""
        arrays = {name: array[rows] for name, array in self._arrays_by_row().items()}
        return replace(self, **arrays, starts=starts)

    def after(self, earlier: "Rows") -> "Rows":
        """Return the rows of a single subject with its earlier ones before them."""
        arrays: dict[str, Any] = {}
        for name, array in self._arrays_by_row().items():
            arrays[name] = np.concatenate([getattr(earlier, name), array])
        if self.follow_up and earlier.follow_up:
            arrays["follow_up"] = self.follow_up.after(earlier.follow_up)
        return replace(self, **arrays, starts=np.array([0, len(arrays["y"])]))

    def take(self, subjects: Ints) -> "Rows":
        """Return the rows of these subjects, who may repeat."""
        return self.regrouped(*entries_of(self.starts, subjects), subjects)

    def regrouped(self, rows: np.ndarray, starts: Ints, subjects: Ints) -> "Rows":
        """Return these rows as new subjects, who start at `starts`. Each takes after one of the old `subjects`."""
        return replace(
            self.select(rows, starts),
            ids=self.ids[subjects],
            origin=None if self.origin is None else self.origin[subjects],
            cluster=None if self.cluster is None else self.cluster[subjects],
            follow_up=self.follow_up and self.follow_up.take(subjects),
        )

    def only(self, is_kept: np.ndarray) -> "Rows":
        """Return some of the rows, without the subjects who are left with none."""
        counts = np.bincount(self.subject[is_kept], minlength=len(self.ids))
        subjects = np.flatnonzero(counts)
        return self.regrouped(is_kept, np.append(0, np.cumsum(counts[subjects])), subjects)

    def with_clusters(self, labels: pd.Series, subject: Ints) -> "Rows":
        """Give each subject a cluster. `labels` and `subject` are as for `label_of_subjects`."""
        return replace(self, cluster=self.label_of_subjects(labels, subject, "cluster"))

    def subject_in(self, labels: pd.Series) -> Ints:
        """Return the subject of each row of the user's table, from its `labels`. It is -1 for one that is not here."""
        codes, ids = pd.factorize(labels)
        numbers = np.full(len(ids) + 1, -1)  # the last is for the code -1, of a blank
        numbers[codes[self.position[self.first_rows]]] = np.arange(len(self.ids))
        return numbers[codes]

    def label_of_subjects(self, labels: pd.Series, subject: Ints, what: str) -> np.ndarray:
        """Return each subject's cluster or the like, which `what` names. One of a subject's rows is enough to give it.

        `labels` is a factor over the user's table, and `subject` comes from `subject_in`.
        """
        names = labels.cat.categories.to_numpy(object)
        codes = labels.cat.codes.to_numpy()  # -1 where it is blank
        is_labelled = (codes >= 0) & (subject >= 0)
        codes = codes[is_labelled]
        subject = subject[is_labelled]

        subject_code = np.full(len(self.ids), -1)
        subject_code[subject] = codes
        lacks_label = subject_code < 0
        if lacks_label.any():
            raise DataError(f"subject {listed(self.ids[lacks_label])} has no {what}")

        disagrees = codes != subject_code[subject]
        if disagrees.any():
            first, *others = np.unique(subject[disagrees])
            of_first = names[np.unique(codes[subject == first])]
            message = f"a subject must lie in one {what}, but subject {self.ids[first]} is in {listed(of_first)}"
            if others:
                message += f"; subject {listed(self.ids[others])} too are in several"
            raise DataError(message)
        return names[subject_code]

    def with_origin(self, origin: float | None) -> "Rows":
        """Start every subject's process at `origin`, which no row may precede by more than rounding."""
        if origin is None:
            return self
        first_time = self.time[self.first_rows]
        starts_earlier = first_time < origin - SAME_TIME * abs(origin)
        if starts_earlier.any():
            ids = listed(self.ids[starts_earlier])
            raise DataError(f"the process's origin comes after the first time of subject {ids}")
        return replace(self, origin=np.minimum(first_time, origin))


def arrange(outcomes: Sequence[Measurements], labels: pd.Series | np.ndarray, time: Floats) -> Rows:
    """Sort the measurements of all outcomes into `Rows`. `labels` and `time` have those of each of the table's rows."""
    stacked = _stacked(outcomes)
    y, X, D, S, side, position, *_ = stacked
    outcome = np.repeat(np.arange(len(outcomes)), [len(measurements.y) for measurements in outcomes])
    time = time[position]
    order, starts, ids = _sort_subjects(y, X, labels.take(position), time, outcome)
    optional = {name: getattr(stacked, name)[order] for name in OPTIONAL_FIELDS if getattr(stacked, name) is not None}
    return Rows(
        y=y[order],
        X=take_rows(X, order),
        D=take_rows(D, order),
        S=take_rows(S, order),
        side=side[order] if side.any() else np.zeros(len(y)),
        time=time[order],
        outcome=outcome[order] if len(outcomes) > 1 else np.zeros(len(y), np.int64),
        starts=starts,
        ids=ids,
        position=position[order],
        **optional,
    )


def _stacked(outcomes: Sequence[Measurements]) -> Measurements:
    """Return the rows of one outcome after another, with block-diagonal matrices."""
    if len(outcomes) == 1:  # which needs no copy
        return outcomes[0]
    y, X, D, S, side, position, *_ = zip(*outcomes, strict=True)
    optional = {}
    for name, default in OPTIONAL_FIELDS.items():
        arrays = [getattr(outcome, name) for outcome in outcomes]
        if any(array is not None for array in arrays):
            filled = [
                np.full(len(own), default) if array is None else array for own, array in zip(y, arrays, strict=True)
            ]
            optional[name] = np.concatenate(filled)
    return Measurements(
        y=np.concatenate(y),
        X=linalg.block_diag(*X),
        D=linalg.block_diag(*D),
        S=linalg.block_diag(*S),
        side=np.concatenate(side),
        position=np.concatenate(position),
        **optional,
    )


def _number_subjects(labels: pd.Series | np.ndarray) -> tuple[Ints, Any]:
    """Return each row's subject, counted from 0, and the ids."""
    are_integers = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu"
    if not are_integers:
        return pd.factorize(labels)
    # Integers mostly come in runs, and it is quicker to look up only the first of each.
    values = np.asarray(labels)
    starts_run = np.append(True, values[1:] != values[:-1])
    run_starts = np.flatnonzero(starts_run)
    run_lengths = np.diff(run_starts, append=len(values))
    subject_of_run, ids = pd.factorize(values[run_starts])
    return np.repeat(subject_of_run, run_lengths), ids


def _sort_subjects(
    y: Floats, X: Floats, labels: pd.Series | np.ndarray, time: Floats, outcome: Ints
) -> tuple[Ints, Ints, pd.Index]:
    """Return the order of the rows, where each subject starts in it, and the subjects' ids.

    Long subjects come first, so that the kernels read memory in order. Ties are settled by the values, never by
    the ids or the rows' places, so shuffling or relabelling a table leaves the order of its numbers alone.
    """
    subject, ids = _number_subjects(labels)
    subject = subject.astype(np.int64, copy=False)
    missing = np.isnan(y)
    response = np.where(missing, 0, y) if missing.any() else np.ascontiguousarray(y)
    tie_breaker = response
    if outcome.any():  # the rows of one time go by outcome, and then by response
        tie_breaker = 2 * np.pi * outcome + np.arctan(response)
    order, starts = sort_rows(subject, np.ascontiguousarray(time), tie_breaker)

    first_rows = order[starts[:-1]]
    last_rows = order[starts[1:] - 1]
    keys_by_priority = [
        -np.diff(starts),
        response[first_rows],
        np.add.reduceat(response[order], starts[:-1]),
        time[last_rows],
        X[first_rows].sum(axis=1),
    ]
    subject_order = np.lexsort(keys_by_priority[::-1])
    rows, new_starts = entries_of(starts, subject_order)
    ids = pd.Index(np.asarray(ids)).infer_objects()
    return order[rows], new_starts, ids[subject_order]
