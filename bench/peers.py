"""Whole fits beside other packages, on the same rows."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd
from common import alone, cohort, in_turns, renal_fit, table, timed
from referral import refer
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
        own, seconds = in_turns([ours, theirs], 9)
        return own, (seconds, float(theirs().logLik().value), f"mixedlm {metadata.version('mixedlm')}")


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
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/rows.csv", index=False)
        done = subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True)
    if done.returncode == 9:
        return None
    if done.returncode:
        raise SystemExit(f"{package} failed: {done.stderr}")
    seconds, loglik, version = done.stdout.split()
    return float(seconds), float(loglik), f"{package} {version}"


def row(work: str, ours: float, llf: float | None, peer: Outcome, name: str, target: str) -> list[str]:
    if peer is None:
        return [work, f"{ours:.3g}", name, "skipped", "", target, ""]
    gap = "other model" if llf is None else "not comparable" if peer[1] is None else f"{llf - peer[1]:+.3f}"
    return [work, f"{ours:.3g}", peer[2], f"{peer[0]:.3g}", f"{ours / peer[0]:.3g}", target, gap]


def fit_alone(path: str | None) -> tuple[float, ngme.Fit]:
    data = cohort(path)
    return timed(lambda: renal_fit(data, threads=2))


def refer_alone(fit: ngme.Fit) -> float:
    return timed(lambda: refer(fit, None))[0]


def report(path: str | None) -> str:
    data = cohort(path).assign(y=lambda frame: np.log(frame["egfr"]))
    (renal, fit), fit_memory = alone(fit_alone, path)
    referral, referral_memory = alone(refer_alone, fit)
    fit_slopes = partial(ngme.fit, f"{TERMS} + (fu | id)", data)
    (slope, rival), slope_fit = beside_mixedlm(fit_slopes, data), fit_slopes()
    robust, robust_fit = timed(lambda: ngme.fit(f"{TERMS} + (1 | id)", data, noise="t", threads=1, progress=False))
    short = data[data.groupby("id")["id"].transform("size") <= 50].drop_duplicates(["id", "fu"])[:30_000]
    serial, serial_fit = timed(lambda: ngme.fit(f"{TERMS} + (1 | id)", short, process=ngme.Exponential("fu")), 3)
    if not all(one.converged for one in (slope_fit, robust_fit, serial_fit)):
        raise SystemExit("a fit has not converged")

    gaussian, lme4 = in_python(statsmodels, data), in_r("lme4", f"lmer({TERMS} + (fu | id), d, REML = FALSE)", data)
    correlation = "correlation = corExp(form = ~ fu | id, nugget = TRUE)"
    nlme = in_r(
        "nlme", f'lme({TERMS}, d, ~ 1 | id, {correlation}, method = "ML", control = list(returnObject = TRUE))', short
    )
    slopes = "Gaussian `(fu | id)`"
    rows = [
        row("renal NIG fit with standard errors, 2 threads", renal, None, gaussian, "statsmodels", "1/3"),
        row("the same", renal, None, lme4, "lme4", "aim: 1"),
        row("referral probabilities for all rows", referral, None, gaussian, "statsmodels", "1"),
        row(slopes, slope, slope_fit.llf, rival, "mixedlm", "1/2"),
        row(slopes, slope, slope_fit.llf, lme4, "lme4", ""),
        row(slopes, slope, slope_fit.llf, gaussian, "statsmodels", ""),
        row("random intercept with t noise, 1 thread", robust, 0.0, in_python(gpboost, data), "gpboost", "1/5"),
        row("Gaussian exponential process, 30,000 rows", serial, serial_fit.llf, nlme, "nlme", "1/50"),
    ]
    header = ["work", "ngme, s", "peer", "peer, s", "ratio", "target", "our llf less theirs"]
    distance = ((fit.params - pd.Series(ngme.datasets.RENAL_TRUTH)) / fit.bse).abs().max()
    return (
        f"{table(header, rows)}\n\nThe cohort has {fit.nobs:,} rows of {fit.nsubjects:,} simulated subjects. The renal "
        f"fit took {fit._estimate.sweeps} sweeps and {fit_memory:.2f} GB, and\nits furthest estimate is {distance:.1f} "
        f"SE from the truth. The referral probabilities took {referral_memory:.2f} GB."
    )
