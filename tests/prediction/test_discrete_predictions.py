"""Predictions, diagnostics and marginal means of responses that are not continuous."""

from functools import cache

import cases
import discrete_oracles as oracles
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ngme

DATA = cases.pbc().dropna(subset=["hepato", "platelet"]).assign(n=6, few=lambda frame: frame["platelet"] // 60)
MODELS = {
    "binary": ("hepato", {"response": "binary"}),
    "skewed": ("hepato", {"response": "binary", "link": "probit", "effects": "nig", "fixed": {"effects.nu": 2}}),
    "binomial": ("stage", {"response": "binary", "trials": "n"}),
    "ordinal": ("stage", {"response": "ordinal"}),
    "poisson": ("few", {"response": "poisson", "offset": "log(age / 50)"}),
    "negbin": ("platelet", {"response": "negbin"}),
}


@cache
def fit_of(name, terms="1"):
    left, options = MODELS[name]
    return ngme.fit(f"{left} ~ years + sex + ({terms} | id)", DATA, **options)


@pytest.mark.parametrize("kind", ["smooth", "forecast", "population"])
@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_those_of_brute_force(name, kind):
    left, options = MODELS[name]
    fit = fit_of(name)
    values = fit.params.to_dict()
    own = DATA[DATA["id"] == 2]
    u, masses = oracles.intercept_grid(oracles.part_law(fit.families["effects"], values, "effects"), reach=3)
    signal = values.get("Intercept", 0) + values["years"] * own["years"].to_numpy() + u[:, None]
    with_offset = signal + (np.log(own["age"].to_numpy() / 50) if name == "poisson" else 0)

    def chances(y, signal):
        link = options.get("link", "logit")
        return oracles.chances(options["response"], link, values, y, signal, 6 if name == "binomial" else None)

    given = {"smooth": len(own), "forecast": 3, "population": 0}[kind]
    masses = masses * chances(own[left].to_numpy(), with_offset)[:, :given].prod(axis=1)
    masses /= masses.sum()
    threshold = masses @ signal[:, 3] + 0.05
    found = fit.predict(own, kind, below=threshold, time="years").iloc[3]
    assert found["mean"] == pytest.approx(masses @ signal[:, 3], abs=1e-4)
    below = np.cumsum(masses) - masses / 2
    assert found["probability"] == pytest.approx(np.interp(threshold, signal[:, 3], below), abs=1e-3)
    assert found["upper"] == pytest.approx(np.interp(0.975, below, signal[:, 3]), abs=0.01 * found["sd"])

    y = np.arange(1, 5) if name == "ordinal" else np.arange(4000 if name == "negbin" else 80)
    is_held = masses > 1e-14
    of_y = masses[is_held][::4] @ chances(y, with_offset[is_held, 3:4][::4])
    of_y /= of_y.sum()
    limit = y[np.argmax(of_y)]
    found = fit.predict(own, kind, "response", above=limit, time="years").iloc[3]
    assert found["mean"] == pytest.approx(of_y @ y, rel=1e-4)
    assert found["sd"] == pytest.approx(np.sqrt(of_y @ y**2 - (of_y @ y) ** 2), rel=1e-3)
    assert found["probability"] == pytest.approx(of_y[y > limit].sum(), abs=1e-4)
    assert [found["lower"], found["upper"]] == y[np.searchsorted(np.cumsum(of_y), [0.025, 0.975])].tolist()
    if name == "ordinal":
        np.testing.assert_allclose(found[[f"probability[{grade}]" for grade in y]], of_y, atol=1e-5)
    if kind == "forecast":
        crps = ((np.cumsum(of_y) - (y >= own[left].iloc[3])) ** 2).sum()
        assert fit.diagnostics(own, time="years")["crps"].iloc[3] == pytest.approx(crps, rel=0.01)


@pytest.mark.parametrize(("name", "terms"), [*((name, "1") for name in MODELS), ("ordinal", "years")])
def test_the_log_scores_add_up_to_the_likelihood(name, terms):
    fit = fit_of(name, terms)
    own = DATA[DATA["id"] <= 40]
    left, options = MODELS[name]
    held = ngme.fit(f"{left} ~ years + sex + ({terms} | id)", own, **(options | {"fixed": fit.params.to_dict()}))
    assert fit.diagnostics(own, time="years")["log_score"].sum(skipna=False) == pytest.approx(held.llf, abs=0.01)


def test_huge_counts_are_scored_too():
    data = cases.visits(60, 3).assign(y=1).drop_duplicates(["id", "t"])
    values = {"Intercept": 13, "effects.sd[Intercept]": 1}
    data = cases.simulated("y ~ (1 | id)", data, values, response="poisson")
    fit = ngme.fit("y ~ (1 | id)", data, response="poisson", fixed=values)
    scores = fit.diagnostics(time="t")
    assert scores["log_score"].sum(skipna=False) == pytest.approx(fit.llf, abs=0.1)
    is_first = data["t"] == 0
    np.testing.assert_allclose(scores["pit"][is_first], special.ndtr(np.log(data["y"][is_first]) - 13), atol=0.002)


@pytest.mark.parametrize("name", ["binary", "binomial", "ordinal", "poisson", "walk", "rounded"])
def test_randomised_pits_of_simulated_data_are_uniform(name):
    more = {
        "walk": ("stage", {"response": "ordinal", "process": ngme.RandomWalk("years")}),
        "rounded": ("bili", {"rounded": 4, "noise": "nig"}),
    }
    left, options = (MODELS | more)[name]
    data = DATA[DATA["id"] <= 150]
    fit = ngme.fit(f"{left} ~ years + (1 | id)", data, **options)
    y = fit.simulate(seed=1)
    simulated = data.assign(**{left: 4 * (y / 4).round() if name == "rounded" else y})
    assert stats.kstest(fit.diagnostics(simulated, time="years", particles=128)["pit"], "uniform").pvalue > 0.001


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_forecasts_of_grades_with_a_walk_are_those_of_the_filter_on_a_grid(link):
    values = {"cut[1]": -3, "cut[2]": -1, "cut[3]": 1, "effects.sd[Intercept]": 2, "process.sigma": 0.7}
    options = {"response": "ordinal", "link": link, "process": ngme.RandomWalk("years"), "fixed": values}
    fit = ngme.fit("stage ~ (1 | id)", DATA[:200], **options)
    own = DATA[DATA["id"] == 7]
    grid = np.linspace(-30, 30, 1024)
    likelihoods = oracles.chances("ordinal", link, values, own["stage"].to_numpy()[:, None], grid)
    _, expected = oracles.walk_filter(own["years"].to_numpy(), likelihoods, grid, 2, 0.7)
    np.testing.assert_allclose(np.exp(fit.diagnostics(own, particles=20_000)["log_score"]), expected, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"process": ngme.RandomWalk("years")}])
def test_a_monitor_gives_the_nowcasts(options):
    fit = ngme.fit("hepato ~ years + (1 | id)", DATA[:400], response="binary", link="probit", **options)
    own = DATA[DATA["id"] == 7]
    monitor = fit.monitor(target="response", time="years", particles=8000)
    found = [monitor.update(row)["probability"] for _, row in own.iterrows()]
    expected = fit.predict(own, "nowcast", "response", time="years", particles=8000)["probability"]
    np.testing.assert_allclose(found, expected, atol=0.03 if options else 1e-6)


def test_marginal_means_give_odds_and_rate_ratios():
    for name in ("binary", "ordinal", "poisson"):
        fit = fit_of(name)
        means = fit.marginal_means("sex", {"years": 0}, scale="original")
        ratio = means.contrasts().loc["m / f"]
        np.testing.assert_allclose(ratio[["lower", "upper"]], np.exp(fit.conf_int().loc["sex[T.m]"]))
        signal = -fit.params["cut[1]"] if name == "ordinal" else fit.params["Intercept"]
        assert means.table["estimate"]["f"] == pytest.approx((np.exp if name == "poisson" else special.expit)(signal))
        assert fit.anova()["pvalue"]["sex"] == pytest.approx(ratio["pvalue"])


def test_fitted_values_effects_and_the_original_scale():
    fit = fit_of("binary")
    pd.testing.assert_series_equal(fit.fittedvalues, fit.predict(target="response")["probability"], check_names=False)
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, DATA["hepato"])
    signal = fit.predict(quantiles=[0.5])
    fixed = special.logit(fit.marginal_fittedvalues)
    np.testing.assert_allclose(signal["mean"] - fixed, fit.random_effects["Intercept"][DATA["id"]], atol=1e-3)
    np.testing.assert_allclose(fit.predict(scale="original")["median"], special.expit(signal["q0.5"]))


def test_a_count_under_t_effects_has_no_mean_before_any_row():
    fit = ngme.fit("platelet ~ (1 | id)", DATA, response="negbin", effects="t", fixed={"effects.nu": 4})
    with pytest.warns(ngme.NgmeWarning, match="tails so heavy"):
        found = fit.predict(DATA[DATA["id"] == 2], "forecast", "response", time="years")
    assert np.isinf(found["mean"]).tolist()[:2] == [True, False] and np.isfinite(found["median"]).all()


def test_a_widely_dispersed_count_needs_more_rows_for_a_variance():
    """Each row's likelihood falls as mean^-dispersion, so a variance exists once those exponents add up to over 2."""
    held = {"effects.nu": 4, "effects.sd[Intercept]": 1, "dispersion": 0.8}
    fit = ngme.fit("few ~ (1 | id)", DATA, response="negbin", effects="t", fixed=held)
    with pytest.warns(ngme.NgmeWarning, match="tails so heavy"):
        found = fit.predict(DATA[DATA["id"] == 2], "forecast", "response", time="years")
    assert np.isinf(found["sd"].iloc[[0, 1, -1]]).tolist() == [True, True, False]


@pytest.mark.parametrize("name", ["ordinal", "poisson"])
def test_plots_and_other_errors(name):
    fit = fit_of(name)
    for what, options in [("trace", {}), ("density", {}), ("patient", {"subject": 2, "time": "years"})]:
        assert fit.plot(what, **options).axes
    for kind in ("robust", "small-sample"):
        assert 0.3 < np.sqrt(fit.cov_params(kind).loc["years", "years"]) / fit.bse["years"] < 3
    with pytest.raises(ngme.NgmeError, match="no kind='expected'"):
        fit.cov_params("expected")
    with pytest.raises(ngme.NgmeError, match="uncertainty=True is for a continuous"):
        fit.predict(uncertainty=True)
