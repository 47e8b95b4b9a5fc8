"""Marginal means with proportional weights, nested factors and the original scale."""

import cases
import numpy as np
import pandas as pd
import pytest

import ngme

DATA = cases.pbc_visits().assign(
    centre=lambda frame: "c" + frame["site"].astype(str),
    region=lambda frame: np.where(frame["site"] < 2, "north", "south"),
)


def mean_at(fit, **columns):
    rows = pd.DataFrame(columns).assign(id=-1)
    return fit.predict(rows, "population")["mean"].to_numpy()


def test_proportional_weights_are_those_of_the_rows(tmp_path):
    fit = ngme.fit("y ~ arm * region + region * C(visit) + sex + (1 | id)", DATA)
    fit.save(tmp_path / "fit.ngme")
    found = ngme.load(tmp_path / "fit.ngme").marginal_means("arm", weights="proportional").table["estimate"]
    expected = [mean_at(fit, **DATA[["sex", "region", "visit"]], arm=arm).mean() for arm in ("drug", "placebo")]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("terms", ["region + centre", "region / centre"])
def test_a_nested_factor_is_averaged_within_the_outer_one(terms):
    fit = ngme.fit(f"y ~ arm + {terms} + (1 | id)", DATA)
    by_centre = ngme.fit("y ~ arm + centre + (1 | id)", DATA).marginal_means("centre").table["estimate"].to_numpy()
    by_region = [by_centre[:2].mean(), by_centre[2:].mean()]
    np.testing.assert_allclose(fit.marginal_means("region").table["estimate"], by_region, atol=1e-6)
    np.testing.assert_allclose(fit.marginal_means("centre").table["estimate"], by_centre, atol=1e-6)
    np.testing.assert_allclose(fit.marginal_means(["region", "centre"]).table["estimate"], by_centre, atol=1e-6)
    np.testing.assert_allclose(fit.marginal_means().table["estimate"], np.mean(by_region), atol=1e-6)
    rows = DATA.groupby("centre").size().to_numpy()
    overall = fit.marginal_means("arm", weights="proportional")
    assert overall.table["estimate"].mean() == pytest.approx(np.average(by_centre, weights=rows))
    assert "Nested: centre in region." in overall.notes


@pytest.mark.parametrize("log", ["log", "log10"])
def test_the_contrasts_of_a_log_are_ratios(log):
    natural = ngme.fit("y ~ arm + (1 | id)", DATA, reml=True).marginal_means("arm")
    means = ngme.fit(f"{log}(bili) ~ arm + (1 | id)", DATA, reml=True).marginal_means("arm", scale="original")
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(means.table[limits], np.exp(natural.table[limits]), rtol=1e-5)
    ratios = means.contrasts()
    assert ratios.index.tolist() == ["placebo / drug"]
    np.testing.assert_allclose(ratios[limits], np.exp(natural.contrasts()[limits]), rtol=1e-5)
    np.testing.assert_allclose(ratios["se"], ratios["estimate"] * natural.contrasts()["se"].iloc[0], rtol=1e-5)
    np.testing.assert_allclose(ratios["pvalue"], natural.contrasts()["pvalue"], rtol=1e-5)


def test_those_of_another_scale_are_differences_by_the_delta_method():
    fit = ngme.fit("sqrt(bili) ~ 0 + arm + (1 | id)", DATA)
    found = fit.marginal_means("arm", scale="original").contrasts().loc["placebo - drug"]
    roots = fit.params.to_numpy()[:2]
    gradient = 2 * roots * [-1, 1]
    assert found["estimate"] == pytest.approx(np.diff(roots**2)[0])
    assert found["se"] == pytest.approx(np.sqrt(gradient @ fit.cov_params().to_numpy()[:2, :2] @ gradient))
