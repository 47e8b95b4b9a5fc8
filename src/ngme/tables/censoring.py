"""Responses that are known only to lie beyond a limit. A row's side is -1 below it, 1 above it, and otherwise 0."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ngme.errors import DataError
from ngme.tables.table import Table
from ngme_core.codes import Floats

_MARK = re.compile(r"\s*(?:([<≤])|[>≥])=?\s*(?=[-+−]?[.,]?\d)")
_FURTHER = (1e-6, 0.5, 0.9, 0.999)  # of the way from a limit to zero, or to infinity


def without_marks(column: pd.Series) -> tuple[pd.Series, Floats]:
    """A column in which cells such as <0.5 and >500 are their limits, and each row's side."""
    if column.dtype.kind in "fiubMm":
        return column, np.zeros(len(column))
    codes, uniques = pd.factorize(column)
    cells = np.array([*uniques, None], dtype=object)
    sides = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and (mark := _MARK.match(cell)):
            cells[i], sides[i] = cell[mark.end() :], -1 if mark[1] else 1
    return pd.Series(cells[codes], column.index, object, column.name) if sides.any() else column, sides[codes]


def with_marks(limits: pd.Series, sides: Floats) -> pd.Series:
    """The reverse of `without_marks`, for numbers, in a spelling that has no thousands mark."""
    if not sides.any():
        return limits
    marked = [f"{'<' if side < 0 else '>'}{limit:.17e}" for limit, side in zip(limits, sides, strict=True)]
    return limits.astype(object).mask(sides != 0, pd.Series(marked, limits.index))


def sides_after(response: Callable[[pd.Series], Floats], limits: pd.Series, sides: Floats, table: Table) -> Floats:
    """The side on which a function of a censored column lies from its value at the limit. It must be monotone there."""
    here, inwards = response(limits), sides * limits < 0
    changes = []
    for share in _FURTHER:
        reach = np.where(inwards, share, share / (1 - share)) * np.abs(limits).where(limits != 0, 1.0)
        changes.append(np.sign(np.nan_to_num(response(limits + sides * reach) - here)))
    lowest, highest = np.min(changes, axis=0), np.max(changes, axis=0)
    if (unclear := (lowest < 0) == (highest > 0)).any():
        raise DataError(
            f"column {limits.name!r} is censored in {table.where(limits.index[unclear])}, but the response does not "
            "only rise or only fall with it, so it has no limit there"
        )
    return np.where(lowest < 0, -1.0, 1.0)
