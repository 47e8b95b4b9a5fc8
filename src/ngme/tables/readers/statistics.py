"""SAS, SPSS and Stata files, by pyreadstat. Values that a file declares missing are missing."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.tables.readers.text import warn_of_encoding
from ngme.tables.table import Table, ValueLabels
from ngme.tables.times import Count

_MONTHS = {"m": 1, "q": 3, "h": 6}  # in each of Stata's periods
# Only its display format says that a number is a date or a duration. The first pattern that fits holds.
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNZX]|NLDATM\w*|EURDFDT": Count(
        "seconds", "1960-01-01"
    ),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]|NLTIME|NLTIMAP": Count("seconds"),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|MONNAME|MONTH|QTRR?|YEAR|JULDAY"
    r"|JULIAN|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|(E|B|IS)8601DA|NLDATE\w*|EURDF\w+|MINGUO|NENGO": Count(
        "days", "1960-01-01"
    ),
}
_SPSS = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": Count("seconds", "1582-10-14"),
    r"[DM]?TIME": Count("seconds"),
}


def read_statistics(path: Path, encoding: str | None) -> Table:
    import pyreadstat

    ending = path.suffix.lower()
    readers = {".dta": "read_dta", ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
    reader, stata = getattr(pyreadstat, readers.get(ending, "read_sav")), ending == ".dta"
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if stata and re.match(rb"<stata_dta><header><release>11[89]", _head(path)):
        encoding = None  # these versions are UTF-8
    try:
        frame, about = reader(str(path), encoding=encoding, **options)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding or not re.search("decode|encoding|byte sequence", str(error)):
            raise
        frame, about = reader(str(path), encoding="WINDOWS-1252", **options)
        warn_of_encoding(path)
    problems, counted = {}, {}
    for name in frame:
        stored, display = about.readstat_variable_types[name], about.original_variable_types[name] or ""
        count = _count(display, _SPSS if ending.endswith("sav") else _SAS)
        try:
            if stata:
                frame[name] = _from_stata(frame[name], stored, display)
            elif count and stored != "string":
                frame[name] = count.times(frame[name])
                counted[name] = count
        except (ValueError, OverflowError) as error:
            frame[name], problems[name] = np.nan, str(error)
    # Stata's levels follow their codes, and SPSS's their words.
    labels = {
        name: ValueLabels(dict(sorted(_coded(words, stata), key=lambda pair: pair[not stata])), stata)
        for name, words in about.variable_value_labels.items()
    }
    return Table(frame, value_labels=labels, counted=counted, problems=problems)


def _count(display: str, formats: dict[str, Count]) -> Count | None:
    """A display format is a name, and then a width."""
    name = re.sub(r"\d*\.?\d*$", "", display.strip().upper())
    return next((count for names, count in formats.items() if re.fullmatch(names, name)), None)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _coded(words: dict[Any, str], stata: bool) -> list[tuple[Any, str]]:
    """Without the words for Stata's missing values, .a to .z."""
    return [(code, word) for code, word in words.items() if not (stata and isinstance(code, str))]


def _from_stata(column: pd.Series, stored: str, display: str) -> pd.Series:
    """Stata's dates count periods since 1960, and only their display format says which."""
    if stored == "string":
        return column
    column = column.astype(np.float32) if stored == "float" else pd.to_numeric(column)
    if not (shown := re.match(r"%-?(?:t([cCdwmqhy])|(d))", display)):
        return column
    period, count = shown[1] or shown[2], column.astype(float)
    if period in "cCd":
        return pd.to_datetime(count, unit="D" if period == "d" else "ms", origin="1960-01-01")
    months = 12 * (count - 1960) if period == "y" else 12 * (count // 52) if period == "w" else _MONTHS[period] * count
    first = pd.to_datetime(pd.DataFrame({"year": 1960 + months // 12, "month": 1 + months % 12, "day": 1}))
    return first + pd.to_timedelta(7 * (count % 52), "D") if period == "w" else first
