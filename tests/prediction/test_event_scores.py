"""Brier's score and the AUC of risks, with censoring and competing causes."""

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ngme
from ngme.prediction.event_scores import Censoring, Endings, event_scores


def scores(risks, left, cause, horizon, seed=0):
    """`cause` is 0 for a censoring, 1 for the cause in question and 2 for a competing one."""
    return event_scores(risks, Endings(left, cause == 1, cause > 0), horizon, np.random.default_rng(seed))


def cohort(subjects, rng):
    """Two causes with constant hazards, whose true cumulative incidence at the time 1 is the risk."""
    hazards = np.exp(rng.normal([-1, -1.5], 1, (subjects, 2)))
    times = rng.exponential(1 / hazards)
    total = hazards.sum(axis=1)
    risk = hazards[:, 0] / total * -np.expm1(-total)
    return risk, times.min(axis=1), 1 + times.argmin(axis=1)


def censored(time, cause, rng):
    censoring = rng.exponential(1.5, len(time))
    return np.minimum(time, censoring), np.where(time < censoring, cause, 0)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([2, 3]))
def test_the_observed_risk_is_aalen_and_johansen_s(seed, kinds):
    """With one cause that is Kaplan and Meier's."""
    rng = np.random.default_rng(seed)
    left = np.append(rng.integers(1, 8, 30), 9.0)
    cause = rng.integers(0, kinds, 31)
    alive = 1.0
    incidence = 0.0
    for time in range(1, 6):
        at_risk = (left >= time).sum()
        incidence += alive * ((left == time) & (cause == 1)).sum() / at_risk
        alive *= 1 - ((left == time) & (cause > 0)).sum() / at_risk
    assert scores([rng.random(31)], left, cause, 5.5)["observed"] == pytest.approx(incidence)
    assert Censoring(Endings(left, cause == 1, cause > 0), 5.5).weights(np.ones(31)).mean() == pytest.approx(1)


def test_a_resample_s_weights_are_those_of_the_copied_subjects():
    rng = np.random.default_rng(0)
    left = rng.integers(1, 9, 40).astype(float)
    cause = rng.integers(0, 3, 40)
    copies = rng.integers(0, 4, 40)
    found = Censoring(Endings(left, cause == 1, cause > 0), 5.5).weights(copies.astype(float))
    source = np.repeat(np.arange(40), copies)
    each = Censoring(Endings(left[source], cause[source] == 1, cause[source] > 0), 5.5).weights(np.ones(len(source)))
    np.testing.assert_allclose(found, np.bincount(source, each, minlength=40))


def test_censoring_does_not_bias_the_scores():
    rng = np.random.default_rng(0)
    risk, time, cause = cohort(100_000, rng)
    is_case = (time < 1) & (cause == 1)
    ranks = pd.Series(risk).rank()[is_case]
    auc = (ranks.sum() - len(ranks) * (len(ranks) + 1) / 2) / (len(ranks) * (len(risk) - len(ranks)))

    found = scores([risk], *censored(time, cause, rng), 1.0)
    assert found["brier"] == pytest.approx(np.mean((is_case - risk) ** 2), abs=0.005)
    assert found["brier_null"] == pytest.approx(is_case.var(), abs=0.005)
    assert found["auc"] == pytest.approx(auc, abs=0.005)
    assert found["observed"] == pytest.approx(risk.mean(), abs=0.005)


def test_the_intervals_are_as_wide_as_the_scores_vary():
    """Over 40 cohorts, a standard deviation is known to 11%."""
    rng = np.random.default_rng(0)
    rows = []
    for seed in range(40):
        risk, time, cause = cohort(600, rng)
        blurred = (risk + rng.random(600)) / 2
        rows.append(scores([risk, blurred], *censored(time, cause, rng), 1.0, seed))
    table = pd.DataFrame(rows)
    for name in ("observed", "brier", "auc", "brier_gain", "auc_gain"):
        stated = (table[f"{name}_upper"] - table[f"{name}_lower"]).mean() / 3.92
        assert stated == pytest.approx(table[name].std(), rel=0.35), name
    assert table["brier_gain"].min() > 0 and table["auc_gain"].min() > 0


@pytest.fixture(scope="module")
def halves():
    data = cases.pbc().eval("end = futime / 365.25")
    causes = {
        "death": ngme.Event("status == 2 ~ age", end="end"),
        "transplant": ngme.Event("status == 1 ~ 1", end="end"),
    }
    fit = ngme.fit("log(bili) ~ years + (years | id)", data[data["id"] % 2 == 0], event=causes)
    return fit, data[data["id"] % 2 == 1]


def test_an_outside_cohort_is_scored_on_the_risks_that_predict_event_gives(halves):
    fit, outside = halves
    found = fit.score_event(outside, horizon=3, at=0, cause="death").iloc[0]
    first = outside[outside["years"] == 0]
    risk = fit.predict_event(first, horizon=3, cause="death")["probability"].to_numpy()
    cause = first["status"].map({0: 0, 2: 1, 1: 2}).to_numpy()
    expected = scores([risk], first["end"].to_numpy(), cause, 3)
    assert found["at_risk"] == len(first) and found["events"] == expected["events"]
    assert found["observed"] == pytest.approx(expected["observed"])
    for name in ("predicted", "brier", "auc"):
        assert found[name] == pytest.approx(expected[name], abs=0.005)


def test_the_causes_add_up_to_any_event(halves):
    fit, outside = halves
    death, transplant, either = (fit.score_event(outside, 3, [1, 4], cause=c) for c in ("death", "transplant", None))
    for name in ("events", "predicted", "observed"):
        np.testing.assert_allclose(death[name] + transplant[name], either[name])


def test_a_fit_gains_nothing_over_itself_and_much_over_one_that_ignores_the_marker(halves):
    fit, outside = halves
    same = fit.score_event(outside, 3, 2, cause="death", versus=fit).iloc[0]
    assert same["brier_gain"] == same["auc_gain_upper"] == 0

    blind = ngme.Event("status == 2 ~ age", end="end", association={})
    data = cases.pbc().eval("end = futime / 365.25")
    rival = ngme.fit({"bili": "log(bili) ~ years + (years | id)"}, data[data["id"] % 2 == 0], event={"death": blind})
    with pytest.raises(ngme.NgmeError, match="must be of the same events"):
        fit.score_event(outside, 3, 2, cause="death", versus=rival)

    causes = {"death": blind, "transplant": ngme.Event("status == 1 ~ 1", end="end", association={})}
    rival = ngme.fit({"bili": "log(bili) ~ years + (years | id)"}, data[data["id"] % 2 == 0], event=causes)
    assert fit.score_event(outside, 3, 2, cause="death", versus=rival)["auc_gain_lower"].item() > 0
    assert fit.cross_validate_event(3, 2, folds=2, cause="death", versus=rival)["auc_gain"].item() > 0.05
