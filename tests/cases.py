"""Data and models that several test files share."""

import importlib.util
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngme

needs_cholmod = pytest.mark.skipif(
    importlib.util.find_spec("sksparse") is None, reason="needs the extra 'cholmod' (scikit-sparse)"
)
PROCESSES = ["rw", "irw", "exponential", "matern", "causal-matern"]
ALBUMIN = "albumin ~ years + age + sex + (1 | id)"
# Data that may not be copied into the repository.
OUTSIDE = Path(os.environ.get("NGME_DATA", Path(__file__).parents[2] / "shared" / "data"))


def outside(name):
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is not in the folder NGME_DATA")
    return pd.read_csv(OUTSIDE / name)


def process(name, driver="normal", time="t", **options):
    classes = {"rw": ngme.RandomWalk, "irw": ngme.IntegratedRandomWalk, "exponential": ngme.Exponential}
    if name in classes:
        return classes[name](time, driver, **options)
    return name and ngme.Matern(time, driver, causal=name == "causal-matern", **options)


def pbc():
    return ngme.datasets.pbcseq().assign(years=lambda frame: frame["day"] / 365.25)


def markers():
    """pbcseq with the columns of the reference fits of several outcomes and of competing causes."""
    data = pbc()
    return data.assign(
        t=data["years"],
        x=(data["trt"] == 1) * 1,
        logbili=np.log(data["bili"]),
        logchol=np.log(data["chol"]),
        y=np.log(data["bili"]),
        end=data["futime"] / 365.25,
        cause=data["status"].map({0: "none", 1: "transplant", 2: "death"}),
    )


@cache
def albumin_fit(noise="normal", **options):
    return ngme.fit(ALBUMIN, pbc(), noise=noise, **options)


@cache
def bilirubin_fit(driver="nig", noise="nig"):
    walk = ngme.IntegratedRandomWalk("years", ngme.NIG(skew=False) if driver == "nig" else driver)
    return ngme.fit("log(bili) ~ years + sex + (1 | id)", pbc(), process=walk, noise=noise)


def visits(subjects, most, seed=0):
    """Irregular times from 0, a covariate, and a response that is mere noise."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, most + 1, subjects)
    frame = pd.DataFrame({"id": np.repeat(np.arange(subjects), counts)})
    frame["t"] = pd.Series(rng.exponential(0.5, len(frame)).round(2)).groupby(frame["id"]).cumsum()
    frame["t"] -= frame.groupby("id")["t"].transform("first")
    return frame.assign(x=rng.standard_normal(len(frame)), y=rng.standard_normal(len(frame)))


def values_for(name, effects="normal", driver="normal", noise="normal"):
    """Parameters for "y ~ 0 + (1 | id)" with these families, all of order 1."""
    values = {"effects.sd[Intercept]": 0.7, "noise.sigma": 0.4}
    if name:
        values["process.sigma"] = 0.5 if driver == "cauchy" else 0.9
        values |= {"process.kappa": 1.3} if name not in ("rw", "irw") else {}
    for part, family, mu in (("effects", effects, "effects.mu[Intercept]"), ("process", driver, "process.mu")):
        values |= {mu: 0.4} if family in ("nig", "gal") else {}
        values |= {f"{part}.nu": 3.0 if family == "t" else 1.5} if family in ("nig", "gal", "t") else {}
    return values | ({"noise.nu": 3.0 if noise == "t" else 0.8} if noise in ("nig", "gal", "t") else {})


def held_model(frame, name, values, effects="normal", driver="normal", noise="normal", max_step=None, **options):
    walk = process(name, driver, max_step=max_step)
    return ngme.fit("y ~ 0 + (1 | id)", frame, process=walk, effects=effects, noise=noise, fixed=values, **options)


def simulated(formula, frame, values, seed=0, **model):
    """`frame` with y drawn from the model."""
    return frame.assign(y=ngme.fit(formula, frame, fixed=values, **model).simulate(seed=seed))


def pbc_with_dates():
    data = pbc()
    start = pd.Timestamp("1974-01-01") + pd.to_timedelta(data["id"] * 11, "D")
    born = start - pd.to_timedelta((data["age"] * 365.25).round(), "D")
    return data.assign(date=start + pd.to_timedelta(data["day"], "D"), born=born, **{"study day": data["day"]})


def small_cohort():
    """60 simulated subjects with 5 visits each."""
    rng = np.random.default_rng(0)
    i = np.repeat(np.arange(60), 5)
    data = pd.DataFrame({"id": i + 1, "t": np.tile(np.arange(5.0), 60), "age": rng.integers(40, 80, 60)[i] * 1.0})
    data["y"] = 10 + 0.5 * data.t + 0.05 * data.age + rng.normal(size=60)[i] + 0.5 * rng.normal(size=300)
    return data.assign(arm=np.where(i % 2, "a", "b"))


def pbc_visits():
    """pbcseq as a trial with five visits, of which one in nine is missed, and made-up sites."""
    data = pbc().assign(visit=lambda frame: frame.groupby("id").cumcount(), y=lambda frame: np.log(frame["bili"]))
    data = data[(data["id"] <= 90) & (data["visit"] < 5) & ((data["id"] + 2 * data["visit"]) % 9 > 0)]
    return data.assign(arm=np.where(data["trt"] == 1, "drug", "placebo"), site=data["id"] % 7).reset_index(drop=True)


def multicentre(sites=12, subjects=8, visits=4, seed=0, movers=0.0, tails=np.inf):
    """Simulated patients in sites, with a covariate `w` of the sites, and a `nurse` who is crossed with both."""
    rng = np.random.default_rng(seed)
    n = sites * subjects
    data = pd.DataFrame({"id": np.repeat(np.arange(n), visits), "visit": np.tile(np.arange(visits), n)})
    moves = (rng.random(n) < movers)[data["id"]] & (data["visit"] >= visits / 2)
    site = (data["id"] // subjects + moves) % sites
    t = data["visit"] + rng.uniform(0, 0.5, len(data)) * (data["visit"] > 0)
    nurse = rng.integers(5, size=len(data))
    w = rng.normal(size=sites)[site]
    of_sites = 0.8 * rng.normal(size=sites)[site] + 0.3 * rng.normal(size=sites)[site] * t
    noise = rng.normal(size=len(data)) if np.isinf(tails) else rng.standard_t(tails, len(data))
    y = 1 + 0.3 * t + 0.4 * w + of_sites + 0.4 * rng.normal(size=5)[nurse] + 0.7 * rng.normal(size=n)[data["id"]]
    y += 0.2 * rng.normal(size=n)[data["id"]] * t + 0.5 * noise
    return data.assign(site=site, t=t, nurse=nurse, w=w, y=y, arm=np.where(data["id"] % 2, "a", "b"))
