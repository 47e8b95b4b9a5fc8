import cases
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.pool import LocalPool
from ngme.inference import exact
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates

SLOPE = {"effects.sd[Intercept]": 0.8, "effects.sd[t]": 0.4, "effects.corr[Intercept,t]": 0.3}
VALUES = {"Intercept": 1.0, "x": 0.5, **SLOPE, "process.sigma": 1.2, "process.kappa": 1.5, "noise.sigma": 0.3}


def dense_loglik(frame, v):
    a, b, r = (v[name] for name in SLOPE)
    total = 0
    for _, own in frame.groupby("id"):
        D = np.column_stack([np.ones(len(own)), own["t"]])
        C = D @ [[a * a, a * b * r], [a * b * r, b * b]] @ D.T + v["noise.sigma"] ** 2 * np.eye(len(own))
        C += v["process.sigma"] ** 2 * oracles.covariance("exponential", own["t"], own["t"], v["process.kappa"])
        total += stats.multivariate_normal.logpdf(own["y"], v["Intercept"] + v["x"] * own["x"], C)
    return total


@pytest.fixture(scope="module")
def frame():
    return cases.simulated("y ~ x + (t | id)", cases.visits(60, 16), VALUES, process=ngme.Exponential("t"))


@pytest.mark.parametrize(
    "held", [{}, {"effects.corr[Intercept,t]": 0.0, "x": 0.4}, {"effects.sd[t]": 0.5, "process.sigma": 1.0}]
)
def test_maximum_and_information_match_the_dense_likelihood(frame, held):
    fit = ngme.fit("y ~ x + (t | id)", frame, process=ngme.Exponential("t"), fixed=held)
    assert fit.converged
    assert not fit.notes
    assert fit.llf == pytest.approx(dense_loglik(frame, fit.params), abs=1e-7)
    assert fit.params[list(held)].to_dict() == held
    assert fit.df == len(VALUES) - len(held)
    assert not fit.bse[list(held)].any()
    # Along a direction scaled by the covariance, the likelihood has no slope and a curvature of 1.
    covariance = fit.cov_params()
    for name in fit.params.index.difference(list(held)):
        step = 0.01 * covariance[name] / fit.bse[name]
        up, down = (dense_loglik(frame, fit.params + sign * step) - fit.llf for sign in (1, -1))
        assert abs(up - down) / 0.02 < 1e-3
        assert (up + down) / 0.01**2 == pytest.approx(-1, abs=5e-3)


def test_no_random_part_is_least_squares_with_its_sandwich(frame):
    fit = ngme.fit("y ~ x", frame, groups="id")
    X = np.column_stack([np.ones(len(frame)), frame["x"]])
    beta = np.linalg.lstsq(X, frame["y"])[0]
    bread = np.linalg.inv(X.T @ X)
    residual = frame["y"].to_numpy() - X @ beta
    scores = np.add.reduceat(X * residual[:, None], np.flatnonzero(frame["id"].diff() != 0))
    np.testing.assert_allclose(fit.params, [*beta, residual.std()], rtol=1e-5)
    np.testing.assert_allclose(fit.cov_params().iloc[:2, :2], residual.var() * bread, rtol=1e-4)
    np.testing.assert_allclose(
        fit.cov_params("robust").iloc[:2, :2], bread @ scores.T @ scores @ bread * 60 / 59, rtol=1e-3
    )


def test_a_variance_at_zero_gives_least_squares_and_a_note():
    frame = cases.visits(40, 8).groupby("id").filter(lambda own: len(own) > 1)
    frame["y"] -= 0.9 * frame.groupby("id")["y"].transform("mean")
    fit = ngme.fit("y ~ x + (1 | id)", frame)
    plain = ngme.fit("y ~ x", frame)
    assert fit.converged
    assert fit.params["effects.sd[Intercept]"] == 0
    np.testing.assert_allclose(fit.params[plain.params.index], plain.params, rtol=1e-5)
    assert "boundary" in fit.notes[0]
    lower, upper = fit.conf_int().loc["effects.sd[Intercept]"]
    assert lower == 0 < upper < 1


def test_a_start_at_zero_does_not_stay_there():
    fit = ngme.fit(cases.ALBUMIN, cases.pbc(), start={"effects.sd[Intercept]": 0})
    assert fit.llf == pytest.approx(cases.albumin_fit().llf, abs=1e-6)


def test_a_large_cohort_s_shortcuts_reach_the_same_maximum(monkeypatch):
    data = ngme.datasets.simulate_renal(7000)
    formula = "log(egfr) ~ sex + bage + fu + pwl + (fu | id)"
    fit = ngme.fit(formula, data)
    monkeypatch.setattr(exact, "_PILOT", 10**9)
    plain = ngme.fit(formula, data)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-5)
    assert ((fit.params - plain.params) / plain.bse).abs().max() < 1e-3
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=2e-3)


def test_many_random_effects():
    frame = cases.visits(150, 20, seed=3)
    names = ["Intercept", "t", "x", "I(x ** 2)"]
    values = {f"effects.sd[{a}]": 0.5 for a in names} | {"Intercept": 0, "noise.sigma": 0.3}
    values |= {f"effects.corr[{a},{b}]": 0.3 for i, a in enumerate(names) for b in names[i + 1 :]}
    formula = "y ~ 1 + (t + x + I(x**2) | id)"
    fit = ngme.fit(formula, cases.simulated(formula, frame, values))
    assert fit.converged
    assert max(abs(fit.params[name] - value) / fit.bse[name] for name, value in values.items()) < 4


def test_one_long_subject_with_a_process():
    frame = cases.visits(1, 1).loc[np.zeros(3000, int)].assign(t=np.arange(3000.0), y=np.sin(np.arange(3000)))
    values = {"Intercept": 0, "process.sigma": 0.5, "process.kappa": 0.1, "noise.sigma": 1.0}
    model = {"process": ngme.Exponential("t"), "groups": "id"}
    fit = ngme.fit("y ~ 1", cases.simulated("y ~ 1", frame, values, **model), **model)
    assert fit.converged
    assert max(abs(fit.params[name] - value) / fit.bse[name] for name, value in values.items()) < 4


@given(st.sampled_from([(), ("effects.corr[Intercept,t]",), ("process.mu", "noise.nu", "x")]), st.integers(0, 2**32))
def test_the_coordinates_and_their_inverse_agree(held, seed):
    frame = cases.visits(20, 6)
    families = {"process": ngme.Exponential("t", "nig"), "effects": "gal", "noise": "t"}
    values = VALUES | {"effects.mu[Intercept]": 0.1, "effects.mu[t]": 0.1, "process.mu": 0.2}
    values |= {f"{part}.nu": 2.0 for part in families}
    fit = ngme.fit("y ~ x + (t | id)", frame, fixed=values, **families)
    held = {name: values[name] for name in held}
    model = fit._state.estimate.model
    coords = Coordinates(
        model, *check_and_scale(LocalPool(rows_of(fit._state.table(), fit._state.design)), model, held)[1:], held
    )
    z = np.random.default_rng(seed).uniform(0.05, 1, coords.size)
    natural = dict(zip(model.names, coords.natural(z[None])[0], strict=True))
    np.testing.assert_allclose(coords.encode(np.zeros(coords.size), natural), z, atol=1e-7)
