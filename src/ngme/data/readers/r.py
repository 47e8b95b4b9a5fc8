"""R's .rda and .rds files. rdata parses them, and only the wanted data frame is converted, column by column."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.data.readers.grid import choose
from ngme.data.readers.text import warn_of_encoding
from ngme.data.table import Table, ValueLabels

_LATIN1, _UTF8 = 4, 8  # the flags of a string that states its encoding
_NA_INTEGER64 = np.iinfo(np.int64).min


def read_r(path: Path, wanted: str | None, encoding: str | None) -> Table:
    from rdata import parser

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's ending
        parsed = parser.parse_file(path)
    reader = _Reader(encoding or parsed.extra.encoding or "utf-8", given=encoding is not None)
    objects = {path.stem: parsed.object} if reader.is_frame(parsed.object) else reader.members(parsed.object)
    table = reader.table(choose({n: own for n, own in objects.items() if reader.is_frame(own)}, wanted, "data frame"))
    if reader.guessed:
        warn_of_encoding(path)
    return table


def _type(thing: Any) -> str:
    return str(thing.info.type.name)


class _Reader:
    def __init__(self, encoding: str, given: bool) -> None:
        self._encoding, self._given = "utf-8" if encoding.upper() in ("ANSI_X3.4-1968", "ASCII") else encoding, given
        self.guessed = False

    def _string(self, char: Any) -> str | None:
        if char.value is None:
            return None
        flags = char.info.gp
        try:
            return str(char.value.decode("utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding))
        except UnicodeDecodeError:
            if self._given and not flags & (_UTF8 | _LATIN1):
                raise
            self.guessed = True
            return str(char.value.decode("cp1252", errors="replace"))

    def members(self, thing: Any) -> dict[str, Any]:
        """Of a workspace, a list of attributes or a named list."""
        if thing is not None and _type(thing) == "VEC":
            names = self._attribute(thing, "names")
            return {} if names is None else dict(zip(names, thing.value, strict=True))
        found = {}
        while thing is not None and _type(thing) == "LIST":
            if thing.tag is not None:
                found[str(self._string((thing.tag.referenced_object or thing.tag).value))] = thing.value[0]
            thing = thing.value[1]
        return found

    def _vector(self, thing: Any) -> Any:
        if _type(thing) == "STR":
            return np.array([self._string(char) for char in thing.value], dtype=object)
        if _type(thing) not in ("LGL", "INT", "REAL"):
            raise ValueError("it is a list, or else not a vector of numbers or text")
        return thing.value

    def _attribute(self, thing: Any, name: str, default: Any = None) -> Any:
        found = self.members(thing.attributes).get(name)
        return default if found is None else self._vector(found)

    def is_frame(self, thing: Any) -> bool:
        return _type(thing) == "VEC" and "data.frame" in self._attribute(thing, "class", ())

    def table(self, frame: Any) -> Table:
        names, rows = self._attribute(frame, "names", ()), self._attribute(frame, "row.names", ())
        counted = len(rows) == 2 and np.ma.is_masked(rows)  # R's short form, c(NA, -n)
        index = pd.RangeIndex(1, abs(int(rows[1])) + 1) if counted else pd.Index(np.asarray(rows).tolist())
        columns, labels, problems = {}, {}, {}
        for place, (name, thing) in enumerate(zip(names, frame.value, strict=True)):
            try:
                if len(values := self._vector(thing)) != len(index):
                    raise ValueError("it is a matrix with several columns")
                columns[place] = self._column(thing, values)
                labels.update(self._labels(name, thing))
            except (ValueError, OverflowError) as error:
                columns[place], problems[name] = np.full(len(index), np.nan), str(error)
        return Table(pd.DataFrame(columns, index).set_axis(list(names), axis=1), value_labels=labels, problems=problems)

    def _labels(self, name: str, thing: Any) -> dict[str, ValueLabels]:
        codes = self.members(thing.attributes).get("labels")
        if codes is None or not any("labelled" in own for own in self._attribute(thing, "class", ())):
            return {}
        pairs = zip(self._vector(codes).tolist(), self._attribute(codes, "names", ()), strict=False)
        return {name: ValueLabels(dict(sorted(pair for pair in pairs if not pd.isna(pair[0]))), True)}

    def _column(self, thing: Any, values: Any) -> Any:
        classes = self._attribute(thing, "class", ())
        missing, values = np.ma.getmaskarray(values), np.ma.getdata(values)
        if "integer64" in classes:  # the bits of a double
            values = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
            return pd.arrays.IntegerArray(values, values == _NA_INTEGER64)
        if "factor" in classes:
            levels = pd.Series(self._attribute(thing, "levels"), dtype=object)
            codes, levels = pd.factorize(levels)
            codes = np.append(-1, codes)[np.where(missing, 0, values)]
            return pd.Categorical.from_codes(codes, levels.tolist(), "ordered" in classes)
        if "Date" in classes or "POSIXct" in classes:
            counts = np.where(missing | ~np.isfinite(values), np.nan, values)
            return pd.to_datetime(counts, unit="D" if "Date" in classes else "s").array
        column = pd.Series(values).astype({"LGL": "boolean", "INT": "Int32", "STR": "string"}.get(_type(thing), float))
        missing = missing | column.isin(np.asarray(self._attribute(thing, "na_values", [])).tolist()).to_numpy(bool)
        if (bounds := self._attribute(thing, "na_range")) is not None:
            missing = missing | ((bounds[0] <= values) & (values <= bounds[1]))
        return column.mask(missing).array
