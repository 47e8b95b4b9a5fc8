"""Predictions in the response's own unit, and with the uncertainty of the parameters."""

from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ngme
from ngme.state import FitState

LEFT_SIDES = [
    "y",
    "log(y)",
    "np.log10(y + 2)",
    "sqrt(y)",
    "1 / y",
    "-log(y / age)",
    "(y**-0.5 - 1) / -0.5",
    "age - 2 * y",
    "log(y / (30 - y))",
    "scale(log(y))",
    "y - y.mean()",
    "np.arcsin(sqrt(y / 30))",
]


@pytest.mark.parametrize("left", LEFT_SIDES)
def test_the_original_scale_maps_back_to_the_model_s(left):
    data = cases.small_cohort()
    fit = ngme.fit(f"{left} ~ t + (1 | id)", data)
    options = {"target": "response"}
    found = fit.predict(data, **options, scale="original", quantiles=[0.2], draws=1)
    plain = fit.predict(data, **options)
    assert list(found) == ["median", "lower", "upper", "q0.2", "draw_0"]
    assert ((found["lower"] < found["q0.2"]) & (found["q0.2"] < found["median"])).all()

    def forward(column):
        return fit._state.design.first.matrix("response", data.assign(y=found[column]), None)[:, 0]

    np.testing.assert_allclose(forward("median"), plain["mean"], atol=1e-9)
    np.testing.assert_allclose(np.sort([forward("lower"), forward("upper")], axis=0).T, plain[["lower", "upper"]])
    for side, chance in (("below", 0.2), ("above", 0.8)):
        probability = fit.predict(data, **options, scale="original", **{side: found["q0.2"]})["probability"]
        np.testing.assert_allclose(probability, chance)


def test_heavy_tails_the_monitor_and_the_plot():
    fit = cases.bilirubin_fit()
    rows = cases.pbc().query("id == 4")
    found = fit.predict(rows, "nowcast", scale="original", above=3)
    plain = fit.predict(rows, "nowcast", above=np.log(3))
    np.testing.assert_allclose(found[["upper", "probability"]].T, [np.exp(plain["upper"]), plain["probability"]], 1e-4)
    assert fit.predict(rows, scale="original", above=0)["probability"].eq(1).all()
    assert fit.predict(rows, scale="original", below=-1)["probability"].eq(0).all()
    pd.testing.assert_frame_equal(fit.monitor(None, "signal", scale="original", above=3).update(rows), found)
    top = fit.plot("patient", subject=4, scale="original").axes[0]
    assert (top.get_ylabel(), top.lines[1].get_ydata().tolist()) == ("bili", rows.bili.tolist())
    assert top.lines[0].get_ydata() == approx(found["median"].to_numpy())


@pytest.mark.parametrize(
    "left, options, message",
    [
        ("sin(y)", {}, "cannot undo sin"),
        ("y * log(y)", {}, "cannot undo"),
        ("(y - 14) ** 2", {}, "not monotone"),
        ("y * (t - 1)", {}, "to be positive"),
        ("log(y)", {"target": "rate", "time": "t"}, "not the rate"),
        ("log(y)", {"scale": "orig"}, "unknown scale"),
    ],
)
def test_what_cannot_be_undone(left, options, message):
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(f"{left} ~ t + (1 | id)", cases.small_cohort()).predict(**{"scale": "original"} | options)


def test_a_regression_gets_its_textbook_prediction_interval():
    data = cases.small_cohort()[:25]
    fit = ngme.fit("y ~ t + age", data, reml=True)
    X = data.assign(one=1)[["one", "t", "age"]].to_numpy()
    scale = fit.params["noise.sigma"] * np.sqrt(1 + np.diag(X @ np.linalg.pinv(X)))
    law = stats.t(22, fit.marginal_fittedvalues, scale)
    found = fit.predict(data, "population", "response", below=13, uncertainty=True)
    np.testing.assert_allclose((found["upper"] - found["mean"]) / scale, stats.t.ppf(0.975, 22), rtol=0.02)
    np.testing.assert_allclose(found["probability"], law.cdf(13), atol=0.003)
    np.testing.assert_allclose(found["sd"], law.std(), rtol=0.02)


def test_heavy_tails_agree_with_a_mixture_over_drawn_parameters():
    data = cases.pbc().query("id <= 25")
    fit = ngme.fit("log(bili) ~ years + age + sex + (years | id)", data, noise="t")
    rows = data.query("id == 4")
    options = {"kind": "forecast", "target": "response"}
    rng = np.random.default_rng(0)
    found = fit.predict(rows, **options, uncertainty=True, draws=2000)
    plain = fit.predict(rows, **options)
    positive = fit.params.index.str.contains("sd|sigma|nu")
    chances = []
    for step in rng.multivariate_normal(0 * fit.params, fit.cov_params(), 100):
        params = (fit.params + step).mask(positive, fit.params * np.exp(step / fit.params))
        params["effects.corr[Intercept,years]"] = np.clip(params["effects.corr[Intercept,years]"], -1, 1)
        estimate = replace(fit._state.estimate, params=params.to_numpy())
        other = ngme.Fit(FitState(fit._state.design, estimate, None, fit._state.recipe))
        chances.append([other.predict(rows, **options, below=found[end])["probability"] for end in ("lower", "upper")])
    inside = np.diff(chances, axis=1)[:, 0]
    assert (np.abs(inside.mean(axis=0) - 0.95) < 0.004 + 3 * stats.sem(inside)).all()
    assert (found["upper"] - found["lower"] > plain["upper"] - plain["lower"]).all()
    assert found.filter(like="draw").gt(found["upper"], axis=0).mean().mean() == approx(0.025, abs=0.006)


def test_uncertainty_with_a_process_a_rate_and_nothing_to_be_unsure_of():
    fit = cases.bilirubin_fit("normal", "normal")
    rows = cases.pbc().query("id == 4")
    found, plain = (fit.predict(rows, "nowcast", "rate", uncertainty=own) for own in (True, False))
    assert (plain["sd"].iloc[0], found["sd"].iloc[0]) == approx((0, fit.bse["years"]), abs=1e-9)
    assert (found["sd"] > plain["sd"]).all()
    held = ngme.fit("y ~ 0 + (1 | id)", cases.visits(5, 5), fixed=cases.values_for(None))
    pd.testing.assert_frame_equal(held.predict(above=0, uncertainty=True), held.predict(above=0))
    with pytest.raises(ngme.NgmeError, match="one set of parameters"):
        fit.monitor(uncertainty=True)
