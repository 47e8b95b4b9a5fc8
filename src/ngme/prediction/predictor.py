"""Predictions for the rows of a table. Every method returns a frame indexed by position in that table."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.assembly import censored_sides, noise_terms, rows_of, with_outcomes
from ngme.design.encoder import ANY_TIME, CENSORING, SCALE, Encoder
from ngme.design.formula import EVENT_PARTS
from ngme.design.rows import Rows, arrange
from ngme.errors import ModelError, NgmeWarning, NoRows, listed, nearest
from ngme.inference.estimate import Estimate
from ngme.model.simulate import simulate_events, simulate_variation
from ngme.prediction import rates
from ngme.prediction.distribution import Columns, predict_rows, quantile_levels
from ngme.prediction.plan import Target, anchored, target_of
from ngme.prediction.query import Query
from ngme.prediction.scales import original_scale
from ngme.tables.ids import ids_in
from ngme.tables.readers.finished import plain_frame
from ngme.tables.table import Table
from ngme.tables.times import YEAR, is_duration
from ngme_core.codes import Floats, Ints

_MOST_CELLS = 500_000_000


@dataclass(frozen=True)
class Predictor:
    encoder: Encoder
    estimate: Estimate
    threads: int
    progress: bool | None = None
    varying: tuple[str, ...] = ()  # columns that changed within a subject in the fit

    def encoder_for(self, query: Query) -> Encoder:
        """With a time column, if the query needs one."""
        encoder = self.encoder
        if query.time and encoder.time and query.time != encoder.time:
            raise ModelError(f"the model runs in {encoder.time!r}, so time= cannot be {query.time!r}")
        if encoder.time or not (query.causal or query.target == "rate"):
            return encoder
        time = query.time or encoder.slope_column()
        if encoder.kinds.get(time) == "factor":
            raise ModelError(f"time= must name a column of numbers or dates, and {time!r} is a factor in the fit")
        return replace(encoder, time=time, kinds={time: ANY_TIME} | encoder.kinds)

    def rows(self, table: Table, query: Query, with_end: bool = False) -> tuple[Rows, Target]:
        """The rows that have their covariates, and `with_end` that of their follow-up. A missing response is NaN."""
        encoder = self.encoder_for(query)
        joint = "event" in encoder.options and (query.kind != "population" or with_end)
        parts = ("fixed", "effects", *SCALE * (query.target == "response"), *EVENT_PARTS[: (2 + with_end) * joint])
        needed = [*encoder.variables(*parts), *([encoder.time] if encoder.time else [])]
        scale = original_scale(encoder, self.varying) if query.scale == "original" else None
        frame = encoder.frame(table, dict.fromkeys(needed + (scale.other_columns if scale else [])))
        anonymous = not encoder.group or (query.kind == "population" and encoder.group not in table.names)
        labels = pd.Series(frame.index * (not encoder.group)) if anonymous else ids_in(table, encoder.group or "")
        frame = encoder.spread_over_subjects(frame, labels)
        plain = [*(scale.other_columns if scale else []), *([encoder.time] if encoder.time else [])]
        frame = frame[encoder.known(frame, *parts) & frame[plain].notna().all(axis=1) & labels.notna().to_numpy()]
        if encoder.pooled:  # then these are the fit's rows
            frame = frame.loc[encoder.complete(table)[0].index]
        if not len(frame):
            raise NoRows("no row has the subject, the time and all covariates that a prediction needs")
        y, S, side = _measurements(encoder, table, frame, query)
        X, D = (encoder.matrix(part, frame, table) for part in ("fixed", "effects"))
        time = frame[encoder.time].to_numpy() if encoder.time else np.zeros(len(frame))
        rows = arrange(y, X, D, labels[frame.index], time, frame.index.to_numpy(), S, side)
        rows = replace(rows, part=table.part).with_origin(encoder.origin)
        if joint:
            outcome = encoder.variables("end", "event")
            if query.kind == "smooth" and set(outcome) <= set(table.names):  # the others must not see the future
                more = encoder.frame(table, [name for name in outcome if name not in frame])
                frame = frame.join(encoder.spread_over_subjects(more, labels))
            seen = replace(rows, y=np.full(len(y), np.nan)) if with_end else rows  # a design may go on past its end
            rows = replace(with_outcomes(encoder, seen, frame, table), y=rows.y)
        if anonymous and rows.origin is None and self.estimate.model.has_walk:
            # Rows of no subject have no first visit, and take the fit's earliest. Format 1 did not keep that.
            start = encoder.ranges.get(encoder.time or "")
            rows = replace(rows, origin=np.full(len(rows.ids), start[0])) if start else rows

        limit = query.below if query.above is None else query.above
        kind = next((encoder.kinds[name] for name in encoder.variables("response")), "number")
        threshold = _by_row(np.nan if limit is None else limit, table, "the threshold", kind)[rows.position]
        slopes = self._slopes(encoder, frame.loc[rows.position], table, rows, query) if query.target == "rate" else None
        target = target_of(rows, self.estimate, query, slopes, threshold)
        if scale:
            operands = scale.operands(frame.loc[rows.position])
            if not np.isnan(rows.y).all():
                scale.check(encoder.frame(table, [scale.column]).to_numpy()[rows.position, 0], rows.y, operands)
            target = target._replace(threshold=scale.forward(threshold, operands), operands=operands)
        return rows, target

    def _slopes(
        self, encoder: Encoder, frame: pd.DataFrame, table: Table, rows: Rows, query: Query
    ) -> tuple[Floats, Floats]:
        """Of X and D: the derivative in time, or the mean rate over the window. NaN where there is none."""
        encoder.refuse_pooled()
        variables = encoder.variables("fixed", "effects")
        speeds: dict[Any, Any] = {encoder.time: np.ones(len(frame))}
        for name, value in query.derivatives.items():
            if name not in variables or name == encoder.time:
                others = [other for other in variables if other != encoder.time]
                raise ModelError(f"derivatives names {name!r}, which is not a covariate; {nearest(name, others)}")
            speeds[name] = _by_row(value, table, f"the derivative of {name}")[rows.position]
        moving = {*self.varying, *varying_columns(frame[variables], rows)}
        if unknown := [name for name in variables if name in moving and name not in speeds]:
            message = (
                f"{listed(unknown)} changes within subjects, but the rate treats it as constant. Give its derivative "
                f"in {encoder.time!r}, as in derivatives={{{unknown[0]!r}: ...}}; 0 silences this warning"
            )
            warnings.warn(message, NgmeWarning, stacklevel=2)

        def design(steps: Floats, own: Ints | slice) -> Floats:
            some = frame.iloc[own]
            some = some.assign(**{name: some[name] + steps * v[own] for name, v in speeds.items() if np.any(v)})
            return np.hstack([encoder.matrix(part, some, table, strict=False) for part in ("fixed", "effects")])

        low, high = encoder.ranges.get(encoder.time or "", (0.0, 0.0))
        scale = np.full(len(frame), high - low) if high > low else np.maximum(np.abs(rows.time), 1)
        with np.errstate(invalid="ignore"):
            if query.window:
                slopes = rates.mean_rates(design, query.window, len(frame))
            else:
                slopes = rates.derivatives(design, np.hstack([rows.X, rows.D]), scale)
        if (lacking := ~np.isfinite(slopes).all(axis=1)).any():
            names = [*encoder.names["fixed"], *encoder.names["effects"]]
            message = (
                f"the rate is NaN in {table.where(np.sort(rows.position[lacking]))}, where "
                f"{names[int((~np.isfinite(slopes)).any(axis=0).argmax())]} has none in {encoder.time!r}"
            )
            warnings.warn(message + "; window= gives the change over a time" * (not query.window), NgmeWarning, 2)
            slopes[lacking] = np.nan
        return slopes[:, : rows.X.shape[1]], slopes[:, rows.X.shape[1] :]

    def columns(self, rows: Rows, target: Target, query: Query, cloud: Floats | None = None) -> Columns:
        if query.scale == "original":
            return self._original(rows, target, query, cloud)
        void = np.isnan(target.offset) | np.isnan(target.effects).any(axis=1)  # a rate that does not exist
        if void.any():
            target = target._replace(
                **{own: np.nan_to_num(getattr(target, own)) for own in ("offset", "fixed", "effects")}
            )
        columns = predict_rows(rows, target, self.estimate, query, self.threads, self.progress, cloud)
        if lacking := int((~np.isfinite(columns["sd"])).sum()):
            message = (
                f"the predictive distribution of {lacking:,} rows has tails so heavy that its mean (NaN) or its sd "
                "(NaN or inf) does not exist; use the median and the interval"
            )
            warnings.warn(message, NgmeWarning, stacklevel=2)
        risks = {name: columns.pop(name) for name in query.horizons}
        return {name: np.where(void, np.nan, own) for name, own in columns.items() if name != "log_density"} | risks

    def _original(self, rows: Rows, target: Target, query: Query, cloud: Floats | None) -> Columns:
        """Quantiles, draws and probabilities carry over to the response's own unit. Moments do not."""
        scale = original_scale(self.encoder, self.varying)
        levels = {"median": 0.5} | quantile_levels(self.estimate, query)
        asked = levels if scale.rising else {name: 1 - level for name, level in levels.items()}
        own = replace(query, level=None, quantiles=tuple(asked.values()))
        own = own if scale.rising else replace(own, below=query.above, above=query.below)
        outside = np.isinf(target.threshold)  # of the values that the response can take
        finite = target._replace(threshold=np.where(outside, np.nan, target.threshold))
        found = predict_rows(rows, finite, self.estimate, own, self.threads, self.progress, cloud)
        columns = {name: scale.back(found[f"q{level:g}"], target.operands) for name, level in asked.items()}
        if "probability" in found:
            columns["probability"] = np.where(
                outside, (target.threshold > 0) == (own.above is None), found["probability"]
            )
        draws = (f"draw_{i}" for i in range(query.draws))
        return (
            columns
            | {name: scale.back(found[name], target.operands) for name in draws}
            | {name: found[name] for name in query.horizons}
        )


def _known_rows(encoder: Encoder, table: Table, among: pd.Index, *parts: str) -> pd.DataFrame:
    frame = encoder.frame(table, encoder.variables(*parts)).loc[among]
    return frame[encoder.known(frame, *parts)]


def _measurements(encoder: Encoder, table: Table, frame: pd.DataFrame, query: Query) -> tuple[Floats, Floats, Floats]:
    """y, S and the sides for the rows of `frame`. A row that lacks its weight or the like has no response either."""
    y, side, S = np.full(len(frame), np.nan), np.zeros(len(frame)), noise_terms(encoder, frame[:0], table)
    S = noise_terms(encoder, frame, table) if query.target == "response" else np.zeros((len(frame), S.shape[1]))
    responses = encoder.variables("response")
    if query.kind == "population" and not set(responses) <= set(table.names):
        return y, S, side
    seen = _known_rows(encoder, table, frame.index, "response")
    if conditioned := query.kind != "population" and len(seen) > 0:
        seen = _known_rows(encoder, table, seen.index, "response", *SCALE, *CENSORING)
    own = frame.index.get_indexer(seen.index)
    y[own] = encoder.matrix("response", seen, table)[:, 0]
    if conditioned:
        S[own], side[own] = noise_terms(encoder, seen, table), censored_sides(encoder, seen, table)
    return y, S, side


def varying_columns(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """The columns of `frame`, which is in the order of `rows`, that change within a subject."""
    first = rows.starts[:-1][rows.subject]
    varying = []
    for name, column in frame.items():
        values = (column.cat.codes if column.dtype == "category" else column).to_numpy()
        if not np.array_equal(values, values[first], equal_nan=True):
            varying.append(str(name))
    return varying


def varying_in(table: Table, encoder: Encoder) -> list[str]:
    rows, names = rows_of(table, encoder), encoder.variables("response", "fixed", "effects")
    return varying_columns(encoder.frame(table, names).iloc[rows.position], rows)


def _by_row(value: Any, table: Table, what: str, kind: str = "number") -> Floats:
    """A number, one for each row, an expression on the columns, or a function of the frame."""
    try:
        if isinstance(value, str) and value in table.names:
            value = plain_frame(table.keeping([value]))[value]
        elif isinstance(value, str):
            named = table.keeping(name for name in table.names if name in value)
            value = plain_frame(named).eval(value, engine="python")
        elif callable(value):
            value = value(plain_frame(table))
        if isinstance(value, pd.Series) and not value.index.equals(table.frame.index):
            value = value.loc[table.frame.index]
        if is_duration(value) or np.asarray(value).dtype.kind == "m":
            if kind != "duration":
                raise TypeError("it is a duration, and the response is not")
            value = pd.to_timedelta(value) / YEAR
        return np.broadcast_to(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan), len(table.frame))
    except (ValueError, TypeError, SyntaxError, NameError, KeyError, AttributeError) as error:
        raise ModelError(
            f"{what} must be a number, one number for each row, or an expression on the columns: {error}"
        ) from None


def _laid_out(columns: Columns, rows: Rows, table: Table, only_observed: bool) -> pd.DataFrame:
    frame = pd.DataFrame(columns, index=rows.position)
    return frame[~np.isnan(rows.y)] if only_observed else frame.reindex(range(len(table.frame)))


def predict(table: Table, predictor: Predictor, query: Query, only_observed: bool) -> pd.DataFrame:
    if len(table.frame) * (query.draws + len(query.quantiles)) > _MOST_CELLS:
        raise ModelError(f"so many draws would fill more than {_MOST_CELLS:,} cells; ask for fewer, or for fewer rows")
    found = predictor.rows(table, query)
    columns = predictor.columns(*found, query)
    return _laid_out(columns, found[0], table, only_observed)


def predict_event(table: Table, predictor: Predictor, query: Query, only_observed: bool) -> pd.DataFrame:
    rows, target = predictor.rows(table, query)
    columns = predict_rows(rows, target, predictor.estimate, query, predictor.threads, predictor.progress)
    risks = {name.removeprefix("event_"): columns[name] for name in query.horizons}
    return _laid_out(risks, rows, table, only_observed)


def simulate(table: Table, predictor: Predictor, seed: int | None, only_observed: bool, events: bool) -> pd.DataFrame:
    query, estimate, names = Query("population", "response"), predictor.estimate, predictor.encoder.names
    rows, target = predictor.rows(table, query, events)
    rows, rng = anchored(rows, estimate, query), np.random.default_rng(None if seed is None else [seed, rows.part])
    if not events:
        y = target.offset + simulate_variation(rows, estimate.model, estimate.units, estimate.values, rng)
        return _laid_out({names["response"][0]: y}, rows, table, only_observed)
    variation, *outcome = simulate_events(rows, estimate.joint, estimate.values, rng)
    happened, end = (own[rows.subject] for own in outcome)
    y = np.where(rows.time > end, np.nan, target.offset + variation)
    columns = {names["response"][0]: y, names["event"][0]: happened, names["end"][0]: end}
    return _laid_out(columns, rows, table, only_observed)
