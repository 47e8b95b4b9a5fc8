"""The user's rows, here or on Dask workers, behind one interface."""

from collections.abc import Callable
from typing import Any, Protocol

import pandas as pd

from ngme.engine.pool import LocalPool, Pool
from ngme.tables.table import Table


class TableSource(Protocol):
    @property
    def tables(self) -> Pool[Table]:
        """Parts that each hold whole subjects."""

    def by_row(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> Any:
        """The frames that function(table, *arguments) indexes by position, as one with the user's row labels."""


class LocalSource:
    def __init__(self, table: Table) -> None:
        self.table = table

    @property
    def tables(self) -> Pool[Table]:
        return LocalPool(self.table)

    def by_row(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
        return labelled(self.table, function, *arguments)


def labelled(table: Table, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    frame = function(table, *arguments).sort_index()
    return frame.set_axis(table.frame.index[frame.index])
