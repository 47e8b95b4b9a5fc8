"""SAS, SPSS and Stata files, by pyreadstat. Values that a file declares missing are missing."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.data.readers.text import warn_of_encoding
from ngme.data.table import Table, ValueLabels

_MONTHS = {"m": 1, "q": 3, "h": 6}  # in each of Stata's periods


def read_statistics(path: Path, encoding: str | None) -> Table:
    import pyreadstat

    ending = path.suffix.lower()
    readers = {".dta": "read_dta", ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
    reader, stata = getattr(pyreadstat, readers.get(ending, "read_sav")), ending == ".dta"
    options: dict[str, Any] = {"disable_datetime_conversion": stata}
    if stata and re.match(rb"<stata_dta><header><release>11[89]", _head(path)):
        encoding = None  # these versions are UTF-8
    try:
        frame, about = reader(str(path), encoding=encoding, **options)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding or not re.search("decode|encoding|byte sequence", str(error)):
            raise
        frame, about = reader(str(path), encoding="WINDOWS-1252", **options)
        warn_of_encoding(path)
    problems = {}
    for name in frame if stata else ():
        try:
            frame[name] = _from_stata(
                frame[name], about.readstat_variable_types[name], about.original_variable_types[name]
            )
        except (ValueError, OverflowError) as error:
            frame[name], problems[name] = np.nan, str(error)
    # Stata's levels follow their codes, and SPSS's their words.
    labels = {
        name: ValueLabels(dict(sorted(_coded(words, stata), key=lambda pair: pair[not stata])), stata)
        for name, words in about.variable_value_labels.items()
    }
    return Table(frame, value_labels=labels, problems=problems)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _coded(words: dict[Any, str], stata: bool) -> list[tuple[Any, str]]:
    """Without the words for Stata's missing values, .a to .z."""
    return [(code, word) for code, word in words.items() if not (stata and isinstance(code, str))]


def _from_stata(column: pd.Series, stored: str, display: str | None) -> pd.Series:
    """Stata's dates count periods since 1960, and only their display format says which."""
    if stored == "string":
        return column
    column = column.astype(np.float32) if stored == "float" else pd.to_numeric(column)
    if not (shown := re.match(r"%-?(?:t([cCdwmqhy])|(d))", display or "")):
        return column
    period, count = shown[1] or shown[2], column.astype(float)
    if period in "cCd":
        return pd.to_datetime(count, unit="D" if period == "d" else "ms", origin="1960-01-01")
    months = 12 * (count - 1960) if period == "y" else 12 * (count // 52) if period == "w" else _MONTHS[period] * count
    first = pd.to_datetime(pd.DataFrame({"year": 1960 + months // 12, "month": 1 + months % 12, "day": 1}))
    return first + pd.to_timedelta(7 * (count % 52), "D") if period == "w" else first
