"""Reading one cause's columns for each subject: from the visits' table, and from any start-stop rows that it has."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.between import FromFormula, held
from ngme.design.encoder import Encoder
from ngme.design.follow_up import Recorded, carried_forward, one_per_subject, refuse_subjects
from ngme.design.history import History
from ngme.errors import DataError, listed
from ngme.tables.ids import id_keys, ids_in
from ngme.tables.table import Table
from ngme.tables.times import SAME_TIME, is_date
from ngme_core.codes import Floats, Ints

FOLLOW_UP_PARTS = ("entry", "end", "event")


def in_periods(encoder: Encoder, table: Table, name: str) -> bool:
    """Return whether the encoder takes this column from the start-stop rows, as only a cause's can."""
    if table.periods is None or not encoder.is_cause:
        return False
    return name in table.periods.names and name != encoder.time


def in_visits(encoder: Encoder, table: Table) -> list[str]:
    """Return the columns that the encoder takes from the visits."""
    return [name for name in encoder.kinds if not in_periods(encoder, table, name)]


@dataclass(frozen=True)
class _BySubject(Table):
    """Stands for a table in messages, and names the subjects of rows that were put together from several."""

    ids: pd.Index = field(default_factory=lambda: pd.Index([]))  # of each row

    def where(self, positions: Iterable[int]) -> str:
        return f"subject {listed(self.ids[list(positions)].unique())}"


class Moments(NamedTuple):
    """The times at which anything is recorded of a subject, sorted, with every column carried forward to each."""

    subject: Ints
    time: Floats
    frame: pd.DataFrame
    of_row: Ints  # the moment of each visits' row, or -1
    is_change: np.ndarray  # whether it is a subject's first, or some column differs from the moment before


class CauseReader:
    """Its subjects are numbered in the order in which the visits' table first has them. `labels` has each row's."""

    def __init__(self, encoder: Encoder, table: Table, labels: pd.Series) -> None:
        self._encoder = encoder
        self._table = table
        self._labels = labels
        self._covariates = [name for name in encoder.variables("event_terms") if name != encoder.time]

    @cached_property
    def _numbering(self) -> tuple[Ints, pd.Index]:
        subject, ids = pd.factorize(self._labels)
        return subject, pd.Index(np.asarray(ids)).infer_objects()

    @property
    def subject(self) -> Ints:
        """Of each visits' row, or -1."""
        return self._numbering[0]

    @property
    def ids(self) -> pd.Index:
        return self._numbering[1]

    @cached_property
    def _periods(self) -> tuple[Table, Ints]:
        """The start-stop rows of these subjects, and the subject of each."""
        periods = self._table.periods
        assert periods is not None
        keys = id_keys(ids_in(periods, str(self._encoder.group))).astype(object)
        subject = pd.Index(id_keys(pd.Series(self.ids)).astype(object)).get_indexer(keys)
        return periods.take(np.flatnonzero(subject >= 0)), subject[subject >= 0]

    def _by_subject(self, subject: Ints) -> Table:
        return _BySubject(pd.DataFrame(), ids=self.ids[subject])

    def _any_in_subject(self, flags: np.ndarray, subject: Ints) -> np.ndarray:
        return np.bincount(subject[flags & (subject >= 0)], minlength=len(self.ids)) > 0

    # The entry, the end and the event

    def has_columns_of(self, part: str) -> bool:
        table = self._table.periods or self._table
        return set(self._encoder.variables(part)) <= set(table.names)

    def follow_up_frame(self, part: str) -> tuple[pd.DataFrame, Ints]:
        """Return the columns of the entry, the end or the event, and the subject of each of their rows."""
        names = self._encoder.variables(part)
        if self._table.periods is not None:
            periods, subject = self._periods
            return self._encoder.frame(periods, names), subject
        return _spread_over_subjects(self._encoder.frame(self._table, names), self.subject), self.subject

    def _check_clock(self, part: str) -> None:
        encoder = self._encoder
        variables = encoder.variables(part)
        is_time_column = part != "event" and encoder.names[part] == variables
        if is_time_column and is_date(encoder.kinds[variables[0]]) != is_date(encoder.time_kind):
            text = encoder.options[part].strip()
            raise DataError(f"the event's {part} {text!r} and the time {encoder.time!r} must both be dates, or neither")

    def _name_of(self, part: str) -> str:
        return repr(self._encoder.options.get(part, part).strip())

    def _in_each_period(self, part: str) -> Floats:
        """Return the entry, the end or the event of each start-stop row. It needs nothing that a fit has learnt."""
        frame, subject = self.follow_up_frame(part)
        (expression,) = self._encoder.formula.expressions_of(part)
        values = np.full(len(frame), np.nan)
        has_value = self._encoder.has_values(frame, part)
        try:
            values[has_value] = self._encoder.evaluate(expression, frame[has_value]).data
        except (TypeError, ValueError):
            raise DataError(f"the {part} {self._name_of(part)} must be one column of numbers") from None
        self._refuse_periods(~np.isfinite(values), f"a start-stop row has no value of {self._name_of(part)}")
        return values

    def _refuse_periods(self, has_problem: np.ndarray, problem: str) -> None:
        _, subject = self._periods
        refuse_subjects(self.ids, self._any_in_subject(has_problem, subject), problem)

    def _check_periods(self) -> None:
        """Check that each subject's start-stop rows follow on from each other, with an event at most in the last."""
        _, subject = self._periods
        start = self._in_each_period("entry")
        stop = self._in_each_period("end")
        self._refuse_periods(stop < start, "a start-stop row stops before it starts")

        order = np.lexsort((stop, start, subject))
        is_followed = np.diff(subject[order], append=-1) == 0
        earlier = order[is_followed]
        later = order[np.flatnonzero(is_followed) + 1]
        gap = np.zeros(len(subject))
        gap[earlier] = start[later] - stop[earlier]
        rounding = SAME_TIME * np.abs(stop)
        self._refuse_periods(gap < -rounding, "the start-stop rows overlap")
        self._refuse_periods(gap > rounding, "the follow-up must be unbroken, and the start-stop rows leave a gap")

        if self.has_columns_of("event"):
            happened = self._in_each_period("event")
            name = self._name_of("event")
            self._refuse_periods(~np.isin(happened, (0, 1)), f"the event {name} must be 0 or 1, and is not")
            is_early = np.isin(np.arange(len(subject)), earlier) & (happened == 1)
            self._refuse_periods(is_early, f"the event {name} ends the follow-up, but start-stop rows come after it")

    def values(self, part: str, is_wanted: np.ndarray, strict: bool = True) -> Floats:
        """Return each subject's entry, end or event, with NaN where it is blank. Only the wanted ones are checked."""
        self._check_clock(part)
        frame, subject = self.follow_up_frame(part)
        if self._table.periods is not None:
            by_subject = pd.Series(self._in_each_period(part)).groupby(subject)
            extremes = by_subject.min() if part == "entry" else by_subject.max()
            return extremes.reindex(range(len(self.ids))).to_numpy()

        is_read = subject >= 0
        if strict:
            is_read &= is_wanted[subject]
        values = self._encoder.vector_with_blanks(part, frame[is_read], self._table, strict)
        return one_per_subject(values, subject[is_read], self.ids, self._name_of(part), is_wanted)

    def recorded(self, subjects: Ints, parts: Iterable[str], strata: np.ndarray) -> Recorded:
        """Return all that the cause has of these subjects. Of `FOLLOW_UP_PARTS`, those not among `parts` are NaN."""
        if self._table.periods is not None and self.has_columns_of("end"):
            self._check_periods()
        is_wanted = np.zeros(len(self.ids), bool)
        is_wanted[subjects] = True

        columns = dict.fromkeys(FOLLOW_UP_PARTS, np.full(len(subjects), np.nan))
        for part in parts:
            if part in self._encoder.options:
                columns[part] = self.values(part, is_wanted)[subjects]
        return Recorded(
            entry=columns["entry"],
            end=columns["end"],
            happened=columns["event"],
            names=tuple(map(self._name_of, FOLLOW_UP_PARTS)),
            strata=strata,
            covariates=self._history(is_wanted).take(subjects),
        )

    # The covariates

    @cached_property
    def moments(self) -> Moments:
        encoder = self._encoder
        time_name = str(encoder.time)
        of_visits = [name for name in self._covariates if not in_periods(encoder, self._table, name)]
        frame = encoder.frame(self._table, of_visits)
        subject = self.subject
        time = encoder.frame(self._table, [time_name])[time_name].to_numpy()
        if self._table.periods is not None:
            periods, period_subject = self._periods
            of_periods = encoder.frame(periods, [name for name in self._covariates if name not in of_visits])
            of_periods.index += len(frame)
            all_rows = range(len(frame) + len(of_periods))
            frame = frame.reindex(all_rows).join(of_periods.reindex(all_rows))
            subject = np.append(subject, period_subject)
            time = np.append(time, self._in_each_period("entry"))

        carried = carried_forward(_as_numbers(frame), subject, time)
        filled = _from_numbers(carried.values, like=frame).assign(**{time_name: carried.time})
        return Moments(carried.subject, carried.time, filled, carried.of_row[: len(self.subject)], carried.is_change)

    def _history(self, is_wanted: np.ndarray) -> History:
        """Return the covariates at any time. Only the wanted subjects have entries."""
        moments = self.moments
        is_kept = moments.is_change & is_wanted[moments.subject]
        frame = moments.frame[is_kept]
        subject = moments.subject[is_kept]
        time = moments.time[is_kept]
        if self._encoder.time in self._encoder.variables("event_terms"):
            between = FromFormula(self._encoder, parts=("event_terms",))
            return History.of(subject, time, between.carried(frame), between, len(self.ids))

        W = self._encoder.matrix("event_terms", frame, self._by_subject(moments.subject))[:, 1:]
        return History.of(subject, time, W, held, len(self.ids))

    def rows_to_learn_from(self, is_visit: np.ndarray) -> pd.DataFrame:
        """Return the covariates at each visit, and at all other moments of a subject in whom they change."""
        moments = self.moments
        at_visits = moments.of_row[is_visit]
        has_changes = np.bincount(moments.subject[moments.is_change], minlength=len(self.ids)) > 1
        is_wanted = has_changes & self._any_in_subject(is_visit, self.subject)
        others = np.setdiff1d(np.flatnonzero(is_wanted[moments.subject]), at_visits)

        time_name = str(self._encoder.time)
        visit_times = self._encoder.frame(self._table, [time_name])[time_name].to_numpy()[is_visit]
        frame = moments.frame.iloc[np.append(at_visits, others)].reset_index(drop=True)
        frame[time_name] = np.append(visit_times, moments.time[others])
        return frame

    # Blanks

    def _frame_of(self, part: str) -> tuple[pd.DataFrame, Ints]:
        if part == "event_terms":
            return self.moments.frame, self.moments.subject
        return self.follow_up_frame(part)

    def subjects_that_have(self, part: str) -> np.ndarray:
        frame, subject = self._frame_of(part)
        return self._any_in_subject(self._encoder.has_values(frame, part), subject)

    def rows_whose_subject_has(self, *parts: str) -> np.ndarray:
        """Return whether the subject of each visits' row has a value for all of these parts, in any of their rows."""
        encoder = self._encoder
        if self._table.periods is None:
            frame = encoder.frame(self._table, encoder.variables(*parts))
            if encoder.has_values(frame, *parts).all():  # as is usual, and far quicker to tell
                return np.ones(len(frame), bool)

        has_all = np.ones(len(self.ids), bool)
        for part in parts:
            if part in encoder.options:
                has_all &= self.subjects_that_have(part)
        return np.append(has_all, False)[self.subject]

    def blank_columns(self) -> dict[str, np.ndarray]:
        """Return, for each column that is to blame, the subjects who lack a value of some part as it is blank."""
        lacking: dict[str, np.ndarray] = {}
        for part in self._encoder.formula.parts:
            frame, subject = self._frame_of(part)
            lacks_part = ~self.subjects_that_have(part)
            for name in self._encoder.variables(part):
                is_blank = lacks_part & self._any_in_subject(frame[name].isna().to_numpy(), subject)
                if is_blank.any():
                    lacking[name] = is_blank | lacking.get(name, False)
        return lacking


def _spread_over_subjects(frame: pd.DataFrame, subject: Ints) -> pd.DataFrame:
    """Fill each blank from the subject's other rows, unless some column varies, as the time does in `t + left`."""
    if frame.notna().all(axis=None):
        return frame
    by_subject = frame.groupby(subject)
    varies = (by_subject.nunique() > 1).any(axis=1)
    filled = frame.fillna(by_subject.transform("first"))
    return filled.mask(varies[subject].to_numpy()[:, None] & frame.isna())


def _as_numbers(frame: pd.DataFrame) -> Floats:
    """Return the frame as a matrix, with each factor as its codes and every blank as NaN."""
    matrix = np.empty(frame.shape)
    for i, (_, column) in enumerate(frame.items()):
        if column.dtype == "category":
            column = column.cat.codes.where(column.notna())
        matrix[:, i] = column
    return matrix


def _from_numbers(matrix: Floats, like: pd.DataFrame) -> pd.DataFrame:
    """The reverse of `_as_numbers`."""
    columns = {}
    for values, (name, column) in zip(matrix.T, like.items(), strict=True):
        columns[name] = values
        if column.dtype == "category":
            codes = np.nan_to_num(values, nan=-1).astype(np.int64)
            columns[name] = pd.Categorical.from_codes(codes, dtype=column.dtype)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(matrix)))
