"""Shards of subjects on Dask workers.

Dask holds only the tables, which it can make again if a worker dies. What is derived from a table, its design and
its chain of V, sits in a cache beside it. A task that finds the cache empty rebuilds it, and the chain burns in anew.
"""

import os
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ngme.data.encoder import Encoder
from ngme.data.files import as_table
from ngme.data.table import Table
from ngme.errors import DataError, ModelError, nearest
from ngme.inference.pool import Pool
from ngme.inference.sources import labelled

T = TypeVar("T")
R = TypeVar("R")
Recipe = tuple[tuple[str, Callable[..., Any], tuple[Any, ...]], ...]

_SHARD_ROWS = 4_000_000
_SAMPLE_ROWS = 200_000  # from which knots and centres are learnt


class _Held:
    """A table on a worker, and the latest chain of things derived from it."""

    def __init__(self, table: Table | pd.DataFrame, part: int) -> None:
        self.table = replace(as_table(table), part=part)
        self.cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self.table, "cache": {}}

    def __sizeof__(self) -> int:
        return 8 * self.table.frame.size


class DaskPool(Pool[T]):
    def __init__(self, client: Any, parts: list[Any], homes: list[str], recipe: Recipe = ()) -> None:
        self._client, self._parts, self._homes, self._recipe = client, parts, homes, recipe

    def submit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        # One opaque object, so that Dask does not search the arguments for tasks of its own.
        task = _Task(self._recipe, function, arguments)
        return [
            self._client.submit(task, part, key=f"ngme-{uuid.uuid4().hex}", workers=[home], allow_other_workers=True)
            for part, home in zip(self._parts, self._homes, strict=True)
        ]

    def map(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        return list(self._client.gather(self.submit(function, *arguments)))

    def derive(self, function: Callable[..., R], *arguments: Any) -> "DaskPool[R]":
        return DaskPool(
            self._client, self._parts, self._homes, (*self._recipe, (uuid.uuid4().hex, function, arguments))
        )

    def only(self, keep: list[bool]) -> "DaskPool[T]":
        parts, homes = (
            [item for item, kept in zip(items, keep, strict=True) if kept] for items in (self._parts, self._homes)
        )
        return DaskPool(self._client, parts, homes, self._recipe)


class _Task:
    def __init__(self, recipe: Recipe, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._recipe, self._function, self._arguments = recipe, function, arguments

    def __call__(self, held: _Held) -> Any:
        value, cache = held.table, {}
        for token, step, arguments in self._recipe:
            value = cache[token] = held.cache[token] if token in held.cache else step(value, *arguments)
        held.cache = cache
        return self._function(value, *self._arguments)


def open_data(data: Any) -> Any:
    """A Dask frame for what need not fit in memory, and else a table."""
    if isinstance(data, str | os.PathLike) and (Path(data).is_dir() or "://" in str(data)):
        try:
            import dask.dataframe as dd
        except ImportError as error:
            raise ImportError("client= needs the extra 'dask': pip install '.[dask]' in ngme's folder") from error
        try:
            return dd.read_parquet(str(data))
        except (OSError, ValueError) as error:
            raise DataError(f"cannot read {data} as a folder of Parquet files: {error}") from error
    return data if type(data).__module__.startswith("dask") else as_table(data)


class DaskSource:
    """A `Source`. `data` comes from `open_data`, and `columns` are those to keep; None keeps all."""

    def __init__(self, client: Any, data: Any, group: str | None, columns: list[str] | None) -> None:
        if not hasattr(client, "nthreads"):
            raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        workers: dict[str, int] = client.nthreads()
        if not workers:
            raise ModelError("the Dask client has no workers; start some, or call client.wait_for_workers(1)")
        self.threads = min(workers.values())
        self._positions: list[np.ndarray] | None = None
        if isinstance(data, Table):
            self._index = data.frame.index
            pieces = self._split_table(data if columns is None else data.keeping(columns), group, len(workers))
        else:
            pieces = client.compute(_split_frame(data, group, columns, len(workers)))
        homes = [sorted(workers)[part % len(workers)] for part in range(len(pieces))]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data could not be made again
            parts = [
                client.submit(
                    _Held, piece, part, key=f"ngme-{uuid.uuid4().hex}", workers=[home], allow_other_workers=True
                )
                for part, (piece, home) in enumerate(zip(pieces, homes, strict=True))
            ]
        self._pool: DaskPool[Table] = DaskPool(client, parts, homes)

    def _split_table(self, table: Table, group: str | None, workers: int) -> list[Table]:
        subject = pd.factorize(table.labels(group))[0] + 1 if group else np.arange(len(table.frame))
        by_length = np.argsort(np.argsort(-np.bincount(subject), kind="stable"))
        count = workers * -(-len(subject) // (workers * _SHARD_ROWS))
        self._positions = [
            rows for part in range(count) if len(rows := np.flatnonzero(by_length[subject] % count == part))
        ]
        return [table.take(rows) for rows in self._positions]

    @property
    def tables(self) -> Pool[Table]:
        return self._pool

    def sample(self, encoder: Encoder) -> Table:
        """A few rows that show every level and range, so that all shards get one design. Empty shards are dropped."""
        counts = self._pool.map(_count_complete, list(encoder.columns))
        if not sum(counts):
            raise DataError("no row has every value that the model needs")
        self._pool = self._pool.only([count > 0 for count in counts])
        stateful = any(expression.stateful for expression in encoder.formula.expressions)
        return Table(pd.concat(self._pool.map(_telling_rows, encoder, stateful * _SAMPLE_ROWS / sum(counts))))

    def by_row(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> Any:
        if self._positions is None:
            import dask.dataframe as dd

            return dd.from_delayed(self._pool.submit(labelled, function, *arguments))
        frames = zip(self._pool.map(function, *arguments), self._positions, strict=True)
        frame = pd.concat([part.set_axis(rows[part.index]) for part, rows in frames]).sort_index()
        return frame.set_axis(self._index[frame.index])


def _split_frame(frame: Any, group: str | None, columns: list[str] | None, workers: int) -> list[Any]:
    for name in [*(columns or ()), group]:
        if name and name not in frame.columns:
            raise DataError(f"the data have no column {name!r}; {nearest(name, frame.columns)}")
    frame = frame if columns is None else frame[columns]
    count = workers * max(-(-len(frame) // (workers * _SHARD_ROWS)), 1)
    if not group:
        return list(frame.repartition(npartitions=count).to_delayed())
    if pd.api.types.is_string_dtype(frame[group].dtype):
        frame = frame.assign(**{group: frame[group].str.strip()})
    return list(frame.shuffle(on=group, npartitions=count).to_delayed())


def _count_complete(table: Table, columns: list[str]) -> int:
    return int(np.all([table.raw(name).notna() for name in columns], axis=0).sum())


def _telling_rows(table: Table, encoder: Encoder, share: float) -> pd.DataFrame:
    frame = table.frame[encoder.columns].dropna()
    keep = np.random.default_rng(table.part).random(len(frame)) < share
    for name in encoder.kinds:
        codes, uniques = pd.factorize(frame[name], sort=True)
        _, firsts = np.unique(codes, return_index=True)
        keep[firsts[np.unique(np.linspace(0, len(uniques) - 1, 1000).astype(int))]] = True
    return frame[keep]
