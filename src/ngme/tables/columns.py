"""Giving a column its type: doubles, dates, durations or a factor."""

import datetime
import re
import warnings
from collections import Counter
from decimal import Decimal
from enum import StrEnum

import numpy as np
import pandas as pd
from pandas.api import types

from ngme.errors import DataError, NgmeWarning
from ngme.tables.cells import MANY, MISSING, Cells, spell
from ngme.tables.censoring import without_marks
from ngme.tables.table import Table, ValueLabels
from ngme.tables.times import Count
from ngme_core.codes import Floats

_DAY_NUMBERS = (20_000, 60_000)  # of the years 1954 to 2064, which is what a date cell holds when it loses its format


class Use(StrEnum):
    """What is wanted of a column. A fit finds out its type, and new rows are read as that type."""

    ANY = "any"
    DECLARED = "declared"  # only within C(...)
    QUANTITY = "quantity"  # in arithmetic, or as the time
    RESPONSE = "response"  # a quantity that may be censored, as <0.5 is
    NUMBER = "number"
    DATE = "date"
    DURATION = "duration"
    FACTOR = "factor"


def typed(table: Table, name: str, use: Use) -> pd.Series:
    """Indexed by position. It may have another type than `use` asks for, if its own is beyond doubt."""
    if (name, use) not in table.typed:
        table.typed[name, use] = column = _typed(table, name, use)
        if use in (Use.ANY, Use.DECLARED, Use.QUANTITY):
            table.typed[name, type_of(column)] = column
    return table.typed[name, use]


def sides_in(table: Table, name: str) -> Floats:
    """Of a column of the response: see censoring.py."""
    typed(table, name, Use.RESPONSE)
    return table.typed[name, "sides"].to_numpy()


def type_of(column: pd.Series) -> Use:
    """Of a typed column."""
    return {"f": Use.NUMBER, "M": Use.DATE, "m": Use.DURATION}.get(column.dtype.kind, Use.FACTOR)


def held_in(column: pd.Series) -> str:
    """What a raw column holds: "number", "date", "duration", "factor", "text", "mixed", or something of no use."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "factor"
    if types.is_complex_dtype(dtype):
        return "complex"
    if dtype.kind in "fiub":
        return "number"
    if dtype.kind in "Mm":
        return "date" if dtype.kind == "M" else "duration"
    if isinstance(dtype, pd.StringDtype):
        return "text" if column.notna().any() else "number"
    values = column.dropna().astype(object)
    inferred = types.infer_dtype(values)
    if inferred in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"):
        return "number"
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    plain = str | int | float | Decimal | datetime.date | np.number
    if inferred.startswith("mixed") and all(isinstance(value, plain) for value in values):
        return "mixed"
    return {"string": "text", "bytes": "text", "timedelta": "duration"}.get(inferred, inferred)


def cells_of(table: Table, column: pd.Series, loose: bool = False) -> Cells:
    """Words such as NA are missing unless the source says that the column is text."""
    loose = loose or column.name in table.untyped or held_in(column) == "mixed"
    return Cells(column, lambda row: table.where([row]), MISSING if loose else ("",))


def labelled(column: pd.Series, labels: ValueLabels | None, in_any_case: bool = False) -> pd.Series | None:
    """Codes as a factor of their words, if all have one. Codes that share a word stay apart."""
    if labels is None:
        return None
    others = sorted(set(column.dropna().unique()) - set(labels.words) - {""})
    if not in_any_case and (others or column.isna().all()):
        return None
    words = labels.words | {code: spell(code) for code in others}
    counts = Counter(words.values())
    levels = [word if counts[word] == 1 else f"{word} ({spell(code)})" for code, word in words.items()]
    codes = pd.Index(list(words), dtype=object).get_indexer(column.astype(object))
    return pd.Series(pd.Categorical.from_codes(codes, levels, labels.ordered), column.index, name=column.name)


def _typed(table: Table, name: str, use: Use) -> pd.Series:
    column = table.raw(name)
    if use == Use.RESPONSE:
        (column, sides), use = without_marks(column), Use.QUANTITY
        table.typed[name, "sides"] = pd.Series(sides)
    if use == Use.NUMBER and name in table.counted and held_in(column) in ("date", "duration"):
        return _as_counted(column, table.counted[name])
    if use in (Use.ANY, Use.DECLARED, Use.FACTOR):
        factor = labelled(column, table.value_labels.get(name), use == Use.FACTOR)
        column = column if factor is None else factor
    elif held_in(column) == "factor" and use != Use.QUANTITY:
        column = column.astype(object)
    if held_in(column) in ("text", "mixed"):
        column = from_cells(table, column, use)
    column = from_day_numbers(table, column, use)
    match held := held_in(column):
        case "number":
            numbers = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name, copy=False)
            exact = use not in (Use.DECLARED, Use.FACTOR) or column.dtype.kind == "f" or numbers.abs().max() < 2**53
            return numbers if exact or numbers.isna().all() else cells_of(table, column).as_levels()
        case "date":
            plain = column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column
            return pd.to_datetime(plain, utc=True).dt.tz_localize(None)
        case "duration":
            return pd.to_timedelta(column.astype(object))
        case "factor":
            return column
    raise DataError(f"column {name!r} holds {held} values, which are not numbers, dates or text")


def _as_counted(column: pd.Series, count: Count) -> pd.Series:
    """Dates or durations as the numbers that their file stores, for a fit that had plain numbers in their place."""
    message = f"column {column.name!r} held plain numbers in the fit, so here it is taken as a number of {count}"
    warnings.warn(message, NgmeWarning, stacklevel=2)
    return count.numbers(column)


def from_cells(table: Table, column: pd.Series, use: Use) -> pd.Series:
    """A column of text, or of text among other cells, as numbers, dates or a factor."""
    if use == Use.FACTOR:
        return cells_of(table, column).as_levels()
    if use in (Use.ANY, Use.DECLARED) and column.name not in table.untyped and held_in(column) == "text":
        return _declared_text(table, column, use)
    cells, conventions = cells_of(table, column, loose=True), table.conventions
    is_quantity = use == Use.QUANTITY or (use == Use.ANY and len(cells.text) > MANY)  # a few may be visits' names
    if use == Use.DURATION or (is_quantity and cells.durations):
        return cells.as_durations()
    try:
        if use == Use.NUMBER or (use == Use.QUANTITY and cells.truths):
            return cells.as_numbers(conventions)
        if cells.dated or (cells.compact_dates and (len(cells.text) > 1 or use == Use.DATE)):
            return cells.as_dates(conventions)
        labels = use != Use.QUANTITY and (cells.codes or cells.bands)
        if (cells.mostly_numbers or cells.measured) and not labels:
            return cells.as_numbers(conventions)
    except DataError as error:
        earlier = table.problems.get(str(column.name), "")  # of `read`, which knew the cell's line in the file
        if use != Use.DECLARED:
            raise DataError(earlier) if earlier.startswith(str(error).split(" in row ")[0]) else error from None
    return cells.as_levels()


def _declared_text(table: Table, column: pd.Series, use: Use) -> pd.Series:
    """Text that its source calls text is a factor, but a measurement must not become one unnoticed."""
    cells = cells_of(table, column, loose=True)
    if use == Use.ANY and len(cells.text) > MANY:
        if cells.measured and not cells.all_numbers:
            cells.as_numbers(table.conventions)  # it names the cell that is not one
        if cells.dated or (cells.all_numbers and not cells.text.str.match(r"0\d").any()):
            message = (
                f"column {column.name!r} is text, so its {len(cells.text):,} values, such as {cells.text.iloc[0]!r}, "
                "are the levels of a factor. Convert it if they are numbers or dates, or else write C(...)"
            )
            warnings.warn(message, NgmeWarning, stacklevel=2)
    return cells_of(table, column).as_levels()


def named_as_date(name: object) -> bool:
    return "date" in re.split(r"[\W_]+", str(name).lower())


def from_day_numbers(table: Table, column: pd.Series, use: Use) -> pd.Series:
    """A spreadsheet's column of dates that has lost its format."""
    if not (named_as_date(column.name) and table.lines is not None and use != Use.NUMBER and column.dtype.kind in "if"):
        return column
    if column.isna().all() or not column.dropna().between(*_DAY_NUMBERS).all():
        return column
    warnings.warn(f"column {column.name!r} was read as a spreadsheet's day numbers", NgmeWarning, stacklevel=2)
    return pd.to_datetime(column, unit="D", origin=table.conventions.epoch)
