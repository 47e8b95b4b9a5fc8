"""Several outcomes and competing causes as users meet them, on pbcseq."""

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

import ngme
from ngme.cli import main

FORMULAS = {"bili": "log(bili) ~ t + sex + (t | id)", "chol": "log(chol) ~ t + (1 | id)"}


def causes(death="cause == 'death' ~ age + edema", transplant="cause == 'transplant' ~ age", **options):
    options = {"end": "end", "baseline": "weibull"} | options
    return {
        "death": ngme.Event(death, strata="sex", **options),
        "transplant": ngme.Event(transplant, association={"bili": "value"}, **options),
    }


@cache
def markers():
    return ngme.fit(FORMULAS, cases.markers())


@cache
def joint():
    return ngme.fit(FORMULAS, cases.markers(), noise={"chol": "t"}, event=causes())


def close(params, other):
    assert (np.abs(np.asarray(params) - other.params) <= 6 * other.mcse + 0.01 * other.bse).all()


def test_the_summary():
    summary = joint().summary()
    ratios = ["death.age", "death.edema", "death.value[bili]", "death.value[chol]"]
    assert list(summary.hazard_ratios.index) == [*ratios, "transplant.age", "transplant.value[bili]"]
    assert joint().families == {"effects": "normal", "bili.noise": "normal", "chol.noise": "t"}
    assert all(words in str(summary) for words in ("140", "29", "1,124", "death.shape[m]"))


def test_tests_means_and_plots_take_an_outcome():
    fit = markers()
    assert fit.wald_test("t = 0", outcome="chol").pvalue == pytest.approx(fit.pvalues["chol.t"])
    assert fit.wald_test("bili.t - chol.t = 0").contrasts["estimate"].item() == pytest.approx(
        fit.params["bili.t"] - fit.params["chol.t"]
    )
    assert fit.anova()["pvalue"].iloc[-1] == pytest.approx(fit.anova(outcome="chol")["pvalue"].item())
    means = fit.marginal_means(at={"t": 2}, outcome="chol").table
    assert means["estimate"].item() == pytest.approx(fit.params["chol.Intercept"] + 2 * fit.params["chol.t"])
    assert fit.marginal_slopes("t", outcome="bili").table["se"].item() == pytest.approx(fit.bse["bili.t"])
    for what, options in {"qq": {}, "pit": {}, "density": {}, "patient": {"subject": 2}}.items():
        assert fit.plot(what, outcome="chol", **options).axes
    assert joint().plot("survival", subject=2, horizon=3, outcome="bili", cause="death").axes


def test_rows_and_subjects():
    data = cases.markers()
    fit = markers()
    assert fit.resid.notna().equals(pd.DataFrame({"bili": True, "chol": data["chol"].notna()}))
    assert_same((fit.fittedvalues + fit.resid)["chol"].dropna(), data["logchol"].dropna(), check_names=False)
    assert list(fit.random_effects) == ["bili.Intercept", "bili.t", "chol.Intercept"]
    assert fit.diagnostics(outcome="chol").index.equals(data["chol"].dropna().index)
    assert len(joint().latent_variances("chol.noise")) == data["chol"].count()


def test_the_past_of_one_outcome_helps_with_another():
    without_chol = cases.markers().assign(chol=np.nan)
    sds = [markers().predict(without_chol, kind, outcome="chol")["sd"].mean() for kind in ("population", "nowcast")]
    assert sds[1] < 0.95 * sds[0]


def test_the_monitor_agrees_with_predict():
    history = cases.markers().query("id == 2").drop(columns=["cause", "end"])
    options = {"particles": 2**13}
    monitor = joint().monitor(target="signal", outcome="chol", horizon=2, cause="death", **options)
    results = [{name: value for name, value in row.items() if pd.notna(value)} for row in history.to_dict("records")]
    found = pd.DataFrame([monitor.update(result) for result in results])
    expected = joint().predict(history, "nowcast", outcome="chol", **options)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.01)
    risks = joint().predict_event(history, 2, cause="death", **options)
    np.testing.assert_allclose(found["event_probability"], risks["probability"], atol=0.01)


def test_the_causes_add_up_to_any_event():
    by_cause = [joint().predict_event(horizon=[1, 5], cause=cause) for cause in ("death", "transplant")]
    assert_same(sum(by_cause), joint().predict_event(horizon=[1, 5]), atol=1e-9)


def test_compare():
    uncorrelated = {"effects.corr[bili.Intercept,chol.Intercept]": 0, "effects.corr[bili.t,chol.Intercept]": 0}
    apart = ngme.fit(FORMULAS, cases.markers(), fixed=uncorrelated)
    wider = ngme.fit(FORMULAS | {"chol": "log(chol) ~ t + age + (1 | id)"}, cases.markers())
    assert ngme.compare(apart, markers(), wider)["test"].tolist() == ["", "chi2(2)", "chi2(1)"]
    with pytest.raises(ngme.NgmeError, match="different rows or responses"):
        ngme.compare(ngme.fit(FORMULAS["bili"], cases.markers()), markers())


def periods():
    """Start-stop rows, from each visit to the next."""
    data = cases.markers()
    is_last = ~data["id"].duplicated(keep="last")
    stop = data["t"].shift(-1).mask(is_last, data["end"])
    rows = data.assign(start=data["t"], stop=stop, cause=data["cause"].where(is_last, "none"))
    return rows[["id", "start", "stop", "cause", "age", "edema", "sex"]]


def visits():
    return cases.markers()[["id", "t", "bili", "chol", "sex"]]


@cache
def from_periods():
    event = causes(entry="start", end="stop", data=periods())
    return ngme.fit(FORMULAS, visits(), noise={"chol": "t"}, event=event)


def test_start_stop_rows_are_the_same_as_covariates_in_the_visits():
    close(from_periods().params, joint())
    risks = from_periods().predict_event(visits()[:30], 2, cause="death", event_data=periods())
    assert_same(risks, joint().predict_event(cases.markers()[:30], 2, cause="death"), atol=0.01)


@pytest.mark.parametrize("make", [joint, from_periods])
def test_a_saved_fit(make, tmp_path):
    options = {"horizon": 1, "cause": "transplant", "particles": 32}
    make().save(tmp_path / "fit.ngme", include_data=True)
    for fit in (ngme.load(tmp_path / "fit.ngme"), pickle.loads(pickle.dumps(make()))):
        assert str(fit.summary()) == str(make().summary())
        assert_same(fit.predict_event(**options), make().predict_event(**options))


def test_arrays():
    data = cases.markers().sample(frac=1, random_state=0)
    one = np.ones((len(data), 1))
    line = np.column_stack([one, data["t"]])
    y = {"bili": data["logbili"], "chol": data["logchol"]}
    X = {"bili": np.column_stack([line, data["sex"] == "m"]), "chol": line}
    arrays = y, X, data["id"], {"bili": line, "chol": one}, data["t"]
    rates = {
        "X_rate": {"bili": one * [0, 1, 0], "chol": one * [0, 1]},
        "D_rate": {"bili": one * [0, 1], "chol": 0 * one},
    }
    death = data["cause"] == "death", data["end"], data[["age", "edema"]]
    transplant = data["cause"] == "transplant", data["end"], data[["age"]]
    event = {
        "death": ngme.arrays.Event(*death, baseline="weibull", strata=data["sex"]),
        "transplant": ngme.arrays.Event(*transplant, baseline="weibull", association={"bili": "value"}),
    }
    fit = ngme.arrays.fit(*arrays, noise={"chol": "t"}, event=event, **rates)
    close(fit.params, joint())
    found = fit.predict(*arrays, kind="nowcast", outcome="chol", event=event, horizon=2, cause="death", **rates)
    nowcasts = joint().predict(data, "nowcast", outcome="chol")["mean"]
    assert np.abs(found["mean"] - nowcasts).mean(skipna=False) < 0.005
    risks = joint().predict_event(data, 2, cause="death")["probability"]
    assert np.abs(found["event_probability"] - risks).mean(skipna=False) < 0.005


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    visits().to_csv("visits.csv", index=False)
    periods().to_csv("periods.csv", index=False)
    return lambda *words: CliRunner().invoke(main, words, catch_exceptions=False)


NAMED_FORMULAS = [f"{name} = {formula}" for name, formula in FORMULAS.items()]


def test_the_command_line(run):
    events = ["--event", "death = cause == 'death' ~ age + edema", "--event", "transplant=cause == 'transplant' ~ age"]
    flags = """--noise chol=t --entry start --end stop --baseline weibull --strata death=sex --event-data periods.csv
        --association transplant.chol=none --out fit --json"""
    report = json.loads(run("fit", "visits.csv", *NAMED_FORMULAS, *events, *flags.split()).stdout)
    assert {row["name"]: row["estimate"] for row in report["parameters"]} == pytest.approx(dict(from_periods().params))
    assert [outcome["nobs"] for outcome in report["outcomes"]] == [1945, 1124]
    assert report["causes"] == [{"name": "death", "events": 140}, {"name": "transplant", "events": 29}]

    def table(words):
        return pd.read_csv(io.StringIO(run(*words.split(), "--event-data", "periods.csv").stdout))

    risks = table("predict-event fit visits.csv --horizon 2 --cause death")
    expected = from_periods().predict_event(horizon=2, cause="death")
    assert np.abs(risks["probability"] - expected["probability"]).mean(skipna=False) < 0.002
    assert table("predict fit visits.csv --outcome chol --kind nowcast")["mean"].between(4.5, 7.5).all()
    assert table("diagnostics fit visits.csv --outcome chol")["pit"].count() == 1124
    scores = table("score-event fit visits.csv --horizon 2 --at 1 --at 3 --cause death --versus fit")
    assert (scores["auc_lower"] > 0.7).all() and (scores["auc_gain"] == 0).all()
    means = json.loads(run(*["means", "fit", "--at", "t=0", "--outcome", "chol", "--json"]).stdout)
    assert means["rows"][0]["estimate"] == pytest.approx(from_periods().params["chol.Intercept"])


def test_the_command_line_gives_each_outcome_its_own_options(run):
    flags = """--time t --shared rw --driver shared=nig --process chol=exponential --skew none --noise t
        --noise bili=normal --weights chol=1+t --left-censored bili=bili<=0.4 --tolerance 0.5 --no-switch --json"""
    report = json.loads(run("fit", "visits.csv", *NAMED_FORMULAS, *flags.split()).stdout)
    expected = ngme.fit(
        FORMULAS,
        visits(),
        shared=ngme.RandomWalk("t", ngme.NIG(skew=False)),
        process={"chol": ngme.Exponential("t")},
        noise={"chol": "t"},
        weights={"chol": "1+t"},
        left_censored={"bili": "bili<=0.4"},
        control=ngme.Control(tolerance=0.5, switch=False),
    )
    assert {row["name"]: row["estimate"] for row in report["parameters"]} == pytest.approx(dict(expected.params))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (list(FORMULAS.values()), "need a name each"),
        ([NAMED_FORMULAS[0]] * 2, "two outcomes are named 'bili'"),
        ([*NAMED_FORMULAS, "--noise", "choll=t"], "did you mean 'chol'"),
        ([*NAMED_FORMULAS, "--driver", "chol=nig"], "'chol', which has no process"),
        ([FORMULAS["bili"], "--noise", "bili=t"], "its formulas have no names"),
    ],
)
def test_bad_commands(run, words, message):
    result = run("fit", "visits.csv", *words)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def changed_periods(column, change):
    rows = periods()
    is_changed = (rows["id"] == 7) & (rows["start"] == 0)
    rows.loc[is_changed, column] = change(rows.loc[is_changed, column])
    return causes(entry="start", end="stop", data=rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": causes(transplant="(status == 1) | (id == 3) ~ age")}, "subject 3"),
        ({"shared": [ngme.RandomWalk("t")]}, "shared must be one process"),
        ({"event": changed_periods("stop", lambda stop: stop + 0.1)}, "overlap for subject 7"),
        ({"event": changed_periods("stop", lambda stop: stop - 0.1)}, "gap for subject 7"),
        ({"event": changed_periods("cause", lambda cause: "death")}, "come after it for subject 7"),
        ({"event": causes(transplant="status == 5 ~ age")}, "no events of 'transplant'"),
        ({"event": {"bili": causes()["death"]}}, "'bili' names both an outcome and a cause"),
        ({"event": {str(n): causes()["death"] for n in range(5)}}, "at most 4 causes"),
        ({"event": ngme.Event("status == 2 ~ 1", end="end", association={"ast": "value"})}, "'ast'"),
        ({"formula": FORMULAS | {"none": "blank ~ t"}}, "none.*'blank' is empty"),
        ({"formula": FORMULAS | {"noise": "albumin ~ t"}}, "no outcome can be named 'noise'"),
        ({"formula": {"a": "bili ~ alk.phos", "a.alk": "chol ~ phos"}}, "a.alk.phos"),
        ({"formula": {f"y{n}": "albumin ~ t" for n in range(7)}}, "at most 6 outcomes"),
        ({"formula": FORMULAS["bili"], "shared": ngme.RandomWalk("t")}, "several outcomes"),
        ({"formula": FORMULAS["bili"], "noise": {"bili": "t"}}, "outcomes need names"),
        ({"noise": {"bilirubin": "t"}}, "'bilirubin', which is not an outcome"),
        ({"effects": {"bili": "t"}}, "one family"),
        ({"process": ngme.Matern("t")}, "causal=True"),
    ],
)
def test_bad_models(options, message):
    data = cases.markers().assign(blank=np.nan, phos=lambda d: d["age"], **{"alk.phos": lambda d: d["age"]})
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(data=data, **{"formula": FORMULAS} | options)


def test_an_outcome_or_a_cause_must_be_named_rightly():
    with pytest.raises(ngme.NgmeError, match="say which outcome.*'bili', 'chol'"):
        markers().predict()
    with pytest.raises(ngme.NgmeError, match="did you mean 'chol'"):
        markers().marginal_means(outcome="chl")
    with pytest.raises(ngme.NgmeError, match="did you mean 'death'"):
        joint().predict_event(horizon=1, cause="deaths")
