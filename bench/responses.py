"""Do the intervals of discrete and rounded responses cover? The cohorts are simulated with no code of ngme."""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import in_parallel, publish, table

import ngme

VISITS = 6
SLOPE = 0.3
OF_SUBJECT = 0.5
SD = 1.0
CUTS = (-0.5, 1.0, 2.5)
DISPERSION = 3.0
NU = 4.0
WALK = 0.6
NOISE = 0.4
SITES = 30


class Design(NamedTuple):
    options: dict[str, Any]
    other: tuple[str, float]  # one more parameter, and its truth
    site_sd: float = 0.0
    intercept: float = 0.0


WITH_WALK = {"process": ngme.RandomWalk("t")}
DESIGNS = {
    "binary, logit": Design({"response": "binary"}, ("Intercept", 0.0)),
    "binary, t effects": Design({"response": "binary", "effects": "t"}, ("Intercept", 0.0)),
    "grades, probit": Design({"response": "ordinal", "link": "probit"}, ("cut[3]", CUTS[2])),
    "Poisson, t effects": Design({"response": "poisson", "effects": "t"}, ("effects.nu", NU)),
    "negative binomial": Design({"response": "negbin"}, ("dispersion", DISPERSION)),
    "rounded, t noise": Design({"rounded": 1, "noise": "t"}, ("noise.sigma", NOISE)),
    "grades, logit, random walk": Design({"response": "ordinal"} | WITH_WALK, ("process.sigma", WALK)),
    "binary, 30 sites": Design({"response": "binary"}, ("site.sd[Intercept]", 0.7), site_sd=0.7),
    "rare binary, 30 sites": Design({"response": "binary"}, ("site.sd[Intercept]", 1.5), site_sd=1.5, intercept=-4.5),
    "Poisson, 30 sites": Design({"response": "poisson"}, ("site.sd[Intercept]", 0.7), site_sd=0.7, intercept=-2),
}


def cohort(rng: np.random.Generator, design: Design, subjects: int, visits: int = VISITS) -> pd.DataFrame:
    options = design.options
    data = pd.DataFrame({"id": np.arange(subjects).repeat(visits), "t": np.tile(np.linspace(0, 5, visits), subjects)})
    data = data.assign(x=rng.integers(2, size=subjects)[data["id"]], site=data["id"] % SITES)
    effects = rng.standard_t(NU, subjects) if "effects" in options else rng.normal(size=subjects)
    signal = design.intercept + SLOPE * data["t"] + OF_SUBJECT * data["x"] + SD * effects[data["id"]]
    signal += design.site_sd * rng.normal(size=SITES)[data["site"]]
    if "process" in options:
        steps = WALK * rng.normal(size=(subjects, visits)) * np.sqrt(np.diff(data["t"][:visits], prepend=0))
        signal += steps.cumsum(axis=1).ravel()

    n = len(data)
    latent = signal + (rng.normal(size=n) if options.get("link") == "probit" else rng.logistic(size=n))
    draws = {
        "binary": lambda: latent > 0,
        "ordinal": lambda: np.digitize(latent, CUTS),
        "poisson": lambda: rng.poisson(np.exp(signal.clip(upper=30))),
        "negbin": lambda: rng.poisson(np.exp(signal) * rng.gamma(DISPERSION, 1 / DISPERSION, n)),
        "continuous": lambda: np.round(signal + NOISE * rng.standard_t(NU, n)),
    }
    return data.assign(y=draws[options.get("response", "continuous")]() * 1)


def one_fit(name: str, subjects: int, seed: int) -> list[bool]:
    """Return whether it converged, and whether each interval covers."""
    design = DESIGNS[name]
    data = cohort(np.random.default_rng([list(DESIGNS).index(name), seed]), design, subjects)
    formula = "y ~ t + x + (1 | id)" + " + (1 | site)" * bool(design.site_sd)
    with warnings.catch_warnings(action="ignore"):
        fit = ngme.fit(formula, data, threads=1, seed=seed, control=ngme.Control(switch=False), **design.options)
    limits = fit.conf_int()
    truth = [("t", SLOPE), ("x", OF_SUBJECT), ("effects.sd[Intercept]", SD), design.other]
    return [fit.converged, *(limits["lower"][label] <= value <= limits["upper"][label] for label, value in truth)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400, help="of each design")
    parser.add_argument("--subjects", type=int, default=300)
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    options = parser.parse_args()
    lines = []
    for name, design in DESIGNS.items():
        shares = np.mean(in_parallel(partial(one_fit, name, options.subjects), range(options.fits)), axis=0)
        *usual, other = (f"{100 * share:.1f}" for share in shares)
        lines.append([name, *usual, f"`{design.other[0]}` {other}"])
    header = ["response", "converged, %", "`t`", "`x`", "`effects.sd[Intercept]`", "one more"]
    error = 100 * np.sqrt(0.95 * 0.05 / options.fits)
    text = f"{table(header, lines)}\n\nEach row has {options.fits} fits, so a coverage's standard error is {error:.1f}."
    publish("calibration.md", "responses", text, options.write)


if __name__ == "__main__":
    main()
