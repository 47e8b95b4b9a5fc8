"""Finding the table in a grid of cells, among titles, blank rows and footers."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ngme.data.cells import Cells, Conventions, spell, tidy
from ngme.data.table import Table
from ngme.errors import DataError, NgmeWarning, listed, nearest

T = TypeVar("T")
_TOP = 200  # rows, among which the header must be
_SAMPLE = 2000  # rows that are searched for decimal marks


def choose(tables: Mapping[str, T], wanted: str | None, what: str) -> T:
    """One of the tables of a file that may hold several."""
    if wanted is not None and wanted not in tables:
        raise DataError(f"the file has no {what} {wanted!r}; {nearest(wanted, tables)}")
    if wanted is None and len(tables) != 1:
        found = f"several: {listed(tables)}. Choose with table=" if tables else "none"
        raise DataError(f"the file must have one {what} with data, and has {found}")
    return tables[wanted or next(iter(tables))]


def from_grid(grid: pd.DataFrame) -> Table:
    """An empty cell of `grid` is "" or NaN."""
    grid = grid.where(grid.notna(), "").reset_index(drop=True)
    filled = np.column_stack([(grid[column] != "").to_numpy() for column in grid])
    counts = filled.sum(axis=1)
    rows = np.flatnonzero(counts)
    usual = np.median(counts[rows]) if len(rows) else 1
    header = _header_row(grid, [row for row in rows[:_TOP] if counts[row] > max(1, usual / 2)], counts)
    names, first = tidy(grid.iloc[header]).tolist(), filled[header].argmax()
    names[first] = names[first].removeprefix("#").strip()
    rows = rows[rows > header]
    while len(rows) and usual > 2 and (counts[rows[-1]] == 1 or _is_total(grid.iloc[rows[-1]])):
        rows = rows[:-1]
    repeated = rows[grid.iloc[rows, first] == grid.iloc[header, first]]
    rows = np.setdiff1d(rows, [row for row in repeated if grid.iloc[row].equals(grid.iloc[header])])
    last = int(np.flatnonzero(filled[header])[-1])
    beyond = filled[rows, last + 1 :].any(axis=1)
    if len(rows) and beyond.all() and not filled[rows, last + 2 :].any():
        names = ["", *names[:-1]]  # R writes no name over its row names
    elif beyond.any():
        raise DataError(f"line {rows[beyond.argmax()] + 1} has more cells than the header; quote text that has commas")
    named = np.flatnonzero([bool(name) for name in names])
    body = grid.iloc[rows, named].where(filled[np.ix_(rows, named)], None)
    return Table(body.reset_index(drop=True).set_axis([names[i] for i in named], axis=1), lines=rows + 1)


def with_conventions(table: Table, decimal: str | None, dayfirst: bool | None, usual_decimal: str | None) -> Table:
    """Unless the user has given the decimal mark, columns of numbers may show it. Stray cells of text do not count."""
    marks = {}
    if decimal is None:
        text = ((str(name), column) for name, column in table.frame[:_SAMPLE].items() if column.dtype == object)
        marks = {name: mark for name, column in text if (mark := Cells(column, str).decimal_mark)}
        shown = set(marks.values())
        decimal = shown.pop() if len(shown) == 1 else None if shown else usual_decimal
    return replace(table, conventions=Conventions(decimal, dayfirst), marks=marks)


def _header_row(grid: pd.DataFrame, candidates: list[int], counts: np.ndarray) -> int:
    """The fullest of the rows of words that come before the first row with a number."""
    words: list[int] = []
    for row in candidates:
        numbers = tidy(grid.iloc[row]).str.fullmatch(r"[-+]?[\d.,/:-]*\d").sum()
        if 3 * numbers >= counts[row] or len(words) == 10:
            break
        words.append(row)
    if not words:
        raise DataError("the file has no header: its first full row must name the columns")
    return max(words, key=lambda row: counts[row])


def _is_total(row: pd.Series) -> bool:
    first = next(spell(cell) for cell in row if cell != "")
    if total := re.fullmatch(r"(?i)\s*(grand )?(totals?|sum|mean|average):?\s*", first):
        warnings.warn(f"the last row, {first!r}, is a summary and was left out", NgmeWarning, stacklevel=2)
    return bool(total)
