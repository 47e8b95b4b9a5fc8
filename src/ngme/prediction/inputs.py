"""From a table and a query to the rows and the target of a prediction."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.assembly import noise_terms, with_cells, with_event, with_memberships
from ngme.design.causes import CauseReader
from ngme.design.design import Design
from ngme.design.encoder import CENSORING, ENDS, EXPOSURES, SCALE, Encoder
from ngme.design.groupings import labels_of
from ngme.design.readings import exposures, read_response
from ngme.design.rows import OPTIONAL_FIELDS, Measurements, Rows, arrange
from ngme.errors import ModelError, NoRows, naming
from ngme.inference.flat import Flat
from ngme.prediction.by_row import numbers_by_row
from ngme.prediction.plan import Target, target_of
from ngme.prediction.query import Asks, Query
from ngme.prediction.scales import OriginalScale, original_scale
from ngme.prediction.slopes import design_slopes
from ngme.tables.table import Table
from ngme_core.codes import Floats, Ints


def design_with_time(design: Design, query: Query) -> Design:
    """Return the design, with a time column if the query needs one and the model has none."""
    if query.time and design.time and query.time != design.time:
        raise ModelError(f"the model runs in {design.time!r}, so time= cannot be {query.time!r}")
    if design.visits:  # which order the rows
        return design
    needs_time = query.is_causal or query.target == "rate"
    if design.time or not needs_time:
        return design
    return design.with_time(query.time or design.slope_column())


class InputReader:
    """Reads from one table what one query needs. Its frames are indexed by position in that table.

    `varying` are the columns that changed within a subject in the fit. With `with_end`, which is for simulating events,
    a row also needs the end of its follow-up.
    """

    def __init__(
        self, table: Table, query: Query, design: Design, flat: Flat, varying: Collection[str], with_end: bool
    ) -> None:
        self._table = table
        self._query = query
        self._design = design_with_time(design, query)
        self._flat = flat
        self._estimate = flat.estimate
        self._varying = varying
        self._with_end = with_end

        self._is_population = query.kind == "population"
        self._uses_event = bool(design.causes) and (with_end or not self._is_population)
        self._is_anonymous = not design.group or (self._is_population and design.group not in table.names)
        self._encoder = self._design.encoder_of(query.outcome)
        self._scale: OriginalScale | None = None
        if query.scale == "original":
            self._scale = original_scale(self._encoder, varying)

    def read(self) -> tuple[Rows, Target]:
        """Return the usable rows that ask a question or have a response, and the target of those that ask."""
        subjects = self._subjects()
        time = self._design.times_in(self._table)
        if self._design.visits:
            self._design.cells_in(self._table, strict=True)  # only to refuse a visit that the fit lacks
        is_usable = self._has_subject_and_event(subjects) & ~np.isnan(time)

        outcomes = []
        frames = []
        asks = np.zeros((len(self._design.outcomes), len(subjects)), bool)  # by outcome and position
        for number, (name, encoder) in enumerate(self._design.outcomes.items()):
            with naming(name):
                may_ask = self._may_ask(number, has_asked=asks.sum(axis=0) > 0)
                measurements, frame, asks[number] = self._read_outcome(encoder, number, is_usable, may_ask)
            frames.append(frame)
            outcomes.append(measurements)
        if not asks.any():
            raise NoRows("no row has the subject, the time and all covariates that a prediction needs")

        rows = replace(arrange(outcomes, subjects, time), shard=self._table.shard).with_origin(self._design.origin)
        rows = with_cells(self._design, rows, self._table, is_checked=not self._is_population)
        if self._design.groupings:
            rows = with_memberships(self._design, rows, self._table, frames, self._factors())
        if self._uses_event:
            rows = self._with_follow_up(rows, subjects)
        if self._is_anonymous and rows.origin is None and self._estimate.model.has_walk:
            rows = self._with_earliest_origin(rows)
        asking = np.flatnonzero(asks[rows.outcome, rows.position])
        levels = self._flat.levels(rows)[asking]
        rows = self._flat.rows(rows)
        return rows, self._target(rows, asking, levels)

    def _factors(self) -> list[pd.Series]:
        """Return each row's levels. A blank one is new, and for the population so is that of an absent column."""
        table = self._table
        factors = []
        for columns in self._design.groupings.values():
            is_absent = self._is_population and not set(columns) <= set(table.names)
            blank = pd.Series(pd.Categorical.from_codes(np.full(len(table.frame), -1), pd.Index([], dtype=object)))
            factors.append(blank if is_absent else labels_of(table, columns))
        return factors

    def _subjects(self) -> pd.Series:
        if self._is_anonymous and self._design.group:
            return pd.Series(np.zeros(len(self._table.frame), np.int64))  # all rows are one new subject
        return self._design.labels_in(self._table)

    def _has_subject_and_event(self, subjects: pd.Series) -> np.ndarray:
        """Return whether each row has a subject, with all that the event needs of them."""
        has_all = subjects.notna().to_numpy()
        if not self._uses_event:
            return has_all
        parts = ["event_terms", "entry", "end"] if self._with_end else ["event_terms", "entry"]
        for encoder in self._design.causes.values():
            has_all = has_all & CauseReader(encoder, self._table, subjects).rows_whose_subject_has(*parts)
        return has_all

    def _may_ask(self, outcome: int, has_asked: np.ndarray) -> np.ndarray:
        """Return whether each row asks about this outcome if it can. `has_asked` is about the earlier outcomes."""
        if self._query.asks == Asks.RISK:
            return ~has_asked
        is_asked_for = self._query.asks == Asks.EVERY_OUTCOME or outcome == self._query.outcome
        return np.full(len(has_asked), is_asked_for)

    # One outcome

    def _read_outcome(
        self, encoder: Encoder, number: int, is_usable: np.ndarray, may_ask: np.ndarray
    ) -> tuple[Measurements, pd.DataFrame, np.ndarray]:
        """Return an outcome's rows that ask or have a response, their frame, and whether each of the table's asks."""
        table = self._table
        asks = np.zeros(len(is_usable), bool)
        if self._is_population and not may_ask.any():  # so its columns need not be there
            return _no_measurements(encoder), pd.DataFrame(index=pd.RangeIndex(0)), asks

        is_target = may_ask.any() and self._query.asks != Asks.RISK
        parts = list(encoder.formula.signal_parts)
        if is_target and self._query.target == "response":
            parts += [*SCALE, *EXPOSURES]
        plain_columns = self._scale.other_columns if is_target and self._scale else []
        frame = encoder.frame(table, dict.fromkeys([*encoder.variables(*parts), *plain_columns]))
        is_usable = is_usable & encoder.has_values(frame, *parts) & frame[plain_columns].notna().all(axis=1).to_numpy()
        if encoder.pooled:  # then these are the fit's rows
            is_usable &= self._design.screened(table).is_complete[number]

        observed = self._observed(encoder, among=frame.index[is_usable])
        asks = is_usable & may_ask
        frame = frame[asks | frame.index.isin(observed.index)]
        return self._measurements(encoder, frame, observed, with_scale="weights" in parts), frame, asks

    def _observed(self, encoder: Encoder, among: pd.Index) -> pd.DataFrame:
        """Return those of some rows that have a response. One that lacks its weight or the like has none."""
        if self._is_population and not set(encoder.variables(*ENDS)) <= set(self._table.names):
            return pd.DataFrame(index=among[:0])
        observed = self._rows_that_have(encoder, list(ENDS), among)
        if len(observed) and not self._is_population:
            return self._rows_that_have(encoder, [*ENDS, *SCALE, *EXPOSURES, *CENSORING], among=observed.index)
        return observed

    def _rows_that_have(self, encoder: Encoder, parts: list[str], among: pd.Index) -> pd.DataFrame:
        """Return the columns of these parts of the formula, in those of some rows that have them all."""
        frame = encoder.frame(self._table, encoder.variables(*parts)).loc[among]
        return frame[encoder.has_values(frame, *parts)]

    def _measurements(
        self, encoder: Encoder, frame: pd.DataFrame, observed: pd.DataFrame, with_scale: bool
    ) -> Measurements:
        """Return the rows of `frame`, with NaN for the response of each that is not `observed`."""
        table = self._table
        fields: dict[str, Any] = {"y": np.full(len(frame), np.nan), "side": np.zeros(len(frame))}
        fields["S"] = np.zeros((len(frame), _no_measurements(encoder).S.shape[1]))
        for name, default in OPTIONAL_FIELDS.items():
            if name in encoder.options or (name == "half" and encoder.has_intervals):
                fields[name] = np.full(len(frame), default)

        def fill(some: pd.DataFrame, **given: Floats | None) -> None:
            places = frame.index.get_indexer(some.index)
            for name, values in given.items():
                if values is not None:
                    fields[name][places] = values

        def fill_scale(some: pd.DataFrame) -> None:
            trials, offset = exposures(encoder, some, table)
            fill(some, S=noise_terms(encoder, some, table), trials=trials, offset=offset)

        if with_scale:
            fill_scale(frame)
        if self._is_population:  # for which a response only marks a row that the fit has used
            y = encoder.vector("response", observed, table, strict=not encoder.has_intervals)
            fill(observed, y=np.where(np.isfinite(y), y, 0))
        elif len(observed):
            fill(observed, **read_response(encoder, observed, table)._asdict())
            fill_scale(observed)
        X = encoder.matrix("fixed", frame, table)
        D = encoder.matrix("effects", frame, table)
        return Measurements(X=X, D=D, position=frame.index.to_numpy(), **fields)

    # All outcomes together

    def _with_follow_up(self, rows: Rows, subjects: pd.Series) -> Rows:
        """Add each subject's follow-up. Only smoothing gets how it ended, as the others must not see the future."""
        readers = [CauseReader(encoder, self._table, subjects) for encoder in self._design.causes.values()]
        has_endings = all(reader.has_columns_of(part) for reader in readers for part in ("end", "event"))
        parts = ["entry"]
        if self._query.kind == "smooth" and has_endings:
            parts += ["end", "event"]

        y = rows.y
        if self._with_end:  # a design may go on past its end, which responses may not
            parts.append("end")
            rows = replace(rows, y=np.full(len(y), np.nan))
        return replace(with_event(self._design, rows, self._table, subjects, parts), y=y)

    def _with_earliest_origin(self, rows: Rows) -> Rows:
        """Start the walk of rows that have no subject, and so no first visit, at the fit's earliest time."""
        time = self._design.time or ""
        starts = [encoder.ranges[time][0] for encoder in self._design.outcomes.values() if time in encoder.ranges]
        if not starts:  # a fit that was saved in format 1 lacks them
            return rows
        return replace(rows, origin=np.full(len(rows.ids), min(starts)))

    def _frame_at(self, names: list[str], positions: Ints) -> pd.DataFrame:
        return self._encoder.frame(self._table, dict.fromkeys(names)).iloc[positions]

    def _target(self, rows: Rows, asking: Ints, levels: Ints) -> Target:
        """`levels` are those of `Flat` for each row that asks."""
        encoder = self._encoder
        positions = rows.position[asking]
        threshold = self._thresholds()[positions]
        slopes = None
        if self._query.target == "rate":
            frame = self._frame_at([*encoder.covariates, str(encoder.time)], positions)
            slopes = design_slopes(rows.subject[asking], frame, self._table, encoder, self._query, self._varying)
            slopes = self._flat.design(self._query.outcome, slopes, levels)
        target = target_of(rows, asking, self._estimate, self._query, slopes, threshold)

        scale = self._scale
        if scale is None:
            return target
        operands = scale.operands(self._frame_at(scale.other_columns, positions))
        y = rows.y[asking]
        if not (np.isnan(y).all() or encoder.response.is_discrete):
            y = np.where(rows.side[asking] == 0, y, np.nan) if encoder.has_intervals else y
            scale.check(self._frame_at([scale.column], positions).to_numpy()[:, 0], y, operands)
        return target._replace(threshold=scale.forward(threshold, operands), operands=operands)

    def _thresholds(self) -> Floats:
        """Return the user's threshold for each row of the table, or NaN."""
        given = self._query.below if self._query.above is None else self._query.above
        if given is None:
            given = np.nan
        response = self._encoder.response
        if isinstance(given, str) and given in response.levels and self._query.target == "response":
            given = response.scores[response.levels.index(given)]
        responses = self._encoder.variables("response")
        kind = self._encoder.kinds[responses[0]] if responses else "number"
        return numbers_by_row(given, self._table, "the threshold", kind)


def _no_measurements(encoder: Encoder) -> Measurements:
    no_rows = pd.DataFrame()
    table = Table(no_rows)
    return Measurements(
        y=np.empty(0),
        X=encoder.matrix("fixed", no_rows, table),
        D=encoder.matrix("effects", no_rows, table),
        S=noise_terms(encoder, no_rows, table),
        side=np.empty(0),
        position=np.empty(0, np.int64),
    )
