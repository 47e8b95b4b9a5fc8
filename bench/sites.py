"""Do the intervals of a heavy-tailed model with sites cover? The cohorts are simulated with no code of ngme."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import in_parallel, publish, table

import ngme

VISITS = 5
FORMULA = "y ~ t + of_site + of_subject + (1 | id) + (1 | site)"
TRUTH = {
    "site.sd[Intercept]": 0.5,
    "of_site": 0.4,
    "of_subject": 0.5,
    "effects.sd[Intercept]": 0.7,
    "noise.sigma": 0.5,
}
DESIGNS = [(10, 30), (30, 15), (100, 8)]  # the sites, and their mean number of subjects


def cohort(rng: np.random.Generator, sites: int, size: int) -> pd.DataFrame:
    """The sites' sizes are log-normal. The subjects' effects are t on 4 degrees of freedom, and the noise on 3."""
    sizes = np.ceil(size * rng.lognormal(-0.125, 0.5, sites)).astype(int)
    subjects = sizes.sum()
    data = pd.DataFrame({"id": np.arange(subjects).repeat(VISITS), "t": np.tile(np.arange(VISITS), subjects)})
    site = np.arange(sites).repeat(sizes)[data["id"]]
    data = data.assign(site=site, of_site=rng.normal(size=sites)[site], of_subject=data["id"] % 2)
    y = 1 + 0.3 * data["t"] + TRUTH["of_site"] * data["of_site"] + TRUTH["of_subject"] * data["of_subject"]
    y += TRUTH["site.sd[Intercept]"] * rng.normal(size=sites)[site]
    y += TRUTH["effects.sd[Intercept]"] * rng.standard_t(4, subjects)[data["id"]]
    return data.assign(y=y + TRUTH["noise.sigma"] * rng.standard_t(3, len(data)))


def one_fit(sites: int, size: int, seed: int) -> list[bool]:
    """Return whether it converged, and whether each interval covers."""
    data = cohort(np.random.default_rng([sites, seed]), sites, size)
    with warnings.catch_warnings(action="ignore"):
        fit = ngme.fit(FORMULA, data, effects="t", noise="t", threads=1, seed=seed)
    limits = fit.conf_int()
    return [fit.converged, *(limits["lower"][name] <= value <= limits["upper"][name] for name, value in TRUTH.items())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400, help="of each design")
    parser.add_argument("--write", action="store_true", help="update docs/calibration.md")
    options = parser.parse_args()
    lines = []
    for sites, size in DESIGNS:
        shares = np.mean(in_parallel(partial(one_fit, sites, size), range(options.fits)), axis=0)
        lines.append([sites, size, *(f"{100 * share:.1f}" for share in shares)])
    header = ["sites", "subjects in each", "converged, %", *(f"`{name}`" for name in TRUTH)]
    error = 100 * np.sqrt(0.95 * 0.05 / options.fits)
    text = f"{table(header, lines)}\n\nEach row has {options.fits} fits, so a coverage's standard error is {error:.1f}."
    publish("calibration.md", "sites", text, options.write)


if __name__ == "__main__":
    main()
