"""Every way in offers every option."""

import inspect
import json
from dataclasses import fields, replace
from pathlib import Path

import cases
import numpy as np
import pytest
from click.testing import CliRunner

import ngme
from ngme.api import fit_table
from ngme.cli import main
from ngme.cli.fitting import fit_command
from ngme.inference.options import processes_of_all
from ngme.spec import Spec, named_outcomes
from ngme.storage import archive

OPTIONS = {option.name for option in fields(Spec)}
PLAIN = "y ~ t + (1 | id)"


def test_python_offers_every_option_with_its_default():
    parameters = inspect.signature(ngme.fit).parameters
    assert set(parameters) - {"data", "client"} == OPTIONS
    assert Spec.of({name: parameters[name].default for name in OPTIONS - {"formula"}}) == Spec()


def test_arrays_offer_all_but_those_that_their_own_arguments_replace():
    assert OPTIONS - set(inspect.signature(ngme.arrays.fit).parameters) == {"formula", "groups"}


def test_the_command_line_offers_every_option_and_setting():
    """R's arguments are these same options."""
    wanted = OPTIONS - {"control"} | {setting.name for setting in fields(ngme.Control)}
    wanted |= {option.name for option in fields(ngme.RandomWalk)}
    wanted |= {option.name for option in fields(ngme.Event)} - {"formula", "data"}
    assert wanted <= {parameter.name for parameter in fit_command.params}


@pytest.mark.parametrize("start", ["first.ngme", "noise.nu=3"])
def test_the_command_line_gives_the_fit_that_python_does(d, start):
    d.to_csv("a.csv", index=False)
    model = {"noise": "t", "process": ngme.RandomWalk("t", origin=-1)}
    first = ngme.fit(PLAIN, d, **model, control=ngme.Control(switch=False, tolerance=0.5))
    first.save("first.ngme")
    flags = f"--noise t --process rw --time t --origin -1 --no-switch --tolerance 0.3 --start {start} --json"
    found = json.loads(CliRunner().invoke(main, ["fit", "a.csv", PLAIN, *flags.split()]).stdout)
    start = first if start == "first.ngme" else {"noise.nu": 3}
    expected = ngme.fit(PLAIN, d, **model, start=start, control=ngme.Control(switch=False, tolerance=0.3))
    assert [row["estimate"] for row in found["parameters"]] == expected.params.tolist()


# A file says what was fitted, and not how the optimum was found.
NOT_SAVED = {"start", "threads", "progress", "solver", "control"}
SAVED_MODELS = {
    "rows": {
        "formula": "log(bili) ~ years + sex",
        "groups": "id",
        "process": [ngme.RandomWalk("years", origin=-1.0, max_step=2.0)],
        "noise_scale": "~ sex",
        "weights": "albumin",
        "reml": True,
        "cluster": "site",
        "fixed": {"years": 0.1},
    },
    "families": {
        "formula": "log(bili) ~ years + (1 | id)",
        "effects": ngme.NIG(skew=False),
        "noise": ngme.StudentT(skew=False),
        "left_censored": "bili < 0.5",
        "right_censored": "bili > 25",
        "seed": 3,
    },
    "visits": {
        "formula": "log(bili) ~ C(visit)",
        "groups": "id",
        "repeated": ngme.Repeated("visit", "ar1h", by="sex"),
    },
    "kinds": {
        "formula": {"a": "hepato ~ years + (1 | id)", "b": "log(bili) ~ (1 | id)", "c": "albumin ~ years"},
        "response": {"a": "binary", "b": "continuous", "c": "continuous"},
        "link": {"a": "probit", "b": "identity", "c": "identity"},
        "rounded": {"a": None, "b": 0.1, "c": None},
        "upper": {"a": None, "b": None, "c": "albumin + 0.2"},
    },
    "counts": {
        "formula": "stage ~ years + (1 | id)",
        "response": "binary",
        "trials": "stage + 2",
        "offset": "age / 50",
    },
    "event": {
        "formula": "log(bili) ~ years + (years | id)",
        "event": ngme.Event(
            "status == 2 ~ age", end="futime / 365.25", entry="start", association=["value", "rate"], baseline="weibull"
        ),
    },
    "several": {
        "formula": {"bili": "log(bili) ~ years + (1 | id)", "albumin": "albumin ~ years + (1 | id)"},
        "shared": ngme.RandomWalk("years"),
        "noise": {"bili": ngme.Normal(skew=False), "albumin": ngme.StudentT(skew=False)},
        "weights": {"bili": "age", "albumin": None},
        "event": {
            "death": ngme.Event("status == 2 ~ age", end="futime / 365.25", strata="sex"),
            "transplant": ngme.Event("status == 1 ~ 1", end="futime / 365.25", association={"bili": "value"}),
        },
    },
}


def test_a_saved_fit_is_tested_with_every_option_that_it_can_express():
    assert set().union(*SAVED_MODELS.values()) == OPTIONS - NOT_SAVED


@pytest.mark.parametrize("name", SAVED_MODELS)
def test_the_spec_of_a_saved_fit_gives_that_fit_again(name, tmp_path):
    data = cases.pbc().query("id <= 120").eval("site = id % 12").assign(start=0.0)
    data["visit"] = data.groupby("id").cumcount()
    if name == "visits":
        data = data.query("visit < 4")
    control = ngme.Control(switch=False, tolerance=0.5)
    asked = SAVED_MODELS[name]
    first = ngme.fit(data=data, control=control, **asked)
    first.save(tmp_path / "fit.ngme")

    spec = archive.load(tmp_path / "fit.ngme").spec
    for option in asked.keys() - {"process", "event"}:
        assert getattr(spec, option) == asked[option]
    for option in NOT_SAVED:
        assert getattr(spec, option) == getattr(Spec(), option)
    again = fit_table(replace(spec, control=control), data)
    assert np.isfinite(first.params).all()
    assert again.params.to_dict() == first.params.to_dict()
    assert again.summary("robust").facts == first.summary("robust").facts


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("storage/saved/*.ngme")), ids=lambda path: path.stem
)
def test_a_fit_of_any_format_has_a_spec(path):
    saved = archive.load(path)
    assert named_outcomes(saved.spec.formula) == {name: encoder.text for name, encoder in saved.design.outcomes.items()}
    assert tuple(saved.spec.fixed) == saved.estimate.held
    assert processes_of_all(saved.spec, list(saved.design.outcomes)) == saved.estimate.model.processes
