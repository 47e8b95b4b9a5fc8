"""Reading cells of text as numbers or dates. What is ambiguous is never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import DataError

MISSING = ("", "NA", "N/A", "n/a", "na", ".", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
MANY = 10  # distinct numbers, beyond which a column is a measurement and not a set of codes
_EXACT_DIGITS = 15  # that a double is sure to keep
_CENTURY_PIVOT = 69  # as in POSIX: the two-digit years from here on are 19xx
_CENTURY_SPAN = 60  # years. Two-digit ones that spread wider may well straddle the pivot.

_EXOTIC = str.maketrans("\u00a0\u2007\u2009\u202f\u2212", "    -", "\u200b\ufeff")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    point: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}"
    + "|[+-]?[iI]nf"
    for point, mark in (".,", ",.")
}
_NEARLY_A_NUMBER = r"\W{0,3}[\d.,' ]*\d\W{0,3}"
_RANGE = r"\d+(?:[.,]\d+)? ?(?:[-–]|to) ?\d+(?:[.,]\d+)?"
_DAYS = r"-?\d+(?:\.\d+)? days?(?: \+?\d\d:\d\d:[\d.]+)?"
_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d{2}.*))?"
_YEAR_FIRST = rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}})[-/.](?P<day>\d{{1,2}}){_CLOCK}"
_YEAR_LAST = rf"(?P<a>\d{{1,2}})(?P<mark>[-/.]) ?(?P<b>\d{{1,2}})[-/.] ?(?P<year>\d{{4}}|\d{{2}}){_CLOCK}"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_MONTH_NAME = (
    r"(?i:.*\d.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d\d.*|[a-z]{3,9}\.? \d{1,2}\w*,? \d{4}.*)"
)
_DATES = [re.compile(form) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)]
_DATE_SAMPLE = 200  # distinct cells
_NO_WORD = re.compile(r"^(?:[\W\d_eE]*|[+-]?[iI]nf)$", re.MULTILINE)


class Conventions(NamedTuple):
    """What settles a cell where its own column does not."""

    decimal: str | None = None  # the mark that the user gave, or that the other columns show
    dayfirst: bool | None = None
    epoch: str = "1899-12-30"  # day 0 of a spreadsheet's dates
    commas: bool = False  # they divide the cells, so only a column itself can show that 1.234 is over a thousand
    points: bool = True  # whether a point is the decimal mark where nothing shows it. A comma is never guessed.


def spell(value: Any) -> str:
    """A cell as text. A whole number has no decimal point."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def tidied(value: Any) -> str:
    """`spell` without stray or exotic spaces, and with the true minus sign as a hyphen."""
    text = value if type(value) is str else spell(value)
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_EXOTIC).strip())


def tidy(values: Iterable[Any]) -> pd.Series:
    return pd.Series([tidied(value) for value in values], dtype=str)


def _mostly_dates(cells: Sequence[str]) -> bool:
    sample = cells[:_DATE_SAMPLE]
    with_digits = (cell for cell in sample if not cell.isalpha())
    return 2 * sum(any(form.fullmatch(cell) for form in _DATES) for cell in with_digits) > len(sample)


def are_words(cells: Sequence[str]) -> bool:
    """Whether these distinct cells are plainly neither numbers nor dates."""
    return not (_NO_WORD.search("\n".join(cells)) or _mostly_dates(cells))


class Cells:
    """The distinct cells of a column. Any that are numbers already, as in a workbook, keep their exact values."""

    def __init__(self, column: pd.Series, locate: Callable[[int], str], missing: tuple[str, ...] = MISSING) -> None:
        self._column, self._locate = column, locate
        self._codes, uniques = pd.factorize(column)
        cells = pd.Series(np.asarray(uniques, dtype=object), dtype=object)
        only_text = pd.api.types.infer_dtype(cells) == "string"
        text = tidy(cells.to_numpy())
        self.text = text[~text.isin(missing)]
        self._counts = pd.Series(np.bincount(self._codes[self._codes >= 0], minlength=len(cells)))[self.text.index]
        real = [] if only_text else [i for i in self.text.index if isinstance(cells[i], Real | Decimal | np.bool_)]
        self._exact = cells[real].astype(float)

    def _problem(self, index: int, reason: str) -> DataError:
        where = self._locate(int(np.argmax(self._codes == index)))
        return DataError(f"column {self._column.name!r} has {self.text[index]!r} in {where}, {reason}")

    def _by_row(self, values: pd.Series) -> pd.Series:
        return values.reindex(self._codes).set_axis(self._column.index).rename(self._column.name)

    def _readable(self) -> dict[str, pd.Series]:
        """Which cells are numbers, for each decimal mark."""
        exact = self.text.index.isin(self._exact.index)
        return {mark: self.text.str.fullmatch(_NUMBER[mark]).astype(bool) | exact for mark in ".,"}

    @property
    def decimal_mark(self) -> str | None:
        """The only one by which all cells are numbers."""
        marks = [mark for mark, readable in self._readable().items() if readable.all()]
        return marks[0] if len(marks) == 1 else None

    @property
    def all_numbers(self) -> bool:
        return any(readable.all() for readable in self._readable().values())

    def _numeric(self) -> pd.Series:
        readable = self._readable()
        return self.text.str.fullmatch(_NEARLY_A_NUMBER).astype(bool) | readable["."] | readable[","]

    @property
    def mostly_numbers(self) -> bool:
        return bool(2 * self._counts[self._numeric()].sum() >= self._counts.sum())

    @property
    def measured(self) -> bool:
        """Whether it is a measurement with a few words, however many rows have them. A factor of it would be wrong."""
        numeric = self._numeric()
        fractions = self.text[numeric].str.contains(r"\d[.,]\d").sum()
        return bool(numeric.mean() > 0.7 and (numeric.sum() > MANY or fractions > 3))

    @property
    def bands(self) -> bool:
        """Whether they are a few classes of a number, such as <50, 50-64 and 65+."""
        readable = self._readable()
        no_number = not (readable["."] | readable[","]).any()
        return len(self.text) <= MANY and bool(no_number or self.text.str.fullmatch(_RANGE).any())

    @property
    def truths(self) -> bool:
        return bool(len(self.text) and self.text.str.lower().isin(["true", "false"]).all())

    @property
    def dated(self) -> bool:
        return _mostly_dates(self.text.iloc[:_DATE_SAMPLE].tolist())

    @property
    def durations(self) -> bool:
        """Whether they are days, as pandas and R write a duration."""
        return bool(len(self.text) and self.text.str.fullmatch(_DAYS).all())

    @property
    def compact_dates(self) -> bool:
        return bool(len(self.text) and self.text.str.fullmatch(_COMPACT).all())

    @property
    def codes(self) -> bool:
        """Whether they are whole numbers that would not stay distinct as doubles."""
        text = self.text.drop_duplicates()
        if text.empty or not text.str.fullmatch(r"\d+").all():
            return False
        return bool(text.str.len().max() > _EXACT_DIGITS or text.str.lstrip("0").duplicated().any())

    def as_levels(self) -> pd.Series:
        """A factor with sorted levels."""
        recoded, levels = pd.factorize(self.text, sort=True)
        codes = np.full(self._codes.max(initial=-1) + 2, -1)
        codes[self.text.index] = recoded
        factor = pd.Categorical.from_codes(codes[self._codes], levels)
        return pd.Series(factor, self._column.index, name=self._column.name)

    def as_numbers(self, conventions: Conventions) -> pd.Series:
        if self.truths:
            return self._by_row((self.text.str.lower() == "true").astype(float))
        readable, text, decimal = self._readable(), self.text.drop(self._exact.index), conventions.decimal
        if not (either := readable["."] | readable[","]).all():
            reason = "which is not a number; fix it or leave it empty, or write C(...) for a factor"
            raise self._problem(either.idxmin(), reason)
        marks = [mark for mark in ".," if readable[mark].all()]
        if not marks:
            raise self._problem(readable[decimal or "."].idxmin(), "but other rows use another decimal mark")
        if (conventions.commas or (decimal is None and conventions.points)) and not text.str.contains(",").any():
            decimal = "."
        if len(marks) == 2 and decimal is None and (marked := text.str.contains("[.,]")).any():
            reason = "where the mark may be a decimal or a thousands one; give decimal='.' or ',' to ngme.read"
            raise self._problem(marked.idxmax(), reason)
        mark = decimal if decimal in marks else marks[0]
        plain = text.str.replace(f"[{'.' if mark == ',' else ','} '’]", "", regex=True).str.replace(",", ".")
        if self._exact.empty and len(plain) and plain.str.fullmatch(rf"[+-]?\d{{1,{_EXACT_DIGITS}}}").all():
            return self._by_row(plain.astype(np.int64))
        return self._by_row(pd.Series(plain.astype(float).to_dict() | self._exact.to_dict(), dtype=float))

    def as_durations(self) -> pd.Series:
        values = pd.to_timedelta(self.text.astype(object).mask(self._numeric()), errors="coerce")
        if values.isna().any():
            raise self._problem(values.isna().idxmax(), "which is not a duration with its unit, such as '5 days'")
        return self._by_row(values)

    def as_dates(self, conventions: Conventions) -> pd.Series:
        spelled = self.text.astype(object)
        fields = spelled.str.extract(f"^{_YEAR_LAST}$").dropna(subset=["a"])
        if len(fields):
            spelled[fields.index] = self._year_first(fields, conventions.dayfirst)
        is_number = spelled.str.fullmatch(r"[\d.,]+").astype(bool) & ~spelled.str.fullmatch(_COMPACT).astype(bool)
        dates = pd.to_datetime(spelled.mask(is_number), format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
        others = spelled[dates.isna() & ~is_number & ~spelled.str.fullmatch(r"\d{4}\D\d\d\D\d\d").astype(bool)]
        if len(others):
            dates = dates.fillna(pd.to_datetime(others, format="mixed", errors="coerce", utc=True))
        if dates.isna().any():
            raise self._problem(dates.isna().idxmax(), "which is not a date; fix it or leave it empty")
        if (short := ~self.text.str.contains(r"\d{4}").astype(bool)).any():
            year = dates.dt.year
            expected = year % 100 + np.where(year % 100 < _CENTURY_PIVOT, 2000, 1900)
            doubtful = short & ((year != expected) | (year > datetime.date.today().year))
            if doubtful.any() or year.max() - year.min() > _CENTURY_SPAN:
                at = (doubtful if doubtful.any() else short).idxmax()
                raise self._problem(at, "whose century is ambiguous; write years with four digits")
        return self._by_row(dates.dt.tz_localize(None))

    def _year_first(self, fields: pd.DataFrame, dayfirst: bool | None) -> pd.Series:
        a, b, year = (fields[name].astype(int) for name in ("a", "b", "year"))
        if dayfirst is None and (a > 12).any() != (b > 12).any():
            dayfirst = bool((a > 12).any())
        elif dayfirst is None and (a > 12).any():
            raise self._problem((b > 12).idxmax(), "but other rows put the day first")
        elif dayfirst is None and (a != b).any() and not (fields["mark"] == ".").all():
            raise self._problem(
                (a != b).idxmax(),
                "an ambiguous date: the day or the month may come first. Write dates as 2020-04-03, or give dayfirst",
            )
        day, month = (b, a) if dayfirst is False else (a, b)
        year = year.where(year >= 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900))
        iso = year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
        return iso + (" " + fields["clock"].fillna("")).str.rstrip()
