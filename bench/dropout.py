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

SUBJECTS, VISITS, WEEKS, HORIZON = 500, 6, 260, 1.0
FORMULA, EVENT = "y ~ t + x + (1 | id)", ngme.Event("died ~ x", end="end", baseline="weibull")
WALK = ngme.IntegratedRandomWalk("t", ngme.NIG(skew=False))
TRUTH = {"Intercept": 1.0, "t": -0.3, "x": 0.5, "effects.sd[Intercept]": 0.7, "noise.sigma": 0.5}
TRUTH |= {"process.sigma": 0.4, "process.nu": 0.5}
TRUTH |= {"event.Intercept": -2.5, "event.x": 0.4, "event.value": -1.5, "event.shape": 1.3}


def cohort(seed: int, subjects: int = SUBJECTS) -> pd.DataFrame:
    """Visits over five years, until death. Survivors are followed for one more."""
    rng, true, weeks = np.random.default_rng(seed), TRUTH, WEEKS + round(HORIZON / WEEK)
    frame, week = design(rng, subjects, VISITS, WEEKS)
    x, t = frame["x"].to_numpy()[::VISITS, None], WEEK * np.arange(weeks + 1)
    V = rng.wald(WEEK, true["process.nu"] * WEEK**2, (subjects, weeks))
    turns = true["process.sigma"] * np.sqrt(V) * rng.standard_normal(V.shape)
    slope = np.cumsum(turns, axis=1) - turns * rng.random(V.shape)  # the mean over each week
    own = true["effects.sd[Intercept]"] * rng.standard_normal((subjects, 1))
    own = own + np.pad(np.cumsum(slope * WEEK, axis=1), ((0, 0), (1, 0)))
    signal = true["Intercept"] + true["t"] * t + true["x"] * x + own
    eta = true["event.Intercept"] + true["event.x"] * x + true["event.value"] * (signal[:, 1:] + signal[:, :-1]) / 2
    baseline = t ** true["event.shape"]
    into_week = baseline[:-1] + rng.exponential(size=eta.shape) * np.exp(-eta.clip(-300, 300))
    death = np.where(into_week < baseline[1:], into_week, np.inf).min(axis=1) ** (1 / true["event.shape"])
    frame["y"] += np.take_along_axis(own, week, axis=1).ravel() + true["noise.sigma"] * rng.standard_normal(len(frame))
    frame = frame.assign(died=np.isfinite(death).repeat(VISITS), end=np.minimum(death, t[-1]).repeat(VISITS))
    return frame[frame["t"] <= frame["end"]]


def run(seed: int) -> pd.DataFrame:
    data, results = cohort(seed), []
    for model, event in (("joint", EVENT), ("plain", None)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ngme.ConvergenceWarning)
            fit = ngme.fit(FORMULA, data, process=WALK, event=event, seed=seed, threads=1)
        own = fit.conf_int().assign(estimate=fit.params).reindex(list(TRUTH)).rename_axis("name").reset_index()
        own["covered"] = own["name"].map(TRUTH).between(own["lower"], own["upper"])
        results.append(
            own.assign(model=model, converged=fit.converged, died=fit._state.estimate.counts.events / SUBJECTS)
        )
    return pd.concat(results).assign(cohort=seed)


def coverage(results: pd.DataFrame) -> str:
    joint, plain = (results[results["model"] == model].groupby("name") for model in ("joint", "plain"))
    rows = []
    for name, truth in TRUTH.items():
        rows.append([f"`{name}`", f"{truth:g}"])
        for own in (joint.get_group(name), plain.get_group(name)):
            fitted = own["estimate"].notna().any()
            rows[-1] += (
                [f"{own['estimate'].median():.3f}", f"{100 * own['covered'].mean():.1f}"] if fitted else ["", ""]
            )
    first = joint.get_group("t")
    header = ["parameter", "truth", "joint: median", "coverage, %", "ignoring drop-out: median", "coverage, %"]
    return (
        f"{first['converged'].sum()} of {len(first)} joint fits converged. On average {first['died'].mean():.0%} of "
        f"the patients died.\n\n{table(header, rows)}\n\n{hardware()}."
    )


def risks() -> str:
    fit, new = ngme.fit(FORMULA, cohort(10**6, 5000), process=WALK, event=EVENT), cohort(10**6 + 1, 20_000)
    risk = fit.predict_event(new.drop(columns=["died", "end"]), HORIZON)["probability"]
    new, rows = new.assign(risk=risk, case=new["died"] & (new["end"] <= new["t"] + HORIZON)), []
    for tenth, own in new.groupby(np.minimum(risk * 10, 9).astype(int)):
        se = np.linalg.norm((own["case"] - own["risk"]).groupby(own["id"]).sum()) / len(own)
        rows.append([f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}", f"{len(own):,}"])
        rows[-1] += [f"{value:.3f}" for value in (own["risk"].mean(), own["case"].mean(), se)]
    return table(["risk within a year", "visits", "mean risk", "share who died", "its SE"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    options = parser.parse_args()
    publish("calibration.md", "dropout", coverage(pd.concat(in_parallel(run, range(options.cohorts)))), options.write)
    publish("calibration.md", "risks", risks(), options.write)
