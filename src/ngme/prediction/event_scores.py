"""How well a joint model predicts its event: Brier's score and the AUC, cross-validated by subject.

At a landmark time, each subject still at risk gets their risk within the horizon. The outcome of one who is censored
within it is unknown, so the others are weighted by the inverse of their chance to stay uncensored (Graf et al. 1999).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.errors import ModelError
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import Recipe
from ngme.prediction.distribution import predict_rows
from ngme.prediction.plan import target_of
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import RISK, Query
from ngme.prediction.validation import refits
from ngme.tables.table import Table
from ngme.tables.times import SAME_TIME
from ngme_core.codes import Floats

_LANDMARKS = (0.25, 0.5, 0.75)  # by default, at these quantiles of the visits that leave room for the horizon


def _at_landmark(rows: Rows, estimate: Estimate, query: Query, threads: int, landmark: float) -> Floats:
    """A column for each subject at risk: their predicted risk, the time left to their end, and their event."""
    own = follow_up_of(rows)
    now = own.zero + landmark
    slack = SAME_TIME * (np.abs(now) + query.horizons[RISK])  # so that rounding moves no time across another
    first = np.maximum(own.entry, rows.time[rows.starts[:-1]])
    at_risk = np.flatnonzero((first <= now + slack) & (now + slack < own.end))
    if not len(at_risk):
        return np.empty((3, 0))
    rows, now, slack = rows.take(at_risk), now[at_risk], slack[at_risk]
    left = own.end[at_risk] - now
    left[np.abs(left - query.horizons[RISK]) <= slack] = query.horizons[RISK]
    past = np.flatnonzero(rows.time <= (now + slack)[rows.subject])
    stops = np.searchsorted(past, rows.starts[1:])
    starts = np.append(0, stops + np.arange(1, len(stops) + 1))
    rows = rows.select(np.insert(past, stops, past[stops - 1]), starts)  # each one's last row, once more
    last = starts[1:] - 1
    rows.y[last], rows.time[last] = np.nan, np.maximum(now, rows.time[last])
    target = target_of(rows, estimate, query, None, np.full(len(rows.y), np.nan))
    risk = predict_rows(rows, target, estimate, query, threads, False)[RISK][last]
    return np.array([risk, left, own.happened[at_risk]])


def censoring_weights(left: Floats, happened: Floats, horizon: float) -> Floats:
    """From Kaplan and Meier's estimate for the censoring, in which an event comes before a censoring at its time."""
    times, censored = np.unique(left[happened == 0], return_counts=True)
    at_risk = censored + len(left) - np.searchsorted(np.sort(left), times, side="right")
    uncensored = np.append(1, np.cumprod(1 - censored / at_risk))[np.searchsorted(times, np.minimum(left, horizon))]
    return ((happened == 1) | (left >= horizon)) / uncensored


def event_scores(risk: Floats, left: Floats, happened: Floats, horizon: float) -> dict[str, Any]:
    case, scores = (
        (happened == 1) & (left <= horizon),
        dict.fromkeys(("observed", "brier", "brier_null", "auc"), np.nan),
    )
    weight = censoring_weights(left, happened, horizon)
    if (left >= horizon).any() or (len(left) and case.all()):  # or else nobody shows what the horizon holds
        observed = float(np.mean(weight * case))
        scores |= {"observed": observed, "brier": np.mean(weight * (case - risk) ** 2)}
        scores["brier_null"] = observed * (1 - observed)
        rank = np.unique(risk, return_inverse=True)[1]
        cases, controls = np.bincount(rank, weight * case), np.bincount(rank, weight * ~case)
        if cases.any() and controls.any():
            scores["auc"] = cases @ (np.cumsum(controls) - controls / 2) / (cases.sum() * controls.sum())
    return {"at_risk": len(risk), "events": int(case.sum()), "predicted": risk.mean() if len(risk) else np.nan} | scores


def cross_validate_event(
    table: Table, predictor: Predictor, query: Query, recipe: Recipe, folds: int, at: Any
) -> pd.DataFrame:
    if RISK not in query.horizons:
        raise ModelError("cross-validation takes one horizon at a time")
    rows, horizon = rows_of(table, predictor.encoder), query.horizons[RISK]
    if at is None:
        own = follow_up_of(rows)
        visits = rows.time - own.zero[rows.subject]
        if not len(visits := visits[(visits >= 0) & (visits + horizon < (own.end - own.zero).max())]):
            raise ModelError(f"nobody was followed for a horizon of {horizon:g} after a visit")
        at = np.unique([float(f"{landmark:.2g}") for landmark in np.quantile(visits, _LANDMARKS)])
    landmarks = np.atleast_1d(at)
    if landmarks.dtype.kind not in "fiu" or landmarks.ndim > 1 or not np.isfinite(landmarks).all():
        raise ModelError(f"at must be a time on the hazard's clock, or several, not {at!r}")
    found = [
        [_at_landmark(some, refit, query, predictor.threads, landmark) for landmark in landmarks]
        for some, refit in refits(rows, replace(predictor, progress=False), recipe, folds, query.seed)
    ]
    scores = [
        event_scores(risk, left, happened, horizon) for risk, left, happened in map(np.hstack, zip(*found, strict=True))
    ]
    return pd.DataFrame(scores, pd.Index(landmarks, name="landmark"))
