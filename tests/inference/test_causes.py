"""Competing causes, strata and covariates that change, against quadrature and a Poisson regression."""

import json
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import ngme

COMPETING = json.loads((Path(__file__).parent / "reference_outcomes.json").read_text())["competing"]


@pytest.mark.parametrize("seed", range(3))
def test_competing_causes_agree_with_quadrature(seed):
    causes = {name: ngme.Event(**cause) for name, cause in COMPETING["events"].items()}
    fit = ngme.fit(COMPETING["formula"], cases.markers(), event=causes, seed=seed)
    se = pd.Series(COMPETING["se"])
    assert (fit.converged, list(fit.params.index)) == (True, list(se.index))
    assert ((fit.params - pd.Series(COMPETING["params"])) / se).abs().max() < 0.3
    np.testing.assert_allclose(fit.bse, se, rtol=0.1)
    assert fit.llf == pytest.approx(COMPETING["loglik"], abs=0.5)


def start_stop_rows():
    """From each of pbcseq's visits to the next, or to the end of follow-up."""
    data = cases.markers()
    is_last = ~data["id"].duplicated(keep="last")
    stop = data["t"].shift(-1).mask(is_last, data["end"])
    return data.assign(start=data["t"], stop=stop, died=is_last & (data["cause"] == "death"))


def weibull_regression(rows):
    """Maximise the likelihood of a Weibull hazard in edema and log(protime), with a baseline for each sex."""
    W = np.column_stack([rows["sex"] == "f", rows["sex"] == "m", rows["edema"], np.log(rows["protime"])])
    start, stop, died = (rows[name].to_numpy() for name in ("start", "stop", "died"))

    def deviance(parameters):
        eta = W @ parameters[:4]
        shape = np.exp(W[:, :2] @ parameters[4:])
        log_hazard = eta + np.log(shape) + (shape - 1) * np.log(stop)
        return np.exp(eta) @ (stop**shape - start**shape) - log_hazard[died].sum()

    found = optimize.minimize(deviance, [-10, -10, 1, 3, 0, 0], jac="3-point", options={"gtol": 1e-6})
    return np.append(found.x[:4], np.exp(found.x[4:])), -found.fun


@pytest.mark.parametrize("given_as", ["rows", "start-stop rows"])
def test_covariates_that_change_and_strata_are_a_weibull_regression(given_as):
    """With no association the event's likelihood stands apart."""
    rows = start_stop_rows()
    options = {"association": {}, "baseline": "weibull", "strata": "sex"}
    terms = "edema + log(protime)"
    if given_as == "rows":
        visits = rows
        event = ngme.Event(f"cause == 'death' ~ {terms}", end="end", **options)
    else:
        visits = rows[["id", "t", "y"]]
        table = rows.sample(frac=1, random_state=0).drop(columns=["t", "y"])
        event = ngme.Event(f"died ~ {terms}", entry="start", end="stop", data=table, **options)
    fit = ngme.fit("y ~ t + (t | id)", visits, event=event)

    expected, loglik = weibull_regression(rows)
    labels = ["Intercept[f]", "Intercept[m]", "edema", "log(protime)", "shape[f]", "shape[m]"]
    names = [f"event.{label}" for label in labels]
    assert (np.abs(fit.params[names] - expected) < 0.02 * fit.bse[names]).all()
    assert fit.llf - ngme.fit("y ~ t + (t | id)", visits).llf == pytest.approx(loglik, abs=0.02)


def test_each_cause_has_its_cumulative_incidence():
    """With no random part the signals are known, and each cause has its own links."""
    data = pd.DataFrame({"id": [1, 1, 1, 2], "t": [0, 1, 2, 0.0], "dose": [0, 2, 1, 0.0], "a": 0.0, "b": 0.0})
    data = data.assign(end=4.0, cause=[2, 2, 2, 1])
    causes = {
        "one": ngme.Event("cause == 1 ~ dose", end="end", time="t", association={"a": "value"}, baseline="weibull"),
        "two": ngme.Event("cause == 2 ~ 1", end="end", association={"a": "rate", "b": "value"}, baseline="weibull"),
    }
    values = {"a.I(t ** 2)": 0.1, "b.t": -0.4, "a.noise.sigma": 1, "b.noise.sigma": 1}
    values |= {"one.Intercept": -2, "one.dose": 0.5, "one.value[a]": 0.8, "one.shape": 1.5}
    values |= {"two.Intercept": -1, "two.rate[a]": 1.2, "two.value[b]": 0.6, "two.shape": 1}
    formulas = {"a": "a ~ 0 + I(t**2)", "b": "b ~ 0 + t"}
    fit = ngme.fit(formulas, data, groups="id", event=causes, fixed=values)

    hazards = {
        "one": lambda t: 1.5 * t**0.5 * np.exp(-2 + 0.5 * 2 + 0.8 * 0.1 * t**2),
        "two": lambda t: np.exp(-1 + 1.2 * 0.2 * t - 0.6 * 0.4 * t),
    }

    def survival(t):
        return np.exp(-sum(integrate.quad(hazard, 1, t)[0] for hazard in hazards.values()))

    for cause, hazard in hazards.items():
        expected = integrate.quad(lambda t, hazard=hazard: hazard(t) * survival(t), 1, 3)[0]
        assert fit.predict_event(horizon=2, cause=cause)["probability"][1] == pytest.approx(expected, abs=2e-3)
    assert fit.predict_event(horizon=2)["probability"][1] == pytest.approx(1 - survival(3), abs=2e-3)


def test_simulated_causes_give_the_parameters_back():
    formulas = {"bili": "logbili ~ t + (t | id)", "albumin": "albumin ~ t + (1 | id)"}
    causes = {
        "death": ngme.Event("death ~ x", end="end", baseline="weibull"),
        "transplant": ngme.Event("transplant ~ 1", end="end", baseline="weibull", association={"bili": "value"}),
    }
    data = cases.markers().assign(death=lambda d: d["status"] == 2, transplant=lambda d: d["status"] == 1)
    fit = ngme.fit(formulas, data, event=causes)
    visits = pd.DataFrame({"t": np.arange(0, 10, 1.0)})
    design = pd.DataFrame({"id": range(2000), "x": np.arange(2000) % 2, "end": 9.2}).merge(visits, how="cross")
    drawn = fit.simulate(design, seed=1, events=True)
    assert list(drawn) == ["bili", "albumin", "death", "transplant", "end"]
    again = ngme.fit(formulas, design.assign(**drawn, logbili=drawn["bili"]), event=causes)
    assert ((again.params - fit.params).abs() < 3.5 * again.bse).all()
