"""What has hurt users of mixed-model packages."""

import tracemalloc

import cases
import numpy as np
import pandas as pd
import polars as pl
import pytest
from comparing import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st

import ngme

FORMULA = "albumin ~ years + age + sex + (1 | id)"


def same(fit, other):
    """To a thousandth of a standard error, or for a sampled fit to its Monte Carlo error."""
    difference = (fit.params[other.params.index] - other.params).abs()
    assert (difference <= 1e-3 * other.bse + 6 * other.mcse).all(), difference
    assert fit.nobs == other.nobs


@settings(max_examples=2)
@given(st.integers(0, 100))
def test_shuffled_rows_and_other_ids_give_the_very_same_fit(seed):
    data = cases.pbc().sample(frac=1, random_state=seed)
    data["id"] = (data["id"] * (seed + 1) % 1009).astype(str) + "x"
    walk = ngme.IntegratedRandomWalk("years")
    fit = ngme.fit("log(bili) ~ years + sex + (1 | id)", data, process=walk, noise="t")
    assert_same(fit.params, cases.bilirubin_fit("normal", "t").params, check_exact=True)


def test_plain_columns_and_computed_ones_make_the_same_design():
    data = cases.pbc().assign(old=lambda frame: frame["age"] > 50).rename(columns={"day": "study day"})
    plain = ngme.fit("albumin ~ `study day` + old + (years | id)", data)
    computed = ngme.fit("I(albumin) ~ `study day` + I(old) + (I(years) | id)", data)
    np.testing.assert_allclose(plain.params, computed.params, rtol=1e-9)
    assert list(plain.params.index[:2]) == list(computed.params.index[:2]) == ["Intercept", "study day"]


def test_reordered_terms():
    same(ngme.fit("albumin ~ (1 | id) + sex + age + years", cases.pbc()), cases.albumin_fit())


@pytest.mark.parametrize(
    "name, driver", [("irw", "normal"), ("matern", "normal"), ("irw", "nig"), ("exponential", "cauchy")]
)
def test_time_in_days_years_or_dates(name, driver):
    data = cases.pbc()[:900].assign(date=lambda frame: pd.Timestamp("1980-02-03") + pd.to_timedelta(frame["day"], "D"))
    years, days, dates = (
        ngme.fit(
            f"log(bili) ~ {time} + (1 | id)",
            data,
            process=cases.process(name, driver, time),
            control=ngme.Control(tolerance=0.2),
        )
        for time in ("years", "day", "date")
    )
    order = 1 if name == "exponential" else 2
    powers = {
        "day": 1,
        "process.sigma": order - 0.5 * (driver != "cauchy"),
        "process.mu": order,
        "process.nu": 1,
        "process.kappa": 1,
    }
    in_years = days.params * 365.25 ** pd.Series(powers).reindex(days.params.index, fill_value=0)
    for values in (in_years, dates.params):
        assert (np.abs(values.to_numpy() - years.params) <= 1e-3 * years.bse + 6 * years.mcse).all()
    assert "date in years since 1980-02-03" in str(dates.summary())
    assert_same(dates.predict(data[5:9], particles=16), dates.predict(data[5:9].astype({"date": str}), particles=16))


@pytest.mark.parametrize("noise", ["normal", "nig"])
def test_a_huge_response_and_a_covariate_near_1e9(noise):
    data = cases.pbc().assign(albumin=lambda frame: frame["albumin"] * 1e6, age=lambda frame: frame["age"] + 1e9)
    fit = ngme.fit(FORMULA, data, noise=noise)
    plain = cases.albumin_fit(noise)
    unit = np.where(fit.params.index == "noise.nu", 1, 1e6)
    assert ((fit.params / unit - plain.params).abs() <= 1e-3 * plain.bse + 6 * plain.mcse)[1:].all()
    np.testing.assert_allclose((fit.bse / unit)[1:], plain.bse[1:], rtol=0.05)
    np.testing.assert_allclose(fit.marginal_fittedvalues / 1e6, plain.marginal_fittedvalues, atol=0.005)


def test_missing_values_drop_rows_by_position():
    data = cases.pbc().set_axis(np.arange(1945) % 7)
    data.iloc[[3, 50], data.columns.get_loc("sex")] = None
    data.iloc[90, data.columns.get_loc("id")] = np.nan
    formula = "log(chol) ~ years + sex + (1 | id)"
    before = data.copy()
    fit = ngme.fit(formula, data)
    clean = data.dropna(subset=["chol", "sex", "id"])
    same(fit, ngme.fit(formula, clean.reset_index(drop=True)))
    assert f"{1945 - len(clean)} dropped for missing values" in str(fit.summary())
    assert fit.resid.index.equals(clean.index)
    assert fit.predict().index.equals(clean.index)
    assert fit.predict(data).index.equals(data.index)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"sex": "category", "id": "category"}),
        lambda frame: frame.assign(
            sex=" " + frame["sex"].astype(object).where(frame.index % 2 == 0, frame["sex"] + " ")
        ),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("sex").cast(pl.Enum(["f", "m", "unused"]))).lazy(),
        lambda frame: frame.to_dict("list"),
    ],
)
def test_other_types_of_frame_and_column(convert):
    formula = "log(chol) ~ day + sex + C(ascites) + I(day**6 / 1e20) + (1 | id)"
    same(ngme.fit(formula, convert(cases.pbc())), ngme.fit(formula, cases.pbc()))


def test_dotted_names_and_the_caller_s_functions_work():
    def halve(x):
        return x / 2

    data, shift = cases.pbc(), 10  # noqa: F841
    plain = ngme.fit("y ~ x + (1 | id)", data.assign(y=np.log(data["alk.phos"]), x=data["age"] / 2 - 10))
    np.testing.assert_allclose(
        ngme.fit("log(alk.phos) ~ I(halve(age) - shift) + (1 | id)", data).params, plain.params, rtol=1e-6
    )


@pytest.mark.parametrize(
    "formula, names",
    [
        ("albumin ~ (1 | id) - 1 + age", ["age"]),
        ("albumin ~ 0 + sex + (0 + years | id)", ["sex[f]", "sex[m]"]),
        ("albumin ~ (1 | id)", ["Intercept"]),
        (
            "albumin ~ (age + sex)^2 + I((age > 50) | (day > 9)) + (1|id)",
            ["Intercept", "age", "sex[T.m]", "I((age > 50) | (day > 9))", "age:sex[T.m]"],
        ),
    ],
)
def test_formulas_mean_what_they_do_in_lme4(formula, names):
    assert list(ngme.fit(formula, cases.pbc()).params.index[:-2]) == names


BAD_DATA = [
    (
        "log(bili) ~ age + (1 | id)",
        lambda d: d.assign(bili=d["bili"].mask(d.index.isin([4, 9]), 0)),
        r"log\(bili\) is infinite.* rows 4, 9",
    ),
    (FORMULA, lambda d: d.assign(age=d["age"].mask(d.index == 7, np.inf)), "'age' is infinite in row 7"),
    (FORMULA, lambda d: d.assign(age=d["age"].astype(object).mask(d.index == 12, "old")), "'age' has 'old' in row 12"),
    (FORMULA, lambda d: d.assign(age=d["age"].astype(str).mask(d.index == 12, "?")), r"'age' has '\?' in row 12"),
    ("albumin ~ age + day + years + (1 | id)", None, "'years' is collinear with 'day'"),
    (FORMULA, lambda d: d.assign(age=5.0), "'age' is collinear with 'Intercept'"),
    (FORMULA, lambda d: d.assign(albumin=3.3), "constant"),
    ("age ~ day + (1 | id)", lambda d: d.assign(day=d["id"]), "never changes within a subject"),
    (FORMULA, lambda d: d[d["id"] == 32], "single subject"),
    (FORMULA, lambda d: d.groupby("id").head(1), "every subject has one row"),
    (FORMULA, lambda d: d[:0], "no row"),
    (FORMULA, lambda d: d.assign(age=np.nan), "'age' is empty"),
    (FORMULA, lambda d: pd.concat([d, d["age"]], axis=1), "2 columns named 'age'"),
    (FORMULA, lambda d: d.to_numpy(), "data frame or a file"),
    ("albumen ~ age + (1 | id)", None, "did you mean 'albumin'"),
    ("albumin ~ log(alk.fos) + (1 | id)", None, "did you mean 'alk.phos'"),
    ("albumin ~ age + (1 | ID)", None, "did you mean 'id'"),
    ("sex ~ age + (1 | id)", None, "must be numeric"),
    ("albumin ~ log(sex) + (1 | id)", None, "'sex' holds text"),
    ("albumin ~ age + 1 | id", None, "in brackets"),
    ("albumin ~ I(age^2) + (1 | id)", None, r"I\(age\*\*2\)"),
    ("albumin ~ age^2 + (1 | id)", None, r"I\(age\*\*2\)"),
    ("albumin ~ factor(stage) + (1 | id)", None, r"use C\(x\)"),
    ("albumin ~ lgo(age) + (1 | id)", None, "did you mean 'log'"),
    ("poly(albumin, 2) ~ age", None, "one column"),
    ("albumin ~ age / 10 + (1 | id)", None, "for arithmetic"),
    ("albumin ~ age + (1 | id", None, "brackets"),
    ("albumin ~ age * ", None, "cannot read"),
    ("albumin", None, "response ~ terms"),
]


@pytest.mark.parametrize("formula, change, message", BAD_DATA)
def test_bad_data_and_formulas_are_named(formula, change, message):
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(formula, change(cases.pbc()) if change else cases.pbc())


@pytest.mark.parametrize(
    "options, message",
    [
        (lambda: {"noise": "gaussian"}, "unknown family"),
        (lambda: {"noise": ngme.StudentT(skew=True)}, "symmetric"),
        (lambda: {"effects": ngme.NIG(per_subject=True)}, "for the noise"),
        (lambda: {"process": ngme.RandomWalk("day", "t")}, "cannot drive"),
        (lambda: {"process": "irw"}, "IntegratedRandomWalk"),
        (lambda: {"process": ngme.RandomWalk("age")}, "two different values"),
        (lambda: {"process": ngme.RandomWalk("sex")}, "must be numeric"),
        (lambda: {"process": ngme.RandomWalk("day", origin=5)}, "origin comes after"),
        (lambda: {"fixed": {"noise.nu": 4}}, "model lacks"),
        (lambda: {"fixed": {"noise.sigma": -1}}, "at least 0"),
        (lambda: {"threads": 0}, "at least 1"),
        (lambda: {"seed": -1}, "at least 0"),
        (lambda: {"solver": "dense"}, "unknown solver"),
        (lambda: {"control": ngme.Control(subsample=2)}, "at most 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ngme.NgmeError, match=message):
        ngme.fit(FORMULA, cases.pbc(), **options())


@pytest.mark.parametrize(
    "formula, process",
    [(FORMULA, ngme.IntegratedRandomWalk("years", max_step=1e-9)), ("albumin ~ C(id) * C(day) + (1 | id)", None)],
)
def test_what_is_too_large_is_refused_before_memory_is_taken(formula, process):
    data = cases.pbc()
    tracemalloc.start()
    try:
        with pytest.raises(ngme.NgmeError, match="limits are"):
            ngme.fit(formula, data, process=process)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_html_summary_escapes_names():
    data = cases.pbc().assign(sex=lambda frame: frame["sex"].replace({"m": "m<script>"}))
    page = ngme.fit(FORMULA, data).summary()._repr_html_()
    assert "<table>" in page
    assert "sex[T.m&lt;script&gt;]" in page
    assert "<script>" not in page
