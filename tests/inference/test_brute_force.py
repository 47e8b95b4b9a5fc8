"""Likelihoods and scores of non-Gaussian models against importance sampling with dense algebra."""

import numpy as np
import pandas as pd
import pytest
from cases import PROCESSES, held_model, needs_cholmod, values_for
from oracles import BruteForce

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.shard import chain_of
from ngme_core.banded import Run

TIMES = [0.0, 0.3, 0.3, 1.0]
Y = [0.3, -0.5, -0.1, 1.6]
COPIES = 16


def compare(name, step=0.1, shared=False, extra=None, solver=None, **families):
    values = values_for(name, **families) | (extra or {})
    frame = pd.DataFrame({"id": np.repeat(np.arange(COPIES), 4), "t": TIMES * COPIES, "y": Y * COPIES})
    parts = {"process" if part == "driver" else part: family for part, family in families.items()}
    brute = BruteForce("galerkin" if name == "matern" else name, TIMES, Y, parts, values, 40_000, step, shared)
    if "noise" in families:
        kinds = {"nig": ngme.NIG, "gal": ngme.GAL, "t": ngme.StudentT, "cauchy": ngme.Cauchy}
        families["noise"] = kinds[families["noise"]](per_subject=shared, skew="noise.mu" in values)
    fit = held_model(frame, name, values, max_step=step, solver=solver, **families)
    # Where the two meshes differ, that is worth up to 0.01 here.
    mesh_error = 0.01 * (name not in (None, "rw", "matern"))
    expected, error = brute.loglik()
    assert abs(fit.llf / COPIES - expected) < 4 * np.hypot(error, fit.llf_se / COPIES) + mesh_error

    estimate = fit._state.estimate
    rows = rows_of(fit._state.table(), fit._state.design)
    model = estimate.model
    units = estimate.units
    chain = chain_of(rows, model, units, fit._state.recipe.engine, estimate.centred(rows), rows.X, rows.D)
    scores = chain.sweep(model.families, estimate.theta[None], Run(600 if solver else 6000, burn=100, key=1)).scores
    for parameter, value in values.items():
        up, down = (model.kernel_parameters(values | {parameter: value + e}, units) for e in (1e-6, -1e-6))
        own = scores @ (up - down) / 2e-6
        expected, error = brute.score(parameter)
        assert abs(own.mean() - expected) < 4 * np.hypot(error, own.std() / np.sqrt(COPIES)) + mesh_error, parameter


@pytest.mark.parametrize("driver", ["nig", "gal", "cauchy"])
@pytest.mark.parametrize("name", PROCESSES)
def test_process(name, driver):
    compare(name, driver=driver)


@pytest.mark.parametrize("family", ["nig", "gal", "t", "cauchy"])
def test_effects(family):
    compare(None, effects=family)


@pytest.mark.parametrize("family", ["nig", "gal", "t", "cauchy"])
@pytest.mark.parametrize("shared", [False, True])
def test_noise(family, shared):
    compare(None, shared=shared, extra={"noise.mu": -0.3} if family in ("nig", "gal") else None, noise=family)


@pytest.mark.parametrize(
    "extra", [{"process.mu": 2.0, "process.sigma": 0.3}, {"noise.nu": 0.7}, {"process.nu": 0.02, "process.mu": 0.02}]
)
def test_all_parts_at_once(extra):
    compare("rw", step=1.0, extra=extra, effects="nig", driver="nig", noise="t")


def test_gal_noise_with_a_pole():
    compare("rw", step=1.0, extra={"noise.nu": 0.6}, noise="gal")


@needs_cholmod
def test_cholmod():
    compare("rw", step=1.0, solver="cholmod", effects="nig", driver="nig", noise="t")
