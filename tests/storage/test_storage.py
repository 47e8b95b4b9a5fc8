import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import cases
import joblib
import numpy as np
import pandas as pd
import pytest
from comparing import assert_same

import ngme

FIXTURES = Path(__file__).parent / "saved"
RICH = """log(alk.phos) ~ bs(years, df=4) + poly(age, 2) + cr(protime, df=3, constraints='center')
    + C(stage, Sum) + scale(bili) + sex + (years | id)"""


def altered(source, target, change):
    with zipfile.ZipFile(source) as archive:
        record = json.loads(archive.read("fit.json"))
    change(record)
    with zipfile.ZipFile(target, "w") as archive:
        archive.writestr("fit.json", json.dumps(record))
    return target


@pytest.mark.parametrize(
    "make", [cases.bilirubin_fit, lambda: ngme.fit(RICH, cases.pbc(), process=ngme.Exponential("years"))]
)
def test_a_loaded_fit_is_the_same_in_a_new_process(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.ngme")
    code = """import ngme, pickle, sys
fit, data = ngme.load("fit.ngme"), ngme.datasets.pbcseq().assign(years=lambda frame: frame["day"] / 365.25)
results = str(fit.summary()), str(fit.summary("robust")), fit.predict(data[:40], "nowcast"), fit.trace
pickle.dump(results, sys.stdout.buffer)"""
    summary, robust, predictions, trace = pickle.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    )
    assert (summary, robust) == (str(fit.summary()), str(fit.summary("robust")))
    assert_same(predictions, fit.predict(cases.pbc()[:40], "nowcast"), check_exact=True)
    pd.testing.assert_frame_equal(trace, fit.trace, check_exact=True)  # Its Gaussian phase has no nu.
    assert trace.iloc[-1].notna().all()


def check_table(fit, table, saved):
    """The saved intervals of a nu, and of an NIG's scale, were symmetric in their logs, which the likelihood is not."""
    saved = pd.DataFrame(np.array(saved, float), table.index, table.columns)
    scales = [f"{part}.{name}" for part, family in fit.families.items() if family == "nig" for name in ("sigma", "sd[")]
    bent = table.index.str.endswith(".nu") | table.index.str.startswith(tuple(scales))
    saved.loc[bent, ["lower", "upper"]] = table.loc[bent, ["lower", "upper"]]
    pd.testing.assert_frame_equal(table, saved, rtol=1e-9, atol=0)  # A scale has no p-value.
    assert table[["estimate", "se"]].notna().all(axis=None)
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_the_released_format_still_opens():
    fit = ngme.load(FIXTURES / "version1.ngme")
    expected = json.loads((FIXTURES / "version1.json").read_text())
    table = pd.DataFrame(expected["table"])
    assert list(fit.summary().table.index) == list(table.index)
    check_table(fit, fit.summary().table, table)
    assert (fit.llf, fit.nobs, fit.converged, len(fit.trace)) == tuple(expected["facts"])
    got = fit.predict(cases.pbc()[:11], "nowcast", "rate", above=0, particles=2**15)
    np.testing.assert_allclose(got, pd.DataFrame(expected["nowcast"]), atol=0.02)


@pytest.mark.parametrize("name", ["reml", "sum"])
def test_format_2_opens(name):
    fit = ngme.load(FIXTURES / f"version2_{name}.ngme")
    expected = json.loads((FIXTURES / "version2.json").read_text())[name]
    check_table(fit, fit.summary("robust").table, expected["table"])
    np.testing.assert_allclose(fit.marginal_means("sex").table, expected["means"], rtol=1e-9)
    got = fit.predict(cases.pbc()[:11], "forecast", "response", particles=2**14)
    np.testing.assert_allclose(got[["lower", "upper"]], expected["forecast"], atol=0.03)


def test_format_3_opens():
    fit = ngme.load(FIXTURES / "version3_joint.ngme")
    expected = json.loads((FIXTURES / "version3.json").read_text())
    check_table(fit, fit.summary().table, expected["table"])
    np.testing.assert_allclose(fit.predict_event(cases.pbc()[:11], 2, particles=2**14), expected["risks"], atol=0.01)


def test_format_4_opens():
    fit = ngme.load(FIXTURES / "version4_clusters.ngme")
    expected = json.loads((FIXTURES / "version4.json").read_text())
    np.testing.assert_allclose(fit.summary("small-sample").table, expected["table"], rtol=1e-9, equal_nan=True)
    np.testing.assert_allclose(fit.predict(cases.pbc()[:11])["mean"], expected["means"], rtol=1e-9)


def test_format_5_opens():
    fit = ngme.load(FIXTURES / "version5_outcomes.ngme")
    expected = json.loads((FIXTURES / "version5.json").read_text())
    np.testing.assert_allclose(fit.summary().table.iloc[:, :4], expected["table"], rtol=1e-9)
    rows = cases.markers()[:11]
    np.testing.assert_allclose(fit.predict(rows, "nowcast", outcome="ast")["mean"], expected["means"], atol=0.01)
    np.testing.assert_allclose(fit.predict_event(rows, 2, cause="death", particles=2**14), expected["risks"], atol=0.01)


def test_format_6_opens():
    expected = json.loads((FIXTURES / "version6.json").read_text())
    fit = ngme.load(FIXTURES / "version6_grades.ngme")
    np.testing.assert_allclose(fit.summary().table.iloc[:, :4], expected["table"], rtol=1e-9)
    rows = cases.pbc().eval("site = id // 40")[:11]
    np.testing.assert_allclose(fit.predict(rows, target="response")["mean"], expected["means"], atol=1e-4)
    fit = ngme.load(FIXTURES / "version6_visits.ngme")
    np.testing.assert_allclose(fit.summary("kenward-roger").table.iloc[:, :4], expected["visits"], rtol=1e-9)


@pytest.mark.parametrize("name", ["dates", "spellings"])
def test_formulas_of_format_1_keep_their_meaning(name, tmp_path):
    """Each date column had its own clock, a left side of y - x was y, and true + true was true."""
    fit = ngme.load(FIXTURES / f"version1_{name}.ngme")
    rows = cases.pbc_with_dates()[20:40]
    expected = json.loads((FIXTURES / "version1_formulas.json").read_text())[name]
    fit.save(tmp_path / "again.ngme")
    for own in (fit, ngme.load(tmp_path / "again.ngme")):
        np.testing.assert_allclose(own.predict(rows)[["mean", "sd"]], expected, rtol=1e-9, equal_nan=True)


def test_rows_are_saved_only_on_request(tmp_path):
    data = cases.pbc().assign(id=lambda frame: "patient" + frame["id"].astype(str))
    data = data.assign(date=pd.Timestamp("1980-01-01") + pd.to_timedelta(data["day"], "D")).set_axis(
        data.index.astype(str)
    )
    fit = ngme.fit(
        "log(chol) ~ date + sex + (1 | id)", data, process=ngme.RandomWalk("date", origin=pd.Timestamp("1979-06-01"))
    )
    fit.save(tmp_path / "bare.ngme")
    with zipfile.ZipFile(tmp_path / "bare.ngme") as archive:
        assert archive.namelist() == ["fit.json"]
        assert b"patient" not in archive.read("fit.json")
    with pytest.raises(ngme.NgmeError, match="holds no rows"):
        ngme.load(tmp_path / "bare.ngme").predict()
    fit.save(tmp_path / "whole.ngme", include_data=True)
    whole = ngme.load(tmp_path / "whole.ngme")
    assert_same(whole.predict(), fit.predict())
    assert_same(whole.random_effects, fit.random_effects)


def test_a_formula_beyond_the_list_is_not_saved(tmp_path):
    for term in ("np.arctan(age)", "I(age.round())"):
        with pytest.raises(ngme.NgmeError, match="not among the functions"):
            ngme.fit(f"albumin ~ {term} + (1 | id)", cases.pbc()).save(tmp_path / "fit.ngme")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w'))",
        "{__import__('pathlib').Path('ran').touch()}",
        "np.save('ran', years)",
        "I(years.to_csv('ran'))",
        "I([open('ran', 'w') for _ in years])",
        "I((lambda: open('ran', 'w'))())",
        """center(years, '" + str(open("ran", "w")) + "')""",
    ],
)
def test_loading_never_runs_code_from_the_file(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases.albumin_fit().save("fit.ngme")
    text = f"albumin ~ {term} + (1 | id)"
    altered("fit.ngme", "bad.ngme", lambda record: record["design"]["outcomes"][""].update(text=text))
    with pytest.raises(ngme.NgmeError):
        ngme.load("bad.ngme")
    assert sorted(os.listdir()) == ["bad.ngme", "fit.ngme"]


def test_damaged_and_newer_files_are_named(tmp_path):
    good = tmp_path / "fit.ngme"
    bad = tmp_path / "bad.ngme"
    cases.albumin_fit().save(good)
    content = good.read_bytes()
    for damaged in (
        b"",
        content[: len(content) // 2],
        content[:-5],
        content[:200] + b"??" + content[202:],
        pickle.dumps(1),
    ):
        bad.write_bytes(damaged)
        with pytest.raises(ngme.NgmeError, match="truncated, damaged or not"):
            ngme.load(bad)
    with pytest.raises(ngme.NgmeError, match="version 99.*upgrade"):
        ngme.load(altered(good, bad, lambda record: record.update(version=99)))
    with pytest.raises(ngme.NgmeError, match="do not match"):
        ngme.load(altered(good, bad, lambda record: record["params"]["$array"].pop()))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.ngme").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ngme.NgmeError, match="No space"):
        cases.albumin_fit().save(tmp_path / "fit.ngme")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.ngme", "old")]


def test_fits_pickle():
    fit = ngme.fit(RICH, cases.pbc())
    buffer = io.BytesIO()
    joblib.dump(fit, buffer)
    copy = joblib.load(io.BytesIO(buffer.getvalue()))
    assert str(copy.summary()) == str(fit.summary())
    assert_same(copy.predict(), fit.predict())


@pytest.mark.parametrize(
    "options",
    [
        {"noise_scale": "~ bs(age, df=3, extrapolation='raise') + poly(t, 2, raw=True)"},
        {"noise_scale": "~ np.where(x > x.dropna().median(), 1, 0)"},
        {"process": ngme.Matern("t", causal=1)},
    ],
)
def test_whatever_is_saved_is_loaded(d, options):
    d["x"] = d.age.mask(d.index % 9 == 0)
    fit = ngme.fit("y ~ t + (1 | id)", d, **options)
    fit.save("a.ngme")
    assert_same(ngme.load("a.ngme").predict(d), fit.predict(d))


@pytest.mark.parametrize("term", ["center(t)", "poly(t, 2)", "bs(t, df=4)"])
def test_a_term_that_has_lost_its_state_is_refused(d, term):
    ngme.fit(f"y ~ {term} + (1 | id)", d).save("a.ngme")
    with pytest.raises(ngme.NgmeError, match="design.states"):
        ngme.load(altered("a.ngme", "a.ngme", lambda record: record["design"]["outcomes"][""]["states"][term].clear()))
