"""The risks that a joint model gives at landmark times, beside what then happened. `event_scores.py` scores them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import Recipe
from ngme.prediction.distribution import predict_rows
from ngme.prediction.event_scores import Endings, event_scores
from ngme.prediction.plan import target_of
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import RISK, Query
from ngme.prediction.validation import deal_into_folds, refits
from ngme.tables.ids import id_key
from ngme.tables.table import Table
from ngme.tables.times import SAME_TIME
from ngme_core.codes import Floats, Ints

_LANDMARKS = (0.25, 0.5, 0.75)  # by default, at these quantiles of the visits that leave room for the horizon
_SAME_END = 1e-2  # of the longest time left. An end may have moved to a last visit that only one of two fits has.


class Contender(NamedTuple):
    """A fit whose risks are to be scored, and the cohort on which."""

    table: Table
    predictor: Predictor
    query: Query
    recipe: Recipe


def score_risks(contenders: list[Contender], at: Any, folds: int | None) -> pd.DataFrame:
    """Return the `event_scores` of the first fit at each landmark, with its gains over any second.

    With `folds`, each subject's risk comes from a fit without their fold.
    """
    query = contenders[0].query
    if RISK not in query.horizons:
        raise ModelError("the scores take one horizon at a time")
    horizon = query.horizons[RISK]
    cohorts = [rows_of(contender.table, contender.predictor.design) for contender in contenders]
    landmarks = _checked_landmarks(_default_landmarks(cohorts[0], horizon) if at is None else at)

    keys = [rows.ids.map(id_key) for rows in cohorts]
    if set(keys[0]) != set(keys[-1]):
        raise DataError("the two fits must use the same subjects; leave out those that lack what either needs")
    fold_of_key = None
    if folds is not None:
        fold_of_key = pd.Series(deal_into_folds(len(keys[0]), folds, query.seed), keys[0])

    by_fit = []
    for contender, rows, own_keys in zip(contenders, cohorts, keys, strict=True):
        fold_of_subject = None if fold_of_key is None else fold_of_key[own_keys].to_numpy()
        by_fit.append(_risks_at(landmarks, contender, rows, fold_of_subject))

    scores = []
    for at_landmark in zip(*by_fit, strict=True):
        endings, risks = _paired(at_landmark)
        scores.append(event_scores(risks, endings, horizon, np.random.default_rng(query.seed)))
    return pd.DataFrame(scores, index=pd.Index(landmarks, name="landmark"))


def _checked_landmarks(at: Any) -> np.ndarray:
    landmarks = np.atleast_1d(at)
    if landmarks.dtype.kind not in "fiu" or landmarks.ndim > 1 or not np.isfinite(landmarks).all():
        raise ModelError(f"at must be a time on the hazard's clock, or several, not {at!r}")
    return landmarks


def _default_landmarks(rows: Rows, horizon: float) -> Floats:
    """Return the quartiles, to two digits, of the visits' times that leave room for the horizon."""
    follow_up = follow_up_of(rows)
    visits = rows.time - follow_up.zero[rows.subject]
    last_end = (follow_up.end - follow_up.zero).max()
    visits = visits[(visits >= 0) & (visits + horizon < last_end)]
    if not len(visits):
        raise ModelError(f"nobody was followed for a horizon of {horizon:g} after a visit")
    return np.unique([float(f"{landmark:.2g}") for landmark in np.quantile(visits, _LANDMARKS)])


def _risks_at(landmarks: Floats, contender: Contender, rows: Rows, fold_of_subject: Ints | None) -> list[pd.DataFrame]:
    """Return `_at_landmark` for each, from the fit itself or from those without each fold."""
    predictor = replace(contender.predictor, progress=False)
    fits: Any = [(rows, predictor.flat.fitted)]
    if fold_of_subject is not None:
        fits = refits(rows, predictor, contender.recipe, fold_of_subject)

    by_landmark: list[list[pd.DataFrame]] = [[] for _ in landmarks]
    for unseen, estimate in fits:
        flat = predictor.with_fit(estimate).flat
        unseen = flat.rows(unseen)
        for landmark, by_fold in zip(landmarks, by_landmark, strict=True):
            by_fold.append(_at_landmark(unseen, flat.estimate, contender.query, predictor.threads, landmark))
    return [pd.concat(by_fold) for by_fold in by_landmark]


def _at_landmark(rows: Rows, estimate: Estimate, query: Query, threads: int, landmark: float) -> pd.DataFrame:
    """Return the `risk` and the fields of `Endings` for the subjects who are at risk at a landmark, by their keys."""
    follow_up = follow_up_of(rows)
    horizon = query.horizons[RISK]
    now = follow_up.zero + landmark
    rounding = SAME_TIME * (np.abs(now) + horizon)  # within which two times count as the same
    just_after = now + rounding
    first_seen = np.maximum(follow_up.entry, rows.time[rows.starts[:-1]])
    at_risk = np.flatnonzero((first_seen <= just_after) & (just_after < follow_up.end))

    risk: Floats = np.empty(0)
    if len(at_risk):
        histories = _histories_until(rows.take(at_risk), now[at_risk], cutoff=just_after[at_risk])
        target = target_of(histories, histories.starts[1:] - 1, estimate, query)
        risk = predict_rows(histories, target, estimate, query, threads, progress=False)[RISK]

    left = (follow_up.end - now)[at_risk]
    left[np.abs(left - horizon) <= rounding[at_risk]] = horizon
    any_event = follow_up.any_happened[at_risk] == 1
    of_cause = any_event if query.cause is None else follow_up.happened[at_risk, query.cause] == 1
    columns = {"risk": risk, "left": left, "of_cause": of_cause, "any_event": any_event}
    return pd.DataFrame(columns, index=rows.ids[at_risk].map(id_key))


def _histories_until(rows: Rows, now: Floats, cutoff: Floats) -> Rows:
    """Return each subject's rows up to their `cutoff`, and a copy of the last of them at `now`, with no response."""
    past = np.flatnonzero(rows.time <= cutoff[rows.subject])
    stops = np.searchsorted(past, rows.starts[1:])
    with_copies = np.insert(past, stops, past[stops - 1])
    starts = np.append(0, stops) + np.arange(len(stops) + 1)
    histories = rows.select(with_copies, starts)
    copies = starts[1:] - 1
    histories.y[copies] = np.nan
    histories.time[copies] = np.maximum(now, histories.time[copies])
    return histories


def _paired(by_fit: tuple[pd.DataFrame, ...]) -> tuple[Endings, list[Floats]]:
    """Return what happened to the subjects to whom every fit gives a risk, and those risks."""
    keys = by_fit[0].index.intersection(by_fit[-1].index, sort=False)
    frames = [frame.loc[keys] for frame in by_fit]
    first = frames[0]
    last = frames[-1]
    allowed = _SAME_END * first["left"].to_numpy().max(initial=0)
    has_same_ends = np.allclose(first["left"], last["left"], rtol=0, atol=allowed)
    if not (has_same_ends and first[["of_cause", "any_event"]].equals(last[["of_cause", "any_event"]])):
        raise ModelError("the two fits must be of the same events, on one clock")
    endings = Endings(*(first[name].to_numpy() for name in Endings._fields))
    return endings, [frame["risk"].to_numpy() for frame in frames]
