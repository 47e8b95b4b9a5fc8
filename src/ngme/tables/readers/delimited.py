"""Delimited text, such as CSV and TSV, as a table."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.errors import DataError, NgmeWarning, listed
from ngme.tables.cells import MISSING, Conventions, are_words, tidied
from ngme.tables.columns import named_as_date
from ngme.tables.readers.grid import find_table, with_conventions
from ngme.tables.readers.text import text_of
from ngme.tables.table import Table
from ngme_core import _delimited
from ngme_core.codes import Floats, Ints

_DELIMITERS = "\t;|, "  # a comma may be a decimal one, so it loses a tie
_SAMPLE_ROWS = 200  # from which the delimiter is found
_SAMPLE_LONG_ROWS = 20  # which are enough if they have
_SAMPLE_BYTES = 100_000
_MOST_PADDING = 100  # empty cells for each one in the file, which rows that differ in length may add
_TEXT = pd.Series([""]).dtype  # which depends on the version of pandas
_COMPACT_DATES = (19_000_101, 20_991_231)
_ISO_DATES = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?\n)+")


def read_delimited(path: Path, encoding: str | None, decimal: str | None, dayfirst: bool | None) -> Table:
    content = text_of(path, encoding)
    delimiter, width = _delimiter(content)
    table = _Text(content, delimiter, width, path).table()
    commas = delimiter == "," and decimal is None
    return with_conventions(table, Conventions(decimal, dayfirst, commas=commas, points=delimiter != ";"))


def _first_lines(content: bytes) -> bytes:
    """Without the blank ones."""
    lines, size = [], 0
    for match in re.finditer(rb"[^\n]*\n", content):
        if match[0].strip():
            lines.append(match[0])
            size += len(match[0])
        if len(lines) >= (_SAMPLE_ROWS if size < _SAMPLE_BYTES else _SAMPLE_LONG_ROWS):
            break
    return b"".join(lines) or b"\n"


def _delimiter(content: bytes) -> tuple[str, int]:
    """The one that cuts most lines into equally many cells, and that number."""
    sample = _first_lines(content)
    best_share, best = 0.0, None
    for delimiter in _DELIMITERS:
        counts = np.diff(_delimited.split(sample, ord(delimiter), 0)[2])
        usual = Counter(counts.tolist()).most_common(1)[0][0]
        share = np.mean((counts > 1) & (2 * counts >= usual)) if usual > 1 else 0.0
        if share > best_share + (0.45 if delimiter == " " else 0.1):
            best_share, best = share, (delimiter, usual)
    if best is None:
        raise DataError("the file has no columns: no comma, semicolon, tab, bar or space divides its lines")
    return best


class _Text:
    """A `Grid`. It keeps where each cell starts and stops, and makes text only of those that are asked for."""

    def __init__(self, content: bytes, delimiter: str, width: int, path: Path) -> None:
        starts, stops, first, self.lines, strays = _delimited.split(content, ord(delimiter), width)
        if strays:
            message = f"{path} has a stray quote in line {listed(strays)}, which was read as an ordinary character"
            warnings.warn(message, NgmeWarning, stacklevel=2)
        counts = np.diff(first)
        if len(counts) * counts.max() > _MOST_PADDING * len(starts):
            raise DataError(f"{path} is not a regular table: line {self.lines[counts.argmax()]} has far more cells")
        self._content = content
        self._bytes = np.frombuffer(content, np.uint8)
        self._starts = _by_row(starts, counts)
        self._stops = _by_row(stops, counts)
        sizes = self._stops - self._starts
        self.filled = sizes > 0
        if b'""' in content:
            self.filled &= ~((sizes == 2) & (self._bytes[self._starts] == ord('"')))

    def _cells(self, rows: Any, columns: Any) -> tuple[Ints, list[str]]:
        return _delimited.spellings(self._content, self._starts[rows, columns], self._stops[rows, columns])

    def row(self, row: int, width: int | None = None) -> list[Any]:
        codes, cells = self._cells(row, slice(width))
        return [cells[code] for code in codes.tolist()]

    def rows_like(self, row: int, column: int) -> Ints:
        codes = self._cells(slice(None), column)[0]
        return np.flatnonzero(codes == codes[row])

    def _written(self, rows: Ints, column: int) -> np.ndarray:
        codes, cells = self._cells(rows, column)
        return np.array([cell or None for cell in cells], dtype=object)[codes]

    def table(self) -> Table:
        """Columns of plain numbers, dates or words are settled here, and the rest stay as written."""
        names, places, rows = find_table(self)
        missing = tuple(word.encode() for word in MISSING)
        body = slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows  # with no copy
        values, forms = _delimited.numbers(self._content, self._starts[body], self._stops[body], missing)
        repeated = {name for name, count in Counter(names).items() if count > 1}
        columns: dict[int, Any] = {}
        settled: dict[str, Callable[[], np.ndarray]] = {}
        marks: dict[str, str] = {}
        untyped: set[str] = set()
        for name, place in zip(names, places.tolist(), strict=True):
            written = partial(self._written, rows, place)
            column: Any = None
            if name not in repeated and forms[place] is None:
                column = _dates_or_words(*self._cells(body, place))
            elif name not in repeated and forms[place] == "date":
                column = values[place].astype("datetime64[D]").astype("datetime64[us]")
            elif name not in repeated and not named_as_date(name):
                column = _numbers(values[place], forms[place] == "whole")
            if column is None:
                column = pd.Series(written(), dtype=object)
            else:
                settled[name] = written
            if column.dtype.kind not in "fiM":
                untyped.add(name)
            if forms[place] in (".", ","):
                marks[name] = str(forms[place])
            columns[place] = column
        frame = pd.DataFrame(columns, pd.RangeIndex(len(rows))).set_axis(names, axis=1)
        return Table(frame, frozenset(untyped), marks=marks, settled=settled, lines=self.lines[rows])


def _by_row(places: Ints, counts: Ints) -> Ints:
    """The short rows are filled up with empty cells."""
    if counts.min() == counts.max():
        return places.reshape(len(counts), -1)
    matrix = np.zeros((len(counts), counts.max()), np.int64)
    matrix[np.arange(counts.max()) < counts[:, None]] = places
    return matrix


def _numbers(values: Floats, whole: bool) -> np.ndarray | None:
    """None if they may be dates such as 20200403."""
    if len(values) and not values[0] < _COMPACT_DATES[0]:
        outside = (values < _COMPACT_DATES[0]) | (values > _COMPACT_DATES[1])
        if not outside.any() and not np.isnan(values).all():
            return None
    return values.astype(np.int64) if whole else values


def _dates_or_words(codes: Ints, cells: list[str]) -> Any:
    """None unless all of a column's distinct `cells` are words, or times such as 2020-04-03 09:30."""
    tidy = [None if cell in MISSING else cell for cell in map(tidied, cells)]
    known = [cell for cell in tidy if cell is not None]
    if _ISO_DATES.fullmatch("\n".join([*known, ""])):
        try:
            return np.array(tidy, "datetime64[us]")[codes]
        except ValueError:
            return None
    return pd.array(tidy, _TEXT).take(codes) if are_words(known) else None
