"""R's .rda and .rds files. Only the wanted data frame is converted, column by column."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.tables.readers.grid import choose
from ngme.tables.readers.r_objects import CHARACTER, DOUBLE, INTEGER, LIST, LOGICAL, NA_INTEGER, Parser, RObject
from ngme.tables.readers.text import unpacked, warn_of_encoding
from ngme.tables.table import Table, ValueLabels
from ngme.tables.times import Count

_NA_INTEGER64 = np.iinfo(np.int64).min
_DTYPES = {LOGICAL: "boolean", INTEGER: "Int32", DOUBLE: "float64", CHARACTER: "string"}
_UNITS = {"secs": "seconds", "mins": "minutes", "hours": "hours", "days": "days", "weeks": "weeks"}
_NA_LEVEL = "NA"  # the name that R's coefficients give to a factor's level NA


def read_r(path: Path, wanted: str | None, encoding: str | None) -> Table:
    parser = Parser(unpacked(path.read_bytes()), encoding)
    content = parser.read()
    objects = {path.stem: content} if is_frame(content) else content.members
    frames = {name: thing for name, thing in objects.items() if is_frame(thing)}
    table = table_of(choose(frames, wanted, "data frame"))
    if parser.guessed:
        warn_of_encoding(path)
    return table


def is_frame(thing: RObject) -> bool:
    return thing.type == LIST and "data.frame" in thing.classes


def table_of(frame: RObject) -> Table:
    names, rows = frame.attribute("names", ()), frame.attribute("row.names", ())
    if len(rows) == 2 and rows[0] == NA_INTEGER:  # R's short form, c(NA, -n)
        index: pd.Index = pd.RangeIndex(1, abs(int(rows[1])) + 1)
    else:
        index = pd.Index([row if isinstance(row, str) else int(row) for row in rows])
    columns, labels, counted, problems = {}, {}, {}, {}
    for place, (name, thing) in enumerate(zip(names, frame.value, strict=True)):
        try:
            column = column_of(thing)
            if len(column) != len(index):
                raise ValueError("it is a matrix with several columns")
        except (ValueError, OverflowError) as error:
            columns[place] = np.full(len(index), np.nan)
            problems[name] = str(error)
            continue
        columns[place] = column.array
        if "labels" in thing.attributes and any("labelled" in own for own in thing.classes):
            labels[name] = _labels(thing.attributes["labels"])
        if "difftime" in thing.classes:
            counted[name] = _unit(thing)
    table = pd.DataFrame(columns, index).set_axis(list(names), axis=1)
    return Table(table, value_labels=labels, counted=counted, problems=problems)


def _labels(codes: RObject) -> ValueLabels:
    pairs = zip(_plain(codes).tolist(), codes.attribute("names", ()), strict=False)
    return ValueLabels(dict(sorted(pair for pair in pairs if not pd.isna(pair[0]))), True)


def _unit(duration: RObject) -> Count:
    (unit,) = duration.attribute("units", [None])
    if unit not in _UNITS:
        raise ValueError(f"it is a difftime with the unknown unit {unit!r}")
    return Count(_UNITS[unit])


def _plain(vector: RObject) -> pd.Series:
    if vector.type not in _DTYPES:
        raise ValueError("it is a list, or else not a vector of numbers or text")
    values: Any = vector.value
    if vector.type in (LOGICAL, INTEGER):
        missing = values == NA_INTEGER
        values = pd.arrays.IntegerArray(np.where(missing, 0, values).astype(np.int32), missing)
    elif vector.type == DOUBLE:
        values = np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals
    return pd.Series(values).astype(_DTYPES[vector.type])


def column_of(vector: RObject) -> pd.Series:
    classes = vector.classes
    if "integer64" in classes:  # the bits of a double
        values = np.ascontiguousarray(vector.value, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(values, values == _NA_INTEGER64))
    column = _plain(vector)
    if "factor" in classes:
        names = [_NA_LEVEL if level is None else level for level in vector.attribute("levels", ())]
        codes, levels = pd.factorize(pd.Series(names, dtype=object))
        codes = np.append(-1, codes)[column.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels.tolist(), "ordered" in classes))
    if "difftime" in classes:
        return _unit(vector).times(column.astype(float))
    if "Date" in classes or "POSIXct" in classes:
        return Count("days" if "Date" in classes else "seconds", "1970-01-01").times(column.astype(float))
    missing = column.isin(list(vector.attribute("na_values", ()))).to_numpy(bool)
    if (bounds := vector.attribute("na_range")) is not None:
        missing = missing | column.between(*bounds).fillna(False).to_numpy(bool)
    return column.mask(missing)
