"""Further grouping factors and repeated measures through arrays, the command line and saved fits."""

import json

import cases
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ngme
from ngme.cli import main

SITES = cases.multicentre(movers=0.2)
TRIAL = cases.pbc_visits()


def run(*words):
    result = CliRunner().invoke(main, [*words, "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_arrays_fit_and_predict_sites_as_a_formula_does():
    fit = ngme.fit("y ~ t + (1 | id) + (t | site) + (1 | nurse)", SITES, reml=True)
    X = np.column_stack([np.ones(len(SITES)), SITES["t"]])
    rate = np.tile([0.0, 1.0], (len(X), 1))
    rows = (SITES["y"], X, SITES["id"], X[:, :1], SITES["t"])
    groupings = {"site": ngme.arrays.Grouping(SITES["site"], X, rate), "nurse": SITES["nurse"]}
    result = ngme.arrays.fit(*rows, groupings=groupings, reml=True)
    np.testing.assert_allclose(result.params, fit.params, atol=1e-6)
    np.testing.assert_allclose(result.random_effects_of("site")[2], fit.random_effects_of("site")["se"], atol=1e-6)
    assert result.wald_test([[0, 1]], kenward_roger=True).df_denom == pytest.approx(
        fit.wald_test("t = 0", "kenward-roger").df_denom
    )

    groupings["site"] = ngme.arrays.Grouping(SITES["site"] + 6, X, rate)
    found = result.predict(*rows, kind="nowcast", target="rate", X_rate=rate, D_rate=rate[:, :1], groupings=groupings)
    expected = fit.predict(SITES.assign(site=SITES["site"] + 6), "nowcast", "rate")
    np.testing.assert_allclose(pd.DataFrame(found), expected, atol=1e-5)
    with pytest.raises(ngme.NgmeError, match="the groupings 'site', 'nurse'"):
        result.predict(*rows)


def test_arrays_fit_and_predict_repeated_measures_as_a_formula_does():
    fit = ngme.fit("y ~ visit", TRIAL, groups="id", repeated=ngme.Repeated("visit", "toep", "arm"))
    rows = (TRIAL["y"], np.column_stack([np.ones(len(TRIAL)), TRIAL["visit"]]), TRIAL["id"])
    repeated = ngme.Repeated(TRIAL["visit"], "toep", TRIAL["arm"])
    result = ngme.arrays.fit(*rows, repeated=repeated)
    assert result.names[2:] == fit.params.index[2:].tolist()
    np.testing.assert_allclose(result.params, fit.params, atol=1e-6)
    found = result.predict(*rows, kind="forecast", repeated=repeated)
    np.testing.assert_allclose(pd.DataFrame(found), fit.predict(kind="forecast"), atol=1e-5)


def test_the_command_line_analyses_a_trial(d):
    TRIAL.to_csv("trial.csv", index=False)
    formula = "log(bili) ~ sex + arm * C(visit)"
    flags = "--groups id --repeated visit --structure ar1h --repeated-by arm --reml --out trial.ngme"
    assert run("fit", "trial.csv", formula, *flags.split())["repeated"]["arms"] == ["drug", "placebo"]
    flags = "--by arm --at visit=4 --contrasts --errors kenward-roger --weights proportional --scale original"
    (found,) = run("means", "trial.ngme", *flags.split())["contrasts"]
    fit = ngme.fit(formula, TRIAL, groups="id", repeated=ngme.Repeated("visit", "ar1h", "arm"), reml=True)
    means = fit.marginal_means("arm", {"visit": 4}, kind="kenward-roger", weights="proportional", scale="original")
    assert found.pop("contrast") == "placebo / drug"
    assert found == pytest.approx(means.contrasts().iloc[0].to_dict())
    assert len(run("predict", "trial.ngme", "trial.csv", "--kind", "forecast")["columns"]["mean"]) == len(TRIAL)


def test_the_command_line_gives_each_sites_effect(d):
    SITES.assign(id=SITES["id"] % 8).to_csv("sites.csv", index=False)
    assert run("fit", "sites.csv", "y ~ t + (1 | site/id)", "--out", "sites.ngme")["groupings"] == {"site": ["site"]}
    expected = ngme.load("sites.ngme").random_effects_of()
    assert [row["se"] for row in run("effects", "sites.ngme")["rows"]] == expected["se", "Intercept"].tolist()
    assert run("predict", "sites.ngme", "sites.csv")["columns"]["site:id"][0] == "0:0"


@pytest.mark.parametrize("options", [{"reml": True}, {"noise": "t"}])
def test_a_saved_fit_keeps_its_sites(options, tmp_path):
    fit = ngme.fit("y ~ t + w + (1 | id) + (t | site) + (1 | nurse)", SITES, **options)
    fit.save(tmp_path / "fit.ngme")
    loaded = ngme.load(tmp_path / "fit.ngme")
    kind = "kenward-roger" if "reml" in options else "observed"
    assert str(loaded.summary(kind)) == str(fit.summary(kind))
    pd.testing.assert_frame_equal(loaded.random_effects_of("site"), fit.random_effects_of("site"))
    pd.testing.assert_frame_equal(
        *(own.predict(SITES[:8], "nowcast", time="t", uncertainty=True) for own in (loaded, fit))
    )


def test_cross_validation_refits_the_sites():
    fit = ngme.fit("y ~ t + (1 | id) + (1 | site)", SITES)
    without = ngme.fit("y ~ t + (1 | id)", SITES)
    with_sites, plain = (own.cross_validate(3, time="t")["log_score"].mean() for own in (fit, without))
    assert with_sites > plain + 0.05
