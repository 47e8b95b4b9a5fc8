"""Shards of subjects on Dask workers.

Dask holds only the tables, which it can make again if a worker dies. What is derived from a table, its design and
its chain of V, sits in a cache beside it. A task that finds the cache empty rebuilds it, and the chain burns in anew.
"""

import math
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ngme.design.causes import in_visits
from ngme.design.design import Design
from ngme.engine.partitions import LazyTable, in_original_order, shard_table, shuffle_by_subject, with_places
from ngme.engine.pool import Pool
from ngme.errors import DataError, ModelError, NoRows, did_you_mean
from ngme.tables.ids import ids_in
from ngme.tables.table import Table

T = TypeVar("T")
R = TypeVar("R")

_SHARD_ROWS = 4_000_000  # at most, which bounds the memory of one task
_SAMPLE_ROWS = 2_000_000  # from which knots and centres are learnt
_SAMPLE_VALUES = 1000  # of each column, which the sample shows for certain; more than a factor may have levels
_BYTES_PER_CELL = 8
_CLOSED = "the fit's rows were on a Dask cluster that has closed; pass the data, or ask for this while it runs"


class _WorkerTable:
    """A table on a worker, with a cache of what was last derived from it."""

    def __init__(self, table: Table | pd.DataFrame, part: int, untyped: frozenset[str], periods: Table | None) -> None:
        if not isinstance(table, Table):
            table = shard_table(table, untyped)
        self.table = replace(table, shard=part, periods=periods)
        self.cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache behind when Dask moves the table."""
        return {"table": self.table, "cache": {}}

    def __sizeof__(self) -> int:
        return _BYTES_PER_CELL * self.table.frame.size


class _Derivation(NamedTuple):
    """One call of `Pool.derive`."""

    cache_key: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class _Task:
    """Applies a function to what is derived from a worker's table, and first derives whatever the cache lacks.

    It is one opaque object, so that Dask does not search the arguments for tasks.
    """

    def __init__(
        self, derivations: tuple[_Derivation, ...], function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> None:
        self._derivations = derivations
        self._function = function
        self._arguments = arguments

    def __call__(self, worker_table: _WorkerTable) -> Any:
        value = worker_table.table
        cache = {}
        for key, function, arguments in self._derivations:
            value = worker_table.cache[key] if key in worker_table.cache else function(value, *arguments)
            cache[key] = value
        worker_table.cache = cache
        return self._function(value, *self._arguments)


def _is_closed(client: Any) -> bool:
    return bool(client.status != "running")


def _submit(client: Any, worker: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the future of a call that runs on this worker, or on another if that has gone."""
    key = f"ngme-{uuid.uuid4().hex}"
    return client.submit(function, *arguments, key=key, workers=[worker], allow_other_workers=True)


class DaskPool(Pool[T]):
    """A pool whose parts are derived from tables on Dask workers. `tables` are futures, each with one of `workers`."""

    def __init__(
        self, client: Any, tables: list[Any], workers: list[str], derivations: tuple[_Derivation, ...] = ()
    ) -> None:
        self._client = client
        self._tables = tables
        self._workers = workers
        self._derivations = derivations

    def submit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return a future of function(part, *arguments) for every part."""
        if _is_closed(self._client):
            raise DataError(_CLOSED)
        task = _Task(self._derivations, function, arguments)
        placements = zip(self._tables, self._workers, strict=True)
        return [_submit(self._client, worker, task, table) for table, worker in placements]

    def map(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        return list(self._client.gather(self.submit(function, *arguments)))

    def derive(self, function: Callable[..., R], *arguments: Any) -> "DaskPool[R]":
        derivation = _Derivation(uuid.uuid4().hex, function, arguments)
        return DaskPool(self._client, self._tables, self._workers, (*self._derivations, derivation))

    def only(self, keep: list[bool]) -> "DaskPool[T]":
        """Return the pool of the parts for which `keep` is true."""
        tables = list(compress(self._tables, keep))
        workers = list(compress(self._workers, keep))
        return DaskPool(self._client, tables, workers, self._derivations)


class DaskSource:
    """A `TableSource` on a Dask cluster.

    `columns` are those to keep, or None for all. `keys` are those that tell the rows apart where their labels repeat.
    """

    def __init__(
        self,
        client: Any,
        data: Table | LazyTable,
        group: str | None,
        columns: list[str] | None,
        keys: list[str | None],
    ) -> None:
        threads_by_worker = _threads_by_worker(client)
        if columns and data.periods:
            columns = [name for name in columns if name in data.names or name not in data.periods.names]
        for name in [*(columns or ()), group]:
            if name and name not in data.names:
                raise DataError(f"the data have no column {name!r}; {did_you_mean(name, data.names)}")
        self.threads = min(threads_by_worker.values())
        self._client = client
        self._data = data
        self._keys = [key for key in keys if key and key in data.names]
        self._pool = _distribute(client, sorted(threads_by_worker), data, group, columns)

    @property
    def tables(self) -> Pool[Table]:
        return self._pool

    @property
    def closed(self) -> bool:
        return _is_closed(self._client)

    def sample(self, design: Design) -> Table:
        """Return rows that show every level and range, so that all shards get one design."""
        rows = sum(self._pool.map(_count_rows))
        expressions = [expression for encoder in design.encoders for expression in encoder.formula.expressions]
        only_plain_columns = all(expression.is_column for expression in expressions)
        share = 0.0 if only_plain_columns else _SAMPLE_ROWS / max(rows, 1)
        samples = self._pool.map(_sample_rows, design, share)
        samples = [sample for sample in samples if len(sample.frame)] or samples
        places = np.concatenate([sample.order for sample in samples])
        frame = pd.concat([sample.frame for sample in samples])
        return Table(frame.iloc[np.argsort(places)], self._data.untyped, periods=self._data.periods)

    def drop_empty(self, design: Design) -> int:
        """Leave out the shards with no complete row, and return how many rows they had."""
        rows_lost = self._pool.map(_count_if_none_complete, design)
        self._pool = self._pool.only([count is None for count in rows_lost])
        return sum(count for count in rows_lost if count is not None)

    def by_row(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> Any:
        """Return a pandas frame if the user's data were in memory, and otherwise a Dask frame."""
        if self.closed:
            raise DataError(_CLOSED)
        original = self._data.frame
        if isinstance(self._data, Table):
            frame = pd.concat(self._pool.map(_answers_by_place, function, *arguments)).sort_index()
            return frame.set_axis(original.index[frame.index])
        distinct_labels = self._client.compute(original.index.nunique()).result()
        keys = self._keys if distinct_labels < len(original) else []
        futures = self._pool.submit(with_places, keys, _answers_or_blank, function, *arguments)
        return in_original_order(self._client, futures, like=original)


def _threads_by_worker(client: Any) -> dict[str, int]:
    if not hasattr(client, "nthreads"):
        raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    threads: dict[str, int] = client.nthreads()
    if not threads:
        raise ModelError("the Dask client has no workers; start some, or call client.wait_for_workers(1)")
    return threads


def _distribute(
    client: Any, workers: list[str], data: Table | LazyTable, group: str | None, columns: list[str] | None
) -> DaskPool[Table]:
    """Cut the data into shards of whole subjects, equally many for each worker, and send them there."""
    shards_per_worker = math.ceil(len(data.frame) / (len(workers) * _SHARD_ROWS))
    count = len(workers) * max(shards_per_worker, 1)
    if isinstance(data, Table):
        table = data if columns is None else data.keeping(columns)
        pieces = _split_by_subject(table, group, count)
    else:
        frame = data.frame if columns is None else data.frame[columns]
        pieces = shuffle_by_subject(client, frame, group, count)

    homes = [workers[part % len(workers)] for part in range(len(pieces))]
    futures = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # scattered data could not be made again
        for part, piece in enumerate(pieces):
            futures.append(_submit(client, homes[part], _WorkerTable, piece, part, data.untyped, data.periods))
    return DaskPool(client, futures, homes)


def _split_by_subject(table: Table, group: str | None, count: int) -> list[Table]:
    """Return at most `count` tables. They take the subjects in turn, longest first, so that their sizes are alike."""
    places = np.arange(len(table.frame))
    subject = places
    if group:
        codes, _ = pd.factorize(ids_in(table, group))
        subject = codes + 1  # a missing id has the code -1
    longest_first = np.argsort(-np.bincount(subject), kind="stable")
    rank = np.argsort(longest_first)
    shard_of_row = rank[subject] % count

    table = replace(table, places=places)
    pieces = []
    for shard in range(count):
        rows = np.flatnonzero(shard_of_row == shard)
        if len(rows):
            pieces.append(table.take(rows))
    return pieces


# These run on the workers.


def _answers_or_blank(table: Table, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """Return function(table, *arguments), or a frame with no columns if this shard has no row for it."""
    try:
        return function(table, *arguments)
    except NoRows:
        return pd.DataFrame(index=range(len(table.frame)))


def _answers_by_place(table: Table, function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """Return the same, indexed by the rows' places in the whole table."""
    frame = _answers_or_blank(table, function, *arguments)
    return frame.set_axis(table.order[frame.index])


def _count_rows(table: Table) -> int:
    return len(table.frame)


def _count_if_none_complete(table: Table, design: Design) -> int | None:
    """Return the number of rows if none has a measurement that can be used, and otherwise None."""
    return None if design.screened(table).is_visit.any() else len(table.frame)


def _sample_rows(table: Table, design: Design, share: float) -> Table:
    """Return a random `share` of the rows, and rows that show each column's values, among all and the complete ones."""
    is_kept = np.random.default_rng(table.shard).random(len(table.frame)) < share
    of_causes = [name for encoder in design.causes.values() for name in in_visits(encoder, table)]
    for encoder in design.outcomes.values():
        names = list(dict.fromkeys([*encoder.kinds, *of_causes]))
        is_complete = table.keeping([*names, *encoder.label_columns]).frame.notna().all(axis=1).to_numpy()
        for name in names:
            codes, _ = pd.factorize(table.raw(name), sort=True)
            is_kept[_rows_showing_values(codes)] = True
            is_kept[_rows_showing_values(np.where(is_complete, codes, -1))] = True

    if design.causes:  # any of a subject's rows may have the event's columns for all
        subject, _ = pd.factorize(design.labels_in(table))
        is_kept = np.isin(subject, subject[is_kept])
    return table.take(np.flatnonzero(is_kept))


def _rows_showing_values(codes: np.ndarray) -> pd.Index:
    """Return two rows for each code but -1, or if there are very many, for some from the least to the greatest."""
    values = np.unique(codes[codes >= 0])
    ranks = np.linspace(0, len(values) - 1, min(len(values), _SAMPLE_VALUES))
    chosen = values[ranks.round().astype(int)]
    rows = pd.Series(codes)[np.isin(codes, chosen)]
    return rows.groupby(rows).head(2).index
