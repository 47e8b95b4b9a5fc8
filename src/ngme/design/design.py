"""The encoders of all of a fit's outcomes and causes, and which of a table's rows each outcome can use."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.causes import CauseReader, in_visits
from ngme.design.encoder import ANY_TIME, Encoder
from ngme.design.groupings import labels_of, with_subjects
from ngme.design.random_terms import Columns
from ngme.design.visits import Visits, cells_of
from ngme.errors import ModelError, NoRows, about, listed
from ngme.spec import ONLY_OUTCOME, outcome_number
from ngme.tables.ids import ids_in
from ngme.tables.table import Table
from ngme_core.codes import Floats


class Screened(NamedTuple):
    """All rows of a table, as each outcome sees them."""

    labels: pd.Series  # each row's subject
    frames: list[pd.DataFrame]
    is_complete: list[np.ndarray]  # whether each row has every value that the outcome, and any event, needs

    @property
    def is_visit(self) -> np.ndarray:
        """Whether each row measures some outcome."""
        return np.asarray(np.any(self.is_complete, axis=0))

    def complete(self, outcome: int) -> pd.DataFrame:
        """Return the frame of the rows that measure this outcome."""
        frame = self.frames[outcome]
        is_complete = self.is_complete[outcome]
        return frame if is_complete.all() else frame[is_complete]


@dataclass(frozen=True)
class Design:
    """Each outcome and each cause has its own encoder, by its name. All have the same subjects and time."""

    outcomes: dict[str, Encoder]
    causes: dict[str, Encoder] = field(default_factory=dict)
    cluster: str | None = None  # the column over which robust errors sum
    origin: float | None = None  # of the walks, on the scale of the time column

    @property
    def encoders(self) -> Iterator[Encoder]:
        yield from self.outcomes.values()
        yield from self.causes.values()

    @property
    def first(self) -> Encoder:
        """The first outcome's encoder."""
        return next(self.encoders)

    @property
    def group(self) -> str | None:
        """The column of subjects."""
        return self.first.group

    @property
    def subject_columns(self) -> Columns:
        """Those after the bar of the subject's terms, such as site and id."""
        return max((encoder.formula.subject_columns for encoder in self.outcomes.values()), key=len)

    @property
    def groupings(self) -> dict[str, Columns]:
        """The grouping factors beside the subject, by their names."""
        by_outcome = [encoder.formula.groupings for encoder in self.outcomes.values()]
        return {name: columns for groupings in by_outcome for name, columns in groupings.items()}

    @property
    def visits(self) -> Visits | None:
        """Those of repeated measures."""
        encoder = self.first
        if "visit" not in encoder.options:
            return None
        return Visits.of(encoder.levels_of("visit"), encoder.levels_of("arm") if "arm" in encoder.options else ())

    @property
    def time(self) -> str | None:
        return self.first.time

    @property
    def time_kind(self) -> str:
        """See `Encoder.time_kind`."""
        kinds = [encoder.time_kind for encoder in self.encoders]
        return next((kind for kind in kinds if kind != "number"), "number")

    @property
    def columns(self) -> list[str]:
        """Every column that the model needs."""
        names = [name for encoder in self.encoders for name in encoder.columns]
        if self.cluster:
            names.append(self.cluster)
        return list(dict.fromkeys(names))

    @property
    def has_named_outcomes(self) -> bool:
        return ONLY_OUTCOME not in self.outcomes

    @property
    def is_pooled(self) -> bool:
        """Whether some term can be computed only for the fit's rows, all together."""
        return any(encoder.pooled for encoder in self.encoders)

    def refuse_pooled(self) -> None:
        for encoder in self.encoders:
            encoder.refuse_pooled()

    def outcome_named(self, name: str | None) -> int:
        return outcome_number(name, list(self.outcomes))

    def encoder_of(self, outcome: int) -> Encoder:
        return list(self.outcomes.values())[outcome]

    def slope_column(self) -> str:
        """Return the column of the one random slope, which serves as the time in a model with no process."""
        slopes: set[str] = set()
        for encoder in self.outcomes.values():
            names = encoder.variables("effects") or encoder.variables(*encoder.formula.brackets)
            slopes.update(name for name in names if encoder.kinds[name] != "factor")
        if len(slopes) != 1:
            raise ModelError("the model has no process, so say which column is the time: give time=")
        return slopes.pop()

    def with_time(self, time: str) -> "Design":
        """Return the design with this column as its time. Where no formula has the column, it only orders the rows."""
        known_kinds = [encoder.kinds[time] for encoder in self.encoders if time in encoder.kinds]
        kind = known_kinds[0] if known_kinds else ANY_TIME
        if "factor" in known_kinds:
            raise ModelError(f"time= must name a column of numbers or dates, and {time!r} is a factor in the fit")

        def timed(encoders: dict[str, Encoder]) -> dict[str, Encoder]:
            return {name: replace(old, time=time, kinds={time: kind} | old.kinds) for name, old in encoders.items()}

        return replace(self, outcomes=timed(self.outcomes), causes=timed(self.causes))

    # Tables

    def typed_table(self, table: Table) -> Table:
        """Return only the model's columns, typed, so that they need nothing else of their source."""
        columns: dict[str, pd.Series] = {}
        for encoder in self.encoders:
            names = in_visits(encoder, table)
            columns = encoder.typed_columns(table, names) | columns
        if self.group:
            columns[self.group] = ids_in(table, self.group)
        for name in [self.cluster, *(name for encoder in self.encoders for name in encoder.label_columns)]:
            if name and name not in columns:
                columns[name] = ids_in(table, name)
        frame = pd.DataFrame(columns).set_axis(table.frame.index)
        return Table(frame, periods=table.periods)

    def with_subjects(self, table: Table) -> Table:
        """Return a table as it has come in, with the column of subjects if that is made of several."""
        return with_subjects(table, self.group, self.subject_columns)

    def factors_in(self, table: Table) -> list[pd.Series]:
        """Return each row's level of each further grouping factor."""
        return [labels_of(table, columns) for columns in self.groupings.values()]

    def cells_in(self, table: Table, strict: bool) -> Floats:
        """Return `Rows.cell` for each row, or NaN. A visit or an arm that the fit lacks is an error if `strict`."""
        encoder = self.first
        arm = encoder.level_numbers("arm", table, strict) if "arm" in encoder.options else 0.0
        return cells_of(encoder.level_numbers("visit", table, strict), arm, encoder.levels_of("visit"))

    def labels_in(self, table: Table) -> pd.Series:
        """Return each row's subject. Without a column for that, each row is one."""
        if self.group:
            return ids_in(table, self.group)
        return pd.Series(np.arange(len(table.frame)))

    def times_in(self, table: Table) -> Floats:
        """Return each row's time, which is 0 if the model has none. That of repeated measures counts the visits."""
        if self.visits:
            return self.cells_in(table, strict=False) % len(self.visits.visits)
        if not self.time:
            return np.zeros(len(table.frame))
        return self.first.frame(table, [self.time])[self.time].to_numpy()

    def screened(self, table: Table) -> Screened:
        """Return all rows, with those that each outcome can use."""
        frames = [encoder.frame(table, encoder.kinds) for encoder in self.outcomes.values()]
        labels = self.labels_in(table)
        is_usable = ~pd.isna(labels.array)
        for columns in self.groupings.values():
            for name in columns:
                is_usable &= ids_in(table, name).notna().to_numpy()
        if self.time:
            is_usable &= frames[0][self.time].notna().to_numpy()
        for encoder in self.causes.values():
            is_usable &= CauseReader(encoder, table, labels).rows_whose_subject_has(*encoder.formula.parts)

        is_complete = []
        for encoder, frame in zip(self.outcomes.values(), frames, strict=True):
            is_complete.append(is_usable & encoder.has_values(frame, *encoder.formula.parts))
        return Screened(labels, frames, is_complete)

    def refuse_empty(self, screened: Screened, table: Table, outcome: int) -> None:
        """Raise an error if no row measures this outcome."""
        if screened.is_complete[outcome].any():
            return
        columns = dict(screened.frames[outcome].items())
        for encoder in self.causes.values():
            columns.update(encoder.frame(table, in_visits(encoder, table)).items())
        if self.group:
            columns.setdefault(self.group, screened.labels)
        columns.update(zip(self.groupings, self.factors_in(table), strict=True))

        message = "no row has every value that the model needs"
        empty = [name for name, column in columns.items() if column.isna().all()]
        if empty and len(screened.labels):
            message += f": column {listed(empty)} is empty"
        raise NoRows(about(list(self.outcomes)[outcome], message))
