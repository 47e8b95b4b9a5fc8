"""Shards of subjects on Dask workers.

Dask holds only the tables, which it can make again if a worker dies. What is derived from a table, its design and
its chain of V, sits in a cache beside it. A task that finds the cache empty rebuilds it, and the chain burns in anew.
"""

import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.engine.partitions import LazyTable, deal, gathered, placed, shard_table
from ngme.engine.pool import Pool
from ngme.errors import DataError, ModelError, NoRows, nearest
from ngme.tables.ids import ids_in
from ngme.tables.table import Table

T = TypeVar("T")
R = TypeVar("R")
Steps = tuple[tuple[str, Callable[..., Any], tuple[Any, ...]], ...]

_SHARD_ROWS = 4_000_000
_SAMPLE_ROWS = 2_000_000  # from which knots and centres are learnt
_TELLING_VALUES = 1000  # of a column; more than a factor may have levels
_CLOSED = "the fit's rows were on a Dask cluster that has closed; pass the data, or ask for this while it runs"


class _Held:
    """A table on a worker, and the latest chain of things derived from it."""

    def __init__(self, table: Table | pd.DataFrame, part: int, untyped: frozenset[str]) -> None:
        self.table = replace(table if isinstance(table, Table) else shard_table(table, untyped), part=part)
        self.cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self.table, "cache": {}}

    def __sizeof__(self) -> int:
        return 8 * self.table.frame.size


def _is_closed(client: Any) -> bool:
    return bool(client.status != "running")


class DaskPool(Pool[T]):
    def __init__(self, client: Any, parts: list[Any], homes: list[str], steps: Steps = ()) -> None:
        self._client, self._parts, self._homes, self._steps = client, parts, homes, steps

    def submit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        if _is_closed(self._client):
            raise DataError(_CLOSED)
        # One opaque object, so that Dask does not search the arguments for tasks of its own.
        task = _Task(self._steps, function, arguments)
        return [
            self._client.submit(task, part, key=f"ngme-{uuid.uuid4().hex}", workers=[home], allow_other_workers=True)
            for part, home in zip(self._parts, self._homes, strict=True)
        ]

    def map(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        return list(self._client.gather(self.submit(function, *arguments)))

    def derive(self, function: Callable[..., R], *arguments: Any) -> "DaskPool[R]":
        return DaskPool(self._client, self._parts, self._homes, (*self._steps, (uuid.uuid4().hex, function, arguments)))

    def only(self, keep: list[bool]) -> "DaskPool[T]":
        parts, homes = (
            [item for item, kept in zip(items, keep, strict=True) if kept] for items in (self._parts, self._homes)
        )
        return DaskPool(self._client, parts, homes, self._steps)


class _Task:
    def __init__(self, steps: Steps, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._steps, self._function, self._arguments = steps, function, arguments

    def __call__(self, held: _Held) -> Any:
        value, cache = held.table, {}
        for token, step, arguments in self._steps:
            value = cache[token] = held.cache[token] if token in held.cache else step(value, *arguments)
        held.cache = cache
        return self._function(value, *self._arguments)


class DaskSource:
    """A `TableSource`. `columns` are those to keep, or None for all, and `keys` those that tell the rows apart."""

    def __init__(
        self,
        client: Any,
        data: Table | LazyTable,
        group: str | None,
        columns: list[str] | None,
        keys: list[str | None],
    ) -> None:
        if not hasattr(client, "nthreads"):
            raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        workers: dict[str, int] = client.nthreads()
        if not workers:
            raise ModelError("the Dask client has no workers; start some, or call client.wait_for_workers(1)")
        self.threads = min(workers.values())
        for name in [*(columns or ()), group]:
            if name and name not in data.names:
                raise DataError(f"the data have no column {name!r}; {nearest(name, data.names)}")
        self._client, self._data, self._keys = client, data, [key for key in keys if key and key in data.names]
        count = len(workers) * max(-(-len(data.frame) // (len(workers) * _SHARD_ROWS)), 1)
        if isinstance(data, Table):
            pieces = _split(data if columns is None else data.keeping(columns), group, count)
        else:
            pieces = deal(client, data.frame if columns is None else data.frame[columns], group, count)
        homes = [sorted(workers)[part % len(workers)] for part in range(len(pieces))]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data could not be made again
            parts = [
                client.submit(
                    _Held,
                    piece,
                    part,
                    data.untyped,
                    key=f"ngme-{uuid.uuid4().hex}",
                    workers=[home],
                    allow_other_workers=True,
                )
                for part, (piece, home) in enumerate(zip(pieces, homes, strict=True))
            ]
        self._pool: DaskPool[Table] = DaskPool(client, parts, homes)

    @property
    def tables(self) -> Pool[Table]:
        return self._pool

    @property
    def closed(self) -> bool:
        return _is_closed(self._client)

    def sample(self, encoder: Encoder) -> Table:
        """Rows that show every level and range, so that all shards get one design."""
        computed = any(not expression.is_column for expression in encoder.formula.expressions)
        share = computed * _SAMPLE_ROWS / max(sum(self._pool.map(_count)), 1)
        tables = self._pool.map(_telling_rows, list(encoder.kinds), share)
        tables = [table for table in tables if len(table.frame)] or tables
        order = np.argsort(np.concatenate([table.order for table in tables]))
        return Table(pd.concat([table.frame for table in tables]).iloc[order], self._data.untyped)

    def drop_empty(self, encoder: Encoder) -> int:
        """Leave out the shards with no complete row, and return how many rows they had."""
        lost = self._pool.map(_count_if_empty, encoder)
        self._pool = self._pool.only([count is None for count in lost])
        return sum(count or 0 for count in lost)

    def by_row(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> Any:
        like = self._data.frame
        if self.closed:
            raise DataError(_CLOSED)
        if isinstance(self._data, Table):
            frame = pd.concat(self._pool.map(_by_place, function, *arguments)).sort_index()
            return frame.set_axis(like.index[frame.index])
        repeated = self._client.compute(like.index.nunique()).result() < len(like)
        futures = self._pool.submit(placed, self._keys if repeated else [], _or_blank, function, *arguments)
        return gathered(self._client, futures, like)


def _split(table: Table, group: str | None, count: int) -> list[Table]:
    subject = pd.factorize(ids_in(table, group))[0] + 1 if group else np.arange(len(table.frame))
    by_length = np.argsort(np.argsort(-np.bincount(subject), kind="stable"))
    table = replace(table, places=np.arange(len(subject)))
    return [
        table.take(rows) for part in range(count) if len(rows := np.flatnonzero(by_length[subject] % count == part))
    ]


def _or_blank(table: Table, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    try:
        return function(table, *arguments)
    except NoRows:
        return pd.DataFrame(index=range(len(table.frame)))


def _by_place(table: Table, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    frame = _or_blank(table, function, *arguments)
    return frame.set_axis(table.order[frame.index])


def _count(table: Table) -> int:
    return len(table.frame)


def _count_if_empty(table: Table, encoder: Encoder) -> int | None:
    try:
        encoder.complete(table)
    except NoRows:
        return len(table.frame)
    return None


def _telling_rows(table: Table, names: list[str], share: float) -> Table:
    """A random `share`, and two rows for each value of each column, or for many from its least to its greatest."""
    keep = np.random.default_rng(table.part).random(len(table.frame)) < share
    complete = table.frame.notna().all(axis=1).to_numpy()
    for name in names:
        codes = pd.factorize(table.raw(name), sort=True)[0]
        for own in (codes, np.where(complete, codes, -1)):
            found = np.unique(own[own >= 0])
            chosen = found[np.linspace(0, len(found) - 1, min(len(found), _TELLING_VALUES)).round().astype(int)]
            rows = pd.Series(own)[np.isin(own, chosen)]
            keep[rows.groupby(rows).head(2).index] = True
    return table.take(np.flatnonzero(keep))
