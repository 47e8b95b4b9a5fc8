"""Excel workbooks, by calamine. Each cell keeps its type, and an error cell is missing."""

import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.tables.cells import MANY, Cells, Conventions
from ngme.tables.columns import held_in
from ngme.tables.readers.grid import choose, find_table, with_conventions
from ngme.tables.table import Table
from ngme_core.codes import Ints

_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"  # the record Date1904, set, and the head of the next one


def read_workbook(path: Path, wanted: str | None, decimal: str | None, dayfirst: bool | None) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted in names else names)}
    sheet = choose({name: own for name, own in sheets.items() if min(own.height, own.width) > 1}, wanted, "sheet")
    table = _Sheet(_cells(sheet)).table()
    frame, untyped = table.frame, set()
    for place, (name, column) in enumerate(table.frame.items()):
        frame.isetitem(place, _plain(column))
        untyped |= {str(name)} if held_in(column) == "text" and _spells_quantities(column) else set()
    conventions = Conventions(decimal, dayfirst)
    if _from_1904(path):
        conventions = conventions._replace(epoch="1904-01-01")
    return with_conventions(replace(table, frame=frame, untyped=frozenset(untyped)), conventions)


class _Sheet:
    """A `Grid`."""

    def __init__(self, cells: list[list[Any]]) -> None:
        frame = pd.DataFrame(cells, dtype=object)
        self._cells = frame.where(frame.notna(), "").to_numpy()
        self.filled = self._cells != ""
        self.lines = np.arange(len(cells)) + 1

    def row(self, row: int, width: int | None = None) -> list[Any]:
        return list(self._cells[row, :width])

    def rows_like(self, row: int, column: int) -> Ints:
        return np.flatnonzero(self._cells[:, column] == self._cells[row, column])

    def table(self) -> Table:
        names, columns, rows = find_table(self)
        cells = np.where(self.filled, self._cells, None)[np.ix_(rows, columns)]  # type: ignore[call-overload]
        return Table(pd.DataFrame(cells, columns=names, dtype=object), lines=self.lines[rows])


def _cells(sheet: Any) -> list[list[Any]]:
    """A cell that is merged over several rows, as a subject's id often is, stands in each."""
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1] if left == right < len(cells[0]) else ():
            row[left] = cells[top][left]
    return list(cells)


def _plain(column: pd.Series) -> pd.Series:
    """A column whose cells are all of one type, in that type."""
    held, complete = held_in(column), column.notna().all()
    if held == "number" and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype(bool if complete else "boolean")
    if held == "number":
        whole = complete and (column % 1 == 0).all() and column.abs().max() < 2**53
        return column.astype("int64" if whole else float)
    if held == "date":
        return pd.to_datetime(column)
    return pd.to_timedelta(column) if held == "duration" else column


def _spells_quantities(column: pd.Series) -> bool:
    """Dates, or many fractions, in cells of text. No one means those as the levels of a factor."""
    cells = Cells(column, str)
    fractions = cells.text.str.contains(r"\d[.,]\d").sum()
    return len(cells.text) > MANY and (cells.dated or (fractions > MANY and cells.all_numbers))


def _from_1904(path: Path) -> bool:
    """calamine heeds the epoch in date cells, but does not tell it, and a date that has lost its format needs it."""
    if not zipfile.is_zipfile(path):
        return _XLS_1904 in path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return bool(re.search(rb"""date1904=["'](1|true)""", settings))
