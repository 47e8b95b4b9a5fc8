"""Several outcomes, against other software, dense algebra and brute force."""

import json
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from two_outcomes import OUTCOMES, HeavyTailed, noise_variances, signal_covariance

import ngme
from ngme.design.assembly import rows_of
from ngme.engine import shard
from ngme.engine.strands import has_strands, stranded_chain
from ngme_core.banded import Run
from ngme_core.schedule import Effort

REFERENCE = json.loads((Path(__file__).parent / "reference_outcomes.json").read_text())
INTERCEPTS = {"a": "a ~ 0 + (1 | id)", "b": "b ~ 0 + (1 | id)"}
VALUES = {
    "effects.sd[a.Intercept]": 0.7,
    "effects.sd[b.Intercept]": 1.1,
    "effects.corr[a.Intercept,b.Intercept]": 0.8,
    "a.noise.sigma": 0.4,
    "b.noise.sigma": 0.6,
}


@pytest.mark.parametrize("name", ["outcomes", "outcomes_three"])
def test_it_agrees_with_glmmtmb(name):
    entry = REFERENCE[name]
    fit = ngme.fit(entry["formula"], cases.markers())
    assert (fit.converged, fit.nobs, list(fit.params.index)) == (True, entry["nobs"], list(entry["params"]))
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-3)
    assert ((fit.params - pd.Series(entry["params"])) / fit.bse).abs().max() < 0.002
    se = fit.summary("expected").table["se"]
    np.testing.assert_allclose(se[list(entry["se"])], list(entry["se"].values()), rtol=1e-3)


def on_different_days(seed):
    """Each visit has a, b or both, and some subjects lack one altogether."""
    rng = np.random.default_rng(seed)
    frame = cases.visits(6, 6, seed)
    has = rng.integers(3, size=len(frame))
    has[:2] = 2
    a, b = rng.standard_normal((2, len(frame)))
    return frame.assign(a=np.where(has == 1, np.nan, a), b=np.where(has == 0, np.nan, b))


def held(frame, processes, values, families=None):
    """The model with these processes, whose kinds are given by their parts."""
    families = families or {}
    made = {}
    for part, kind in processes.items():
        made[part] = cases.process(kind, families.get(part, "normal"), max_step=0.02 if kind == "irw" else None)
    return ngme.fit(
        INTERCEPTS,
        frame,
        process={name: made.get(f"{name}.process") for name in OUTCOMES},
        shared=made.get("shared"),
        effects=families.get("effects", "normal"),
        noise={name: families.get(f"{name}.noise", "normal") for name in OUTCOMES},
        fixed=values,
    )


KINDS = st.sampled_from([None, "rw", "irw", "exponential", "causal-matern"])


@settings(max_examples=25)
@given(st.integers(0, 1000), KINDS, KINDS, KINDS)
def test_gaussian_likelihoods_and_predictions_are_those_of_dense_algebra(seed, of_a, of_b, shared):
    kinds = {"a.process": of_a, "b.process": of_b, "shared": shared}
    processes = {part: kind for part, kind in kinds.items() if kind}
    values = VALUES | ({"b.loading": -0.6} if shared else {})
    for number, (part, kind) in enumerate(processes.items()):
        values[f"{part}.sigma"] = 0.5 + 0.3 * number
        if "rw" not in kind:
            values[f"{part}.kappa"] = 1.3 + number
    frame = on_different_days(seed)
    fit = held(frame, processes, values)
    found = {kind: fit.predict(frame, kind, time="t", outcome="b") for kind in ("smooth", "nowcast", "forecast")}

    loglik = 0.0
    for _, rows in frame.groupby("id"):
        times = np.tile(rows["t"], 2)
        outcome = np.repeat([0, 1], len(rows))
        y = np.append(rows["a"], rows["b"])
        signal = signal_covariance(times, outcome, processes, values)
        C = signal + np.diag(noise_variances(outcome, values))
        seen = ~np.isnan(y)
        loglik += stats.multivariate_normal(cov=C[np.ix_(seen, seen)]).logpdf(y[seen])
        for row, label in enumerate(rows.index, start=len(rows)):
            past = {"smooth": True, "nowcast": times <= times[row], "forecast": times < times[row]}
            for kind, is_past in past.items():
                used = seen & is_past
                gain = np.linalg.solve(C[np.ix_(used, used)], signal[used, row])
                expected = [gain @ y[used], np.sqrt(signal[row, row] - gain @ signal[used, row])]
                np.testing.assert_allclose(found[kind].loc[label, ["mean", "sd"]], expected, atol=2e-3)
    assert fit.llf == pytest.approx(loglik, abs=0.01)


COPIES = 16
TIMES = np.array([0.0, 0.0, 0.4, 0.7, 1.2, 1.2])
OUTCOME = np.array([0, 1, 1, 0, 0, 1])
Y = np.array([0.3, 1.5, 0.1, -0.5, 1.9, 2.2])
HEAVY_MODELS = {
    "shared": {"effects": "nig", "shared": "nig", "a.noise": "t", "b.noise": "normal"},
    "all": {"effects": "t", "shared": "gal", "b.process": "nig", "a.noise": "normal", "b.noise": "nig"},
    "strands": {"effects": "normal", "a.process": "nig", "b.process": "nig", "a.noise": "t", "b.noise": "nig"},
    "strands, one Gaussian": {"effects": "normal", "a.process": "normal", "a.noise": "normal", "b.noise": "t"},
}


def heavy_values(families):
    values = VALUES | ({"b.loading": 0.7} if "shared" in families else {})
    for part, family in families.items():
        is_process = part.endswith(("process", "shared"))
        if is_process:
            values[f"{part}.sigma"] = 0.8
        if family != "normal":
            values[f"{part}.nu"] = 3.0 if family == "t" else 1.2
        if is_process and family != "normal":
            values[f"{part}.mu"] = 0.3
    if families["effects"] == "nig":
        values |= {"effects.mu[a.Intercept]": 0.4, "effects.mu[b.Intercept]": -0.2}
    return values


def mean_scores(fit, values, tempered):
    """Each parameter's score for each copy of the subject, from the chain that a fit would run."""
    estimate = fit._state.estimate
    model, units = estimate.model, estimate.units
    rows = rows_of(fit._state.table(), fit._state.design)
    arrays = estimate.centred(rows), rows.X, rows.D, estimate.observed(rows)
    if has_strands(model):
        chain = stranded_chain(rows, model, units, 1, *arrays)
    else:
        chain = shard.chain_of(rows, model, units, shard.Engine(), *arrays)
    chain.set_effort(Effort(np.ones(COPIES, np.int64), np.full(COPIES, tempered)))
    scores = chain.sweep(model.families, estimate.theta[None], Run(3000, burn=100, key=1)).scores
    for name, value in values.items():
        up, down = (model.kernel_parameters(values | {name: value + step}, units) for step in (1e-6, -1e-6))
        yield name, scores @ (up - down) / 2e-6


@pytest.mark.parametrize("name", HEAVY_MODELS)
def test_heavy_tails_agree_with_importance_sampling(name):
    families = HEAVY_MODELS[name]
    values = heavy_values(families)
    one = pd.DataFrame({"t": TIMES, "a": np.where(OUTCOME == 0, Y, np.nan), "b": np.where(OUTCOME == 1, Y, np.nan)})
    frame = pd.DataFrame({"id": range(COPIES)}).merge(one, how="cross")
    fit = held(frame, {part: "rw" for part in families if part.endswith(("process", "shared"))}, values, families)
    brute = HeavyTailed(TIMES, OUTCOME, Y, families, values)
    assert has_strands(fit._state.estimate.model) == name.startswith("strands")

    expected, error = brute.loglik()
    assert abs(fit.llf / COPIES - expected) < 4 * np.hypot(error, fit.llf_se / COPIES)
    nowcast = fit.predict(frame, "nowcast", outcome="a", particles=1024)["mean"].to_numpy().reshape(COPIES, -1)
    assert nowcast[:, 3].mean() == pytest.approx(brute.mean_given(np.arange(4))[3], abs=0.01)
    smooth = fit.predict(frame, outcome="b", particles=1024)["mean"].to_numpy().reshape(COPIES, -1)
    assert smooth[:, 2].mean() == pytest.approx(brute.mean_given(np.arange(6))[2], abs=0.01)

    expected_scores = brute.scores()
    for tempered in (False, True):
        for parameter, by_copy in mean_scores(fit, values, tempered):
            expected, error = expected_scores[parameter]
            assert abs(by_copy.mean() - expected) < 4 * np.hypot(error, by_copy.std() / np.sqrt(COPIES)), parameter


RICH = {
    "formula": {"bili": "log(bili) ~ t + sex + (t | id)", "chol": "log(chol) ~ t + (1 | id)", "alb": "albumin ~ t"},
    "noise_scale": {"chol": "~ sex"},
    "weights": {"bili": "albumin"},
}


def agree(fit, other):
    """Within the Monte Carlo errors, and a hundredth of a standard error for what the optimiser leaves."""
    assert fit.converged and other.converged
    assert ((fit.params - other.params).abs() <= 4 * np.hypot(fit.mcse, other.mcse) + 0.01 * fit.bse).all()
    np.testing.assert_allclose(fit.bse, other.bse, rtol=0.15 if fit.mcse.any() else 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"process": {"alb": ngme.Exponential("t")}, "reml": True},
        {"process": {"alb": ngme.RandomWalk("t")}, "noise": {"bili": "t"}, "left_censored": {"chol": "chol < 200"}},
    ],
)
def test_strands_give_the_fit_that_one_state_does(options, monkeypatch):
    stranded = ngme.fit(data=cases.markers(), **RICH, **options)
    monkeypatch.setattr(shard, "has_strands", lambda model: False)
    agree(stranded, ngme.fit(data=cases.markers(), **RICH, **options))


@cases.needs_cholmod
def test_cholmod_gives_the_same_shared_process():
    data = cases.markers().query("id <= 40")
    formulas = {"bili": "log(bili) ~ t + (1 | id)", "ast": "log(ast) ~ t + (1 | id)"}
    agree(*(ngme.fit(formulas, data, shared=ngme.RandomWalk("t"), solver=solver) for solver in ("banded", "cholmod")))


def test_uncorrelated_outcomes_are_their_separate_fits():
    formulas = {"bili": "log(bili) ~ t + (1 | id)", "chol": "log(chol) ~ t + (1 | id)"}
    options = {"process": ngme.Exponential("t"), "noise": "t"}
    both = ngme.fit(formulas, cases.markers(), fixed={"effects.corr[bili.Intercept,chol.Intercept]": 0}, **options)
    apart = {name: ngme.fit(formula, cases.markers(), **options) for name, formula in formulas.items()}
    for name, alone in apart.items():
        names = [f"{name}.{label}" for label in alone.params.index]
        names[2] = f"effects.sd[{name}.Intercept]"
        gap = np.abs(both.params[names].to_numpy() - alone.params)
        assert (gap <= 4 * np.hypot(both.mcse[names].to_numpy(), alone.mcse) + 0.01 * alone.bse).all()
    error = np.linalg.norm([fit.llf_se for fit in (both, *apart.values())])
    assert abs(both.llf - sum(alone.llf for alone in apart.values())) < 4 * error + 0.1


def test_a_dict_of_one_formula_is_that_formula():
    options = {"data": cases.pbc(), "noise": "t", "process": ngme.RandomWalk("years")}
    named = ngme.fit({"albumin": cases.ALBUMIN}, **options)
    np.testing.assert_array_equal(named.params, ngme.fit(cases.ALBUMIN, **options).params)
    assert named.params.index[-1] == "albumin.noise.nu"


def test_the_result_does_not_depend_on_the_threads():
    options = {"data": cases.markers(), **RICH, "noise": {"bili": "t", "alb": "nig"}}
    np.testing.assert_array_equal(ngme.fit(**options, threads=1).params, ngme.fit(**options, threads=2).params)
