"""Formulas with several grouping factors, and what is refused."""

import warnings

import cases
import numpy as np
import pandas as pd
import pytest

import ngme
from ngme.errors import DataError, FormulaError, ModelError

DATA = cases.multicentre()
NESTED = "y ~ t + (1 | id) + (1 | site)"


@pytest.mark.parametrize(
    "formula", ["y ~ t + (1 | site) + (1 | id)", "y ~ t + (1 | site/id)", "y ~ t + (1|site) + (1|site:id)"]
)
def test_the_subject_has_the_most_levels(formula):
    fit = ngme.fit(formula, DATA)
    pd.testing.assert_series_equal(fit.params, ngme.fit(NESTED, DATA).params)
    assert fit.random_effects.index.tolist() == list(range(96))


def test_groups_chooses_another_subject_for_the_same_likelihood():
    fit = ngme.fit(NESTED, DATA, groups="site")
    assert fit.nsubjects == 12
    assert fit.llf == pytest.approx(ngme.fit(NESTED, DATA).llf, abs=1e-4)
    assert len(fit.random_effects_of("id")) == 96


@pytest.mark.parametrize("slope", ["1", "t"])
def test_ids_that_repeat_between_sites_are_told_apart_or_get_a_warning(slope, tmp_path):
    data = DATA.assign(id=DATA["id"] % 8)
    with pytest.warns(ngme.NgmeWarning, match="site/id"):
        ngme.fit(f"y ~ t + ({slope} | id) + (1 | site)", data, groups="id")
    fit = ngme.fit(f"y ~ t + ({slope} | site/id)", data)
    assert fit.llf == pytest.approx(ngme.fit(f"y ~ t + ({slope} | site/id)", DATA).llf, abs=1e-5)
    assert "3:7" in fit.random_effects.index
    fit.save(tmp_path / "fit.ngme", include_data=True)
    np.testing.assert_allclose(ngme.load(tmp_path / "fit.ngme").predict(data[40:44])["mean"], fit.fittedvalues[40:44])


def test_ids_that_begin_to_repeat_in_new_rows_are_refused():
    with pytest.raises(DataError, match="several 'site'"):
        ngme.fit("y ~ t + (1 | site/id)", DATA).predict(DATA.assign(id=DATA["id"] % 8))


def test_movers_and_crossed_factors_get_no_warning():
    with warnings.catch_warnings(action="error"):
        fit = ngme.fit("y ~ t + (t | id) + (1 | site) + (1 | nurse) + (1 | visit)", cases.multicentre(movers=0.3))
    assert "nurse (5 levels)" in fit.summary().facts["Other factors"]


@pytest.mark.parametrize("terms", ["(t || id) + (t || site)", "(1 | id) + (0 + t | id) + (t - 1 | site) + (1 | site)"])
def test_a_double_bar_holds_the_correlations_at_zero(terms):
    held = {"effects.corr[Intercept,t]": 0, "site.corr[Intercept,t]": 0}
    expected = ngme.fit("y ~ t + (t | id) + (t | site)", DATA, fixed=held)
    pd.testing.assert_series_equal(ngme.fit(f"y ~ t + {terms}", DATA).params, expected.params)


def test_a_row_with_no_site_is_dropped():
    fit = ngme.fit(NESTED, DATA.assign(site=DATA["site"].mask(DATA.index == 5)))
    assert fit.llf == pytest.approx(ngme.fit(NESTED, DATA.drop(5)).llf)


def test_compare_puts_a_factor_on_the_boundary():
    fits = [
        ngme.fit(f"y ~ t + (1 | id){terms}", DATA) for terms in ("", " + (1 | site)", " + (t | site)", " + (1 | nurse)")
    ]
    tests = ngme.compare(*fits)["test"].tolist()
    assert tests[1:] == ["chi2(0 to 1) mixture, on the boundary", "chi2(1 to 2) mixture, on the boundary", "not nested"]


def test_a_factor_with_no_variation_is_at_its_boundary():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("site")["y"].transform("mean"))
    for noise in ("normal", ngme.StudentT(per_subject=True)):
        fit = ngme.fit("y ~ (1 | id) + (1 | site)", data, noise=noise, control=ngme.Control(switch=False))
        assert fit.converged
        assert fit.params["site.sd[Intercept]"] == 0
        assert (
            0 == fit.conf_int().loc["site.sd[Intercept]", "lower"] < fit.conf_int().loc["site.sd[Intercept]", "upper"]
        )


def test_too_many_crossed_levels_are_refused():
    n = 30_000
    data = pd.DataFrame({"id": np.arange(n) // 3, "rater": np.arange(n) // 5, "y": np.sin(np.arange(n))})
    data = data.assign(rater=(data["rater"] + (data.index % 15 == 14)) % 6000)
    with pytest.raises(DataError, match="6,000 levels of 'rater'.*5,000"):
        ngme.fit("y ~ (1 | id) + (1 | rater)", data)
    assert (
        len(ngme.fit("y ~ (1 | id) + (1 | rater)", data.assign(rater=data["id"] * 3 // 5)).random_effects_of()) == 6000
    )


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ (1 | id) + (1 | one)", {}, DataError, "'one' has the one level 'A'"),
        ("y ~ (1 | id) + (1 | row)", {"groups": "id"}, DataError, "each level of 'row' has one row"),
        ("y ~ C(site) + (1 | id) + (1 | site)", {}, DataError, "explain every difference"),
        ("y ~ (1 | id) + (1 | sitee)", {}, DataError, "did you mean 'site'"),
        ("y ~ (1 | id) + (t | id)", {}, FormulaError, "have the intercept"),
        ("y ~ (1 | id) + (0 | site)", {}, FormulaError, "no terms"),
        ("y ~ (1 | id + site)", {}, FormulaError, "must be a column"),
        ("y ~ (1 | id) + (1 | noise)", {}, ModelError, "named 'noise'"),
        (NESTED, {"process": ngme.Matern("t")}, ModelError, "causal"),
        (NESTED, {"cluster": "site"}, ModelError, "cluster="),
        (NESTED, {"control": ngme.Control(subsample=0.5)}, ModelError, "subsample"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, options, error, words):
    with pytest.raises(error, match=words):
        ngme.fit(formula, DATA.assign(one="A", row=DATA.index, noise=DATA["nurse"]), **options)


def test_there_is_no_sandwich():
    with pytest.raises(ModelError, match="independent subjects"):
        ngme.fit(NESTED, DATA).summary("robust")
