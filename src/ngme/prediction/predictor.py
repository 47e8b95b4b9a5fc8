"""Predictions for the rows of a table. Every frame here is indexed by position in that table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.design import Design
from ngme.design.rows import Rows
from ngme.errors import ModelError, warn
from ngme.inference.estimate import Estimate
from ngme.inference.flat import Flat
from ngme.model.simulate import simulate_events, simulate_variation, with_discrete_draws
from ngme.prediction.discrete import predict_outcome
from ngme.prediction.distribution import quantile_levels
from ngme.prediction.inputs import InputReader, design_with_time
from ngme.prediction.new_levels import with_drawn_levels
from ngme.prediction.plan import Target, anchored
from ngme.prediction.query import Asks, Query, draw_name, quantile_name
from ngme.prediction.scales import original_scale
from ngme.prediction.slopes import varying_columns
from ngme.prediction.uncertainty import Columns
from ngme.spec import ONLY_CAUSE
from ngme.tables.table import Table
from ngme_core.codes import Floats, Ints

_MOST_CELLS = 500_000_000  # of draws and quantiles in one result, which are 4 GB


@dataclass(frozen=True)
class Predictor:
    """What a prediction needs of a fit. It is small enough to send to a worker."""

    design: Design
    flat: Flat
    threads: int
    progress: bool | None = None
    varying: tuple[str, ...] = ()  # columns that changed within a subject in the fit

    @property
    def estimate(self) -> Estimate:
        """The one that goes with its `rows`."""
        return self.flat.estimate

    def with_fit(self, fitted: Estimate) -> "Predictor":
        """Return the predictor of another fit of the design, which need not have seen every level."""
        return replace(self, flat=Flat(fitted, has_new_levels=True))

    def design_for(self, query: Query) -> Design:
        """Return the design, with a time column if the query needs one."""
        return design_with_time(self.design, query)

    def rows(self, table: Table, query: Query, with_end: bool = False) -> tuple[Rows, Target]:
        """Return the table's rows that can be predicted, and their target; see `InputReader`."""
        return InputReader(table, query, self.design, self.flat, self.varying, with_end).read()

    def distribution(self, rows: Rows, target: Target, query: Query, cloud: Floats | None = None) -> Columns:
        """Return `predict_outcome` for this fit."""
        return predict_outcome(rows, target, self.estimate, query, self.threads, self.progress, cloud)

    def columns(self, rows: Rows, target: Target, query: Query, cloud: Floats | None = None) -> Columns:
        """Return the columns that the user gets, on the scale that the query asks for."""
        if query.scale == "original":
            return self._on_original_scale(rows, target, query, cloud)
        return self._on_model_scale(rows, target, query, cloud)

    def _on_model_scale(self, rows: Rows, target: Target, query: Query, cloud: Floats | None) -> Columns:
        lacks_rate = np.isnan(target.offset) | np.isnan(target.effects).any(axis=1)
        if lacks_rate.any():  # the kernels get zeros, and their answers are blanked below
            target = target._replace(
                offset=np.nan_to_num(target.offset),
                fixed=np.nan_to_num(target.fixed),
                effects=np.nan_to_num(target.effects),
            )
        columns = self.distribution(rows, target, query, cloud)
        _warn_of_missing_moments(columns["sd"])
        columns.pop("log_density", None)
        risks = {name: columns.pop(name) for name in query.horizons}
        blanked = {name: np.where(lacks_rate, np.nan, values) for name, values in columns.items()}
        return blanked | risks

    def _on_original_scale(self, rows: Rows, target: Target, query: Query, cloud: Floats | None) -> Columns:
        """Quantiles, draws and probabilities carry over to the response's unit. Moments do not."""
        scale = original_scale(self.design.encoder_of(query.outcome), self.varying)
        levels = {"median": 0.5} | quantile_levels(self.estimate, query)
        if not scale.rising:
            levels = {name: 1 - level for name, level in levels.items()}
            query = replace(query, below=query.above, above=query.below)
        query = replace(query, level=None, quantiles=tuple(levels.values()))

        # A threshold beyond the values that the response can take is infinite on the model's scale.
        is_beyond = np.isinf(target.threshold)
        finite_target = target._replace(threshold=np.where(is_beyond, np.nan, target.threshold))
        on_model_scale = self.distribution(rows, finite_target, query, cloud)

        columns = {}
        for name, level in levels.items():
            columns[name] = scale.back(on_model_scale[quantile_name(level)], target.operands)
        if query.has_threshold:
            is_certain = target.threshold > 0 if query.above is None else target.threshold < 0
            columns["probability"] = np.where(is_beyond, is_certain, on_model_scale["probability"])
        for name in map(draw_name, range(query.draws)):
            columns[name] = scale.back(on_model_scale[name], target.operands)
        for name in query.horizons:
            columns[name] = on_model_scale[name]
        return columns


def _warn_of_missing_moments(sd: Floats) -> None:
    count = np.count_nonzero(~np.isfinite(sd))
    if count:
        message = (
            f"the predictive distribution of {count:,} rows has tails so heavy that its mean or its sd "
            "(NaN or inf) does not exist; use the median and the interval"
        )
        warn(message)


# These are mapped over the shards of a table. With `only_observed` they leave out the rows that have no response.


def varying_columns_of(table: Table, design: Design) -> list[str]:
    """Return the outcomes' columns that change within a subject."""
    rows = rows_of(table, design)
    varying = []
    for number, encoder in enumerate(design.outcomes.values()):
        is_own = rows.outcome == number
        frame = encoder.frame(table, encoder.variables("response", *encoder.formula.signal_parts))
        varying += varying_columns(frame.iloc[rows.position[is_own]], rows.subject[is_own])
    return varying


def predict(table: Table, predictor: Predictor, query: Query, only_observed: bool) -> pd.DataFrame:
    """Return the predictive distribution of each row."""
    if len(table.frame) * (query.draws + len(query.quantiles)) > _MOST_CELLS:
        raise ModelError(f"so many draws would fill more than {_MOST_CELLS:,} cells; ask for fewer, or for fewer rows")
    rows, target = predictor.rows(table, query)
    return _as_frame(predictor.columns(rows, target, query), rows, target, table, only_observed)


def predict_event(table: Table, predictor: Predictor, query: Query, only_observed: bool) -> pd.DataFrame:
    """Return the probability of the event within each horizon after each row."""
    rows, target = predictor.rows(table, query)
    columns = predictor.distribution(rows, target, query)
    risks = {name.removeprefix("event_"): columns[name] for name in query.horizons}
    return _as_frame(risks, rows, target, table, only_observed)


def simulate(table: Table, predictor: Predictor, seed: int, only_observed: bool, events: bool) -> pd.DataFrame:
    """Return simulated responses for each row. With `events`, also its subject's event, and no response after that."""
    design = predictor.design
    predictor = predictor.with_fit(with_drawn_levels(predictor.flat.fitted, design, table, seed))
    estimate = predictor.estimate
    query = Query(kind="population", target="response", asks=Asks.EVERY_OUTCOME)
    rows, target = predictor.rows(table, query, with_end=events)
    rows = anchored(rows, estimate, query)
    rng = np.random.default_rng([seed, rows.shard])

    endings = {}
    if events:
        variation, happened, end = simulate_events(rows, estimate.joint, estimate.values, rng)
        variation[rows.time > end[rows.subject]] = np.nan
        for (name, encoder), column in zip(design.causes.items(), happened.T, strict=True):
            endings[encoder.names["event"][0] if name == ONLY_CAUSE else name] = column
        endings[next(iter(design.causes.values())).names["end"][0]] = end
    else:
        variation = simulate_variation(rows, estimate.model, estimate.units, estimate.values, rng)

    shown = np.flatnonzero(~np.isnan(rows.y)) if only_observed else target.row
    y = with_discrete_draws(target.offset + variation, rows, estimate.model, estimate.values, rng)
    frame = by_outcome(y[shown], rows, shown, design)
    if not design.has_named_outcomes:
        frame.columns = pd.Index(design.first.names["response"])
    subject = np.empty(len(table.frame), np.int64)
    subject[rows.position] = rows.subject
    for name, values in endings.items():
        frame[name] = values[subject[frame.index]]
    return frame if only_observed else frame.reindex(range(len(table.frame)))


def by_outcome(values: Floats, rows: Rows, places: Ints, design: Design) -> pd.DataFrame:
    """Return the values of some rows with a column for each outcome, and a row for each of the table's that has any."""
    positions, row_of_value = np.unique(rows.position[places], return_inverse=True)
    wide = np.full((len(positions), len(design.outcomes)), np.nan)
    wide[row_of_value, rows.outcome[places]] = values
    return pd.DataFrame(wide, index=positions, columns=list(design.outcomes))


def _as_frame(columns: Columns, rows: Rows, target: Target, table: Table, only_observed: bool) -> pd.DataFrame:
    """With `only_observed`, the table's rows that have any response are there, and otherwise all of its rows.

    One that could not be predicted has NaN.
    """
    frame = pd.DataFrame(columns, index=rows.position[target.row])
    if only_observed:
        return frame.reindex(np.unique(rows.position[~np.isnan(rows.y)]))
    return frame.reindex(range(len(table.frame)))
