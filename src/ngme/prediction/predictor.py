"""Predictions for the rows of a table. Every method returns a frame indexed by position in that table."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.data.design import Rows, arrange
from ngme.data.encoder import Encoder
from ngme.data.table import Table
from ngme.errors import DataError, ModelError, NgmeWarning, listed, nearest
from ngme.inference.estimate import Estimate
from ngme.model.simulate import simulate_variation
from ngme.prediction.distribution import Columns, predict_rows
from ngme.prediction.plan import Target, anchored, target_of
from ngme.prediction.query import Query
from ngme_core.codes import Floats

_MOST_CELLS = 500_000_000


@dataclass(frozen=True)
class Predictor:
    encoder: Encoder
    estimate: Estimate
    threads: int
    progress: bool | None = None
    varying: tuple[str, ...] = ()  # columns that changed within a subject in the fit

    def encoder_for(self, query: Query) -> Encoder:
        """A model with no process has no time of its own, and borrows that of its random slope."""
        encoder = self.encoder
        if query.time and encoder.time and query.time != encoder.time:
            raise ModelError(f"the process runs in {encoder.time!r}, so time= cannot be {query.time!r}")
        if encoder.time or not (query.causal or query.target == "rate"):
            return encoder
        slopes = [name for name in encoder.variables("effects") if encoder.kinds[name] != "factor"]
        if not query.time and len(slopes) != 1:
            raise ModelError("the model has no process, so say which column is the time: give time=")
        time = query.time or slopes[0]
        return replace(encoder, time=time, kinds={time: "time"} | encoder.kinds)

    def rows(self, table: Table, query: Query) -> tuple[Rows, Target]:
        """The rows that have their covariates. A missing response is NaN."""
        encoder = self.encoder_for(query)
        needed = [*encoder.variables("fixed", "effects"), *([encoder.time] if encoder.time else [])]
        frame = encoder.frame(table, dict.fromkeys(needed))
        anonymous = not encoder.group or (query.kind == "population" and encoder.group not in table.names)
        labels = pd.Series(frame.index * (not encoder.group)) if anonymous else table.labels(encoder.group or "")
        frame = frame[frame.notna().all(axis=1).to_numpy() & labels.notna().to_numpy()]
        if not len(frame):
            raise DataError("no row has the subject, the time and all covariates that a prediction needs")
        y, responses = np.full(len(table.frame), np.nan), encoder.variables("response")
        if query.kind != "population" or set(responses) <= set(table.names):
            seen = encoder.frame(table, responses).loc[frame.index].dropna()
            y[seen.index] = encoder.matrix("response", seen, table)[:, 0]
        X, D = (encoder.matrix(part, frame, table) for part in ("fixed", "effects"))
        time = frame[encoder.time].to_numpy() if encoder.time else np.zeros(len(frame))
        rows = arrange(y[frame.index], X, D, labels[frame.index], time, frame.index.to_numpy())
        rows = replace(rows, part=table.part).with_origin(encoder.origin)

        limit = query.below if query.above is None else query.above
        threshold = _by_row(np.nan if limit is None else limit, table, "the threshold")[rows.position]
        slopes = self._slopes(encoder, frame.loc[rows.position], table, rows, query) if query.target == "rate" else None
        return rows, target_of(rows, self.estimate, query, slopes, threshold)

    def _slopes(
        self, encoder: Encoder, frame: pd.DataFrame, table: Table, rows: Rows, query: Query
    ) -> tuple[Floats, Floats]:
        """The rate of change of X and D: a central difference in time, or the change over the window."""
        variables = encoder.variables("fixed", "effects")
        speeds: dict[Any, Any] = {encoder.time: 1.0}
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
        # Steps in time have to be exact in floating point, hence a power of two.
        scale = self.estimate.units.span if self.estimate.model.process else np.ptp(rows.time) or 1.0
        nudge = float(2.0 ** np.round(np.log2(1e-5 * scale)))
        ahead, behind = (0.0, -query.window) if query.window else (nudge, -nudge)

        def shifted(part: str, step: float) -> Floats:
            moved = {name: frame[name] + step * speed for name, speed in speeds.items() if np.any(speed)}
            return encoder.matrix(part, frame.assign(**moved), table)

        X, D = ((shifted(part, ahead) - shifted(part, behind)) / (ahead - behind) for part in ("fixed", "effects"))
        return X, D

    def columns(self, rows: Rows, target: Target, query: Query, cloud: Floats | None = None) -> Columns:
        columns = predict_rows(rows, target, self.estimate, query, self.threads, self.progress, cloud)
        if lacking := int((~np.isfinite(columns["sd"])).sum()):
            message = (
                f"the predictive distribution of {lacking:,} rows has tails so heavy that its mean (NaN) or its sd "
                "(NaN or inf) does not exist; use the median and the interval"
            )
            warnings.warn(message, NgmeWarning, stacklevel=2)
        return {name: values for name, values in columns.items() if name != "log_density"}


def varying_columns(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """The columns of `frame`, which is in the order of `rows`, that change within a subject."""
    first = rows.starts[:-1][rows.subject]
    values = {name: column.cat.codes if column.dtype == "category" else column for name, column in frame.items()}
    return [str(name) for name, column in values.items() if (column.to_numpy() != column.to_numpy()[first]).any()]


def varying_in(table: Table, encoder: Encoder) -> list[str]:
    rows = encoder.rows(table)
    return varying_columns(encoder.frame(table, encoder.variables("fixed", "effects")).iloc[rows.position], rows)


def _by_row(value: Any, table: Table, what: str) -> Floats:
    """A number, one for each row, an expression on the columns, or a function of the frame."""
    try:
        if isinstance(value, str):
            value = table.frame.eval(value, engine="python")
        elif callable(value):
            value = value(table.frame)
        if isinstance(value, pd.Series) and not value.index.equals(table.frame.index):
            value = value.loc[table.frame.index]
        return np.broadcast_to(np.asarray(value, dtype=float), len(table.frame))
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


def simulate(table: Table, predictor: Predictor, seed: int | None, only_observed: bool) -> pd.DataFrame:
    query, estimate = Query("population"), predictor.estimate
    found = predictor.rows(table, query)
    rows = anchored(found[0], estimate, query)
    rng = np.random.default_rng(None if seed is None else [seed, rows.part])
    y = found[1].offset + simulate_variation(rows, estimate.model, estimate.units, estimate.theta, rng)
    return _laid_out({predictor.encoder.names["response"][0]: y}, rows, table, only_observed)
