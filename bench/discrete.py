"""Discrete responses beside lme4, ordinal and glmmTMB, and quadrature beside sampling. All cohorts are simulated."""

from functools import partial

import numpy as np
import pandas as pd
import responses
from common import alone, converged, in_turns, table, timed
from groups import HEADER, beside
from peers import in_r

import ngme

FORMULA = "y ~ t + x + (1 | id)"
VISITS = 8
SUBJECTS = 2500
LARGE = (23_000, 17)  # subjects and visits
TURNS = 3
TMB = "glmmTMB({formula}, d, {family})"
PEERS = [
    ("binary, logit", "lme4", f"glmer({FORMULA}, d, binomial, nAGQ = 25)"),
    ("binary, logit", "glmmTMB", TMB.format(formula=FORMULA, family="binomial")),
    (
        "grades, probit",
        "ordinal",
        f"clmm({FORMULA}, data = transform(d, y = factor(y), id = factor(id)), link = 'probit', nAGQ = 25)",
    ),
    ("negative binomial", "glmmTMB", TMB.format(formula=FORMULA, family="nbinom2")),
]


def simulated(name: str, subjects: int, visits: int) -> pd.DataFrame:
    return responses.cohort(np.random.default_rng(0), responses.DESIGNS[name], subjects, visits)


def beside_others() -> str:
    lines = []
    for name, package, call in PEERS:
        data = simulated(name, SUBJECTS, VISITS)
        ours = partial(ngme.fit, FORMULA, data, **responses.DESIGNS[name].options)
        turns = 1 if package == "ordinal" else TURNS  # which takes many minutes
        lines.append(beside(name, ours, package, call, data, turns))
    return table(HEADER, lines)


def _large_binary_fit() -> float:
    data = simulated("binary, logit", *LARGE)
    seconds, _ = timed(lambda: converged(ngme.fit(FORMULA, data, response="binary")))
    return seconds


def large_binary() -> str:
    """The fit has its own process, so that the peak of its memory can be told."""
    renal = ngme.datasets.simulate_renal()
    theirs = in_r("lme4", f"lmer({ngme.datasets.RENAL_FORMULA}, d, REML = FALSE)", renal)
    if theirs is None:
        return "lme4 is not installed."
    seconds, peak = alone(_large_binary_fit)
    header = ["binary rows", "seconds", "GB", "over lme4's Gaussian fit of the renal cohort"]
    return table(header, [[f"{np.prod(LARGE):,}", f"{seconds:.2f}", f"{peak:.2f}", f"{seconds / theirs[0]:.2f}"]])


def quadrature_and_sampling() -> str:
    """The time of quadrature over that of sampling, for a continuous response."""
    models = {
        "t noise": {"noise": "t"},
        "NIG noise and effects": {"noise": "nig", "effects": "nig"},
        "censored": {"left_censored": "y < 0.3"},
    }
    lines = []
    for subjects, visits in [(300, 6), (SUBJECTS, VISITS), LARGE]:
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"id": np.arange(subjects).repeat(visits), "t": rng.uniform(0, 5, subjects * visits)})
        level, slope, x = rng.standard_t(5, (3, subjects))[:, data["id"]]
        data = data.assign(x=x, y=1 + level + (0.2 + 0.1 * slope) * data["t"] + 0.3 * rng.standard_t(3, len(data)))
        for terms in ("1", "t"):
            ratios = []
            for options in models.values():
                fit = partial(ngme.fit, f"y ~ t + x + ({terms} | id)", data, **options)
                by_quadrature, by_sampling = in_turns([partial(fit, solver=s) for s in ("quadrature", "banded")], TURNS)
                ratios.append(f"{by_quadrature / by_sampling:.2f}")
            lines.append([f"{len(data):,}", f"`({terms} | id)`", *ratios])
    return table(["rows", "effects", *models], lines)
