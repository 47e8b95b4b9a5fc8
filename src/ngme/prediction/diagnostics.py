"""How well a model forecasts, and its residuals from the fixed effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.rows import Rows
from ngme.errors import NoRows
from ngme.model.links import mean_given
from ngme.prediction import scoring
from ngme.prediction.discrete import DiscretePrediction
from ngme.prediction.distribution import predict_rows
from ngme.prediction.latent import Latent, responses_of  # noqa: F401  (older pickles look for Latent here)
from ngme.prediction.plan import Target
from ngme.prediction.predictor import Predictor, by_outcome
from ngme.prediction.query import Query, quantile_name
from ngme.prediction.uncertainty import Columns
from ngme.tables.table import Table
from ngme_core.codes import Floats


def one_step_scores(table: Table, predictor: Predictor, query: Query) -> pd.DataFrame:
    """Return the PIT, the log score and the CRPS of each observed row's forecast."""
    rows, target = predictor.rows(table, query)
    is_observed = ~np.isnan(rows.y[target.row])
    if not is_observed.any():
        raise NoRows("no row has a response to score")
    estimate = predictor.estimate
    if estimate.model.outcomes[query.outcome].response.is_discrete:
        scores = DiscretePrediction(rows, target, estimate, query, predictor.threads, predictor.progress).scores()
    else:
        scores = _continuous_scores(rows, target, predictor, query)
    return pd.DataFrame(scores, index=rows.position[target.row])[is_observed]


def _continuous_scores(rows: Rows, target: Target, predictor: Predictor, query: Query) -> Columns:
    y = rows.y[target.row]
    side = rows.side[target.row]
    half = np.zeros(len(y)) if rows.half is None else rows.half[target.row]
    estimate = predictor.estimate
    has_censored = bool(rows.side.any())
    is_normal = estimate.with_censoring(has_censored).model.families.gaussian

    def forecast_at(threshold: Floats, levels: tuple[float, ...] = ()) -> Columns:
        own_query = replace(query, level=None, below=0.0, quantiles=levels)  # `below` only has to be given
        own_target = target._replace(threshold=threshold)
        return predict_rows(rows, own_target, estimate, own_query, predictor.threads, predictor.progress)

    # With each response as its threshold, the probability below it is the PIT.
    levels = () if is_normal else tuple(scoring.CRPS_LEVELS)
    forecast = forecast_at(y, levels)
    if is_normal:
        crps = scoring.normal_crps(y, forecast["mean"], forecast["sd"])
    else:
        quantiles = [forecast[quantile_name(level)] for level in levels]
        crps = scoring.quantile_crps(y, side, half, quantiles)
    pit = forecast["probability"]
    log_score = forecast["log_density"]
    rng = np.random.default_rng([query.seed, rows.shard])
    if has_censored:
        pit, log_score = scoring.with_censoring(pit, log_score, np.where(half > 0, 0, side), rng)
    if half.any():
        ends = [forecast_at(y + sign * half)["probability"] for sign in (-1, 1)]
        pit, log_score = scoring.with_intervals(pit, log_score, half, ends, rng)
    return {"pit": pit, "log_score": log_score, "crps": crps}


def marginal_fit(table: Table, predictor: Predictor, residuals: bool) -> pd.DataFrame:
    """Return each outcome's fitted values, or its residuals, by the fixed effects alone."""
    rows = rows_of(table, predictor.design)
    estimate = predictor.flat.fitted
    fitted = rows.X @ estimate.beta
    for number, (outcome, columns) in enumerate(zip(estimate.model.outcomes, estimate.model.columns, strict=True)):
        if outcome.response.is_discrete:
            is_own = rows.outcome == number
            signal = fitted[is_own] + (0 if rows.offset is None else rows.offset[is_own])
            trials = 1.0 if rows.trials is None else rows.trials[is_own]
            fitted[is_own] = mean_given(outcome.response, estimate.beta[columns.X], signal, trials)
    values = responses_of(rows, estimate.model) - fitted if residuals else fitted
    return by_outcome(values, rows, np.arange(len(fitted)), predictor.design)
