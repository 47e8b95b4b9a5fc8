"""Responses that are not continuous, or have two ends, through arrays, the command line and saved fits."""

import json

import cases
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ngme
from ngme.cli import main

DATA = cases.pbc().query("id <= 80").dropna(subset=["hepato", "platelet"]).reset_index(drop=True)
DATA = DATA.assign(n=5, log_age=np.log(DATA["age"]), high=DATA["albumin"] + DATA["hepato"])
DATA["big"] = np.where(DATA["hepato"], "yes", "no")
MODELS = [
    ("big", {"response": "binary", "link": "probit"}),
    ("stage", {"response": "binary", "trials": "n"}),
    ("stage", {"response": "ordinal"}),
    ("platelet", {"response": "negbin", "offset": "log_age"}),
    ("albumin", {"rounded": 0.5}),
    ("albumin", {"upper": "high"}),
]


def run(*words):
    result = CliRunner().invoke(main, [*words, "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(("left", "options"), MODELS)
def test_every_way_in_gives_one_fit(left, options, d):
    formula = f"{left} ~ years + (1 | id)"
    fit = ngme.fit(formula, DATA, **options)
    expected = fit.predict(DATA, "forecast", "response", time="years")

    X = np.column_stack([np.ones(len(DATA)), DATA["years"]])
    rows = (DATA[left], X[:, 1:] if options.get("response") == "ordinal" else X, DATA["id"], X[:, :1], DATA["years"])
    columns = {name: DATA[value] for name, value in options.items() if name in ("trials", "offset", "upper")}
    result = ngme.arrays.fit(*rows, **(options | columns))
    np.testing.assert_allclose(result.params, fit.params, atol=1e-6)
    np.testing.assert_allclose(
        pd.DataFrame(result.predict(*rows, kind="forecast", target="response", **columns)), expected, atol=1e-4
    )

    DATA.to_csv("pbc.csv", index=False)
    found = run(
        "fit", "pbc.csv", formula, "--out", "fit.ngme", *(f"--{name}={value}" for name, value in options.items())
    )
    assert found["llf"] == pytest.approx(fit.llf) and found["responses"][0]["kind"] == options.get(
        "response", "continuous"
    )
    found = run("predict", "fit.ngme", "pbc.csv", "--kind=forecast", "--target=response", "--time=years")
    np.testing.assert_allclose(found["columns"]["mean"], expected["mean"], atol=1e-4)

    fit.save("fit.ngme", include_data=True)
    loaded = ngme.load("fit.ngme")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.fittedvalues, fit.fittedvalues)


def test_arrays_need_the_offset_again():
    rows = (DATA["platelet"], np.ones((len(DATA), 1)), DATA["id"])
    result = ngme.arrays.fit(*rows, response="poisson", offset=DATA["log_age"])
    assert result.params[0] == pytest.approx(np.log(DATA["platelet"].sum() / DATA["age"].sum()))
    with pytest.raises(ngme.NgmeError, match="needs offset="):
        result.predict(*rows)
    with pytest.raises(ngme.NgmeError, match="takes no offset="):
        ngme.arrays.fit(*rows, response="poisson").predict(*rows, offset=DATA["log_age"])


def test_a_binary_outcome_beside_a_continuous_one_and_an_event(d):
    DATA.assign(end=DATA["futime"] / 365.25).to_csv("pbc.csv", index=False)
    formulas = ["big = big ~ years + (1 | id)", "bili = log(bili) ~ years + (1 | id)"]
    flags = ["--response=big=binary", "--event=status == 2 ~ 1", "--end=end", "--time=years", "--tolerance=0.3"]
    assert run("fit", "pbc.csv", *formulas, *flags, "--out=fit.ngme")["converged"]
    fit = ngme.load("fit.ngme")
    own = DATA[DATA["id"] == 2].assign(end=20)
    low, high = (fit.predict(own.assign(bili=bili), "nowcast", "response", outcome="big") for bili in (0.5, 20))
    assert (high["probability"] > low["probability"]).all()
    assert fit.predict_event(own, 2)["probability"].between(0, 1).all()
    assert set(fit.simulate(own, seed=0)["big"]) <= {"no", "yes"}


def test_cross_validation_refits():
    with_effects, without = (
        ngme.fit(f"stage ~ years{terms}", DATA, groups="id", response="ordinal").cross_validate(2, time="years")
        for terms in (" + (1 | id)", "")
    )
    assert with_effects["log_score"].mean(skipna=False) > without["log_score"].mean(skipna=False) + 0.1
