"""Repeated measures, against mmrm and dense algebra."""

import json
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ngme
from ngme.errors import DataError, ModelError

REFERENCE = json.loads((Path(__file__).parent / "reference_groups.json").read_text())
DATA = cases.pbc_visits()
FORMULA = "y ~ age + C(visit) * arm"


def mmrm(structure="us", by=None, data=DATA, formula=FORMULA, **options):
    return ngme.fit(formula, data, groups="id", repeated=ngme.Repeated("visit", structure, by), **options)


def covariance_of(values, visits=range(5)):
    sd = np.array([values[f"noise.sd[{visit}]"] for visit in visits])
    corr = [[values.get(f"noise.corr[{min(i, j)},{max(i, j)}]", 1) for i in visits] for j in visits]
    return np.outer(sd, sd) * corr


@pytest.mark.parametrize("name", REFERENCE["mmrm"]["fits"])
def test_each_structure_is_mmrms(name):
    expected = REFERENCE["mmrm"]["fits"][name]
    model = (name.split()[0], "arm" if "by" in name else None)
    assert mmrm(*model).llf == pytest.approx(expected["ml"], abs=1e-4)
    fit = mmrm(*model, reml=True)
    table = fit.summary("kenward-roger").table[:11]
    test = fit.wald_test(np.eye(11)[7:], "kenward-roger")
    assert fit.llf == pytest.approx(expected["reml"], abs=1e-4)
    assert ((table["estimate"] - expected["estimate"]) / table["se"]).abs().max() < 0.005
    np.testing.assert_allclose(table["se"], expected["se"], rtol=1e-3)
    np.testing.assert_allclose(table["df"], expected["df"], rtol=0.01)
    np.testing.assert_allclose([test.statistic, test.df_denom], [expected["f"], expected["df_denom"]], rtol=2e-3)


def test_the_antidepressant_trial():
    entry = REFERENCE["outside"]["mmrm"]
    fit = mmrm(data=cases.outside(entry["data"]), formula=entry["formula"], reml=True)
    assert fit.llf == pytest.approx(entry["loglik"], abs=0.01)
    for kind, key in [("observed", "satterthwaite"), ("kenward-roger", "kenward_roger")]:
        found = fit.marginal_means("x", at={"visit": 6}, kind=kind).contrasts().iloc[0]
        expected = entry["last_visit_contrast"][key]
        np.testing.assert_allclose(found[["estimate", "se", "df", "pvalue"]], list(expected.values()), rtol=1e-3)
    test = fit.anova("kenward-roger").loc["x:C(visit)"]
    np.testing.assert_allclose(test, list(entry["visit_by_x_test"]["kenward_roger"].values()), rtol=1e-3)


def test_complete_visits_give_hotellings_test():
    data = DATA.groupby("id").filter(lambda rows: len(rows) == 5)
    wide = data.pivot(index=["arm", "id"], columns="visit", values="y")
    one, other = wide.loc["drug"], wide.loc["placebo"]
    pooled = ((len(one) - 1) * one.cov() + (len(other) - 1) * other.cov()) / (len(wide) - 2)
    difference = one.mean() - other.mean()
    t2 = len(one) * len(other) / len(wide) * difference @ np.linalg.solve(pooled, difference)
    fit = mmrm(data=data, formula="y ~ C(visit) + C(visit):arm", reml=True)
    test = fit.wald_test(np.eye(10)[5:], "kenward-roger")
    assert test.df_denom == pytest.approx(len(wide) - 6, rel=1e-3)
    assert test.statistic == pytest.approx(t2 * (len(wide) - 6) / (5 * (len(wide) - 2)), rel=1e-3)


@pytest.mark.parametrize("noise", ["t", "nig"])
def test_heavy_tails_have_the_exact_likelihood_and_its_maximum(noise):
    data = DATA.query("visit < 3 and id <= 60")
    fit = mmrm(data=data, formula="y ~ visit", noise=noise, control=ngme.Control(switch=False))

    def loglik(values):
        nu = values["noise.nu"]
        mixing = stats.invgamma(nu / 2, scale=nu / 2) if noise == "t" else stats.invgauss(1 / nu, scale=nu)
        V = np.exp(np.linspace(-12, 9, 500))
        prior = mixing.pdf(V) * V
        total = 0
        for _, rows in data.groupby("id"):
            C = covariance_of(values, rows["visit"].tolist())
            r = rows["y"].to_numpy() - values["Intercept"] - values["visit"] * rows["visit"].to_numpy()
            given = np.exp(-r @ np.linalg.solve(C, r) / (2 * V)) / np.sqrt(np.linalg.det(2 * np.pi * C) * V ** len(r))
            total += np.log(integrate.trapezoid(given * prior, np.log(V)))
        return total

    at_fit = loglik(fit.params.to_dict())
    assert (fit.llf, fit.llf_se) == pytest.approx((at_fit, 0), abs=1e-5)
    for axis in 0.01 * np.linalg.cholesky(fit.cov_params()).T:
        ahead, behind = (loglik((fit.params + sign * axis).to_dict()) - at_fit for sign in (1, -1))
        assert abs(ahead - behind) / 0.02 < 0.01
        assert -(ahead + behind) / 0.01**2 == pytest.approx(1, abs=0.03)
    assert len(fit.latent_variances()) == len(data)
    assert len(fit.summary().tails) == 3


@pytest.mark.parametrize("noise", ["normal", "t"])
def test_a_missed_visit_is_predicted_from_the_others(noise):
    fit = mmrm(formula="y ~ 1", noise=noise)
    rows = pd.DataFrame({"id": 1, "visit": [0, 1, 2], "y": [1.0, np.nan, 2.5]})
    C = covariance_of(fit.params)
    weights = np.linalg.solve(C[np.ix_([0, 2], [0, 2])], C[1, [0, 2]])
    r = np.array([1.0, 2.5]) - fit.params["Intercept"]
    nu = fit.params.get("noise.nu", 1e12)
    scale = (C[1, 1] - weights @ C[1, [0, 2]]) * (nu + r @ np.linalg.solve(C[np.ix_([0, 2], [0, 2])], r)) / (nu + 2)
    expected = stats.t(nu + 2, fit.params["Intercept"] + weights @ r, np.sqrt(scale))
    found = fit.predict(rows, target="response", particles=2**14).loc[1]
    np.testing.assert_allclose(
        found[["lower", "upper"]], expected.interval(0.95), atol=1e-5 if noise == "normal" else 0.03
    )
    assert fit.diagnostics()["log_score"].sum() == pytest.approx(fit.llf, abs=0.01 if noise == "normal" else 1)
    np.testing.assert_allclose(fit.fittedvalues, fit.params["Intercept"])


def test_a_simulation_has_each_arms_covariance():
    fit = mmrm("ar1h", "arm", formula="y ~ 1")
    design = pd.DataFrame({"id": np.arange(20_000) // 5, "visit": np.arange(20_000) % 5, "arm": "placebo"})
    draws = fit.simulate(design, seed=0).to_numpy().reshape(-1, 5)
    assert draws[:, 3].std() == pytest.approx(fit.params["noise.sd[placebo,3]"], rel=0.04)
    assert np.corrcoef(draws.T)[0, 2] == pytest.approx(fit.params["noise.rho[placebo]"] ** 2, abs=0.02)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov_params("expected"))), fit.bse, rtol=0.3)


def test_compound_symmetry_with_sites_is_a_nested_model():
    data = cases.multicentre()
    fit = mmrm("cs", data=data, formula="y ~ t + w + (1 | site)", reml=True)
    nested = ngme.fit("y ~ t + w + (1 | site/id)", data, reml=True)
    assert fit.llf == pytest.approx(nested.llf, abs=1e-5)
    np.testing.assert_allclose(fit.random_effects_of(), nested.random_effects_of(), atol=1e-3)
    np.testing.assert_allclose(*(own.summary("kenward-roger").table["df"][:3] for own in (fit, nested)), rtol=0.02)
    robust = mmrm("cs", data=data, formula="y ~ t + w + (1 | site)", noise="t", fixed={"noise.nu": 400})
    plain = mmrm("cs", data=data, formula="y ~ t + w + (1 | site)")
    assert ((robust.params[plain.params.index] - plain.params) / plain.bse).abs().max() < 0.3


def test_compare_knows_which_structures_nest():
    fits = [mmrm("cs"), mmrm("ar1"), mmrm("toeph"), mmrm("us"), mmrm("us", "arm"), mmrm("us", "arm", noise="t")]
    tests = ngme.compare(*fits)["test"].tolist()[1:]
    assert tests == ["not nested", "chi2(7)", "chi2(6)", "chi2(15)", "chi2(0 to 1) mixture, on the boundary"]


def test_visits_as_text_go_by_their_numbers():
    named = DATA.assign(visit="week " + (4 * DATA["visit"] - 4).astype(str))
    fit = mmrm("ar1", data=named)
    assert fit.llf == pytest.approx(mmrm("ar1").llf)
    assert "week -4, week 0, week 4, week 8, week 12" in fit.summary().facts["Covariance"]


@pytest.mark.parametrize("labels", ["start,early,middle,late,end", "day 1,week 1,week 2,month 1,month 3"])
def test_visits_in_an_order_that_may_not_be_meant_get_a_warning(labels):
    named = DATA.assign(visit=DATA["visit"].map(dict(enumerate(labels.split(",")))))
    with pytest.warns(ngme.NgmeWarning, match="alphabetical"):
        mmrm("ar1", data=named)


def test_a_pair_that_nobody_has_is_named_and_can_be_held():
    data = DATA[DATA["visit"] != np.where(DATA["id"] % 2, 0, 4)]
    with pytest.raises(DataError, match="both visit 0 and visit 4"):
        mmrm(data=data)
    assert mmrm("ar1", data=data).converged
    assert mmrm(data=data, fixed={"noise.corr[0,4]": 0.8}).converged


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"data": pd.concat([DATA, DATA[3:4]])}, DataError, "subject 2 has two rows for visit 1"),
        ({"data": DATA.assign(y=DATA["y"] * (DATA["visit"] > 0))}, DataError, "no variation of its own at visit 0"),
        ({"formula": "y ~ C(visit) + I(y * (visit == 2))"}, DataError, "no variation of its own at visit 2"),
        ({"by": "late"}, DataError, "stay in one level"),
        ({"data": DATA.query("visit == 1"), "formula": "y ~ 1"}, DataError, "from 2 to 30 visits"),
        ({"formula": "y ~ (1 | id)"}, ModelError, "subject's bracket"),
        ({"process": ngme.RandomWalk("years")}, ModelError, "process="),
        ({"noise": "gal"}, ModelError, "not GAL"),
        ({"noise": "t", "reml": True}, ModelError, "REML"),
        ({"structure": "un"}, ModelError, "unknown structure"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, error, words):
    with pytest.raises(error, match=words):
        mmrm(**{"data": DATA.assign(late=DATA["visit"] > 2)} | options)
