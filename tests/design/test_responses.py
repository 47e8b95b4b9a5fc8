"""Reading responses that are not continuous, or have two ends, and what is said of bad ones."""

import cases
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ngme

DATA = cases.pbc().query("id <= 60").dropna(subset=["hepato", "platelet"]).reset_index(drop=True)
WORDS = ["none", "mild", "bad", "worst"]
GRADE_WORDS = DATA["stage"].map(dict(enumerate(WORDS, start=1)))


def fit_of(y, left="y", **options):
    return ngme.fit(f"{left} ~ years + (1 | id)", DATA.assign(y=y), **options)


def with_value(column, value, row=7):
    column = DATA[column].astype(object if isinstance(value, str) else float)
    column[row] = value
    return column


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        (False, True),
        ("no", "yes"),
        ("N", "Y"),
        ("Absent", "Present"),
        ("FALSE", "TRUE"),
        ("mild", "severe"),
        ("not detected", "detected"),
        ("none", "enlarged"),
        ("trace", "positive"),
    ],
)
def test_yes_and_no_as_users_spell_them(no, yes):
    fit = fit_of(np.where(DATA["hepato"] == 1, yes, no), response="binary")
    assert fit.llf == pytest.approx(fit_of(DATA["hepato"], response="binary").llf)
    assert fit.params["years"] == pytest.approx(fit_of(DATA["hepato"], response="binary").params["years"])
    assert f"the event is y = {1 if yes is True else yes!r}" in fit.summary().facts["Response"]


def test_words_outrank_a_factors_order_and_may_be_mixed():
    words = np.where(DATA["hepato"] == 1, np.where(DATA.index % 3, "Yes", "y"), np.where(DATA.index % 2, "no", "NO "))
    expected = fit_of(DATA["hepato"], response="binary")
    fit = fit_of(pd.Categorical(words, ["y", "Yes", "no", "NO "]), response="binary")
    pd.testing.assert_series_equal(fit.params, expected.params)
    pd.testing.assert_frame_equal(fit.predict(DATA.assign(y=DATA["hepato"] == 1)), expected.predict())
    reverse = fit_of(pd.Categorical(np.where(DATA["hepato"], "ill", "well"), ["well", "ill"]), response="binary")
    pd.testing.assert_series_equal(reverse.params, expected.params)


@pytest.mark.parametrize(
    ("y", "left"),
    [
        (pd.Categorical(GRADE_WORDS, WORDS, ordered=True), "y"),
        (pd.Categorical(GRADE_WORDS, WORDS), "y"),
        (GRADE_WORDS, f"C(y, levels={WORDS})"),
        (pd.Categorical((4 * DATA["stage"]).astype(str)), "y"),
    ],
)
def test_grades_keep_their_order(y, left, tmp_path):
    fit = fit_of(y, left, response="ordinal")
    pd.testing.assert_series_equal(fit.params, fit_of(DATA["stage"], response="ordinal").params)
    fit.save(tmp_path / "fit.ngme")
    pd.testing.assert_frame_equal(ngme.load(tmp_path / "fit.ngme").predict(DATA.assign(y=y)), fit.predict())


@pytest.mark.parametrize(("write", "name"), [(pyreadstat.write_sav, "a.sav"), (pyreadstat.write_dta, "a.dta")])
def test_labelled_codes_go_in_the_order_of_the_codes(write, name, tmp_path):
    labels = {"stage": dict(enumerate(WORDS, start=1)), "hepato": {0: "small", 1: "large"}}
    write(DATA[["id", "years", "stage", "hepato"]], str(tmp_path / name), variable_value_labels=labels)
    for left, response in (("stage", "ordinal"), ("hepato", "binary")):
        fit = ngme.fit(f"{left} ~ years + (1 | id)", tmp_path / name, response=response)
        pd.testing.assert_series_equal(fit.params, fit_of(DATA[left], response=response).params)


def test_grades_that_differ_only_by_rounding_are_one():
    y = np.where(DATA.index % 2, DATA["stage"] * 0.1, DATA["stage"] / 10)
    assert fit_of(y, response="ordinal").llf == pytest.approx(fit_of(DATA["stage"], response="ordinal").llf)


def test_arrays_refuse_a_factor_that_is_only_sorted():
    with pytest.raises(ngme.NgmeError, match="text with no order"):
        ngme.arrays.fit(pd.Categorical(GRADE_WORDS), DATA[["years"]], DATA["id"], response="ordinal")


def test_words_serve_in_a_threshold_and_come_back_from_a_simulation():
    words = fit_of(GRADE_WORDS, f"C(y, levels={WORDS})", response="ordinal")
    numbers = fit_of(DATA["stage"], response="ordinal")
    by_word = words.predict(target="response", above="mild")["probability"]
    pd.testing.assert_series_equal(by_word, numbers.predict(target="response", above=2)["probability"])
    assert words.simulate(seed=1).tolist() == [WORDS[int(grade) - 1] for grade in numbers.simulate(seed=1)]


def test_open_and_equal_ends_are_censored_and_exact_rows():
    low = DATA["albumin"].mask(DATA["albumin"] < 2.8).clip(upper=4)
    high = DATA["albumin"].clip(2.8).mask(DATA["albumin"] > 4, np.inf)
    fit = ngme.fit("low ~ years + (1 | id)", DATA.assign(low=low, high=high), upper="high")
    censored = fit_of(DATA["albumin"].clip(2.8, 4), left_censored="albumin < 2.8", right_censored="albumin > 4")
    assert fit.llf == pytest.approx(censored.llf)
    assert fit.summary().facts["Censored"] == censored.summary().facts["Censored"]
    pd.testing.assert_frame_equal(fit.predict(), censored.predict(), atol=0.05)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (GRADE_WORDS, {"response": "ordinal"}, r"text with no order.*C\(y, levels="),
        (pd.Categorical(DATA["stage"], [1, 2, 2.5, 3, 4], True), {"response": "ordinal"}, "no row has the grade 2.5"),
        (DATA["platelet"], {"response": "ordinal"}, "at most 50"),
        (1, {"response": "ordinal"}, "every row has the grade 1"),
        (DATA["stage"], {"response": "ordinal", "fixed": {"cut[1]": 1, "cut[3]": 0}}, r"cut\[3\] at or below cut\[1\]"),
        (DATA["stage"], {"response": "ordinal", "start": {"cut[1]": 9}}, "must rise"),
        (with_value("hepato", 2), {"response": "binary"}, "has 2 in .*7"),
        (
            np.where(DATA.index == 7, "unsure", np.where(DATA["hepato"], "yes", "no")),
            {"response": "binary"},
            "'unsure' in .*7",
        ),
        ("no", {"response": "binary"}, "is 'no' in every row"),
        (DATA["id"] % 2, {"response": "binary"}, "never changes within a subject"),
        (DATA["years"] > 3, {"response": "binary"}, "separation: 'years'"),
        (np.digitize(DATA["years"], [1, 3]), {"response": "ordinal"}, "separation: 'years'"),
        (
            DATA["platelet"] * (DATA["years"] == 0),
            {"response": "poisson"},
            "separation: 'years' predicts some of the zero",
        ),
        (with_value("platelet", -1), {"response": "poisson"}, "-1 is negative, in .*7"),
        (with_value("platelet", 2.5), {"response": "negbin"}, "2.5 is not a whole number, in .*7.*offset="),
        (0, {"response": "poisson"}, "every count is zero"),
        (
            with_value("stage", 9),
            {"response": "binary", "trials": "stage + 1"},
            "more than the number of trials in .*7",
        ),
        (with_value("albumin", 9), {"upper": "albumin + 1"}, "upper end, .*, is below the lower, 9, in .*7"),
        (np.where(DATA["hepato"], "yes", "no"), {}, "give response='binary'"),
        (1, {"response": "binomial"}, "trials="),
        (1, {"response": "poisson", "link": "logit"}, "can be 'log'"),
        (1, {"offset": "age"}, "subtract it"),
        (1, {"rounded": 0}, "positive step"),
        (1, {"rounded": 1, "upper": "age"}, "not both"),
        (1, {"response": "binary", "weights": "age"}, "trials="),
        (DATA["hepato"], {"response": "binary", "noise": "t"}, "has no noise"),
        (DATA["hepato"], {"response": "binary", "reml": True}, "REML"),
        (DATA["hepato"], {"response": "binary", "process": ngme.Matern("years")}, "causal process"),
        (
            DATA["stage"],
            {"response": "poisson", "process": ngme.RandomWalk("years")},
            "count does not combine with a process",
        ),
        (DATA["stage"], {"response": "poisson", "effects": "gal"}, "GAL"),
        (DATA["bili"], {"solver": "quadrature", "noise": "gal"}, "no process, repeated measures, event, GAL"),
        (DATA["bili"], {"solver": "quadrature", "process": ngme.RandomWalk("years")}, "no process"),
        (DATA["id"] % 2 * 4, {"response": "binary", "trials": "0 * age + 4"}, "never changes within a subject"),
        (DATA["stage"] / 4, {"response": "binary", "trials": "stage"}, "not their share"),
    ],
)
def test_what_is_wrong_is_named(y, options, message):
    with pytest.raises(ngme.NgmeError, match=message):
        fit_of(y, **options)


def test_a_level_with_no_event_is_named_and_can_be_held():
    data = DATA.assign(hepato=DATA["hepato"] * (DATA["sex"] == "f"))
    with pytest.raises(ngme.NgmeError, match=r"separation: 'sex\[T.m\]' predicts"):
        ngme.fit("hepato ~ years + sex + (1 | id)", data, response="binary")
    assert ngme.fit("hepato ~ years + sex + (1 | id)", data, response="binary", fixed={"sex[T.m]": -5}).converged


def test_separation_names_only_the_terms_that_cause_it():
    with pytest.raises(ngme.NgmeError, match="separation: 'years' predicts"):
        ngme.fit("years > 3 ~ age + years + sex + bili + (1 | id)", DATA, response="binary")
    with pytest.raises(ngme.NgmeError, match="or the reference level"):
        ngme.fit("hepato * (sex == 'm') ~ years + sex", DATA, response="binary")


def test_rows_with_no_trials_show_nothing():
    data = DATA.assign(n=4 * (DATA["sex"] == "f"), y=DATA["stage"] * (DATA["sex"] == "f"))
    with pytest.raises(ngme.NgmeError, match=r"sex\[T.m\]"):
        ngme.fit("y ~ years + sex + (1 | id)", data, response="binary", trials="n")


def test_warnings():
    with pytest.warns(ngme.NgmeWarning, match="give the log of an exposure"):
        fit_of(DATA["stage"], response="poisson", offset="0 * age + 28")
    with pytest.warns(ngme.NgmeWarning, match="no row of y has the grade 4"):
        fit_of(DATA["stage"].replace(4, 5), response="ordinal")
    with pytest.warns(ngme.NgmeWarning, match="upper= must be on the scale of the left side"):
        fit_of(DATA["bili"], "log(y)", upper="platelet")


def test_ties_under_heavy_tails_advise_rounded_which_then_fits():
    y = DATA["stage"]
    with pytest.warns(ngme.ConvergenceWarning, match="Give rounded="):
        ngme.fit("y ~ (1 | id)", DATA.assign(y=y), noise="t")
    assert ngme.fit("y ~ (1 | id)", DATA.assign(y=y), noise="t", rounded=1).converged
