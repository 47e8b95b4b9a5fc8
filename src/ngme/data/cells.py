"""Turning a column of text into numbers, dates or levels. What is ambiguous is never guessed."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from ngme.errors import DataError, NgmeWarning

MISSING = ("", "NA", "N/A", "n/a", "na", ".", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    point: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}"
    + "|[+-]?[iI]nf"
    for point, mark in (".,", ",.")
}
_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d{2}.*))?"
_YEAR_FIRST = rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}})[-/.](?P<day>\d{{1,2}}){_CLOCK}"
_YEAR_LAST = rf"(?P<a>\d{{1,2}})(?P<mark>[-/.]) ?(?P<b>\d{{1,2}})[-/.] ?(?P<year>\d{{4}}|\d{{2}}){_CLOCK}"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_MONTH_NAME = (
    r"(?i).*\d.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d\d.*|[a-z]{3,9}\.? \d{1,2}\w*,? \d{4}.*"
)

Locate = Callable[[int], str]


def tidy(values: pd.Series) -> pd.Series:
    """Text without stray or exotic spaces, and with the true minus sign as a hyphen."""
    text = values.astype(str).str.replace("[\u00a0\u2007\u2009\u202f]", " ", regex=True)
    text = text.str.replace("[\u200b\ufeff]", "", regex=True).str.replace("\u2212", "-")
    return text.str.strip().str.normalize("NFC")


def decimal_marks(text: pd.Series) -> set[str]:
    """The marks that some cell can only be using as its decimal point."""
    point, comma = (text.str.fullmatch(_NUMBER[mark]) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse_text(column: pd.Series, locate: Locate, decimal: str | None, dayfirst: bool | None) -> pd.Series:
    """`decimal` settles numbers such as 1,234 where the column itself does not. `locate` names a row."""
    codes, uniques = pd.factorize(column)
    text = tidy(pd.Series(uniques, dtype=object))
    text = text[~text.isin(MISSING)]

    def problem(index: int, reason: str) -> DataError:
        where = locate(int(np.argmax(codes == index)))
        return DataError(f"column {column.name!r} has {text[index]!r} in {where}, {reason}")

    counts = pd.Series(np.bincount(codes[codes >= 0], minlength=len(uniques)))[text.index]
    values = _dates(text, dayfirst, problem) if _looks_dated(text) else _numbers(text, counts, decimal, problem)
    if "date" in re.split(r"[\W_]+", str(column.name).lower()) and _are_day_numbers(values):
        warnings.warn(f"column {column.name!r} was read as a spreadsheet's day numbers", NgmeWarning, stacklevel=2)
        values = pd.to_datetime(values, unit="D", origin="1899-12-30")
    return values.reindex(codes).set_axis(column.index).rename(column.name)


def _numbers(text: pd.Series, counts: pd.Series, decimal: str | None, problem: Callable[..., DataError]) -> pd.Series:
    readable = {mark: text.str.fullmatch(_NUMBER[mark]) for mark in ".,"}
    either = readable["."] | readable[","]
    if 2 * counts[text.str.fullmatch(r"\W{0,3}[\d.,' ]*\d\W{0,3}") | either].sum() < counts.sum():
        return text
    if not either.all():
        raise problem(either.idxmin(), "which is not a number; fix it or leave it empty, or write C(...) for a factor")
    marks = [mark for mark in ".," if readable[mark].all()]
    if not marks:
        raise problem(readable[decimal or "."].idxmin(), "but other rows use another decimal mark")
    if len(marks) == 2 and decimal is None and (marked := text.str.contains("[.,]")).any():
        raise problem(marked.idxmax(), "where the mark may be a decimal or a thousands one; give decimal='.' or ','")
    mark = decimal if decimal in marks else marks[0]
    plain = text.str.replace(f"[{'.' if mark == ',' else ','} '’]", "", regex=True).str.replace(",", ".")
    if not plain.str.fullmatch(r"[+-]?\d+").all():
        return plain.astype(float)
    if plain.str.len().max() > 15 or (plain.str.match(r"0\d").any() and plain.astype(int).nunique() < plain.nunique()):
        return text  # identifiers, which would not survive as numbers
    return plain.astype(float if plain.empty else np.int64)


def _are_day_numbers(values: pd.Series) -> bool:
    """Those of the years 1954 to 2064, which is what a date cell holds when it loses its format."""
    return values.dtype.kind in "if" and len(values) > 0 and bool(values.between(20_000, 60_000).all())


def _looks_dated(text: pd.Series) -> bool:
    sample = text.iloc[:200]
    dated = sum(any(re.fullmatch(form, cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)) for cell in sample)
    return 2 * dated > len(sample) or bool(len(text) > 1 and text.str.fullmatch(_COMPACT).all())


def _dates(text: pd.Series, dayfirst: bool | None, problem: Callable[..., DataError]) -> pd.Series:
    fields = text.astype(object).str.extract(f"^{_YEAR_LAST}$").dropna(subset=["a"])
    spelled = text.astype(object)
    if len(fields):
        a, b, year = (fields[name].astype(int) for name in ("a", "b", "year"))
        if dayfirst is None and (a > 12).any() != (b > 12).any():
            dayfirst = bool((a > 12).any())
        elif dayfirst is None and (a > 12).any():
            raise problem((b > 12).idxmax(), "but other rows put the day first")
        elif dayfirst is None and (a != b).any() and not (fields["mark"] == ".").all():
            raise problem(
                (a != b).idxmax(),
                "an ambiguous date: the day or the month may come first. Write dates as 2020-04-03, or give dayfirst",
            )
        day, month = (b, a) if dayfirst is False else (a, b)
        short, year = year < 100, year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
        if short.any() and year.max() - year.min() > 60:
            raise problem(short.idxmax(), "whose century is ambiguous; write years with four digits")
        iso = year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
        spelled[fields.index] = iso + (" " + fields["clock"].fillna("")).str.rstrip()
    dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
    others = spelled[dates.isna() & ~spelled.str.fullmatch(r"\d{4}\D\d\d\D\d\d|[\d.,]+").astype(bool)]
    if len(others):
        dates = dates.dt.as_unit("us").fillna(pd.to_datetime(others, format="mixed", errors="coerce", utc=True))
    if dates.isna().any():
        raise problem(dates.isna().idxmax(), "which is not a date; fix it or leave it empty")
    return dates.dt.tz_localize(None)
