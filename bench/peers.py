"""Whole fits beside other packages, on the same rows."""

import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd
from common import cohort, converged, in_turns, table, timed
from threadpoolctl import threadpool_limits

import ngme

TERMS = "y ~ sex + bage + fu + pwl"
Outcome = tuple[float, float | None, str] | None  # seconds, log-likelihood and the peer's name; None if skipped


def statsmodels(data: pd.DataFrame) -> tuple[float, float]:
    from statsmodels.formula.api import mixedlm

    return timed(lambda: mixedlm(TERMS, data, groups="id", re_formula="~fu").fit(reml=False).llf)


def beside_mixedlm(ours: Callable[[], ngme.Fit], data: pd.DataFrame) -> tuple[float, Outcome]:
    """Our seconds, and its outcome. Both are short, so they take turns."""
    try:
        from mixedlm import lmer
    except ImportError:
        return in_turns([ours], 9)[0], None
    theirs = partial(lmer, f"{TERMS} + (fu | id)", data, REML=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        our_seconds, seconds = in_turns([ours, theirs], 9)
        return our_seconds, (seconds, float(theirs().logLik().value), f"mixedlm {metadata.version('mixedlm')}")


def gpboost(data: pd.DataFrame) -> tuple[float, None]:
    """It maximises a Laplace approximation, so its likelihood is not comparable."""
    from gpboost import GPModel

    X = data[["sex", "bage", "fu", "pwl"]].assign(one=1.0).to_numpy()
    with threadpool_limits(1):
        model = GPModel(group_data=data["id"].to_numpy(), likelihood="t", num_parallel_threads=1)
        return timed(lambda: model.fit(y=data["y"].to_numpy(), X=X))[0], None


def in_python(peer: Callable[[pd.DataFrame], tuple[float, float | None]], data: pd.DataFrame) -> Outcome:
    try:
        name = f"{peer.__name__} {metadata.version(peer.__name__)}"
    except metadata.PackageNotFoundError:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return *peer(data), name


def in_r(package: str, call: str, data: pd.DataFrame) -> Outcome:
    code = f"""if (!suppressMessages(require({package}))) quit(status = 9); d <- read.csv("rows.csv")
    seconds <- system.time(m <- {call})[["elapsed"]]
    cat(seconds, sprintf("%.4f", logLik(m)), format(packageVersion("{package}")))"""
    rscript = os.environ.get(f"NGME_{package.upper()}_R", "Rscript")
    if not shutil.which(rscript):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/rows.csv", index=False)
        done = subprocess.run([rscript, "-e", code], cwd=folder, capture_output=True, text=True)
    if done.returncode == 9:
        return None
    if done.returncode:
        raise SystemExit(f"{package} failed: {done.stderr}")
    seconds, loglik, version = done.stdout.split()
    return float(seconds), float(loglik), f"{package} {version}"


def row(work: str, ours: float, fit: ngme.Fit, peer: Outcome, name: str) -> list[str]:
    if peer is None:
        return [work, name, "skipped", "", ""]
    gap = "not comparable" if peer[1] is None else f"{fit.llf - peer[1]:+.3f}"
    return [work, peer[2], f"{peer[0]:.3g}", f"{ours / peer[0]:.2g}", gap]


def report(path: str | None) -> str:
    data = cohort(path).assign(y=lambda frame: np.log(frame["egfr"]))
    fit_slopes = partial(ngme.fit, f"{TERMS} + (fu | id)", data)
    (seconds, rival) = beside_mixedlm(fit_slopes, data)
    slopes = converged(fit_slopes())
    robust = timed(lambda: converged(ngme.fit(f"{TERMS} + (1 | id)", data, noise="t", threads=1, progress=False)))
    short = data[data.groupby("id")["id"].transform("size") <= 50].drop_duplicates(["id", "fu"])[:30_000]
    serial = timed(lambda: converged(ngme.fit(f"{TERMS} + (1 | id)", short, process=ngme.Exponential("fu"))), 3)
    correlation = "correlation = corExp(form = ~ fu | id, nugget = TRUE)"
    nlme = f'lme({TERMS}, d, ~ 1 | id, {correlation}, method = "ML", control = list(returnObject = TRUE))'
    rows = [
        row("Gaussian random slope", seconds, slopes, rival, "mixedlm"),
        row("the same", seconds, slopes, in_python(statsmodels, data), "statsmodels"),
        row("random intercept with t noise, 1 thread", *robust, in_python(gpboost, data), "gpboost"),
        row("Gaussian exponential process, 30,000 rows", *serial, in_r("nlme", nlme, short), "nlme"),
    ]
    return table(["model", "package", "its seconds", "ngme's time over its", "ngme's `llf` less its"], rows)
