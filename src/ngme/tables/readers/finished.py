"""A table as a frame for the user, with its columns typed before any model says what they are for.

A column whose type depends on that stays text. The frame's `attrs` say so, and a model then reads it as the file's.
"""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from ngme.errors import DataError, NgmeWarning
from ngme.tables.cells import Cells, Conventions
from ngme.tables.columns import Use, cells_of, from_cells, from_day_numbers, held_in, labelled
from ngme.tables.table import Table
from ngme.tables.times import Count

_KEY = "ngme"


def _twins(cells: Cells, numbers: pd.Series) -> list[str]:
    """Two spellings of one number, if there are any."""
    pairs = pd.DataFrame({"text": cells.as_levels(), "number": numbers}).dropna().drop_duplicates()
    twice = pairs[pairs["number"].duplicated(keep=False)]
    return list(twice["text"][twice["number"] == twice["number"].iloc[0]][:2]) if len(twice) else []


def _are_ids(cells: Cells, column: pd.Series, twins: bool) -> bool:
    """Such as 00001, or a site and a patient, as 1.1 and 1.10, in runs of rows."""
    if cells.text.str.fullmatch(r"\d+").all():
        return bool(cells.text.str.match(r"0\d").any())
    in_runs = 2 * (column != column.shift()).sum() <= len(column)
    return bool(twins and in_runs and cells.text.str.fullmatch(r"\d+\.\d+").all())


def _finish(table: Table, column: pd.Series, notes: dict[str, Any]) -> pd.Series:
    name, held = str(column.name), held_in(column)
    if (factor := labelled(column, table.value_labels.get(name))) is not None:
        return factor.cat.remove_unused_categories()
    if held == "mixed" or (held == "text" and name in table.untyped):
        cells = cells_of(table, column)
        try:
            values = from_cells(table, column, Use.ANY)
            twins = _twins(cells, values) if values.dtype.kind in "if" else []
            as_text = values.dtype == "category" or _are_ids(cells, column, bool(twins))
        except DataError as error:
            notes["problems"][name], as_text = str(error), True
        if as_text:
            notes["untyped"].append(name)
            return cells.as_levels().astype(cells.text.dtype)
        notes["merged"].update({name: " and ".join(map(repr, twins))} if twins else {})
        column = values
    return from_day_numbers(table, column, Use.ANY)


def finished_frame(table: Table) -> pd.DataFrame:
    if not (table.untyped or table.value_labels or table.problems or table.counted or table.lines is not None):
        return table.frame
    frame = table.frame.copy(deep=False)
    notes: dict[str, Any] = {"untyped": [], "merged": dict(table.merged), "problems": dict(table.problems)}
    notes["counted"] = {name: list(count) for name, count in table.counted.items()}
    for place, name in enumerate(table.frame.columns):
        if name not in table.settled:
            column = table.frame.iloc[:, place].reset_index(drop=True)
            frame.isetitem(place, _finish(table, column, notes).array)
        elif name in table.untyped:
            notes["untyped"].append(name)
    if any(notes.values()):
        frame.attrs[_KEY] = notes | {"conventions": list(table.conventions)}
    return frame


def plain_frame(table: Table) -> pd.DataFrame:
    """For a threshold's expression or function, which may use any column. One that it does not use must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NgmeWarning)
        return finished_frame(table)


def resumed(frame: pd.DataFrame) -> Table:
    """The table of any pandas frame."""
    if (notes := frame.attrs.get(_KEY)) is None:
        return Table(frame)
    table = Table(frame, frozenset(notes["untyped"]), Conventions(*notes["conventions"]))
    counted = {name: Count(*count) for name, count in notes.get("counted", {}).items()}
    return replace(table, problems=notes["problems"], merged=notes["merged"], counted=counted)
