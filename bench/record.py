"""Does a change leave all results alone? Run this before it with --save, and after it without.

It records estimates, errors, likelihoods and predictions for a spread of models and seeds, on the real pbcseq data.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ngme

ROUNDING = 1e-9  # relative
SEEDS = (0, 1)
INTERCEPT = "log(bili) ~ years + sex + (1 | id)"
SLOPE = "log(bili) ~ years * C(trt) + bs(age, df=3) + (years | id)"
DEATH = ngme.Event("status == 2 ~ age", end="futime / 365.25")
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "REML with clusters": (SLOPE, {"reml": True, "cluster": "site", "noise_scale": "~ sex"}),
    "skewed effects": (INTERCEPT, {"effects": "nig"}),
    "one V a subject": (INTERCEPT, {"noise": ngme.StudentT(per_subject=True)}),
    "censored t noise": (INTERCEPT, {"noise": "t", "left_censored": "bili <= 0.5", "weights": "albumin"}),
    "integrated walk": (INTERCEPT, {"process": ngme.IntegratedRandomWalk("years", "nig"), "noise": "nig"}),
    "sum": (INTERCEPT, {"process": [ngme.IntegratedRandomWalk("years"), ngme.Exponential("years")]}),
    "Matérn": (INTERCEPT, {"process": ngme.Matern("years", causal=True), "noise": "t"}),
    "joint": (SLOPE, {"event": DEATH}),
}


def results(formula: str, options: dict[str, Any], seed: int) -> dict[str, Any]:
    data = ngme.datasets.pbcseq().eval("years = day / 365.25").eval("site = id % 12").query("id <= 150")
    fit = ngme.fit(formula, data, **options, seed=seed, control=ngme.Control(tolerance=0.3))
    rows = data[:60]
    found = {
        "summary": fit.summary().table,
        "robust": fit.summary("small-sample").table,
        "likelihood": [fit.llf, fit.aic, fit.bic],
        "terms": fit.anova(),
        "means": fit.marginal_means(at={"years": [1, 3]}).table,
        "effects": fit.random_effects,
        "smooth": fit.predict(rows, scale="original", seed=seed),
        "rate": fit.predict(rows, "nowcast", "rate", above=0.1, window=1, time="years", seed=seed),
        "scores": fit.diagnostics(rows, time="years", seed=seed),
        "draws": fit.simulate(rows, seed),
    }
    if "event" in options:
        found["risks"] = fit.predict_event(rows, [1, 3], seed=seed)
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--save", action="store_true", help="write the file, in place of comparing with it")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ngme.NgmeWarning)
    record = {}
    for model, (formula, settings) in MODELS.items():
        for seed in SEEDS:
            for name, values in results(formula, settings, seed).items():
                record[f"{model}, seed {seed}: {name}"] = values
    if options.save:
        options.file.write_text(json.dumps(record))
        return
    before = json.loads(options.file.read_text())
    for name, values in before.items():
        np.testing.assert_allclose(record[name], values, rtol=ROUNDING, atol=0, err_msg=name)
    print(f"All {len(before)} results are as they were.")


if __name__ == "__main__":
    main()
