"""Seeded fuzzing of the formula's parser and of the loader. Either gives a result or an error of ngme's own."""

import copy
import json
import random
import sys
import warnings
import zipfile
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
from formulaic.parser.types import Factor

import ngme
from ngme.design.formula import parse
from ngme.tables.table import Table

WORDS = """t age arm id y 0 1 2.5 1. 1e3 0x1 1j 9**9**9 . .. , = + - * / : ^ ** % %in% | || ~ ( ) ( ) [ ] { } ` ' " #
    \\ ; log( I( C( bs( np. np.where( from_r( fillna( .mean() __class__ __truediv__( open( eval( __import__( lambda:
    for in if 'ran' f'{t}' f0 f1 é ①"""
TOKENS = [*WORDS.split(), " ", "\n"]
ODD_VALUES = [None, True, -1, 0, 1e308, 0.5, "", "x", [], [[]], ["x"], {}, {"$array": []}, {"$array": [[1]]}]
ODD_VALUES += [{"$float": "nan"}, {"$pairs": [[1, 2]]}]
_watching = []


def _note_code(event, arguments):
    """eval and exec of anything, and compile of text that is then run, all pass here. Imports name their file."""
    if _watching and event == "exec" and arguments[0].co_filename.startswith("<"):
        _watching[-1].append(arguments[0].co_filename)


@contextmanager
def no_code_is_run():
    if not hasattr(_note_code, "added"):
        sys.addaudithook(_note_code)
        _note_code.added = True
    _watching.append(ran := [])
    try:
        yield
    finally:
        _watching.pop()
    assert ran == []


def record_of(fit, path):
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


def written(record, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps(record))
    return path


def test_the_audit_sees_code_that_is_run(d):
    with pytest.raises(AssertionError), no_code_is_run():
        ngme.fit("y ~ I((lambda: t)())", d)


def test_no_formula_of_a_saved_fit_runs_code(d):
    """Even without the check on loading, as the evaluator itself can reach nothing else."""
    ngme.fit("y ~ bs(t, df=4) + age + arm + (1 | id)", d).save("a.ngme")
    loaded = ngme.load("a.ngme")._state.design.first
    rng = random.Random(0)
    parsed = 0
    frame = loaded.frame(Table(d), loaded.kinds)
    with no_code_is_run(), warnings.catch_warnings(action="ignore"):
        for _ in range(8000):
            text = "".join(rng.choices(TOKENS, k=rng.randint(1, 7)))
            text += ")" * max(text.count("(") - text.count(")"), 0)
            place = rng.choice(["y ~ t + {}", "{} ~ t", "y ~ ({} | id)", "weights", "noise_scale", "event_terms"])
            formula, options = (place.replace("{}", text), {}) if "~" in place else ("y ~ t", {place: text})
            with suppress(ngme.NgmeError):
                parts = parse(formula, tuple(options.items())).parts
                parsed += 1
                methods = {
                    factor.eval_method for part in parts.values() for term in part.terms for factor in term.factors
                }
                assert methods <= {Factor.EvalMethod.LOOKUP, Factor.EvalMethod.LITERAL}
                encoder = replace(loaded, text=formula, options=options)
                for expression in encoder.formula.expressions:
                    encoder.evaluate(expression, frame)
    assert parsed > 400


@pytest.mark.parametrize(
    "term",
    [
        "1..__truediv__(0)",
        "2(3)",
        "t(age)",
        "(t + age)^999",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "I(" + "-" * 900 + "t)",
    ],
)
def test_text_that_is_no_term_is_refused_on_loading(d, term):
    record = record_of(ngme.fit("y ~ t + (1 | id)", d), "a.ngme")
    record["design"]["outcomes"][""]["text"] = f"y ~ t + {term} + (1 | id)"
    with pytest.raises(ngme.NgmeError):
        ngme.load(written(record, "a.ngme"))


def places(value, path=()):
    """Of a list, only the first item is looked into."""
    yield path
    items = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, item in items:
        yield from places(item, (*path, key))


def edited(record, path, rng):
    record = owner = copy.deepcopy(record)
    for key in path[:-1]:
        owner = owner[key]
    if rng.random() < 0.15:
        del owner[path[-1]]
    else:
        owner[path[-1]] = rng.choice(ODD_VALUES)
    return record


MODELS = {
    "reml": lambda j: ngme.fit(
        "log(y) ~ bs(t, df=4) + I(arm == 'a') + C(site) + (t | id)", j, noise_scale="~ arm", cluster="site", reml=True
    ),
    "joint": lambda j: ngme.fit(
        "y ~ t + arm + (1 | id)", j, process=ngme.RandomWalk("t"), event=ngme.Event("died ~ age", end="stop")
    ),
    "sites": lambda j: ngme.fit("y ~ t + arm + (1 | id) + (1 | site)", j, reml=True),
    "grades": lambda j: ngme.fit(
        "y // 2 ~ t + arm + (t | id)", j.assign(y=j.y.clip(11, 17)), response="ordinal", offset="age / 50"
    ),
    "several": lambda j: ngme.fit(
        {"a": "y ~ t + arm + (1 | id)", "b": "sin(7 * y) ~ t"},
        j,
        shared=ngme.RandomWalk("t"),
        event={
            "early": ngme.Event("died * (id % 3 == 0) ~ age", end="stop", strata="arm"),
            "late": ngme.Event("died * (id % 3 > 0) ~ 1", end="stop", association={"b": "value"}, baseline="weibull"),
        },
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_edited_record_is_refused_or_usable(j, name, seed=0):
    j["site"] = j.id % 5
    fit = MODELS[name](j)
    rng = random.Random(seed)
    record = record_of(fit, "a.ngme")
    failures = []
    outcome = "a" if name == "several" else None
    uses = [
        lambda own: str(own.summary("robust")),
        lambda own: own.anova("small-sample"),
        lambda own: own.marginal_means("arm", outcome=outcome).table,
        lambda own: own.predict(j[:6], "nowcast", "response", particles=32, outcome=outcome),
        lambda own: ngme.compare(own, fit),
    ]
    for path in list(places(record))[1:]:
        changed = edited(record, path, rng)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), suppress(ngme.NgmeError):
            loaded = ngme.load(written(changed, "b.ngme"))
            for use in uses:
                try:
                    use(loaded)
                except ngme.NgmeError:
                    pass
                except Exception as error:
                    failures.append((path, repr(error)))
    assert failures == []
