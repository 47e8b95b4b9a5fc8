"""A user's table, and its columns in the few plain types that a design needs."""

import datetime
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api import types

from ngme.data.cells import parse_text, tidy
from ngme.errors import DataError, NgmeWarning, listed, nearest
from ngme_core.codes import Ints


@dataclass(frozen=True)
class Table:
    """`problems` says why a column of a file stayed text. It is an error only if the model needs the column."""

    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)
    lines: Ints | None = None  # of each row in its file
    part: int = 0  # which shard of a cohort this is

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if isinstance(name, str)]

    def where(self, positions: Iterable[int]) -> str:
        """Rows as their owner knows them."""
        labels = (self.frame.index if self.lines is None else self.lines)[list(positions)].tolist()
        return ("row" if self.lines is None else "line") + "s" * (len(labels) > 1) + " " + listed(labels)

    def keeping(self, names: Iterable[str]) -> "Table":
        return replace(self, frame=self.frame[[name for name in dict.fromkeys(names) if name in self.names]])

    def spelled_as(self, wanted: Iterable[str | None]) -> "Table":
        """Exports change the case of a header, so in a file a name also finds its only match in another case."""
        names, renamed = [name for name in wanted if isinstance(name, str)], {}
        for name in names if self.lines is not None else ():
            matches = [column for column in self.names if column.casefold() == name.casefold()]
            if len(matches) == 1 and matches[0] not in names:
                renamed[matches[0]] = name
        if not renamed:
            return self
        message = f"reading the columns {listed(renamed)} as {listed(renamed.values())}"
        warnings.warn(message, NgmeWarning, stacklevel=2)
        problems = {renamed.get(name, name): problem for name, problem in self.problems.items()}
        return replace(self, frame=self.frame.rename(columns=renamed), problems=problems)

    def snapshot(self) -> "Table":
        """A table that later changes to the user's frame leave alone. From pandas 3 on, that copies nothing."""
        return replace(self, frame=self.frame.copy(deep=int(pd.__version__.split(".")[0]) < 3))

    def take(self, positions: Ints) -> "Table":
        return replace(
            self, frame=self.frame.iloc[positions], lines=None if self.lines is None else self.lines[positions]
        )

    def raw(self, name: str) -> pd.Series:
        if name not in self.names:
            raise DataError(f"the data have no column {name!r}; {nearest(name, self.frame.columns)}")
        if self.names.count(name) > 1:
            raise DataError(f"the data have {self.names.count(name)} columns named {name!r}; rename all but one")
        return self.frame[name].reset_index(drop=True)

    def labels(self, name: str) -> pd.Series:
        """A column of identifiers."""
        column = self.raw(name)
        return _levels(column) if _kind(column) in ("text", "mixed") else column

    def column(self, name: str, as_factor: bool = False, as_time: bool = False) -> pd.Series:
        """Doubles, dates, durations or a factor, indexed by position."""
        column = self.raw(name)
        kind = _kind(column)
        if name in self.problems and kind == "text" and not as_factor:
            raise DataError(self.problems[name])
        if kind == "mixed" or (kind == "text" and not as_factor and (as_time or _mostly_numbers(column))):
            column = _levels(column) if as_factor else parse_text(column, lambda row: self.where([row]), ".", None)
            kind = _kind(column)
        if kind == "number":
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name, copy=False)
        if kind == "date":
            plain = column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column
            return pd.to_datetime(plain, utc=True).dt.tz_localize(None)
        if kind == "duration":
            return pd.to_timedelta(column.astype(object))
        if kind == "factor":
            return column
        if kind != "text":
            raise DataError(f"column {name!r} holds {kind} values, which are not numbers, dates or text")
        column = _levels(column)
        levels = column.cat.categories
        if (alike := levels[levels.str.casefold().duplicated(keep=False)]).size:
            message = f"column {name!r} has levels that differ only in case: {listed(alike)}"
            warnings.warn(message, NgmeWarning, stacklevel=2)
        return column


def _kind(column: pd.Series) -> str:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "factor"
    if types.is_complex_dtype(dtype):
        return "complex"
    if dtype.kind in "fiub":
        return "number"
    if dtype.kind in "Mm":
        return "date" if dtype.kind == "M" else "duration"
    if isinstance(dtype, pd.StringDtype):
        return "text" if column.notna().any() else "number"
    values = column.dropna().astype(object)
    inferred = types.infer_dtype(values)
    if inferred in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"):
        return "number"
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    if inferred.startswith("mixed") and all(isinstance(v, str | int | float | datetime.date) for v in values):
        return "mixed"
    return {"string": "text", "timedelta": "duration"}.get(inferred, inferred)


def _levels(column: pd.Series) -> pd.Series:
    """Text as a factor with sorted levels. Spaces around it do not count, and an empty cell is missing."""
    codes, uniques = pd.factorize(column)
    text = tidy(pd.Series(np.asarray(uniques, dtype=object)))
    recoded, levels = pd.factorize(text.where(text != ""), sort=True)
    return pd.Series(pd.Categorical.from_codes(np.append(recoded, -1)[codes], levels), name=column.name)


def _mostly_numbers(column: pd.Series) -> bool:
    """Whether it is a measurement with a few stray words, which would silently make a factor of many levels."""
    numeric = pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce").notna()
    return bool(numeric.sum() > 10 and 0.8 < numeric.mean() < 1)
