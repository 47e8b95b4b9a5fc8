"""A user's table as its source has it, before any column is given a type."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import DataError, NgmeWarning, listed, nearest
from ngme.tables.cells import Conventions, tidied
from ngme.tables.times import Count
from ngme_core.codes import Ints


class ValueLabels(NamedTuple):
    """The words for a column's codes, in the order of its levels."""

    words: dict[Any, str]
    ordered: bool


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    untyped: frozenset[str] = frozenset()  # text that may stand for numbers or dates, as in a CSV file
    conventions: Conventions = Conventions()  # by which that text is read
    marks: dict[str, str] = field(default_factory=dict)  # the decimal mark of each column that shows one
    value_labels: dict[str, ValueLabels] = field(default_factory=dict)
    counted: dict[str, Count] = field(default_factory=dict)  # dates and durations that the file stores as numbers
    # A text file's plainest columns are typed at once, as there may be thousands. Each can still be had as written.
    settled: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)
    # Each is an error only if the model needs the column:
    problems: dict[str, str] = field(default_factory=dict)  # why it could not be read
    merged: dict[str, str] = field(default_factory=dict)  # two spellings that became one number, so it holds no ids
    joined: frozenset[str] = frozenset()  # columns from the event's table, which were typed and checked there
    lines: Ints | None = None  # of each row in its file
    places: Ints | None = None  # rising numbers that order the rows of a shard among all shards'
    part: int = 0  # which shard of a cohort this is
    typed: dict[tuple[str, str], pd.Series] = field(default_factory=dict, init=False)  # columns, by name and use

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"typed": {}, "settled": {}}

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if isinstance(name, str)]

    @property
    def order(self) -> Ints:
        return np.arange(len(self.frame)) if self.places is None else self.places

    def where(self, positions: Iterable[int]) -> str:
        """Rows as their owner knows them."""
        labels = (self.frame.index if self.lines is None else self.lines)[list(positions)].tolist()
        return ("row" if self.lines is None else "line") + "s" * (len(labels) > 1) + " " + listed(labels)

    def keeping(self, names: Iterable[str]) -> "Table":
        known = set(self.names)
        return replace(self, frame=self.frame[[name for name in dict.fromkeys(names) if name in known]])

    def for_model(self, wanted: Iterable[str | None]) -> "Table":
        """The table as a model with these columns sees it.

        Exports change the case of a header, so in a file a name also finds its only match in another case. And the
        model's own columns have the first say on the decimal mark.
        """
        if self.lines is None:
            return self
        names = [name for name in dict.fromkeys(wanted) if isinstance(name, str)]
        table = self._renamed(self._in_other_case(names))
        written = [name for name in names if name in table.settled and name in table.frame]
        frame = table.frame.copy(deep=False)
        for name in written:
            frame[name] = pd.Series(table.settled[name](), frame.index, dtype=object)
        marks = {mark for name, mark in table.marks.items() if name in names}
        return replace(
            table,
            frame=frame,
            untyped=table.untyped | set(written),
            conventions=table.conventions._replace(decimal=marks.pop()) if len(marks) == 1 else table.conventions,
            settled={},
        )

    def _in_other_case(self, names: list[str]) -> dict[str, str]:
        """For each name that the table lacks, from its only match to the name."""
        columns: dict[str, list[str]] = {}
        for column in self.names:
            columns.setdefault(_folded(column), []).append(column)
        found: dict[str, str] = {}
        for name in names:
            matches = columns.get(_folded(name), [])
            if len(matches) == 1 and matches[0] not in names:
                found.setdefault(matches[0], name)
        if found:
            warnings.warn(f"reading the columns {listed(found)} as {listed(found.values())}", NgmeWarning, stacklevel=2)
        return found

    def _renamed(self, names: dict[str, str]) -> "Table":
        return replace(
            self,
            frame=self.frame.rename(columns=names),
            untyped=frozenset(names.get(name, name) for name in self.untyped),
            marks={names.get(name, name): mark for name, mark in self.marks.items()},
            settled={names.get(name, name): cells for name, cells in self.settled.items()},
        )

    def snapshot(self) -> "Table":
        """A table that later changes to the user's frame leave alone. From pandas 3 on, that copies nothing."""
        return replace(self, frame=self.frame.copy(deep=int(pd.__version__.split(".")[0]) < 3))

    def take(self, positions: Ints) -> "Table":
        lines, places = (None if own is None else own[positions] for own in (self.lines, self.places))
        return replace(self, frame=self.frame.iloc[positions], lines=lines, places=places, settled={})

    def raw(self, name: str) -> pd.Series:
        """Indexed by position."""
        if name not in self.names:
            raise DataError(f"the data have no column {name!r}; {nearest(name, self.frame.columns)}")
        if self.names.count(name) > 1:
            raise DataError(f"the data have {self.names.count(name)} columns named {name!r}; rename all but one")
        if name in self.problems and self.frame[name].isna().all():
            raise DataError(f"column {name!r} cannot be used: {self.problems[name]}")
        return self.frame[name].reset_index(drop=True)


def _folded(name: str) -> str:
    return tidied(name).casefold().lstrip("# ")
