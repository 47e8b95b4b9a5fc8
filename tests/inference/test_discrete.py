"""Fits of binary, graded, counted and rounded responses, against other packages, brute force and each other."""

import json
from pathlib import Path

import cases
import discrete_oracles as oracles
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ngme
from ngme.inference import exact
from ngme_core import negative_binomial

REFERENCE = json.loads((Path(__file__).parent / "reference_discrete.json").read_text())
PBC = cases.pbc()
FEW = PBC[PBC["id"] <= 40]
CUTS = {"cut[1]": -4.0, "cut[2]": -2.0, "cut[3]": 0.5}
EFFECTS = {
    "normal": {"effects.sd[Intercept]": 2.0},
    "t": {"effects.sd[Intercept]": 1.0, "effects.nu": 2.5},
    "nig": {"effects.sd[Intercept]": 1.0, "effects.mu[Intercept]": -0.8, "effects.nu": 0.4},
}


def distance(fit, other):
    return ((fit.params - other.params) / other.bse).abs().max()


def by_brute_force(data, effects, row_likelihoods):
    u, masses = oracles.intercept_grid(effects)
    return sum(np.log(row_likelihoods(own, u[:, None]).prod(axis=1) @ masses) for _, own in data.groupby("id"))


@pytest.mark.parametrize("name", REFERENCE)
def test_other_packages_fits_of_real_data(name):
    entry = REFERENCE[name]
    fit = ngme.fit(entry["formula"], cases.outside(entry["data"]), **entry["options"])
    assert fit.converged
    assert (fit.llf, fit.llf_se) == (pytest.approx(entry["loglik"], abs=0.001), 0)
    assert ((fit.params - pd.Series(entry["params"])) / fit.bse).abs().max() < 0.003
    np.testing.assert_allclose(fit.bse[list(entry["se"])], list(entry["se"].values()), rtol=0.003)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(
    ("left", "response", "link", "values"),
    [
        ("hepato", "binary", "logit", {"Intercept": 0.3}),
        ("stage", "binary", "probit", {"Intercept": 0.3}),
        ("stage", "ordinal", "logit", CUTS),
        ("stage", "ordinal", "probit", CUTS),
        ("platelet", "poisson", "log", {"Intercept": 5.0}),
        ("platelet", "negbin", "log", {"Intercept": 5.0, "dispersion": 9.0}),
    ],
)
def test_the_likelihood_is_that_of_brute_force(left, response, link, values, effects):
    data = FEW.dropna(subset=left).assign(n=5)
    trials = "n" if (left, response) == ("stage", "binary") else None
    values = values | EFFECTS[effects] | {"years": 0.05}
    options = {"response": response, "link": link, "trials": trials, "offset": "age / 100", "effects": effects}
    fit = ngme.fit(f"{left} ~ years + (1 | id)", data, fixed=values, **options)

    def row_likelihoods(own, u):
        signal = (values.get("Intercept", 0) + 0.05 * own["years"] + own["age"] / 100).to_numpy() + u
        return oracles.chances(response, link, values, own[left].to_numpy(), signal, trials and 5)

    assert fit.llf == pytest.approx(
        by_brute_force(data, oracles.part_law(effects, values, "effects"), row_likelihoods), abs=2e-4
    )


@pytest.mark.parametrize(("effects", "noise"), [("nig", "nig"), ("normal", "t"), ("t", "cauchy")])
def test_heavy_tailed_noise_has_an_exact_fit_with_no_seed(effects, noise):
    data = PBC[PBC["id"] <= 100].dropna(subset="alk.phos")
    options = {"effects": effects, "noise": noise, "control": ngme.Control(switch=False)}
    fit, again = (ngme.fit("log(`alk.phos`) ~ day + (1 | id)", data, seed=k, threads=k, **options) for k in (1, 2))
    values = fit.params.to_dict()
    assert fit.converged and values == again.params.to_dict() and not fit.mcse.any()

    def row_likelihoods(own, u):
        residuals = (np.log(own["alk.phos"]) - values["Intercept"] - values["day"] * own["day"]).to_numpy() - u
        return oracles.part_law(noise, values, "noise").pdf(residuals)

    assert fit.llf == pytest.approx(
        by_brute_force(data, oracles.part_law(effects, values, "effects"), row_likelihoods), abs=1e-3
    )
    assert distance(ngme.fit("log(`alk.phos`) ~ day + (1 | id)", data, solver="banded", **options), fit) < 0.4


def test_two_skewed_effects_against_a_mixture_of_normal_ones():
    """Given V they are Normal, so Gauss and Hermite's rule serves, inside one over V."""
    data = FEW[FEW["id"] <= 12].dropna(subset="hepato")
    values = {"effects.sd[Intercept]": 1.0, "effects.sd[years]": 0.1, "effects.corr[Intercept,years]": 0.0}
    values |= {"effects.mu[Intercept]": 0.7, "effects.mu[years]": -0.1, "effects.nu": 2.0}
    fit = ngme.fit("hepato ~ 0 + (years | id)", data, response="binary", effects="nig", fixed=values)
    V = np.exp(np.linspace(-4, 3, 41))[:, None, None]
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    masses = stats.invgauss.pdf(V, 0.5, scale=2) * V * 7 / 40 * np.outer(weights, weights) / (2 * np.pi)
    level = 0.7 * (V - 1) + np.sqrt(V) * x[:, None]
    slope = -0.1 * (V - 1) + 0.1 * np.sqrt(V) * x
    expected = 0
    for _, own in data.groupby("id"):
        chances = [special.expit((2 * y - 1) * (level + slope * t)) for y, t in zip(own.hepato, own.years, strict=True)]
        expected += np.log((np.prod(chances, axis=0) * masses).sum())
    assert fit.llf == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("noise", ["normal", "t"])
def test_a_rounded_log_lies_between_the_logs_of_its_ends(noise):
    data = FEW.assign(bili=FEW["bili"].round())  # of which some are 0
    fit = ngme.fit("log(bili) ~ years + (1 | id)", data, rounded=1, noise=noise, control=ngme.Control(switch=False))
    values = fit.params.to_dict()

    def row_likelihoods(own, u):
        signal = (values["Intercept"] + values["years"] * own["years"]).to_numpy() + u
        ends = [np.log(np.maximum(own["bili"].to_numpy() + side, 1e-300)) for side in (0.5, -0.5)]
        return np.subtract(*(oracles.part_law(noise, values, "noise").cdf(end - signal) for end in ends))

    assert (data["bili"] == 0).any() and fit.converged
    assert fit.llf == pytest.approx(
        by_brute_force(data, oracles.part_law("normal", values, "effects"), row_likelihoods), abs=1e-4
    )
    ends = data.assign(low=(data["bili"] - 0.5).clip(0), high=data["bili"] + 0.5)
    same = ngme.fit(
        "log(low) ~ years + (1 | id)", ends, upper="log(high)", noise=noise, control=ngme.Control(switch=False)
    )
    assert distance(same, fit) < 1e-6


def test_a_tiny_step_changes_only_the_likelihoods_unit():
    plain, rounded = (ngme.fit("albumin ~ years + (1 | id)", FEW, rounded=step) for step in (None, 1e-5))
    assert distance(rounded, plain) < 0.01
    assert rounded.llf == pytest.approx(plain.llf + len(FEW) * np.log(1e-5), abs=1e-3)


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("stage", {"response": "ordinal"}),
        ("edema", {"response": "ordinal", "link": "probit", "effects": ngme.StudentT(), "fixed": {"effects.nu": 5}}),
        ("spiders", {"response": "binary", "offset": "age / 20"}),
        ("albumin", {"rounded": 0.5, "noise": "nig", "noise_scale": "~ sex"}),
    ],
)
def test_the_sampler_finds_the_maximum_of_the_quadrature(left, options):
    exact, sampled = (
        ngme.fit(f"{left} ~ years + sex + (1 | id)", PBC, solver=solver, **options)
        for solver in ("quadrature", "banded")
    )
    is_free = exact.bse > 0
    assert sampled.converged and sampled.mcse.any()
    assert ((sampled.params - exact.params) / exact.bse)[is_free].abs().max() < 0.4
    assert (sampled.bse / exact.bse - 1)[is_free].abs().max() < 0.2


@cases.needs_cholmod
def test_cholmod_samples_rounded_rows_too():
    exact, sampled = (ngme.fit("albumin ~ years + (1 | id)", FEW, rounded=0.5, solver=s) for s in (None, "cholmod"))
    assert distance(sampled, exact) < 0.4


def on_grid(data, values, row_likelihoods):
    grid = np.linspace(-40, 40, 2048)
    total = 0
    for _, own in data.groupby("id"):
        likelihoods = row_likelihoods(own, values["years"] * own["years"].to_numpy() + grid[:, None]).T
        scales = values["effects.sd[Intercept]"], values["process.sigma"]
        total += oracles.walk_filter(own["years"].to_numpy(), likelihoods, grid, *scales)[0]
    return total


def check_maximum(fit, loglik, error=0.01):
    """The fit's llf is that of `loglik`, whose slope is near zero along each parameter's ridge."""
    assert fit.converged
    assert fit.llf == pytest.approx(loglik(fit.params.to_dict()), abs=4 * fit.llf_se + error)
    for name, column in fit.cov_params().loc[:, fit.bse > 0].items():
        ahead, behind = (loglik((fit.params + k * column / fit.bse[name]).to_dict()) for k in (0.3, -0.3))
        assert abs(ahead - behind) / 0.6 < 0.4, name  # the standard errors that it lies from the maximum


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_grades_with_a_random_walk_against_the_filter_on_a_grid(link):
    data = PBC[PBC["id"] <= 80].assign(grade=lambda frame: 1 + np.digitize(frame["albumin"], [3, 3.4, 3.8]))
    fit = ngme.fit("grade ~ years + (1 | id)", data, response="ordinal", link=link, process=ngme.RandomWalk("years"))

    def loglik(values):
        return on_grid(data, values, lambda own, signal: oracles.chances("ordinal", link, values, own.grade, signal))

    check_maximum(fit, loglik)


def test_rounding_with_heavy_tails_and_a_random_walk_against_the_filter_on_a_grid():
    data = FEW.assign(y=(4 * FEW["albumin"]).round())
    walk = ngme.RandomWalk("years")
    fit = ngme.fit("y ~ years + (1 | id)", data, rounded=1, noise="cauchy", process=walk)

    def loglik(values):
        def row_likelihoods(own, signal):
            errors = own["y"].to_numpy() - values["Intercept"] - signal
            return np.subtract(*(stats.cauchy.cdf(errors + side, 0, values["noise.sigma"]) for side in (0.5, -0.5)))

        return on_grid(data, values, row_likelihoods)

    check_maximum(fit, loglik)


def test_grades_with_an_event_against_brute_force():
    data = PBC[PBC["id"] <= 120].assign(end=PBC["futime"] / 365.25)
    event = ngme.Event("status == 2 ~ 1", end="end", time="years", baseline="weibull")
    options = {"response": "ordinal", "link": "probit", "event": event, "fixed": {"event.shape": 1}}
    fit = ngme.fit("stage ~ 1 + (1 | id)", data, **options)
    u = np.linspace(-12, 12, 241)
    by_subject = data.groupby("id").agg(end=("end", "first"), died=("status", lambda status: status.iloc[0] == 2))
    counts = pd.crosstab(data["id"], data["stage"]).to_numpy()

    def loglik(values):
        of_grades = np.log(oracles.chances("ordinal", "probit", values, np.arange(1, 5)[:, None], u) + 1e-300)
        log_hazard = values["event.Intercept"] + values["event.value"] * u
        of_event = np.outer(by_subject.died, log_hazard) - np.outer(by_subject.end, np.exp(log_hazard))
        prior = stats.norm.logpdf(u, 0, values["effects.sd[Intercept]"]) + np.log(0.1)
        return special.logsumexp(counts @ of_grades + of_event + prior, axis=1).sum()

    check_maximum(fit, loglik)


def test_a_joint_likelihood_samples_the_censored_rows_of_a_gaussian_model():
    """With the limits for responses, the event's share would be far off."""
    data = PBC[PBC["id"] <= 120].assign(end=PBC["futime"] / 365.25)
    event = ngme.Event("status == 2 ~ 1", end="end", time="years")
    values = {"Intercept": 0.5, "effects.sd[Intercept]": 1, "noise.sigma": 0.5, "event.value": 1}
    options = {"event": event, "left_censored": "bili < 3", "control": ngme.Control(tolerance=0.5)}
    normal = ngme.fit("log(np.maximum(bili, 3)) ~ (1 | id)", data, fixed=values, **options)
    nearly = normal.params.to_dict() | {"noise.nu": 1e4}
    heavy = ngme.fit("log(np.maximum(bili, 3)) ~ (1 | id)", data, noise="t", fixed=nearly, **options)
    assert normal.llf == pytest.approx(heavy.llf, abs=0.5)


def test_uncorrelated_outcomes_have_the_fits_of_each_alone():
    formulas = {
        "stage": "stage ~ years + (1 | id)",
        "hepato": "hepato ~ years + (1 | id)",
        "albumin": "albumin ~ (1 | id)",
    }
    kinds = {"stage": "ordinal", "hepato": "binary", "albumin": "continuous"}
    pairs = [("stage", "hepato"), ("stage", "albumin"), ("hepato", "albumin")]
    held = {f"effects.corr[{one}.Intercept,{other}.Intercept]": 0 for one, other in pairs}
    fit = ngme.fit(formulas, PBC, response=kinds, fixed=held)
    alone = {name: ngme.fit({name: formula}, PBC, response=kinds[name]) for name, formula in formulas.items()}
    for own in alone.values():
        assert ((fit.params[own.params.index] - own.params) / own.bse).abs().max() < 0.4
    assert fit.llf == pytest.approx(sum(own.llf for own in alone.values()), abs=4 * fit.llf_se + 0.2)


@pytest.mark.parametrize(
    ("left", "response"), [("y > 1.5", "binary"), ("grade", "ordinal"), ("count", "poisson"), ("steady", "poisson")]
)
def test_sites_against_nested_quadrature(left, response):
    data = cases.multicentre(sites=15, subjects=12, visits=3).assign(t=lambda frame: frame["visit"])
    data["grade"] = 1 + np.digitize(data["y"], [0.5, 2.5])
    data["count"] = np.random.default_rng(0).poisson(np.exp(data["y"] / 3))
    data["steady"] = np.round(2 * np.exp(data.groupby("site")["y"].transform("mean") / 3))  # far less than a Poisson's
    fit = ngme.fit(f"{left} ~ t + (1 | id) + (1 | site)", data, response=response)
    y = data.eval(left).to_numpy(int).reshape(15, 12, 3, 1, 1)
    x = np.linspace(-5, 5, 41)
    masses = stats.norm.pdf(x) / 4

    def loglik(values):
        effects = values["site.sd[Intercept]"] * x[:, None] + values["effects.sd[Intercept]"] * x
        signal = values.get("Intercept", 0) + values["t"] * np.arange(3)[:, None, None] + effects
        given_site = oracles.chances(response, "logit", values, y, signal).prod(axis=2) @ masses
        return np.log(given_site.prod(axis=1) @ masses).sum()

    check_maximum(fit, loglik, error=0.3)  # of Laplace's method for the sites


def test_a_pilot_leaves_the_maximum_where_it_is(monkeypatch):
    """The rare covariate has too few subjects for the pilot to estimate it."""
    data = cases.multicentre(sites=20, subjects=100, visits=4).eval("rare = id % 250 == 3")
    formula = "y > 1 ~ visit + rare + (1 | id)"
    with_pilot = ngme.fit(formula, data, response="binary")
    monkeypatch.setattr(exact, "_QUADRATURE_PILOT", len(data))
    without = ngme.fit(formula, data, response="binary")
    assert with_pilot.converged
    assert not with_pilot.trace.equals(without.trace)
    assert distance(with_pilot, without) < 0.003


def test_sites_do_not_stick_at_zero_when_events_are_rare():
    for seed in (3, 4, 5):
        data = cases.multicentre(sites=15, subjects=12, visits=3, seed=seed)
        fit = ngme.fit("y > 3.3 ~ visit + (1 | id) + (1 | site)", data, response="binary")
        assert fit.params["site.sd[Intercept]"] > 1
        assert any("levels of site have only the lowest response" in note for note in fit.notes)


def test_a_factor_with_no_variance_changes_nothing():
    data = cases.multicentre(sites=15, subjects=12, visits=3)
    data["count"] = np.random.default_rng(0).poisson(np.exp(data["y"] / 2))
    data["nurse"] = np.arange(len(data)) % 7
    formula = "count ~ visit + (1 | id) + (1 | site)"
    plain = ngme.fit(formula, data, response="poisson")
    crossed = ngme.fit(f"{formula} + (1 | nurse)", data, response="poisson", fixed={"nurse.sd[Intercept]": 1e-4})
    assert crossed.llf == pytest.approx(plain.llf, abs=0.1)
    assert ((crossed.params[plain.params.index] - plain.params) / plain.bse).abs().max() < 0.1


@pytest.mark.parametrize("response", ["poisson", "negbin"])
def test_counts_in_the_tens_of_millions(response):
    fit = ngme.fit("100_000 * platelet ~ years + (1 | id)", FEW, response=response)
    logs = ngme.fit("log(100_000 * platelet) ~ years + (1 | id)", FEW)
    assert fit.converged
    assert fit.params["Intercept"] == pytest.approx(logs.params["Intercept"], abs=logs.bse["Intercept"])


@pytest.mark.parametrize("dispersion", [0.3, 9_999, 10_001, 1e15])
def test_the_negative_binomial_coefficient_against_a_sum(dispersion):
    terms = dispersion + np.arange(50.0)
    counts = np.arange(1.0, 51)
    found = negative_binomial.log_coefficient(dispersion, counts)
    np.testing.assert_allclose(found, np.log(terms / counts).cumsum(), atol=1e-10)
    np.testing.assert_allclose(negative_binomial.log_coefficient_slope(dispersion, counts), (1 / terms).cumsum(), 1e-9)


def test_counts_that_are_poisson_say_so():
    data = cases.visits(200, 6).assign(y=1)
    data = cases.simulated("y ~ (1 | id)", data, {"Intercept": 1, "effects.sd[Intercept]": 0.5}, response="poisson")
    data["y"] = data["y"].clip(1, 8)  # which leaves them less dispersed still
    poisson, negbin = (ngme.fit("y ~ (1 | id)", data, response=kind) for kind in ("poisson", "negbin"))
    assert negbin.converged and "response='poisson'" in negbin.notes[0]
    assert negbin.llf == pytest.approx(poisson.llf, abs=0.01)
    assert ngme.compare(poisson, negbin)["test"].iloc[1].endswith("on the boundary")


def test_nesting_knows_links_offsets_and_cuts():
    def test_of(small, large):
        return ngme.compare(*(ngme.fit(formula, PBC, **options) for formula, options in (small, large)))["test"].iloc[1]

    grades, counts = {"response": "ordinal"}, {"response": "negbin"}
    small = ("stage ~ center(years) + (1 | id)", grades)
    assert test_of(small, ("stage ~ years + sex + (1 | id)", grades)) == "chi2(1)"
    assert test_of(small, ("stage ~ years + sex + (1 | id)", grades | {"link": "probit"})) == "not nested"
    with_offset = ("platelet ~ (1 | id)", counts | {"offset": "log(age)"})
    assert test_of(with_offset, ("platelet ~ log(age) + (1 | id)", counts)) == "chi2(1)"
    assert test_of(with_offset, ("platelet ~ sex + (1 | id)", counts)) == "not nested"
