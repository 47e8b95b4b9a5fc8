"""Finding the table in a grid of cells, among titles, blank rows and footers."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ngme.errors import DataError, NgmeWarning, listed, nearest
from ngme.tables.cells import MISSING, Cells, Conventions, tidied
from ngme.tables.table import Table
from ngme_core.codes import Ints

T = TypeVar("T")
_TOP = 200  # rows, among which the header must be
_MOST_TITLES = 10  # full rows that may come before the data
_TELLING_COLUMNS = 50  # which are enough to tell the header from the data
_SAMPLE = 2000  # rows that are searched for decimal marks
_NUMERIC = re.compile(r"[-+]?[\d.,/:-]*\d")  # a number, a date or a time
_YEAR = re.compile(r"(19|20)\d\d")


def choose(tables: Mapping[str, T], wanted: str | None, what: str) -> T:
    """One of the tables of a file that may hold several."""
    if wanted is not None and wanted not in tables:
        raise DataError(f"the file has no {what} {wanted!r}; {nearest(wanted, tables)}")
    if wanted is None and len(tables) != 1:
        found = (
            f"several: {listed(tables)}. Choose with ngme.read's table=, or --table or --event-table"
            if tables
            else "none"
        )
        raise DataError(f"the file must have one {what} with data, and has {found}")
    return tables[wanted or next(iter(tables))]


class Grid(Protocol):
    filled: np.ndarray  # whether each cell is not empty, by row and column
    lines: Ints  # of each row in its file

    def row(self, row: int, width: int | None = None) -> list[Any]:
        """Its cells, or the first so many. An empty one is ""."""

    def rows_like(self, row: int, column: int) -> Ints:
        """Those that may have the same cell in this column as that row has."""


class Layout(NamedTuple):
    """Where the table lies in its grid."""

    names: list[str]
    columns: Ints
    rows: Ints


def find_table(grid: Grid) -> Layout:
    counts = grid.filled.sum(axis=1)
    rows = np.flatnonzero(counts)
    usual = np.median(counts[rows]) if len(rows) else 1
    header = _header_row(grid, [row for row in rows[:_TOP] if counts[row] > max(1, usual / 2)])
    titles = grid.row(header)
    first, last = np.flatnonzero(grid.filled[header])[[0, -1]]
    names = [tidied(title) for title in titles]
    names[first] = names[first].removeprefix("#").strip()

    rows = rows[rows > header]
    while len(rows) and usual > 2 and (counts[rows[-1]] == 1 or _is_total(grid.row(rows[-1]))):
        rows = rows[:-1]
    repeated_headers = [row for row in grid.rows_like(header, first) if grid.row(row) == titles]
    rows = rows[~np.isin(rows, repeated_headers)]

    beyond = grid.filled[rows, last + 1 :].any(axis=1)
    if len(rows) and beyond.all() and not grid.filled[rows, last + 2 :].any():
        names = ["", *names[:-1]]  # R writes no name over its row names
    elif beyond.any():
        line = grid.lines[rows[beyond.argmax()]]
        raise DataError(f"line {line} has more cells than the header; quote text that has commas")
    named = np.flatnonzero([bool(name) for name in names])
    return Layout([names[i] for i in named], named, rows)


def _kind(cell: Any) -> str:
    text = tidied(cell)
    if text in MISSING:
        return "missing"
    if _YEAR.fullmatch(text):
        return "year"
    return "number" if _NUMERIC.fullmatch(text) else "word"


def _header_row(grid: Grid, candidates: list[int]) -> int:
    """Of the first full rows, the one with the most names over columns of numbers; then the fullest; then the first.

    A year is a name too, over other numbers than years. A header may lack its first name, over the rows' own.
    """
    top = candidates[: 3 * _MOST_TITLES]
    kinds = np.array([[_kind(cell) for cell in grid.row(row, _TELLING_COLUMNS)] for row in top], ndmin=2)
    years, numbers, words = (kinds == kind for kind in ("year", "number", "word"))
    of_numbers = (years | numbers)[1:].sum(axis=0) > words[1:].sum(axis=0)
    of_years = years[1:].sum(axis=0) > numbers[1:].sum(axis=0)
    names = (words & of_numbers) | (years & of_numbers & ~of_years)

    ranks = []
    for i, row in enumerate(top[:_MOST_TITLES]):
        values = (numbers[i] & of_numbers).sum()
        if not words[i].any() or values > names[i].sum():
            break
        ranks.append((names[i].sum(), grid.filled[row, 1:].sum(), -row))
    if not ranks:
        raise DataError("the file has no header: its first full row must name the columns")
    return int(-max(ranks)[2])


def _is_total(row: list[Any]) -> bool:
    first = next(tidied(cell) for cell in row if cell != "")
    total = re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", first)
    if total:
        warnings.warn(f"the last row, {first!r}, is a summary and was left out", NgmeWarning, stacklevel=2)
    return bool(total)


def with_conventions(table: Table, given: Conventions) -> Table:
    """Unless the user has given the decimal mark, columns of numbers may show it. Stray cells of text do not count."""
    if given.decimal is not None:
        return replace(table, conventions=given, marks={})
    marks = dict(table.marks)
    for place, (name, dtype) in enumerate(zip(table.frame.columns, table.frame.dtypes, strict=True)):
        if dtype.kind == "O" and name not in table.settled:
            mark = Cells(table.frame.iloc[:_SAMPLE, place], str).decimal_mark
            marks |= {name: mark} if mark else {}
    shown = set(marks.values())
    conventions = given._replace(decimal=min(shown) if len(shown) == 1 else None, points=given.points and not shown)
    return replace(table, conventions=conventions, marks=marks)
