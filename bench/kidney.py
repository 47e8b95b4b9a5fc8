"""Fits to real kidney dynamics: are they right, how long do they take, and does a referral depend on the seed?

The data may not be copied here. They are read from the folder that NGME_DATA names: corpus/leuven_gfr.csv.gz, and
leuven_mosaic.csv.gz, a registry-sized cohort that was pieced together from stretches of those series.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import alone, converged, publish, table, timed
from peers import in_r

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.shard import Engine, chain_of
from ngme.inference.difference import gain_over
from ngme.inference.likelihood import log_likelihood
from ngme.prediction import predictor
from ngme.prediction.query import Query
from ngme_core.banded import Run

FORMULA = "y ~ t + x + (1 | id)"
TREND = ngme.IntegratedRandomWalk("t", "nig")
RENAL: dict[str, Any] = {"process": TREND, "noise": "nig"}
SWINGS: dict[str, Any] = {"process": [TREND, ngme.Exponential("t", "nig")], "noise": "nig"}
LONG = ngme.Control(tolerance=0.03, max_sweeps=10**6)
ROUGH = ngme.Control(tolerance=0.3)
SMALL = 2300  # the last id of the small mosaic
SEEDS = 8
HARD_SUBJECTS = 32


@cache
def read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["NGME_DATA"]) / name)


def mosaic(small: bool) -> pd.DataFrame:
    rows = read("leuven_mosaic.csv.gz")
    return rows[rows["id"] <= SMALL] if small else rows


def leuven(half: int | None = None) -> pd.DataFrame:
    """After the first half year. A half is every other patient."""
    rows = read("corpus/leuven_gfr.csv.gz").query("t > 0.5")
    return rows if half is None else rows[pd.factorize(rows["id"])[0] % 2 == half]


def fit(data: pd.DataFrame, model: dict[str, Any] = RENAL, formula: str = FORMULA, **options: Any) -> ngme.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ngme.ConvergenceWarning)
        return ngme.fit(formula, data, **model, **options, progress=False)


@cache
def long_run() -> ngme.Fit:
    return converged(fit(mosaic(small=True), seed=100, control=LONG))


def against(long: ngme.Fit, fits: list[ngme.Fit]) -> str:
    """Default fits beside a long one, in its standard errors."""
    gaps = pd.DataFrame([(seeded.params - long.params) / long.bse for seeded in fits])
    mcse = np.sqrt(pd.DataFrame([(seeded.mcse / long.bse) ** 2 for seeded in fits]).mean())
    numbers = pd.concat([gaps.mean(), gaps.abs().max(), gaps.std(), mcse], axis=1)
    rows = ([f"`{name}`", *(f"{x:.2f}" for x in figures)] for name, *figures in numbers.itertuples())
    same = sum(seeded.converged and seeded.families == long.families for seeded in fits)
    header = ["in standard errors", "mean difference", "largest", "spread", "`mcse`"]
    return f"{table(header, rows)}\n\nOf {len(fits)} default fits, {same} converged in the long run's families."


def seeds() -> str:
    return against(long_run(), [fit(mosaic(small=True), seed=seed) for seed in range(SEEDS)])


def _hardest(long: ngme.Fit) -> pd.Index:
    """The subjects whose plain chains from two starts differ most in the score of the noise's sigma."""
    estimate = long._state.estimate
    rows = rows_of(long._state.table(), long._state.design)
    arrays = estimate.centred(rows), rows.X[:, :0], rows.D
    chain = chain_of(rows, estimate.model, estimate.units, Engine(), *arrays)
    scores = []
    for jumps in (False, True):
        run = Run(200, 20, key=jumps, from_jumps=jumps)
        swept = chain.another().sweep(estimate.model.families, estimate.theta[None], run)
        scores.append(swept.scores[np.argsort(swept.subjects), estimate.model.slots["noise"].log_sigma])
    return rows.ids[np.argsort(-np.abs(scores[0] - scores[1]))[:HARD_SUBJECTS]]


def hard_subjects() -> str:
    """The particle filter shares neither chains nor scores with the fit, and is tested against a filter on a grid."""
    long = long_run()
    data = mosaic(small=True)
    data = data[data["id"].isin(_hardest(long))]
    held = fit(data, fixed=long.params.to_dict())
    ends = [long.params * np.where(long.params.index == "noise.sigma", factor, 1) for factor in (0.9, 1.1)]
    low, high = (replace(held._state.estimate, params=end.to_numpy()) for end in ends)
    chains = gain_over(held._state.rows(), replace(high, held=()), low.values, Engine(), 200_000)
    assert chains
    filters = [
        log_likelihood(held._state.rows(), replace(shifted, seed=seed), Engine(), False, error=0.5)
        for seed, shifted in enumerate([low, high])
    ]
    gain = filters[1][0] - filters[0][0]
    error = np.hypot(filters[0][1], filters[1][1])
    return (
        f"For the {HARD_SUBJECTS} hardest subjects, the log-likelihood changes by {chains[0]:.1f} ± {chains[1]:.1f} "
        f"as `noise.sigma` goes from 10% under the long run's to 10% over it, by the chains' scores. By the particle "
        f"filter it changes by {gain:.1f} ± {error:.1f}."
    )


def _referral(fitted: ngme.Fit, kind: str, seed: int, recheck: bool) -> pd.Series:
    query = Query(kind, "rate", below=-0.05, seed=seed, recheck=recheck)
    return predictor.predict(fitted._state.table(), fitted._state.predictor(query), query, True)["probability"]


def referrals() -> str:
    rows = []
    for kind, recheck in itertools.product(("nowcast", "smooth"), (False, True)):
        seconds, found = zip(
            *(timed(partial(_referral, long_run(), kind, seed, recheck)) for seed in range(4)), strict=True
        )
        gaps = np.abs([one - other for one, other in itertools.combinations(found, 2)])
        numbers = f"{100 * (gaps > 0.1).mean():.2f}", f"{(gaps > 0.5).sum(axis=1).mean():.1f}", f"{gaps.max():.2f}"
        rows.append([kind, "the default" if recheck else "one pass", f"{np.mean(seconds):.1f}", *numbers])
    return table(["kind", "effort", "s", "% of rows over 0.1 apart", "rows over 0.5 apart", "largest gap"], rows)


def _timed_fit(seed: int) -> tuple[float, ngme.Fit]:
    data = mosaic(small=False)
    return timed(lambda: converged(fit(data, seed=seed)))


def _by_command_line() -> pd.Series:
    data = str(Path(os.environ["NGME_DATA"]) / "leuven_mosaic.csv.gz")
    command = [sys.executable, "-m", "ngme"]
    model = ["--time", "t", "--process", "irw", "--driver", "nig", "--noise", "nig"]
    question = ["--kind", "nowcast", "--target", "rate", "--below", "-0.05"]
    with tempfile.TemporaryDirectory() as folder:
        saved = f"{folder}/fit.ngme"
        out = f"{folder}/referral.csv"
        subprocess.run([*command, "fit", data, FORMULA, *model, "--out", saved], check=True, capture_output=True)
        subprocess.run([*command, "predict", saved, data, *question, "--out", out], check=True, capture_output=True)
        return pd.read_csv(out)["probability"]


def whole() -> str:
    data = mosaic(small=False)
    peers = []
    runs = []
    for seed in range(3):
        peers.append(in_r("lme4", "lmer(y ~ t + x + (t | id), d, REML = FALSE)", data))
        runs.append(alone(_timed_fit, seed))
    lme4 = np.median([peer[0] if peer else np.nan for peer in peers])
    seconds, memory = np.mean([(outcome[0], peak) for outcome, peak in runs], axis=0)
    first = runs[0][0][1]
    moved = ((converged(fit(data, start=first, seed=9)).params - first.params) / first.bse).abs().max()
    return (
        f"The fit of all {len(data):,} rows takes {seconds:.0f} s and {memory:.2f} GB, which is {seconds / lme4:.1f} "
        f"times lme4's Gaussian slope fit. A second one with `start=fit` moves an estimate by at most {moved:.2f} "
        "standard errors."
    )


def whole_referral() -> str:
    data = mosaic(small=False)
    fitted = converged(fit(data))
    took, referral = timed(lambda: fitted.predict(data, "nowcast", "rate", below=-0.05)["probability"])
    return (
        f"The referral probabilities of all rows take {took:.0f} s. {(referral > 0.5).mean():.0%} of them are above a "
        f"half, and {(_by_command_line() > 0.5).mean():.0%} when the command line does both steps."
    )


def swings(control: ngme.Control) -> str:
    rows = []
    for name, half in {"all": None, "one half": 0, "the other half": 1}.items():
        single = timed(partial(fit, leuven(half)))
        summed = timed(partial(fit, leuven(half), SWINGS, control=control))
        marks = ["" if fitted.converged else ", **not converged**" for _, fitted in (single, summed)]
        rows.append([name, f"{single[0]:.0f}{marks[0]}", f"{summed[0] / single[0]:.1f}{marks[1]}"])
    header = ["patients", "renal model: s", f"trend plus swings with `tolerance={control.tolerance}`: times that"]
    return table(header, rows)


def forecasts() -> str:
    walk = ngme.IntegratedRandomWalk("t")
    rough = ngme.Exponential("t")
    models: dict[str, dict[str, Any]] = {
        "Gaussian random slope": {"model": {}, "formula": "y ~ t + x + (t | id)"},
        "Gaussian integrated walk": {"model": {"process": walk}},
        "Gaussian trend plus swings": {"model": {"process": [walk, rough]}},
        "the paper's renal model: NIG integrated walk, NIG noise": {"model": RENAL},
        "NIG random walk, NIG noise": {"model": RENAL | {"process": ngme.RandomWalk("t", "nig")}},
        "NIG trend plus NIG swings, NIG noise": {"model": SWINGS, "control": ROUGH},
    }
    held_out = leuven(1)
    rows = []
    for name, options in models.items():
        fitted = fit(leuven(0), **options)
        scores = fitted.diagnostics(held_out)
        outside = (~scores["pit"].between(0.0005, 0.9995)).sum()
        rows.append([name + " (not converged)" * (not fitted.converged), f"{scores['log_score'].mean():.3f}", outside])
    return table(["model", "log score", f"outside the 99.9% interval ({len(held_out) / 1000:.0f} are due)"], rows)


SECTIONS = {
    "mosaic seeds": ("calibration.md", seeds),
    "hard subjects": ("calibration.md", hard_subjects),
    "referral seeds": ("calibration.md", referrals),
    "mosaic": ("benchmarks.md", whole),
    "mosaic referral": ("benchmarks.md", whole_referral),
    "swings": ("benchmarks.md", partial(swings, ROUGH)),
    "swings by default": ("", partial(swings, ngme.Control())),  # only printed
    "forecasts": ("models.md", forecasts),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--write", action="store_true", help="update the manual's tables")
    options = parser.parse_args()
    if "NGME_DATA" not in os.environ:
        print("Skipped, as NGME_DATA does not name the folder with the kidney data.", file=sys.stderr)
        return
    for name in options.only:
        page, report = SECTIONS[name]
        publish(page, name, report(), options.write and bool(page))


if __name__ == "__main__":
    main()
