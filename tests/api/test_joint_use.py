"""Joint models as users meet them, on pbcseq's deaths."""

import io
import json
import pickle
from functools import cache

import cases
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from comparing import assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import ngme
from ngme.cli import main
from ngme.design.assembly import rows_of
from ngme.model.quadrature import over_follow_up
from ngme.tables.readers import as_table

FORMULA = "log(bili) ~ years * x + (years | id)"
# From JM 1.5-2, with 15 adaptive nodes: estimate and standard error.
JM = {
    "Intercept": (0.55855, 0.08270),
    "years": (0.18599, 0.01883),
    "x": (-0.13577, 0.11625),
    "years:x": (-0.00340, 0.02547),
    "event.Intercept": (-4.40867, 0.27412),
    "event.x": (0.04132, 0.17991),
    "event.value": (1.24031, 0.09318),
    "event.shape": (1.01928, 0.08437),
}


def deaths():
    data = cases.pbc()
    return data.assign(x=(data["trt"] == 1) * 1, died=(data["status"] == 2) * 1, end=data["futime"] / 365.25)


def weibull(formula="died ~ x", **options):
    return ngme.Event(formula, **{"end": "end", "baseline": "weibull"} | options)


@cache
def joint():
    return ngme.fit(FORMULA, deaths(), event=weibull())


@cache
def rich():
    """With a column that is carried forward, a factor, both links and the default baseline."""
    event = ngme.Event("died ~ age + sex", end="end", association=["rate", "value"])
    walk = ngme.IntegratedRandomWalk("years", ngme.NIG(skew=False))
    return ngme.fit("log(bili) ~ years + C(edema) + (1 | id)", deaths(), process=walk, noise="t", event=event)


def close(fit, other):
    """Within the Monte Carlo errors, and a hundredth of a standard error for what the optimiser leaves."""
    assert fit.converged
    gap = np.abs(np.asarray(fit.params) - other.params)
    assert (gap <= 4 * np.hypot(np.asarray(fit.mcse), other.mcse) + 0.01 * other.bse).all()


def test_it_agrees_with_jm():
    fit = joint()
    (estimates, errors) = pd.DataFrame(JM).to_numpy()
    assert fit.converged
    assert (np.abs(fit.params[list(JM)] - estimates) < 0.3 * errors).all()
    np.testing.assert_allclose(fit.bse[list(JM)], errors, rtol=0.1)
    assert fit.llf == pytest.approx(-1918.528, abs=0.5)


def test_the_summary_has_hazard_ratios():
    fit = rich()
    summary = rich().summary()
    assert fit.converged
    assert list(summary.hazard_ratios.index) == ["event.age", "event.sex[T.m]", "event.value", "event.rate"]
    np.testing.assert_allclose(
        summary.hazard_ratios["upper"], np.exp(fit.conf_int().loc[summary.hazard_ratios.index, "upper"])
    )
    assert all(words in text for words in ("Hazard ratios", "140 events") for text in (str(summary), summary.as_html()))
    assert fit.anova().loc["event.value", "pvalue"] == pytest.approx(fit.pvalues["event.value"])
    assert fit.fittedvalues.corr(np.log(deaths()["bili"])) > 0.95
    assert (fit.latent_variances("process")["V"] > 0).all()
    with pytest.raises(ngme.NgmeError, match="visits that subjects would have had"):
        fit.cov_params("expected")


def test_the_unit_of_time_and_a_second_table_change_nothing():
    data = deaths()
    subjects = data.groupby("id", as_index=False)[["x", "status", "futime"]].first().sample(frac=1, random_state=0)
    event = weibull("status == 2 ~ x", end="futime", data=subjects.astype({"id": str}))
    fit = ngme.fit("log(bili) ~ day * x + (day | id)", data[["id", "day", "bili", "x"]], event=event)
    names = ["event.x", "event.value", "event.shape"]
    np.testing.assert_allclose(fit.params[names], joint().params[names], atol=0.01)
    assert fit.llf + 140 * np.log(365.25) == pytest.approx(joint().llf, abs=0.2)
    np.testing.assert_allclose(fit.predict_event(horizon=730.5), joint().predict_event(horizon=2), atol=0.03)


def test_with_dates_the_baseline_counts_from_entry():
    data = cases.pbc_with_dates().assign(died=deaths()["died"])
    data["last"] = data["date"] + pd.to_timedelta(data["futime"] - data["day"], "D")
    held = {"event.value": 0}
    dated = ngme.fit("log(bili) ~ 1 + (1 | id)", data, event=weibull("died ~ 1", end="last", time="date"), fixed=held)
    close(dated, ngme.fit("log(bili) ~ 1 + (1 | id)", deaths(), event=weibull("died ~ 1", time="years"), fixed=held))


def test_terms_of_time_are_exact_and_other_columns_are_carried():
    data = pd.DataFrame({"id": 1, "t": [0.5, 1.0, 2.5], "dose": [0, 2, 1.0], "y": 0.0, "end": 4.0, "died": 1})
    values = {"np.sin(t)": 0.7, "dose": 0.4, "dose:t": -0.2, "noise.sigma": 1.0}
    hazard = {"event.Intercept": -1.0, "event.value": 1.1, "event.rate": 0.5, "event.shape": 0.8}
    model = "y ~ 0 + np.sin(t) + dose + dose:t"
    event = weibull("died ~ 1", time="t", association=["value", "rate"])
    fit = ngme.fit(model, data, groups="id", event=event, fixed=values | hazard)

    def h(t):
        dose = np.select([t <= 1, t <= 2.5], [0, 2], 1)
        value = 0.7 * np.sin(t) + dose * (0.4 - 0.2 * t)
        rate = 0.7 * np.cos(t) - 0.2 * dose
        return 0.8 * t**-0.2 * np.exp(-1 + 1.1 * value + 0.5 * rate)

    survival = np.log(h(4.0)) - integrate.quad(h, 0, 4, points=[1, 2.5])[0]
    assert fit.llf - ngme.fit(model, data, fixed=values).llf == pytest.approx(survival, abs=0.005)
    assert fit.predict_event(horizon=1)["probability"][2] == pytest.approx(
        -np.expm1(-integrate.quad(h, 2.5, 3.5)[0]), abs=1e-3
    )


@given(st.integers(0, 1000))
def test_the_nodes_tile_each_follow_up(seed):
    rng = np.random.default_rng(seed)
    fit = rich()
    data = deaths().assign(end=lambda d: d["end"] + rng.exponential(3, 313)[d["id"]])
    rows = rows_of(as_table(data[data["id"].isin(rng.choice(312, 5) + 1)]), fit._state.design)
    nodes = over_follow_up(rows, rng.uniform(0.1, 30))
    assert ((nodes.low < nodes.time) & (nodes.time <= nodes.high * (1 + 1e-12))).all()
    np.testing.assert_allclose(np.bincount(nodes.subject, nodes.high - nodes.low), rows.follow_up.end)
    np.testing.assert_array_equal(np.bincount(nodes.subject, nodes.events[:, 0]), rows.follow_up.happened[:, 0])
    assert (nodes.known_at < nodes.time).all()


def test_compare():
    null = ngme.fit(FORMULA, deaths(), event=weibull(), fixed={"event.value": 0})
    wider = ngme.fit(FORMULA, deaths(), event=weibull("died ~ C(trt) + age"))
    other = ngme.fit(FORMULA, deaths(), event=weibull("died ~ sex + age + I(age**2)"))
    table = ngme.compare(null, joint(), wider, other)
    assert table["test"].tolist() == ["", "chi2(1)", "chi2(1)", "not nested"]
    assert table["statistic"].iloc[1] > 200
    with pytest.raises(ngme.NgmeError, match="same responses and events"):
        ngme.compare(ngme.fit(FORMULA, deaths()), joint())


def test_simulated_events_give_the_parameters_back():
    fit = joint()
    visits = pd.DataFrame({"years": np.arange(0, 10, 0.5)})
    design = pd.DataFrame({"id": range(3000), "x": np.arange(3000) % 2, "end": 9.2}).merge(visits, how="cross")
    drawn = fit.simulate(design, seed=1, events=True)
    assert drawn["log(bili)"].isna().equals(design["years"] > drawn["end"])
    again = ngme.fit(FORMULA, design.assign(**drawn, bili=np.exp(drawn["log(bili)"])), event=weibull())
    assert (np.abs(again.params - fit.params) < 3.5 * again.bse).all()
    assert fit.simulate(seed=1).notna().all()


@pytest.mark.parametrize("window", [None, 1.0])
def test_the_monitor_agrees_with_predict(window):
    history = deaths().query("id == 2").drop(columns=["died", "end"])
    options = {"particles": 2**14}
    monitor = rich().monitor(horizon=2, window=window, derivatives={"edema": 0}, **options)
    found = pd.DataFrame(
        [
            pickle.loads(pickle.dumps(monitor)).update(row) + 0 * monitor.update(row)
            for row in history.to_dict("records")
        ]
    )
    expected = rich().predict(history, "nowcast", "rate", window=window, derivatives={"edema": 0}, **options)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.01)
    np.testing.assert_allclose(
        found["event_probability"], rich().predict_event(history, 2, **options)["probability"], atol=0.01
    )


def test_a_risk_does_not_see_the_future():
    data = deaths().query("id == 58")
    options = {"horizon": 2, "particles": 2**14}
    early = rich().predict_event(data[:4].drop(columns=["died", "end"]), **options)
    assert_same(early, rich().predict_event(data, **options)[:4], atol=0.005)
    assert len(rich().plot("survival", subject=58, horizon=5).axes) == 2


def test_a_saved_fit(tmp_path):
    rich().save(tmp_path / "joint.ngme", include_data=True)
    for fit in (ngme.load(tmp_path / "joint.ngme"), pickle.loads(pickle.dumps(rich()))):
        assert str(fit.summary()) == str(rich().summary())
        assert_same(fit.predict_event(horizon=1, particles=32), rich().predict_event(horizon=1, particles=32))


def test_arrays():
    data = deaths().sample(frac=1, random_state=0)
    one = np.ones(len(data))
    t = data["years"]
    x = data["x"]
    arrays = np.log(data["bili"]), np.column_stack([one, t, x, t * x]), data["id"], np.column_stack([one, t]), t
    rates = {"X_rate": np.column_stack([0 * t, one, 0 * t, x]), "D_rate": np.column_stack([0 * t, one])}
    event = ngme.arrays.Event(data["died"], data["end"], data[["x"]], baseline="weibull")
    fit = ngme.arrays.fit(*arrays, event=event, **rates)
    close(fit, joint())
    assert fit.loglik()[0] == pytest.approx(joint().llf, abs=0.2)
    found = fit.predict(*arrays, kind="nowcast", event=ngme.arrays.Event(covariates=data[["x"]]), horizon=2, **rates)
    np.testing.assert_allclose(found["event_probability"], joint().predict_event(data, 2)["probability"], atol=0.01)
    with pytest.raises(ngme.NgmeError, match="needs X_rate"):
        ngme.arrays.fit(*arrays, event=event)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    deaths().drop(columns=["died", "end"]).to_csv("rows.csv", index=False)
    deaths().groupby("id")[["died", "end"]].first().to_csv("ends.csv", sep=";", decimal=",")
    event = "--event", "died ~ x", "--end", "end", "--baseline", "weibull", "--event-data", "ends.csv"
    report = json.loads(CliRunner().invoke(main, ["fit", "rows.csv", FORMULA, *event, "--out", "f", "--json"]).stdout)
    assert (report["events"], report["hazard_ratios"][1]["ratio"]) == (140, pytest.approx(np.exp(1.245), rel=0.01))
    risks = pd.read_csv(
        io.StringIO(CliRunner().invoke(main, ["predict-event", "f", "rows.csv", "--horizon", "2"]).stdout)
    )
    np.testing.assert_allclose(risks["probability"], joint().predict_event(horizon=2)["probability"], atol=0.01)


def test_cross_validation():
    scores = joint().cross_validate_event(2, at=[1, 4, 30], folds=3)
    ends = deaths().groupby("id")["end"].first()
    assert scores["at_risk"].tolist() == [(ends > 1).sum(), (ends > 4).sum(), 0]
    assert (scores["auc"][:2] > 0.8).all() and (scores["brier"] < scores["brier_null"])[:2].all()
    assert len(joint().cross_validate(folds=2)) == 1945


def subjects(change=lambda frame: frame):
    return change(deaths().groupby("id", as_index=False)[["died", "end", "x"]].first())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"end": lambda d: d["end"].mask(d["id"].isin([7, 9]), 0.1)}, {}, "rows after the end .* subject 7, 9$"),
        ({"died": lambda d: d["died"].mask((d["id"] == 5) & (d["day"] > 0), 1)}, {}, "varies within subject 5$"),
        ({"died": lambda d: d["status"]}, {}, "0 or 1, and is not for subject 1, 3, 4"),
        ({"died": 0}, {}, "no events at all"),
        ({"died": "yes"}, {}, "'died' must be numeric"),
        ({"entry": lambda d: d["end"] + (d["id"] == 3)}, {"entry": "entry"}, "must end after it starts"),
        ({"entry": -1}, {"entry": "entry"}, "starts at time 0"),
        ({"end": pd.Timestamp("2020-01-01")}, {}, "both be dates"),
        ({}, {"formula": "died ~ x + I(2 * x)"}, "collinear"),
        ({}, {"formula": "died ~ 0 + x"}, "event.Intercept"),
        ({}, {"formula": "Surv(end, died) ~ x"}, "end='futime'"),
        ({}, {"association": "slope"}, "unknown association"),
        ({}, {"end": "ends"}, "did you mean 'end'"),
        ({}, {"data": subjects()[2:]}, "subject 1, 2 has measurements, but is missing"),
        ({}, {"data": subjects(lambda s: pd.concat([s, s[:1].assign(id=999)]))}, "subject 999 is in the event's data"),
        ({}, {"data": subjects(lambda s: pd.concat([s, s[:1]]))}, "repeat subject 1\\. For start-stop"),
        ({}, {"data": subjects(lambda s: s.assign(x=1 - s["x"]))}, "'x' differs between the two tables"),
    ],
)
def test_bad_events(change, options, message):
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(FORMULA, deaths().assign(**change), event=weibull(**options))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"reml": True}, "REML is not defined"),
        (FORMULA, {"process": ngme.Matern("years")}, "causal=True"),
        (FORMULA, {"process": ngme.RandomWalk("years"), "event": weibull(association="rate")}, "no derivative"),
        (FORMULA, {"event": "died"}, "must be an object"),
        ("bili ~ years + (1 | id)", {}, "give time="),
        (
            "bili ~ C(np.floor(day / 5000)) + log(5200 - day) + (day | id)",
            {"event": weibull(end="futime")},
            "undefined at day",
        ),
    ],
)
def test_models_that_cannot_be_joint(formula, options, message):
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(formula, deaths(), **{"event": weibull()} | options)


def test_a_risk_needs_an_event_and_a_horizon():
    for call in (joint().predict_event, lambda: joint().predict_event(horizon=-1)):
        with pytest.raises(ngme.NgmeError, match="horizon"):
            call()
    with pytest.raises(ngme.NgmeError, match="no event"):
        cases.albumin_fit().predict_event(horizon=1)
