"""Does a joint model remove the bias of drop-out, and are its risks calibrated? A study on simulated cohorts.

The cohorts are drawn here, week by week, with no code of the package's own models.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from calibration import WEEK, design
from common import hardware, in_parallel, publish, table

import ngme

SUBJECTS = 500
VISITS = 6
WEEKS = 260
HORIZON = 1.0
FORMULA = "y ~ t + x + (1 | id)"
EVENT = ngme.Event("died ~ x", end="end", baseline="weibull")
WALK = ngme.IntegratedRandomWalk("t", ngme.NIG(skew=False))
TRUTH = {"Intercept": 1.0, "t": -0.3, "x": 0.5, "effects.sd[Intercept]": 0.7, "noise.sigma": 0.5}
TRUTH |= {"process.sigma": 0.4, "process.nu": 0.5}
TRUTH |= {"event.Intercept": -2.5, "event.x": 0.4, "event.value": -1.5, "event.shape": 1.3}


def cohort(seed: int, subjects: int = SUBJECTS) -> pd.DataFrame:
    """Visits over five years, until death. Survivors are followed for one more."""
    rng = np.random.default_rng(seed)
    true = TRUTH
    weeks = WEEKS + round(HORIZON / WEEK)
    frame, week = design(rng, subjects, VISITS, WEEKS)
    x = frame["x"].to_numpy()[::VISITS, None]
    t = WEEK * np.arange(weeks + 1)
    V = rng.wald(WEEK, true["process.nu"] * WEEK**2, (subjects, weeks))
    turns = true["process.sigma"] * np.sqrt(V) * rng.standard_normal(V.shape)
    slope = np.cumsum(turns, axis=1) - turns * rng.random(V.shape)  # the mean over each week
    deviation = true["effects.sd[Intercept]"] * rng.standard_normal((subjects, 1))
    deviation = deviation + np.pad(np.cumsum(slope * WEEK, axis=1), ((0, 0), (1, 0)))
    signal = true["Intercept"] + true["t"] * t + true["x"] * x + deviation
    midweek = (signal[:, 1:] + signal[:, :-1]) / 2
    eta = true["event.Intercept"] + true["event.x"] * x + true["event.value"] * midweek
    baseline = t ** true["event.shape"]
    into_week = baseline[:-1] + rng.exponential(size=eta.shape) * np.exp(-eta.clip(-300, 300))
    death = np.where(into_week < baseline[1:], into_week, np.inf).min(axis=1) ** (1 / true["event.shape"])
    frame["y"] += np.take_along_axis(deviation, week, axis=1).ravel() + true["noise.sigma"] * rng.standard_normal(
        len(frame)
    )
    frame = frame.assign(died=np.isfinite(death).repeat(VISITS), end=np.minimum(death, t[-1]).repeat(VISITS))
    return frame[frame["t"] <= frame["end"]]


def run(seed: int) -> pd.DataFrame:
    data = cohort(seed)
    results = []
    for model, event in (("joint", EVENT), ("plain", None)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ngme.ConvergenceWarning)
            fit = ngme.fit(FORMULA, data, process=WALK, event=event, seed=seed, threads=1)
        intervals = fit.conf_int().assign(estimate=fit.params).reindex(list(TRUTH)).rename_axis("name").reset_index()
        intervals["covered"] = intervals["name"].map(TRUTH).between(intervals["lower"], intervals["upper"])
        results.append(
            intervals.assign(model=model, converged=fit.converged, died=fit._state.estimate.counts.events[0] / SUBJECTS)
        )
    return pd.concat(results).assign(cohort=seed)


def coverage(results: pd.DataFrame) -> str:
    joint, plain = (results[results["model"] == model].groupby("name") for model in ("joint", "plain"))
    rows = []
    for name, truth in TRUTH.items():
        rows.append([f"`{name}`", f"{truth:g}"])
        for replicates in (joint.get_group(name), plain.get_group(name)):
            fitted = replicates["estimate"].notna().any()
            rows[-1] += (
                [f"{replicates['estimate'].median():.3f}", f"{100 * replicates['covered'].mean():.1f}"]
                if fitted
                else ["", ""]
            )
    first = joint.get_group("t")
    header = ["parameter", "truth", "joint: median", "coverage, %", "ignoring drop-out: median", "coverage, %"]
    return (
        f"{first['converged'].sum()} of {len(first)} joint fits converged. On average {first['died'].mean():.0%} of "
        f"the patients died.\n\n{table(header, rows)}\n\n{hardware()}."
    )


def risks() -> str:
    fit = ngme.fit(FORMULA, cohort(10**6, 5000), process=WALK, event=EVENT)
    new = cohort(10**6 + 1, 20_000)
    risk = fit.predict_event(new.drop(columns=["died", "end"]), HORIZON)["probability"]
    new = new.assign(risk=risk, case=new["died"] & (new["end"] <= new["t"] + HORIZON))
    rows = []
    for tenth, in_bin in new.groupby(np.minimum(risk * 10, 9).astype(int)):
        se = np.linalg.norm((in_bin["case"] - in_bin["risk"]).groupby(in_bin["id"]).sum()) / len(in_bin)
        rows.append([f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}", f"{len(in_bin):,}"])
        rows[-1] += [f"{value:.3f}" for value in (in_bin["risk"].mean(), in_bin["case"].mean(), se)]
    return table(["risk within a year", "visits", "mean risk", "share who died", "its SE"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    options = parser.parse_args()
    publish("calibration.md", "dropout", coverage(pd.concat(in_parallel(run, range(options.cohorts)))), options.write)
    publish("calibration.md", "risks", risks(), options.write)
