"""A user's table as its source has it, before any column is given a type."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import DataError, did_you_mean, listed, warn
from ngme.tables.cells import Conventions, tidied
from ngme.tables.times import Count
from ngme_core.codes import Ints

_PANDAS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class ValueLabels(NamedTuple):
    """The words for a column's codes, in the order of its levels."""

    words: dict[Any, str]
    ordered: bool


@dataclass(frozen=True)
class Table:
    """A frame, and what its source says about how to read its columns."""

    frame: pd.DataFrame
    # The columns of text that may stand for numbers or dates, as in a CSV file, and how to read that text.
    untyped: frozenset[str] = frozenset()
    conventions: Conventions = Conventions()
    # The decimal mark of each column that shows one.
    marks: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, ValueLabels] = field(default_factory=dict)
    # The dates and durations that the file stores as numbers, with their units.
    counted: dict[str, Count] = field(default_factory=dict)
    # A text file's plainest columns are typed at once, as there may be thousands. These functions give them as written.
    settled: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)
    # Why a column could not be read. It is an error only if the model needs the column.
    problems: dict[str, str] = field(default_factory=dict)
    # Two spellings that became one number in a column. It is an error only if the column is used as ids.
    merged: dict[str, str] = field(default_factory=dict)
    # The columns that came from the event's table, and were typed and checked there.
    joined: frozenset[str] = frozenset()
    # The typed start-stop rows of the event's table, if it has several for a subject. They may be of further subjects.
    periods: "Table | None" = None
    # Each row's line in its text file or sheet.
    lines: Ints | None = None
    # For one shard of a cohort: rising numbers that order its rows among those of all shards, and the shard's number.
    places: Ints | None = None
    shard: int = 0
    # A cache of typed columns, by name and use.
    typed: dict[tuple[str, str], pd.Series] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cache, and the functions that hold a whole file's text."""
        return self.__dict__ | {"typed": {}, "settled": {}}

    @property
    def names(self) -> list[str]:
        """The names of the columns that a formula could use."""
        return [name for name in self.frame.columns if isinstance(name, str)]

    @property
    def order(self) -> Ints:
        """Rising numbers that place the rows in the user's whole table."""
        if self.places is None:
            return np.arange(len(self.frame))
        return self.places

    @property
    def is_from_grid(self) -> bool:
        """Whether the source is a text file or a sheet, which people edit by hand."""
        return self.lines is not None

    def where(self, positions: Iterable[int]) -> str:
        """Name rows for a message as the user knows them: by line in a file, or else by the frame's index."""
        if self.lines is None:
            noun = "row"
            labels = self.frame.index[list(positions)].tolist()
        else:
            noun = "line"
            labels = self.lines[list(positions)].tolist()
        if len(labels) > 1:
            noun += "s"
        return f"{noun} {listed(labels)}"

    def keeping(self, names: Iterable[str]) -> "Table":
        """Return the table with only those of these columns that it has."""
        available = set(self.names)
        kept = [name for name in dict.fromkeys(names) if name in available]
        return replace(self, frame=self.frame[kept])

    def for_model(self, wanted: Iterable[str | None]) -> "Table":
        """Return the table as a model with these columns sees it.

        Exports change the case of a header, so in a file a name also finds its only match in another case. The model's
        columns go back to their text, to be typed by their use, and they have the first say on the decimal mark.
        """
        if not self.is_from_grid:
            return self
        names = [name for name in dict.fromkeys(wanted) if isinstance(name, str)]
        table = self._renamed(self._matches_in_other_case(names))

        as_written = [name for name in names if name in table.settled and name in table.frame]
        frame = table.frame.copy(deep=False)
        for name in as_written:
            cells = table.settled[name]()
            frame[name] = pd.Series(cells, frame.index, dtype=object)

        conventions = table.conventions
        marks = {mark for name, mark in table.marks.items() if name in names}
        if len(marks) == 1:
            conventions = conventions._replace(decimal=marks.pop())
        untyped = table.untyped | set(as_written)
        return replace(table, frame=frame, untyped=untyped, conventions=conventions, settled={})

    def _matches_in_other_case(self, names: list[str]) -> dict[str, str]:
        """Return the new name of each column that is the only match for a name that the table lacks."""
        columns_by_key: dict[str, list[str]] = {}
        for column in self.names:
            columns_by_key.setdefault(_header_key(column), []).append(column)
        new_names: dict[str, str] = {}
        for name in names:
            matches = columns_by_key.get(_header_key(name), [])
            if len(matches) == 1 and matches[0] not in names:
                new_names.setdefault(matches[0], name)
        if new_names:
            warn(f"reading the columns {listed(new_names)} as {listed(new_names.values())}")
        return new_names

    def _renamed(self, new_names: dict[str, str]) -> "Table":
        def rename(name: str) -> str:
            return new_names.get(name, name)

        return replace(
            self,
            frame=self.frame.rename(columns=new_names),
            untyped=frozenset(map(rename, self.untyped)),
            marks={rename(name): mark for name, mark in self.marks.items()},
            settled={rename(name): cells for name, cells in self.settled.items()},
        )

    def snapshot(self) -> "Table":
        """Return a table that later changes to the user's frame leave alone. From pandas 3 on, that copies nothing."""
        frame = self.frame.copy(deep=not _PANDAS_COPIES_ON_WRITE)
        return replace(self, frame=frame)

    def take(self, positions: Ints) -> "Table":
        """Return the table with only these rows."""
        lines = None if self.lines is None else self.lines[positions]
        places = None if self.places is None else self.places[positions]
        return replace(self, frame=self.frame.iloc[positions], lines=lines, places=places, settled={})

    def raw(self, name: str) -> pd.Series:
        """Return a column as its source has it, indexed by position."""
        count = self.names.count(name)
        if count == 0:
            raise DataError(f"the data have no column {name!r}; {did_you_mean(name, self.frame.columns)}")
        if count > 1:
            raise DataError(f"the data have {count} columns named {name!r}; rename all but one")
        column = self.frame[name]
        if name in self.problems and column.isna().all():
            raise DataError(f"column {name!r} cannot be used: {self.problems[name]}")
        return column.reset_index(drop=True)


def _header_key(name: str) -> str:
    """Return what stays of a header whatever its case, and whether or not its line starts as a comment."""
    return tidied(name).casefold().lstrip("# ")
