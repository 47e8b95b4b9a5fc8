"""Grouping factors beside the subject, against dense algebra, quadrature and other packages."""

import json
from pathlib import Path

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ngme

REFERENCE = json.loads((Path(__file__).parent / "reference_groups.json").read_text())
CROSSED = "y ~ t + w + (t | id) + (t | site) + (1 | nurse)"


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def covariance_of(values, block, terms=("Intercept", "t")):
    sd = np.array([values[f"{block}.sd[{term}]"] for term in terms])
    corr = values.get(f"{block}.corr[Intercept,t]", 0)
    return np.outer(sd, sd) * np.array([[1, corr], [corr, 1]])[: len(sd), : len(sd)]


def dense(data, values, process=None):
    """The mean and the covariance of the signal of CROSSED."""
    D = np.column_stack([np.ones(len(data)), data["t"]])
    V = same(data["id"]) * (D @ covariance_of(values, "effects") @ D.T)
    V += same(data["site"]) * (D @ covariance_of(values, "site") @ D.T)
    V += same(data["nurse"]) * values["nurse.sd[Intercept]"] ** 2
    if process:
        of_process = oracles.covariance(process, data["t"], data["t"], values.get("process.kappa", 1))
        V += same(data["id"]) * values["process.sigma"] ** 2 * of_process
    return values["Intercept"] + values["t"] * data["t"].to_numpy() + values["w"] * data["w"].to_numpy(), V


@pytest.fixture(scope="module")
def data():
    return cases.multicentre(movers=0.3)


@pytest.fixture(scope="module")
def fit(data):
    return ngme.fit(CROSSED, data)


@pytest.mark.parametrize("name", [name for name, entry in REFERENCE["outside"].items() if entry["kind"] == "groups"])
def test_lme4s_fits_of_real_data(name):
    entry = REFERENCE["outside"][name]
    fit = ngme.fit(entry["formula"], cases.outside(entry["data"]))
    assert fit.converged
    assert fit.llf == pytest.approx(entry["loglik"], abs=0.01)
    assert ((fit.params - pd.Series(entry["params"])) / fit.bse).abs().max() < 0.02
    se = np.sqrt(np.diag(fit.cov_params("expected")))[: len(entry["se"])]
    np.testing.assert_allclose(se, list(entry["se"].values()), rtol=1e-3)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, "rw", "exponential", "causal-matern"]),
    st.sampled_from([0, 0.1, 1]),
    st.booleans(),
)
def test_the_likelihood_is_that_of_the_dense_covariance(seed, process, movers, has_nurses):
    rng = np.random.default_rng(seed)
    data = cases.multicentre(sites=5, subjects=3, seed=seed, movers=movers)
    data = data[(data["visit"] == 0) | (rng.random(len(data)) < 0.8)].sample(frac=1, random_state=seed)
    data = data.assign(nurse=data["nurse"] if has_nurses else data["site"] // 2, n=rng.uniform(1, 3, len(data)))
    names = ["Intercept", "t", "w", "nurse.sd[Intercept]", "noise.sigma", "noise.scale[t]"]
    names += [
        f"{block}.{label}" for block in ("effects", "site") for label in ("sd[Intercept]", "sd[t]", "corr[Intercept,t]")
    ]
    names += {None: [], "rw": ["process.sigma"]}.get(process, ["process.sigma", "process.kappa"])
    values = dict(zip(names, rng.uniform(0.1, 0.9, len(names)), strict=True))
    options = {"process": cases.process(process), "weights": "n", "noise_scale": "~ t", "fixed": values}
    held = ngme.fit(CROSSED, data, groups="id", **options)

    mean, V = dense(data, values, process)
    V += np.diag((values["noise.sigma"] * np.exp(values["noise.scale[t]"] * data["t"])) ** 2 / data["n"])
    assert held.llf == pytest.approx(
        stats.multivariate_normal(mean, V).logpdf(data["y"]), abs=1e-3 if process else 1e-8
    )


def test_the_fit_is_the_dense_maximum_with_its_curvature(data, fit):
    def loglik(params):
        values = dict(zip(fit.params.index, params, strict=True))
        mean, V = dense(data, values)
        factor = np.linalg.cholesky(V + values["noise.sigma"] ** 2 * np.eye(len(V)))
        return -np.log(np.diag(factor)).sum() - (np.linalg.solve(factor, data["y"] - mean) ** 2).sum() / 2

    best = fit.params.to_numpy()
    for axis in 0.02 * np.linalg.cholesky(fit.cov_params()).T:
        ahead, behind = loglik(best + axis) - loglik(best), loglik(best - axis) - loglik(best)
        assert abs(ahead - behind) / 0.04 < 0.01
        assert -(ahead + behind) / 0.02**2 == pytest.approx(1, abs=0.02)


def test_effects_and_fitted_values_are_the_dense_posterior(data, fit):
    mean, signal = dense(data, fit.params)
    precision = np.linalg.inv(signal + fit.params["noise.sigma"] ** 2 * np.eye(len(data)))
    np.testing.assert_allclose(fit.fittedvalues, mean + signal @ precision @ (data["y"] - mean), atol=1e-6)
    np.testing.assert_allclose(fit.marginal_fittedvalues, mean)
    G = covariance_of(fit.params, "site")
    table = fit.random_effects_of("site")
    assert table.index.tolist() == list(range(12))
    for site in (0, 7):
        with_rows = G @ np.array([np.ones(len(data)), data["t"]]) * (data["site"] == site).to_numpy()
        np.testing.assert_allclose(table.loc[site, "estimate"], with_rows @ precision @ (data["y"] - mean), atol=1e-6)
        np.testing.assert_allclose(
            table.loc[site, "se"] ** 2, np.diag(G - with_rows @ precision @ with_rows.T), rtol=1e-6
        )
    assert len(fit.plot("caterpillar", factor="site").axes) == 2


def test_a_known_site_has_its_effect_and_a_new_one_its_variance(data, fit):
    rows = pd.DataFrame({"id": [900, 901, 902], "site": [3, 99, None], "nurse": 1, "t": 2.0, "w": 0.0})
    found = fit.predict(rows, "population")
    d = np.array([1, 2.0])
    effect = fit.random_effects_of("site").loc[3, "estimate"]
    assert found["mean"][0] - found["mean"][1] == pytest.approx(effect @ d)
    assert found["sd"][1] ** 2 - found["sd"][0] ** 2 == pytest.approx(d @ covariance_of(fit.params, "site") @ d)
    pd.testing.assert_series_equal(found.loc[1], found.loc[2], check_names=False)
    rates = fit.predict(rows, "population", "rate", derivatives={"w": 0})
    assert rates["mean"][0] == pytest.approx(fit.params["t"] + effect["t"])
    assert rates["sd"][1] ** 2 - rates["sd"][0] ** 2 == pytest.approx(fit.params["site.sd[t]"] ** 2)


def test_uncertainty_at_a_known_site_is_that_of_henderson():
    """The intercept and the site's effect are each far less certain than their sum."""
    data = cases.multicentre(sites=6, subjects=20)
    held = {"effects.sd[Intercept]": 0.7, "site.sd[Intercept]": 2.0, "noise.sigma": 0.5}
    fit = ngme.fit("y ~ (1 | id) + (1 | site)", data, fixed=held)
    row = pd.DataFrame({"id": [900], "site": [2], "y": np.nan})
    added = fit.predict(row, uncertainty=True)["sd"][0] ** 2 - fit.predict(row)["sd"][0] ** 2
    W = np.column_stack([np.ones(len(data)), np.eye(6)[data["site"]]])
    equations = W.T @ np.linalg.solve(0.49 * same(data["id"]) + 0.25 * np.eye(len(data)), W) + np.diag([0] + [0.25] * 6)
    assert added == pytest.approx(W[160] @ np.linalg.solve(equations, W[160]), rel=1e-3)


def test_a_simulation_draws_each_site_anew(data, fit):
    many = cases.multicentre(sites=1500, subjects=2, visits=1).assign(nurse=1, w=0)
    pairs = fit.simulate(many, seed=1).to_numpy().reshape(-1, 2)
    assert np.cov(pairs.T)[0, 1] == pytest.approx(fit.params["site.sd[Intercept]"] ** 2, rel=0.15)


def quadrature(data, values):
    """The log-likelihood of y ~ t + w + (1 | id) + (1 | site), with t effects and noise, for balanced nested rows."""
    grid = np.linspace(-9, 9, 181)  # of a subject's level, and of a site's
    residuals = data["y"] - values["Intercept"] - values["t"] * data["t"] - values["w"] * data["w"]
    residuals = residuals.to_numpy().reshape(data["id"].nunique(), -1, 1)
    given_level = stats.t.pdf(residuals - grid, values["noise.nu"], scale=values["noise.sigma"]).prod(axis=1)
    spread = stats.t.pdf(grid[:, None] - grid, values["effects.nu"], scale=values["effects.sd[Intercept]"])
    given_site = np.log(0.1 * given_level @ spread).reshape(data["site"].nunique(), -1, len(grid)).sum(axis=1)
    prior = stats.norm.logpdf(grid, scale=values["site.sd[Intercept]"]) + np.log(0.1)
    return special.logsumexp(given_site + prior, axis=1).sum()


def test_a_heavy_tailed_fit_is_near_the_maximum_by_quadrature():
    data = cases.multicentre(sites=30, subjects=10, tails=3)
    data["y"] += np.random.default_rng(1).standard_t(2, 300)[data["id"]] / 2
    fit = ngme.fit(
        "y ~ t + w + (1 | id) + (1 | site)", data, effects="t", noise="t", control=ngme.Control(switch=False)
    )
    assert fit.converged
    at_fit = quadrature(data, fit.params)
    assert fit.llf == pytest.approx(at_fit, abs=1.0)
    for axis in 0.1 * np.linalg.cholesky(fit.cov_params()).T:
        ahead, behind = quadrature(data, fit.params + axis) - at_fit, quadrature(data, fit.params - axis) - at_fit
        assert abs(ahead - behind) / 0.2 < 0.35  # standard errors from the maximum
        assert -(ahead + behind) / 0.1**2 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("model", ["event", "rate", "one V", "scale", "outcomes"])
def test_very_variable_sites_are_fixed_effects(model):
    """That checks the score of an offset in each kind of model."""
    data = cases.multicentre(sites=4, subjects=40, tails=4)
    level = data.groupby("id")["y"].transform("mean")
    end = np.random.default_rng(1).exponential(8, 160)[data["id"]] * np.exp(1 - level / 2) + 0.1
    data = data.assign(end=end.clip(upper=4), died=end < 4, other=data["y"][::-1].to_numpy())[data["t"] <= end]
    options = {
        "event": {"event": ngme.Event("died ~ 1", end="end", baseline="weibull")},
        "rate": {"event": ngme.Event("died ~ 1", end="end", baseline="weibull", association=["value", "rate"])},
        "one V": {"noise": ngme.StudentT(per_subject=True)},
        "scale": {"noise": "t", "noise_scale": "~ t", "left_censored": "y < 0"},
        "outcomes": {"noise": "t"},
    }[model]
    options["control"] = ngme.Control(switch=False)
    formulas = ["y ~ 0 + (t | id) + (t || site)", "y ~ 0 + C(site) + C(site):t + (t | id)"]
    held = {"site.sd[Intercept]": 100, "site.sd[t]": 100}
    if model == "outcomes":
        formulas = [{"other": "other ~ t", "y": formula} for formula in formulas]
        held = {"site.sd[y.Intercept]": 100, "site.sd[y.t]": 100}
    random = ngme.fit(formulas[0], data, fixed=held, **options)
    fixed = ngme.fit(formulas[1], data, **options)
    assert random.converged
    is_site = fixed.params.index.str.contains("site")
    effects = random.random_effects_of()["estimate"].to_numpy().T.ravel()
    assert np.abs((effects - fixed.params[is_site]) / fixed.bse[is_site]).max() < 0.4
    if "event" in options:
        rows = data[data["id"] % 40 == 0]
        np.testing.assert_allclose(random.predict_event(rows, 2), fixed.predict_event(rows, 2), atol=0.03)
        monitor = random.monitor(rows[:-1], "signal", horizon=2)
        last = monitor.update(rows.iloc[-1])["event_probability"]
        assert last == pytest.approx(fixed.predict_event(rows, 2).iloc[-1, 0], abs=0.03)


def test_threads_change_nothing(data):
    one, two = (ngme.fit("y ~ t + (1 | id) + (1 | site)", data, noise="t", threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.params, two.params)


def test_a_balanced_design_has_the_intervals_of_the_analysis_of_variance():
    data = cases.multicentre(sites=10).assign(y=lambda frame: frame["y"] - 0.3 * frame["t"])
    sites = data.groupby("site")[["y", "w"]].mean()
    line = stats.linregress(sites["w"], sites["y"])
    exact = line.slope + line.stderr * stats.t.ppf([0.025, 0.975], 8)
    for reml in (False, True):
        fit = ngme.fit("y ~ w + (1 | id) + (1 | site)", data, reml=reml)
        np.testing.assert_allclose(fit.conf_int().loc["w"], exact, atol=0.01 * line.stderr)
        squares = 10 * np.var(sites["y"] - line.slope * sites["w"])
        floor = (fit.params["effects.sd[Intercept]"] ** 2 + fit.params["noise.sigma"] ** 2 / 4) / 8
        limits = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 8) - floor)
        np.testing.assert_allclose(fit.conf_int().loc["site.sd[Intercept]"], limits, rtol=0.01)


@pytest.mark.parametrize("name", ["slopes", "sites"])
def test_kenward_roger_is_pbkrtests(name):
    formula, data, tested = {
        "slopes": ("y ~ years * arm + age + (years | id)", cases.pbc_visits().query("id <= 24"), [2, 4]),
        "sites": (
            "y ~ t + w + arm + (t | id) + (t | site) + (1 | nurse)",
            cases.multicentre(movers=0.2).iloc[lambda frame: frame.index % 7 > 0],
            [1, 2, 3],
        ),
    }[name]
    expected = REFERENCE["pbkrtest"]["fits"][name]
    fit = ngme.fit(formula, data, reml=True)
    table = fit.summary("kenward-roger").table[: len(expected["se"])]
    test = fit.wald_test(np.eye(len(table))[tested], "kenward-roger")
    assert fit.llf == pytest.approx(expected["reml"], abs=1e-4)
    np.testing.assert_allclose(table["se"], expected["se"], rtol=1e-4)
    np.testing.assert_allclose(table["df"], expected["df"], rtol=1e-3)
    np.testing.assert_allclose([test.statistic, test.df_denom], [expected["f"], expected["df_denom"]], rtol=1e-3)


@pytest.mark.parametrize(("process", "structure"), [("exponential", "ar1"), (None, "cs")])
def test_kenward_roger_of_a_process_is_that_of_the_same_covariance_over_visits(process, structure):
    """The two take their W from different informations, so their corrections agree only roughly."""
    data = cases.pbc_visits().query("id <= 30")
    formula = "y ~ visit * arm"
    if process:
        fit = ngme.fit(
            formula, data, groups="id", process=ngme.Exponential("visit"), fixed={"noise.sigma": 0}, reml=True
        )
    else:
        fit = ngme.fit(f"{formula} + (1 | id)", data, reml=True)
    over_visits = ngme.fit(formula, data, groups="id", repeated=ngme.Repeated("visit", structure), reml=True)
    assert fit.llf == pytest.approx(over_visits.llf, abs=1e-3)
    one, other = (np.diag(own.cov_params("kenward-roger") / own.cov_params())[:4] - 1 for own in (fit, over_visits))
    np.testing.assert_allclose(one, other, rtol=0.2)
