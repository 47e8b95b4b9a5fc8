"""Subjects' ids. They are labels: they keep their spelling, and never pass through a float."""

import warnings
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ngme.errors import DataError, NgmeWarning
from ngme.tables.cells import Cells, spell, tidied
from ngme.tables.columns import cells_of, held_in, labelled
from ngme.tables.table import Table

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"  # it prints as it was written, and fits in 64 bits
_CROWDED = 4  # steps between neighbouring floats. Ids that are as close as this have surely swallowed others.


def ids_in(table: Table, name: str) -> pd.Series:
    """Indexed by position."""
    if (name, "id") not in table.typed:
        column = table.raw(name)
        if name in table.merged and column.dtype.kind in "fi":
            raise DataError(
                f"column {name!r} was read as numbers, which made one id of {table.merged[name]}; pass the file's "
                "path, or read the column as text"
            )
        factor = labelled(column, table.value_labels.get(name))
        if factor is None and name in table.untyped and held_in(column) == "text":
            factor = _as_written(cells_of(table, column))
        table.typed[name, "id"] = as_ids(column) if factor is None else factor
    return table.typed[name, "id"]


def _as_written(cells: Cells) -> pd.Series:
    factor = cells.as_levels()
    if cells.text.str.fullmatch(_PLAIN_INTEGER).all():
        return factor.cat.rename_categories(factor.cat.categories.astype(np.int64))
    return factor


def as_ids(column: pd.Series) -> pd.Series:
    """Text without the spaces around it, and whole numbers as integers."""
    held = held_in(column)
    if held == "factor":
        levels = as_ids(pd.Series(column.cat.categories, name=column.name))
        return pd.Series(levels.array.take(column.cat.codes.to_numpy(), allow_fill=True), name=column.name)
    if held in ("text", "mixed"):
        return Cells(column, str, missing=("",)).as_levels()
    if held != "number" or column.dtype.kind in "iub":
        return column
    if column.dtype.kind == "f":
        return _from_floats(column)
    codes, uniques = pd.factorize(column)
    exact = [int(value) if isinstance(value, float | Decimal) and value % 1 == 0 else value for value in uniques]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(exact, dtype=object)), name=column.name)


def _from_floats(column: pd.Series) -> pd.Series:
    values = column.to_numpy(dtype=getattr(column.dtype, "numpy_dtype", column.dtype), na_value=np.nan)
    distinct = np.unique(values[np.isfinite(values)])
    if len(large := distinct[np.abs(distinct) >= 2 ** (np.finfo(values.dtype).nmant + 1)]):
        problem = (
            f"the ids in {column.name!r} are stored as floating-point numbers, and {spell(large[0])} has too many "
            "digits for one, so different ids may have become the same. Read them as text or integers"
        )
        if (np.diff(large) <= _CROWDED * np.spacing(np.abs(large[1:]))).any():
            raise DataError(problem)
        warnings.warn(problem, NgmeWarning, stacklevel=2)
    if len(large) or np.isinf(values).any() or (distinct % 1).any():
        return column
    missing = np.isnan(values)
    whole = np.where(missing, 0, values).astype(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, missing) if missing.any() else whole, name=column.name)


def id_key(label: Any) -> str:
    """The same for 7, 7.0 and "7", as one subject may come in tables of several types."""
    return tidied(label)


def id_keys(ids: pd.Series) -> pd.Series:
    """`id_key` of each row."""
    return Cells(ids, str, missing=("",)).as_levels()
