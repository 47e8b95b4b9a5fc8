"""Simulated kidney-function cohorts, shaped like the one that Asar et al. describe."""

import numpy as np
import pandas as pd

from ngme.errors import ModelError

RENAL_FORMULA = "log(egfr) ~ sex + bage + fu + pwl + (1 | id)"
RENAL_TRUTH = {
    "Intercept": 4.6,
    "sex": -0.088,
    "bage": -0.0048,
    "fu": -0.023,
    "pwl": -0.0075,
    "effects.sd[Intercept]": 0.333,
    "process.sigma": 0.119,
    "process.mu": 0.0,
    "process.nu": 0.01,
    "noise.sigma": 0.217,
    "noise.nu": 0.19,
}
_DAY = 1 / 365.25
_PIECE = 7  # days: the process takes a step at least this often


def simulate_renal(subjects: int = 22_910, seed: int = 0, *, truth: bool = False, events: bool = False) -> pd.DataFrame:
    """A simulated cohort with about 17 visits a subject, and the columns id, egfr, sex, bage, fu and pwl.

    It follows `RENAL_FORMULA` with the values of `RENAL_TRUTH`: a Normal intercept, an NIG integrated random walk
    in `fu` (years) and NIG noise.

    Args:
        subjects: How many.
        seed: Of the random numbers.
        truth: Add `signal`, which is log eGFR without noise, and `rate`, its slope.
        events: Let patients die, at a hazard of `exp(0.2 + 0.3 sex - signal)` a year, and leave out their later visits.
            `died` says whether they did by `end`. The others were followed for up to a year after their last visit.

    Examples:
        >>> ngme.datasets.simulate_renal(100)["id"].nunique()
        100
    """
    if not isinstance(subjects, int | np.integer) or subjects < 1:
        raise ModelError(f"subjects must be a positive whole number, not {subjects!r}")
    rng, true = np.random.default_rng(seed), RENAL_TRUTH
    visits = np.clip(np.rint(rng.lognormal(2.4, 0.94, subjects)), 1, 305).astype(int)
    subject, first = np.repeat(np.arange(subjects), visits), np.cumsum(visits) - visits

    def running(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values)
        return total - total[first][subject]

    # Routine visits, and bursts of them during an illness.
    routine = np.minimum(rng.gamma(4, 0.25, subjects) * 330 * visits**0.5, 3000) / visits
    gaps = np.where(rng.random(len(subject)) < 0.35, rng.geometric(0.5, len(subject)), 0)
    gaps = np.where(gaps, gaps, np.ceil(rng.exponential(1.5 * routine[subject])).astype(int))
    gaps[first] = 0
    fu = running(gaps) * _DAY

    # Each gap's change of slope, and what that adds to the level by the gap's end.
    turn, lift = np.zeros(len(fu)), np.zeros(len(fu))
    open_rows, left = np.flatnonzero(gaps), gaps.copy()
    while len(open_rows):
        days = np.minimum(left[open_rows], _PIECE)
        h = days * _DAY
        V = rng.wald(h, true["process.nu"] * h**2)
        step = true["process.sigma"] * np.sqrt(V) * rng.standard_normal(len(h))
        turn[open_rows] += step
        lift[open_rows] += step * (left[open_rows] - days * rng.random(len(h))) * _DAY
        left[open_rows] -= days
        open_rows = open_rows[left[open_rows] > 0]
    slope = running(turn)
    level = running((slope - turn) * gaps * _DAY + lift)

    sex = (rng.random(subjects) < 0.483).astype(int)[subject]
    bage = np.clip(rng.normal(65.4, 15, subjects), 14, 102)[subject]
    frame = pd.DataFrame(
        {"id": subject + 1, "sex": sex, "bage": bage, "fu": fu, "pwl": np.maximum(bage + fu - 56.5, 0)}
    )
    signal = true["Intercept"] + sum(true[name] * frame[name] for name in ("sex", "bage", "fu", "pwl")) + level
    signal += true["effects.sd[Intercept]"] * rng.standard_normal(subjects)[subject]
    noise = true["noise.sigma"] * np.sqrt(rng.wald(1, true["noise.nu"], len(fu))) * rng.standard_normal(len(fu))
    frame.insert(1, "egfr", np.exp(signal + noise))
    if events:
        frame["died"], frame["end"] = (own[subject] for own in _deaths(frame, signal, slope, first, rng))
    if truth:
        frame["signal"], frame["rate"] = signal, slope + true["fu"] + true["pwl"] * (frame["pwl"] > 0)
    return frame[frame["fu"] <= frame["end"]].reset_index(drop=True) if events else frame


def _deaths(
    frame: pd.DataFrame, signal: pd.Series, slope: np.ndarray, first: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's `died` and `end`. The signal runs straight between visits, and keeps its slope after the last."""
    fu, last = frame["fu"].to_numpy(), np.append(first[1:], len(frame)) - 1
    gap, log_hazard = np.diff(fu, append=0), (0.2 + 0.3 * frame["sex"] - signal).to_numpy()
    gap[last] = rng.random(len(last))
    trend = np.diff(log_hazard, append=0) / gap
    trend[last] = -(slope + RENAL_TRUTH["fu"] + RENAL_TRUTH["pwl"] * (frame["pwl"].to_numpy() > 0))[last]
    with np.errstate(invalid="ignore"):  # a falling hazard may never add up to the draw
        wait = np.log1p(trend * rng.exponential(size=len(fu)) * np.exp(-log_hazard)) / trend
    death = np.minimum.reduceat(np.where(wait < gap, fu + wait, np.inf), first)
    return np.isfinite(death).astype(int), np.minimum(death, (fu + gap)[last])
