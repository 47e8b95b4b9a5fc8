"""Dask frames: dealing their rows into shards of whole subjects, and putting the answers back in the rows' places."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.design.formula import EVENT_PARTS, OPTIONS
from ngme.design.joining import by_subject, joined, keys_in, matched
from ngme.errors import DataError
from ngme.tables.ids import as_ids, id_keys
from ngme.tables.levels import merged_levels
from ngme.tables.readers import as_table
from ngme.tables.readers.parquet import Folder, look_into, read_files
from ngme.tables.table import Table

_PLACE, _SUBJECT, _LABEL = "ngme.place", "ngme.subject", "ngme.label"
_PARTITION = 2**40  # places, which no partition fills


class LazyTable(NamedTuple):
    frame: Any  # of Dask
    untyped: frozenset[str] = frozenset()  # see Table

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if isinstance(name, str)]


def open_data(data: Any) -> Table | LazyTable:
    """Lazy for what need not fit in memory."""
    if isinstance(data, str | os.PathLike) and (Path(data).expanduser().is_dir() or "://" in str(data)):
        try:
            import dask.dataframe as dd
            import fsspec
        except ImportError as error:
            raise ImportError("client= needs the extra 'dask': pip install '.[dask]' in ngme's folder") from error
        try:
            filesystem, path = fsspec.core.url_to_fs(str(data))
            folder = look_into(path, filesystem)
            if not folder.alike:  # Dask would give every file the types of the first
                frame = dd.from_map(_read_file, folder.files, args=[folder, path, filesystem], enforce_metadata=False)
                return LazyTable(frame, folder.untyped)
            keys = {"dataset": {"partitioning": {"flavor": "hive", "schema": folder.keys}}} if len(folder.keys) else {}
            # Integers with gaps would otherwise become floats.
            frame = dd.read_parquet(folder.files, filesystem=filesystem, dtype_backend="numpy_nullable", **keys)
            return LazyTable(frame, folder.untyped)
        except (OSError, ValueError) as error:
            raise DataError(f"cannot read {data} as a folder of Parquet files: {error}") from error
    return LazyTable(data) if type(data).__module__.startswith("dask") else as_table(data)


def _read_file(file: str, folder: Folder, path: str, filesystem: Any) -> pd.DataFrame:
    return read_files([file], folder, path, filesystem)


def with_event_table(client: Any, data: Table | LazyTable, table: Table, encoder: Encoder) -> Table | LazyTable:
    """`data` with the columns that the model takes from the event's `table`. Both must have the same subjects."""
    group = str(encoder.group)
    names = [name for name in encoder.kinds if name in table.names and name != group]
    names = [name for name in names if name in encoder.variables(*EVENT_PARTS) or name not in data.names]
    of_visits = encoder.variables("response", "fixed", "effects", *OPTIONS)
    shared = [name for name in names if name in of_visits and name in data.names]
    subjects = by_subject(table, encoder, names)
    if isinstance(data, Table):
        return joined(data, matched(keys_in(data, group), subjects), group, shared)
    ids = client.compute(data.frame[[group]].drop_duplicates()).result()
    subjects = matched(keys_in(Table(ids, data.untyped), group), subjects)

    def join(part: pd.DataFrame) -> pd.DataFrame:
        return joined(Table(part, data.untyped), subjects, group, shared).frame

    frame = data.frame.map_partitions(join, meta=join(data.frame._meta), enforce_metadata=False)
    return LazyTable(frame, data.untyped - (set(subjects) - set(shared)))


def _levels(part: pd.DataFrame) -> dict[str, tuple[list[Any], bool]]:
    factors = part.select_dtypes("category").items()
    return {str(name): (column.cat.categories.tolist(), bool(column.cat.ordered)) for name, column in factors}


def _marked(part: pd.DataFrame, group: str | None, types: dict[str, Any], partition_info: Any = None) -> pd.DataFrame:
    """With one order of levels, each row's place, and a hash of its subject that no spelling of the id changes."""
    part = part.assign(**{name: pd.Categorical(part[name].astype(object), dtype=own) for name, own in types.items()})
    places = _PARTITION * (partition_info or {"number": 0})["number"] + np.arange(len(part))
    subjects = places.astype(np.uint64)
    if group:
        keys = id_keys(as_ids(part[group].reset_index(drop=True))).cat
        subjects = np.append(pd.util.hash_array(keys.categories.to_numpy(object)), np.uint64(0))[keys.codes]
    return part.assign(**{_PLACE: places, _SUBJECT: subjects})


def deal(client: Any, frame: Any, group: str | None, count: int) -> list[Any]:
    """Futures of `count` pieces, for `shard_table`."""
    import dask

    types = {}
    if factors := [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]:
        found = client.gather(client.compute([dask.delayed(_levels)(part) for part in frame[factors].to_delayed()]))
        for name in factors:
            own = [levels[name] for levels in found if name in levels]
            ordered = all(is_ordered for _, is_ordered in own)
            types[name] = pd.CategoricalDtype(merged_levels([levels for levels, _ in own]), ordered)
    meta = _marked(frame._meta, group, types)
    marked = frame.map_partitions(_marked, group, types, meta=meta, enforce_metadata=False)
    return list(client.compute(list(marked.shuffle(on=_SUBJECT, npartitions=count).to_delayed())))


def shard_table(piece: pd.DataFrame, untyped: frozenset[str]) -> Table:
    piece = piece.sort_values(_PLACE)
    return Table(piece.drop(columns=[_PLACE, _SUBJECT]), untyped, places=piece[_PLACE].to_numpy())


def placed(table: Table, keys: list[str], function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """function(table, *arguments), after the columns `keys`, and with each row's label and place."""
    frame = function(table, *arguments)
    rows = table.frame.iloc[frame.index]
    own = {f"{name}_" if name in frame else name: rows[name].array for name in keys}
    own |= {_LABEL: rows.index.array, _PLACE: table.order[frame.index]}
    return pd.concat([pd.DataFrame(own, frame.index), frame], axis=1).reset_index(drop=True)


def _relabelled(part: pd.DataFrame, name: Any) -> pd.DataFrame:
    return part.sort_index().set_index(_LABEL).rename_axis(name)


def gathered(client: Any, futures: list[Any], like: Any) -> Any:
    """The results of `placed` as a Dask frame with the partitions, order and labels of `like`."""
    import dask.dataframe as dd

    heads = client.gather([client.submit(pd.DataFrame.head, future, 0, pure=False) for future in futures])
    meta = max(heads, key=lambda head: head.shape[1])
    frame = dd.from_delayed([client.submit(pd.DataFrame.reindex, f, columns=meta.columns) for f in futures], meta)
    frame = frame.set_index(_PLACE, divisions=[_PARTITION * number for number in range(like.npartitions + 1)])
    frame = frame.map_partitions(_relabelled, like.index.name, meta=_relabelled(frame._meta, like.index.name))
    return frame.clear_divisions()
