import sys

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ngme
from ngme.inference import likelihood
from ngme.inference.integration import filters


def test_intervals_stay_in_range_and_p_values_are_bracketed():
    fit = cases.albumin_fit("nig", solver="banded")
    table = fit.summary().table
    wide = fit.conf_int(alpha=1e-15)
    assert (wide.loc[["effects.sd[Intercept]", "noise.sigma", "noise.nu"], "lower"] > 0).all()
    assert table.loc["age", "upper"] == pytest.approx(fit.params["age"] + 1.959964 * fit.bse["age"])
    row = table.loc["sex[T.m]"]
    assert row["p_lower"] < row["pvalue"] < row["p_upper"]
    assert row["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(row["estimate"]) / row["se"]))
    assert all(word in str(fit.summary()) for word in ("p-lower", "MCSE", "1,945 in 312 subjects", "NIG", "AIC"))
    assert fit.aic == pytest.approx(2 * 7 - 2 * fit.llf)
    assert fit.bic == pytest.approx(7 * np.log(1945) - 2 * fit.llf)


def test_the_three_informations_agree_when_the_model_is_right():
    values = {"Intercept": 0, "x": 1} | cases.values_for("rw", driver="nig", noise="t")
    model = {"process": ngme.RandomWalk("t", "nig"), "noise": "t"}
    frame = cases.simulated("y ~ x + (1 | id)", cases.visits(1500, 12), values, **model)
    fit = ngme.fit("y ~ x + (1 | id)", frame, **model)
    assert ((fit.params - pd.Series(values)) / fit.bse).abs().max() < 4
    for kind in ("expected", "robust"):
        np.testing.assert_allclose(np.sqrt(np.diag(fit.cov_params(kind))), fit.bse, rtol=0.2)
        assert kind in str(fit.summary(kind))


def test_wald_tests():
    fit = cases.albumin_fit()
    assert fit.wald_test("years = age\n = 0")[:3] == pytest.approx(fit.wald_test("years, age")[:3])
    assert fit.wald_test("sex[T.m] = 0").pvalue == pytest.approx(fit.pvalues["sex[T.m]"])
    R = np.array([[0, 1, -2, 0], [0, 0, 0, 1.0]])
    values = np.array([-0.05, 0])
    effect = R @ fit.params[:4] - values
    expected = effect @ np.linalg.solve(R @ fit.cov_params("robust").to_numpy()[:4, :4] @ R.T, effect)
    test = fit.wald_test("years - 2 * age = -0.05, sex[T.m]", kind="robust")
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((expected, 2, stats.chi2.sf(expected, 2)))
    assert fit.wald_test(R).statistic == pytest.approx(fit.wald_test(["years = 2 * age", "sex[T.m]"]).statistic)
    with pytest.raises(ngme.NgmeError, match="parameters are"):
        fit.wald_test("agee = 0")


def test_compare_treats_boundaries_and_refuses_other_rows():
    frame = cases.visits(80, 6)
    frame["y"] += 0.4 * np.random.default_rng(1).standard_normal(80)[frame["id"]]
    none, intercept, covariate = (ngme.fit(f"y ~ {terms}", frame) for terms in ("1", "(1 | id)", "x + (1 | id)"))
    table = ngme.compare(none, intercept, covariate, ngme.fit("y ~ t + (1 | id)", frame[::-1]))
    assert table["pvalue"].iloc[1] == pytest.approx(stats.chi2.sf(2 * (intercept.llf - none.llf), 1) / 2)
    assert table["pvalue"].iloc[2] == pytest.approx(stats.chi2.sf(2 * (covariate.llf - intercept.llf), 1))
    assert table["test"].iloc[3] == "not nested"
    table = ngme.compare(cases.albumin_fit(), cases.albumin_fit("nig"), cases.albumin_fit("t"))
    assert "boundary" in table["test"].iloc[1]
    assert table["test"].iloc[2] == "not nested"
    for other in (frame[1:], frame.assign(y=2 * frame["y"])):
        with pytest.raises(ngme.NgmeError, match="different rows"):
            ngme.compare(none, ngme.fit("y ~ 1", other))


def test_start_and_fixed():
    first = cases.albumin_fit("t")
    again = ngme.fit(cases.ALBUMIN, cases.pbc(), noise="t", start=first, seed=1, solver="banded")
    assert "gaussian" not in again.trace.index.get_level_values("phase")
    np.testing.assert_allclose(again.trace.iloc[0], first.params, rtol=1e-6)
    assert (np.abs(again.params - first.params) < 4 * np.hypot(again.mcse, first.mcse)).all()
    held = ngme.fit(cases.ALBUMIN, cases.pbc(), noise="t", fixed={"noise.nu": 30}, start=cases.albumin_fit())
    assert (held.params["noise.nu"], held.bse["noise.nu"], held.df) == (30, 0, 6)
    assert first.params["noise.sigma"] < held.params["noise.sigma"] < cases.albumin_fit().params["noise.sigma"]
    assert ngme.compare(held, first)["test"].iloc[1] == "chi2(1)"


def test_the_likelihood_s_bias_does_not_pile_up_over_subjects(monkeypatch):
    """Quadrature gives the exact value. With so few particles, the uncorrected sum is many standard errors low."""
    monkeypatch.setattr(filters, "_PARTICLES", (16, 16))
    monkeypatch.setattr(likelihood, "_method_for", lambda model: filters.by_filter)
    values = cases.values_for(None, noise="t")
    frame = cases.visits(6000, 20)
    frame = cases.simulated("y ~ 0 + (1 | id)", frame, values, noise="t")
    fit = cases.held_model(frame, None, values, noise="t", solver="banded")
    u = np.linspace(-4, 4, 321)
    logs = pd.DataFrame(stats.t.logpdf(frame["y"].to_numpy()[:, None] - u, 3, scale=0.4)).groupby(frame["id"]).sum()
    exact = np.log(np.trapezoid(np.exp(logs.to_numpy()) * stats.norm.pdf(u, scale=0.7), u)).sum()
    assert abs(fit.llf - exact) < 4 * fit.llf_se < fit.llf_se**2 / 2


@pytest.mark.parametrize("family", ["nig", "gal", "t"])
def test_a_light_tailed_part_becomes_normal(family):
    frame = cases.visits(300, 10)
    frame["y"] = (
        np.random.default_rng(0).uniform(-1, 1, len(frame)) + np.random.default_rng(1).normal(size=300)[frame["id"]]
    )
    fit, gaussian = (ngme.fit("y ~ x + (1 | id)", frame, noise=noise) for noise in (family, "normal"))
    assert fit.converged
    assert fit.families["noise"] == "normal"
    assert "to Normal" in str(fit.summary())
    np.testing.assert_allclose(fit.params, gaussian.params, atol=1e-5)


@pytest.mark.parametrize("solver", ["banded", "quadrature"])
def test_nig_with_tails_beyond_cauchy_becomes_cauchy(solver):
    frame = cases.visits(200, 10).assign(y=lambda own: np.random.default_rng(0).standard_t(0.9, len(own)))
    fit, cauchy = (ngme.fit("y ~ x", frame, groups="id", noise=noise, solver=solver) for noise in ("nig", "cauchy"))
    assert fit.converged
    assert "from NIG to Cauchy" in fit.notes[0]
    error = np.hypot(fit.mcse, cauchy.mcse) if solver == "banded" else 0.01 * fit.bse
    assert (np.abs(fit.params - cauchy.params) < 4 * error).all()
    assert fit.params["noise.sigma"] == pytest.approx(stats.cauchy.fit(frame["y"])[1], rel=0.02)


def test_one_enormous_jump_does_not_derail_a_heavy_tailed_fit():
    values = {"Intercept": 1, "t": -0.3} | cases.values_for("rw", driver="cauchy")
    model = {"process": cases.process("rw", "cauchy")}
    frame = cases.simulated("y ~ t + (1 | id)", cases.visits(200, 12), values, **model)
    frame.loc[(frame["id"] == frame["id"].mode()[0]) & (frame["t"] > 1), "y"] += 1e5
    fit = ngme.fit("y ~ t + (1 | id)", frame, **model)
    assert fit.converged
    assert ((fit.params - pd.Series(values)) / fit.bse).abs().max(skipna=False) < 4


@pytest.mark.parametrize("seed", range(4))
def test_gaussian_data_fitted_as_all_nig_give_the_gaussian_answer(seed):
    values = {"Intercept": 0, "x": 1} | cases.values_for("irw")
    frame = cases.simulated("y ~ x + (1 | id)", cases.visits(300, 12), values, seed, process=cases.process("irw"))
    gaussian = ngme.fit("y ~ x + (1 | id)", frame, process=cases.process("irw"))
    fit = ngme.fit("y ~ x + (1 | id)", frame, process=cases.process("irw", "nig"), effects="nig", noise="nig")
    assert fit.converged
    assert "normal" in fit.families.values()
    assert (np.abs(fit.params - gaussian.params) / gaussian.bse)[["Intercept", "x"]].max() < 0.5
    assert -0.5 < fit.llf - gaussian.llf < stats.chi2.isf(0.001, 5) / 2


def test_total_variation():
    assert ngme.total_variation("nig", 250) == pytest.approx(0.0004, abs=5e-5)
    assert ngme.total_variation("nig", 0.001, "cauchy") == pytest.approx(0.0009, abs=5e-5)
    assert ngme.total_variation("t", 1, "cauchy") < 1e-5
    assert max(ngme.total_variation("t", 500), ngme.total_variation("gal", 250)) < 0.0005
    x = np.linspace(-200, 200, 400_001)
    scan = [np.abs(stats.t.pdf(x, 4) - stats.norm.pdf(x, scale=s)).sum() / 2000 for s in np.linspace(1, 1.3, 31)]
    assert ngme.total_variation(ngme.StudentT(), 4) == pytest.approx(min(scan), abs=2e-4)


def test_simulated_noise_has_its_family_s_distribution():
    frame = cases.visits(3000, 5)
    values = {"noise.sigma": 0.5, "noise.mu": 0.4, "noise.nu": 0.7}
    fit = ngme.fit("y ~ 0", frame, groups="id", noise=ngme.NIG(skew=True), fixed=values)
    delta = 0.5 * np.sqrt(0.7)
    beta = 0.4 / 0.25
    law = stats.norminvgauss(np.hypot(0.7, beta * delta), beta * delta, -0.4, delta)
    assert stats.ks_2samp(fit.simulate(seed=1), law.rvs(20_000, random_state=1)).pvalue > 1e-3
    pd.testing.assert_series_equal(fit.simulate(seed=1), fit.simulate(seed=1))


def seasonal(times):
    """Twelve months on a circle: K = kappa² C + G, with G's corners joined."""
    ring = sparse.csr_array(np.roll(np.eye(12), 1, axis=1))
    h = np.full(12, 1 / 12)
    A = sparse.csr_array(
        (np.ones(len(times)), (np.arange(len(times)), (times * 12).astype(int) % 12)), (len(times), 12)
    )
    return [12 * (2 * sparse.eye_array(12) - ring - ring.T), sparse.csr_array((12, 12)), sparse.diags_array(h)], h, A


@cases.needs_cholmod
def test_a_cyclic_process_matches_dense_algebra():
    values = {"Intercept": 1, "process.sigma": 15.0, "process.kappa": 5.0, "noise.sigma": 0.3}
    model = {"process": ngme.CustomProcess("t", seasonal, kappa=2.0), "groups": "id"}
    frame = cases.simulated("y ~ 1", cases.visits(60, 15), values, **model)
    fit = ngme.fit("y ~ 1", frame, **model)
    mean, sigma, kappa, noise = fit.params
    total = 0
    smooth = fit.predict()
    for _, own in frame.groupby("id"):
        K, h, A = seasonal(own["t"].to_numpy())
        G = A @ np.linalg.inv((K[0] + kappa**2 * K[2]).toarray())
        W = sigma**2 * (G * h) @ G.T
        C = W + noise**2 * np.eye(len(own))
        total += stats.multivariate_normal.logpdf(own["y"] - mean, cov=C)
        np.testing.assert_allclose(
            smooth.loc[own.index, "mean"], mean + W @ np.linalg.solve(C, own["y"] - mean), atol=1e-8
        )
        np.testing.assert_allclose(smooth.loc[own.index, "sd"] ** 2, np.diag(W - W @ np.linalg.solve(C, W)), atol=1e-8)
    assert fit.llf == pytest.approx(total, abs=1e-6)
    assert ((fit.params - pd.Series(values)) / fit.bse).abs().max() < 4


@cases.needs_cholmod
def test_a_cyclic_process_with_heavy_tails():
    values = {"Intercept": 1, "process.sigma": 15.0, "process.kappa": 5.0, "process.nu": 2.0, "noise.sigma": 0.1}
    model = {"process": ngme.CustomProcess("t", seasonal, ngme.NIG(skew=False), kappa=2.0), "groups": "id"}
    frame = cases.simulated("y ~ 1", cases.visits(50, 40), values, **model)
    fit = ngme.fit("y ~ 1", frame, control=ngme.Control(tolerance=0.3), **model)
    assert fit.converged
    assert ((fit.params - pd.Series(values)) / fit.bse).abs().max() < 4
    band = fit.predict(target="response", particles=64)
    assert frame["y"].between(band["lower"], band["upper"]).mean() >= 0.95
    # A new result has the noise's variance, and at most as much again from the signal, which a row has just measured.
    assert 1 < (band["upper"] - band["lower"]).median() / (2 * 1.96 * fit.params["noise.sigma"]) < np.sqrt(2)


def test_without_the_extra_cholmod_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    with pytest.raises(ImportError, match=r"libsuitesparse-dev.*\[cholmod\]"):
        ngme.fit(cases.ALBUMIN, cases.pbc(), solver="cholmod")
