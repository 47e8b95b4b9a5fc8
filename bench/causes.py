"""Do the intervals of several outcomes and causes cover, and is each cause's risk calibrated? Does a marker help?

The simulated cohorts are drawn here, week by week, with no code of the package's own models.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import WEEK
from common import hardware, in_parallel, publish, table

import ngme

SUBJECTS = 500
VISITS = 6  # for each outcome
WEEKS = 260  # in which they lie
HORIZON = 1.0
LANDMARK = 2.0
LOSS_RATE = 0.1  # a year, at which patients are lost to follow-up
FORMULAS = {"a": "a ~ t + x + (1 | id)", "b": "b ~ t + (1 | id)"}
WALK = ngme.IntegratedRandomWalk("t", ngme.NIG(skew=False))
CAUSES = {
    "death": ngme.Event("cause == 'death' ~ treated", end="end", baseline="weibull", strata="x"),
    "dialysis": ngme.Event("cause == 'dialysis' ~ x", end="end", baseline="weibull", association={"b": "value"}),
}
MODELS: dict[str, dict[str, Any]] = {
    "own walks": {"process": WALK, "noise": {"b": "t"}},
    "a shared walk and two causes": {"shared": WALK, "noise": {"b": "t"}, "event": CAUSES},
}
TRUTH = {
    "a.Intercept": 1.0,
    "a.t": -0.3,
    "a.x": 0.5,
    "b.Intercept": 0.0,
    "b.t": 0.2,
    "effects.sd[a.Intercept]": 0.7,
    "effects.sd[b.Intercept]": 0.6,
    "effects.corr[a.Intercept,b.Intercept]": -0.5,
    "a.process.sigma": 0.4,
    "a.process.nu": 0.5,
    "b.process.sigma": 0.4,
    "b.process.nu": 0.5,
    "shared.sigma": 0.4,
    "shared.nu": 0.5,
    "b.loading": -0.7,
    "a.noise.sigma": 0.5,
    "b.noise.sigma": 0.3,
    "b.noise.nu": 4.0,
    "death.Intercept[0]": -3.0,
    "death.Intercept[1]": -2.2,
    "death.treated": -0.6,
    "death.value[a]": -1.0,
    "death.value[b]": 0.4,
    "death.shape[0]": 1.3,
    "death.shape[1]": 1.0,
    "dialysis.Intercept": -3.8,
    "dialysis.x": 0.3,
    "dialysis.value[b]": 1.0,
    "dialysis.shape": 1.1,
}
TIMES = WEEK * np.arange(WEEKS + round(HORIZON / WEEK) + 1)


def _walk(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """An NIG integrated walk at each of `TIMES`. All walks have the same parameters."""
    V = rng.wald(WEEK, TRUTH["shared.nu"] * WEEK**2, (subjects, len(TIMES) - 1))
    turns = TRUTH["shared.sigma"] * np.sqrt(V) * rng.standard_normal(V.shape)
    slope = np.cumsum(turns, axis=1) - turns * rng.random(V.shape)  # the mean over each week
    return np.pad(np.cumsum(slope * WEEK, axis=1), ((0, 0), (1, 0)))


def _signals(rng: np.random.Generator, x: np.ndarray, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    correlation = TRUTH["effects.corr[a.Intercept,b.Intercept]"]
    normals = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], len(x))
    walk_of_a = _walk(rng, len(x))
    walk_of_b = TRUTH["b.loading"] * walk_of_a if shared else _walk(rng, len(x))
    a = TRUTH["a.Intercept"] + TRUTH["a.t"] * TIMES + TRUTH["a.x"] * x + walk_of_a
    b = TRUTH["b.Intercept"] + TRUTH["b.t"] * TIMES + walk_of_b
    return a + TRUTH["effects.sd[a.Intercept]"] * normals[:, :1], b + TRUTH["effects.sd[b.Intercept]"] * normals[:, 1:]


def _event_times(rng: np.random.Generator, eta: np.ndarray, shape: Any) -> np.ndarray:
    """For a Weibull baseline, and the log hazard ratio `eta` in each week."""
    baseline = np.broadcast_to(TIMES**shape, (len(eta), len(TIMES)))
    into_week = baseline[:, :-1] + rng.exponential(size=eta.shape) * np.exp(-eta.clip(-300, 300))
    first = np.where(into_week < baseline[:, 1:], into_week, np.inf).min(axis=1, keepdims=True)
    return (first ** (1 / shape)).ravel()


def _endings(rng: np.random.Generator, a: np.ndarray, b: np.ndarray, x: np.ndarray, treated: np.ndarray) -> dict:
    """Return when each cause would strike."""
    a, b = ((signal[:, 1:] + signal[:, :-1]) / 2 for signal in (a, b))
    death = np.where(x, TRUTH["death.Intercept[1]"], TRUTH["death.Intercept[0]"]) + TRUTH["death.treated"] * treated
    death = death + TRUTH["death.value[a]"] * a + TRUTH["death.value[b]"] * b
    dialysis = TRUTH["dialysis.Intercept"] + TRUTH["dialysis.x"] * x + TRUTH["dialysis.value[b]"] * b
    return {
        "death": _event_times(rng, death, np.where(x, TRUTH["death.shape[1]"], TRUTH["death.shape[0]"])),
        "dialysis": _event_times(rng, dialysis, TRUTH["dialysis.shape"]),
    }


def cohort(seed: int, joint: bool, subjects: int = SUBJECTS, for_risks: bool = False) -> pd.DataFrame:
    """Both outcomes at time 0, and then each on its own days. Half are treated from one of their visits on.

    `for_risks` starts any treatment at once, as a risk takes it to stay as it is, and loses nobody.
    """
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=(subjects, 1))
    a, b = _signals(rng, x, shared=joint)
    week = np.pad(rng.integers(1, WEEKS + 1, (subjects, 2 * VISITS - 2)), ((0, 0), (1, 0)))
    number = np.arange(week.shape[1])
    a_values = np.take_along_axis(a, week, axis=1) + TRUTH["a.noise.sigma"] * rng.standard_normal(week.shape)
    b_noise = TRUTH["b.noise.sigma"] * rng.standard_t(TRUTH["b.noise.nu"], week.shape)
    b_values = np.take_along_axis(b, week, axis=1) + b_noise
    treated_from = np.where(rng.random((subjects, 1)) < 0.5, 0 if for_risks else week[:, 1:2], np.inf)
    columns = {
        "id": np.arange(subjects)[:, None],
        "t": TIMES[week],
        "x": x,
        "treated": 1 * (week >= treated_from),
        "a": np.where(number < VISITS, a_values, np.nan),
        "b": np.where((number == 0) | (number >= VISITS), b_values, np.nan),
    }
    frame = pd.DataFrame({name: np.broadcast_to(values, week.shape).ravel() for name, values in columns.items()})
    if not joint:
        return frame

    endings = pd.DataFrame(_endings(rng, a, b, x, treated=np.arange(len(TIMES) - 1) >= treated_from))
    endings["none"] = TIMES[-1] if for_risks else np.minimum(rng.exponential(1 / LOSS_RATE, subjects), TIMES[-1])
    frame = frame.join(pd.DataFrame({"end": endings.min(axis=1), "cause": endings.idxmin(axis=1)}), on="id")
    return frame[frame["t"] <= frame["end"]]


def _fit(data: pd.DataFrame, model: str, **options: Any) -> ngme.Fit:
    with warnings.catch_warnings(action="ignore", category=ngme.ConvergenceWarning):
        return ngme.fit(FORMULAS, data, **MODELS[model], **options)


def _intervals(model: str, seed: int) -> pd.DataFrame:
    fit = _fit(cohort(seed, joint="event" in MODELS[model]), model, seed=seed, threads=1)
    intervals = fit.conf_int().assign(estimate=fit.params, converged=fit.converged)
    truth = pd.Series(TRUTH).reindex(intervals.index)
    return intervals.assign(covered=truth.between(intervals["lower"], intervals["upper"]))


def coverage(cohorts: int) -> str:
    columns = []
    header = ["parameter", "truth"]
    facts = []
    for model in MODELS:
        results = in_parallel(partial(_intervals, model), range(cohorts))
        facts.append(f"With {model}, {sum(result['converged'].all() for result in results)} of {cohorts} converged.")
        by_name = pd.concat(results).groupby(level=0)
        columns.append(by_name["estimate"].median().map("{:.3f}".format))
        columns.append((100 * by_name["covered"].mean()).map("{:.1f}".format))
        header += [f"{model}: median", "coverage, %"]
    rows = [[f"`{name}`", f"{truth:g}", *(column.get(name, "") for column in columns)] for name, truth in TRUTH.items()]
    return f"{' '.join(facts)}\n\n{table(header, rows)}\n\n{hardware()}."


def _large_fit() -> ngme.Fit:
    return _fit(cohort(10**6, joint=True, subjects=5000), "a shared walk and two causes")


def risks(fit: ngme.Fit) -> str:
    new = cohort(10**6 + 1, joint=True, subjects=20_000, for_risks=True)
    rows = []
    for cause in CAUSES:
        risk = fit.predict_event(new.drop(columns=["cause", "end"]), HORIZON, cause=cause)["probability"]
        new = new.assign(risk=risk, case=(new["cause"] == cause) & (new["end"] <= new["t"] + HORIZON))
        for band, in_band in new.groupby(pd.cut(risk, [0, 0.02, 0.05, 0.1, 0.2, 0.4, 1]), observed=True):
            se = np.linalg.norm((in_band["case"] - in_band["risk"]).groupby(in_band["id"]).sum()) / len(in_band)
            shares = [f"{value:.3f}" for value in (in_band["risk"].mean(), in_band["case"].mean(), se)]
            rows.append([cause, f"{band.left:g} to {band.right:g}", f"{len(in_band):,}", *shares])
    return table(["cause", "risk within a year", "visits", "mean risk", "share that it struck", "its SE"], rows)


def _scores(fit: ngme.Fit, seed: int, subjects: int = SUBJECTS) -> pd.Series:
    return fit.score_event(cohort(seed, joint=True, subjects=subjects), HORIZON, LANDMARK, cause="death").iloc[0]


def score_intervals(fit: ngme.Fit, cohorts: int) -> str:
    """The truth is the score in 100,000 patients."""
    truth = _scores(fit, 10**6 + 2, subjects=100_000)
    scores = pd.DataFrame(in_parallel(partial(_scores, fit), range(cohorts)))
    covered = {}
    for name in ("auc", "brier"):
        covered[name] = (scores[f"{name}_lower"] <= truth[name]) & (truth[name] <= scores[f"{name}_upper"])
    return (
        f"In {cohorts} outside cohorts, with {scores['events'].mean():.0f} deaths within the horizon on average, the "
        f"intervals covered the AUC in {covered['auc'].mean():.1%} and Brier's score in {covered['brier'].mean():.1%}."
    )


def second_marker() -> str:
    """Real data: does albumin improve the risks of death that bilirubin gives in pbcseq?"""
    data = ngme.datasets.pbcseq().eval("years = day / 365.25").eval("end = futime / 365.25")
    causes = {
        "death": ngme.Event("status == 2 ~ age", end="end"),
        "transplant": ngme.Event("status == 1 ~ age", end="end"),
    }
    formulas = {"bili": "log(bili) ~ years + (years | id)", "albumin": "albumin ~ years + (years | id)"}
    one = ngme.fit({"bili": formulas["bili"]}, data, event=causes)
    two = ngme.fit(formulas, data, event=causes)
    scores = two.cross_validate_event(horizon=2, at=[1, 3, 5], folds=10, cause="death", versus=one)

    def with_interval(row: pd.Series, name: str, digits: int) -> str:
        return f"{row[name]:+.{digits}f} ({row[f'{name}_lower']:+.{digits}f}, {row[f'{name}_upper']:+.{digits}f})"

    rows = []
    for landmark, row in scores.iterrows():
        counts = [landmark, f"{row['at_risk']:.0f}", f"{row['events']:.0f}"]
        auc = [f"{row['auc']:.3f}", with_interval(row, "auc_gain", 3)]
        rows.append([*counts, *auc, f"{row['brier']:.4f}", with_interval(row, "brier_gain", 4)])
    return table(["year", "at risk", "deaths", "AUC with both", "its gain", "Brier with both", "its gain"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    options = parser.parse_args()
    publish("calibration.md", "second marker", second_marker(), options.write)
    publish("calibration.md", "outcomes", coverage(options.cohorts), options.write)
    large_fit = _large_fit()
    publish("calibration.md", "cause risks", risks(large_fit), options.write)
    publish("calibration.md", "score intervals", score_intervals(large_fit, options.cohorts), options.write)
