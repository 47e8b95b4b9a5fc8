"""How well risks predict an event within a horizon: Brier's score and the AUC, with intervals by the bootstrap.

A case has the cause in question within the horizon. Everyone else is a control, also one whom a competing cause took
first. The fate of one who is censored within the horizon is unknown, so the others are weighted by the inverse of their
chance to stay uncensored (Graf et al. 1999).
"""

from typing import Any, NamedTuple

import numpy as np

from ngme_core.codes import Floats, Ints

_RESAMPLES = 1000  # which leave each limit of an interval with an error of about 2% of its width
_LEVELS = (0.025, 0.975)
_FEWEST_DEFINED = 0.9  # the share of the resamples that must have a score, or it gets no interval
_WITH_INTERVALS = ("observed", "brier", "auc", "brier_gain", "auc_gain")


class Endings(NamedTuple):
    """How the follow-up of each subject ended."""

    left: Floats  # the time from the landmark to the end
    of_cause: np.ndarray  # whether the cause in question struck there
    any_event: np.ndarray  # whether any did


class Censoring:
    """Kaplan and Meier's estimate of the chance to stay uncensored. An event comes before a censoring at its time."""

    def __init__(self, endings: Endings, horizon: float) -> None:
        self._is_censored = ~endings.any_event
        self._is_known = endings.any_event | (endings.left >= horizon)
        times, self._time_of_subject = np.unique(endings.left, return_inverse=True)
        self._times_before_known = np.searchsorted(times, np.minimum(endings.left, horizon))

    def weights(self, copies: Floats) -> Floats:
        """Return each subject's `copies` over their chance to stay uncensored until their fate is known; 0 if never."""
        ended = np.bincount(self._time_of_subject, copies)
        censored = np.bincount(self._time_of_subject, copies * self._is_censored)
        at_risk = copies.sum() - np.cumsum(ended) + censored
        survival = np.append(1, np.cumprod(1 - censored / np.maximum(at_risk, 1)))
        counts = copies * self._is_known
        return np.divide(counts, survival[self._times_before_known], out=np.zeros(len(copies)), where=counts > 0)


class _Scorer:
    """Scores one fit's risks, and any second's, on samples with so many copies of each subject."""

    def __init__(self, risks: list[Floats], endings: Endings, horizon: float) -> None:
        self.is_case = endings.of_cause & (endings.left <= horizon)
        self._censoring = Censoring(endings, horizon)
        self._reaches_horizon = endings.left >= horizon
        self._has_event = endings.any_event
        self._squared_errors = [(self.is_case - risk) ** 2 for risk in risks]
        self._ranks = [np.unique(risk, return_inverse=True)[1] for risk in risks]

    def scores(self, copies: Floats) -> dict[str, float]:
        names = ["observed", "brier", "brier_null", "auc"]
        if len(self._ranks) > 1:
            names += ["brier_gain", "auc_gain"]
        is_present = copies > 0
        shows_horizon = self._reaches_horizon[is_present].any() or self._has_event[is_present].all()
        if not (is_present.any() and shows_horizon):
            return dict.fromkeys(names, np.nan)

        weight = self._censoring.weights(copies) / copies.sum()
        observed = float(weight @ self.is_case)
        briers = [float(weight @ errors) for errors in self._squared_errors]
        aucs = [_auc(rank, weight * self.is_case, weight * ~self.is_case) for rank in self._ranks]
        values = [observed, briers[0], observed * (1 - observed), aucs[0], briers[-1] - briers[0], aucs[0] - aucs[-1]]
        return dict(zip(names, values, strict=False))


def event_scores(risks: list[Floats], endings: Endings, horizon: float, rng: np.random.Generator) -> dict[str, Any]:
    """Return one row of the table: the counts, the mean risks, Brier's score beside a constant risk's, and the AUC.

    `risks` are one fit's, and perhaps a second's, over which the first then has a gain in each score.
    """
    subjects = len(endings.left)
    scorer = _Scorer(risks, endings, horizon)
    row: dict[str, Any] = {
        "at_risk": subjects,
        "events": int(scorer.is_case.sum()),
        "predicted": risks[0].mean() if subjects else np.nan,
    }
    row.update(scorer.scores(np.ones(subjects)))

    resamples = []
    for _ in range(_RESAMPLES if subjects else 0):
        copies = np.bincount(rng.integers(subjects, size=subjects), minlength=subjects)
        resamples.append(scorer.scores(copies.astype(float)))
    for name in _WITH_INTERVALS:
        if name in row:
            row[f"{name}_lower"], row[f"{name}_upper"] = _interval([scores[name] for scores in resamples])
    return row


def _interval(resampled: list[float]) -> tuple[float, float]:
    defined = [value for value in resampled if not np.isnan(value)]
    if len(defined) < _FEWEST_DEFINED * _RESAMPLES:
        return np.nan, np.nan
    lower, upper = np.quantile(defined, _LEVELS)
    return lower, upper


def _auc(rank: Ints, case_weights: Floats, control_weights: Floats) -> float:
    """Return the weighted share of pairs in which the case has a higher risk than the control. A tie counts half."""
    cases = np.bincount(rank, case_weights)
    controls = np.bincount(rank, control_weights)
    if not (cases.any() and controls.any()):
        return np.nan
    controls_below = np.cumsum(controls) - controls / 2
    return float(cases @ controls_below / (cases.sum() * controls.sum()))
