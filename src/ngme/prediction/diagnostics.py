"""How well a model forecasts, and its residuals from the fixed effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.errors import NoRows
from ngme.prediction import scoring
from ngme.prediction.distribution import predict_rows
from ngme.prediction.latent import Latent  # noqa: F401  (older pickles of a fit look for it here)
from ngme.prediction.predictor import Predictor, by_outcome
from ngme.prediction.query import Query, quantile_name
from ngme.tables.table import Table


def one_step_scores(table: Table, predictor: Predictor, query: Query) -> pd.DataFrame:
    """Return the PIT, the log score and the CRPS of each observed row's forecast."""
    rows, target = predictor.rows(table, query)
    y = rows.y[target.row]
    side = rows.side[target.row]
    is_observed = ~np.isnan(y)
    if not is_observed.any():
        raise NoRows("no row has a response to score")
    estimate = predictor.estimate
    has_censored = bool(rows.side.any())
    is_normal = estimate.with_censoring(has_censored).model.families.gaussian

    # With each response as its threshold, the probability below it is the PIT. `below` only has to be given.
    levels = () if is_normal else tuple(scoring.CRPS_LEVELS)
    query = replace(query, level=None, below=0.0, quantiles=levels)
    target = target._replace(threshold=y)
    forecast = predict_rows(rows, target, estimate, query, predictor.threads, predictor.progress)

    if is_normal:
        crps = scoring.normal_crps(y, forecast["mean"], forecast["sd"])
    else:
        quantiles = [forecast[quantile_name(level)] for level in levels]
        crps = scoring.quantile_crps(y, side, quantiles)
    pit = forecast["probability"]
    log_score = forecast["log_density"]
    if has_censored:
        rng = np.random.default_rng([query.seed, rows.shard])
        pit, log_score = scoring.with_censoring(pit, log_score, side, rng)
    scores = pd.DataFrame({"pit": pit, "log_score": log_score, "crps": crps}, index=rows.position[target.row])
    return scores[is_observed]


def marginal_fit(table: Table, predictor: Predictor, residuals: bool) -> pd.DataFrame:
    """Return each outcome's fitted values, or its residuals, by the fixed effects alone."""
    rows = rows_of(table, predictor.design)
    fitted = rows.X @ predictor.flat.fitted.beta
    return by_outcome(rows.y - fitted if residuals else fitted, rows, np.arange(len(fitted)), predictor.design)
