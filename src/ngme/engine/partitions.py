"""Dask frames: shuffling their rows into shards of whole subjects, and putting the answers back in the rows' places."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.design import Design
from ngme.design.joining import join_subjects, only_subjects, read_event_table, subject_keys_in
from ngme.errors import DataError
from ngme.tables.ids import as_ids, id_keys
from ngme.tables.levels import merged_levels
from ngme.tables.readers import as_table
from ngme.tables.readers.parquet import Folder, read_files, scan_folder
from ngme.tables.table import Table

# The columns that rows carry while they are away from their places.
_PLACE = "ngme.place"  # the row's partition times _PARTITION_PLACES, plus its position there
_SUBJECT = "ngme.subject"  # a hash of its subject
_LABEL = "ngme.label"  # its entry in the user's index
_PARTITION_PLACES = 2**40  # more than any partition has rows


class LazyTable(NamedTuple):
    """A table that need not fit in memory."""

    frame: Any  # a Dask frame
    untyped: frozenset[str] = frozenset()  # see `Table`
    periods: Table | None = None  # likewise

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if isinstance(name, str)]


def open_data(data: Any) -> Table | LazyTable:
    """Return the user's data as a table, which is lazy for a Dask frame, a folder or a URL."""
    if _is_folder_or_url(data):
        return _open_parquet_folder(data)
    if type(data).__module__.startswith("dask"):
        return LazyTable(data)
    return as_table(data)


def _is_folder_or_url(data: Any) -> bool:
    if not isinstance(data, str | os.PathLike):
        return False
    return Path(data).expanduser().is_dir() or "://" in str(data)


def _open_parquet_folder(location: str | os.PathLike[str]) -> LazyTable:
    try:
        import dask.dataframe as dd
        import fsspec
    except ImportError as error:
        raise ImportError("client= needs the extra 'dask': pip install '.[dask]' in ngme's folder") from error
    try:
        filesystem, path = fsspec.core.url_to_fs(str(location))
        folder = scan_folder(path, filesystem)
        if not folder.alike:  # Dask would give every file the types of the first
            frame = dd.from_map(_read_file, folder.files, args=[folder, path, filesystem], enforce_metadata=False)
            return LazyTable(frame, folder.untyped)
        options = {}
        if len(folder.keys):
            options["dataset"] = {"partitioning": {"flavor": "hive", "schema": folder.keys}}
        # With the default backend, integers with gaps would become floats.
        frame = dd.read_parquet(folder.files, filesystem=filesystem, dtype_backend="numpy_nullable", **options)
        return LazyTable(frame, folder.untyped)
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {location} as a folder of Parquet files: {error}") from error


def _read_file(file: str, folder: Folder, path: str, filesystem: Any) -> pd.DataFrame:
    return read_files([file], folder, path, filesystem)


def distinct_rows(client: Any, data: Table | LazyTable, columns: list[str]) -> Table:
    """Return a table in memory that has every combination of these columns."""
    if isinstance(data, Table):
        return data
    available = [name for name in columns if name in data.names]
    return Table(client.compute(data.frame[available].drop_duplicates()).result(), data.untyped)


def with_subjects(data: Table | LazyTable, design: Design) -> Table | LazyTable:
    """Return `Design.with_subjects`, also for a lazy table."""
    if isinstance(data, Table):
        return design.with_subjects(data)
    if len(design.subject_columns) < 2:
        return data

    def label(partition: pd.DataFrame) -> pd.DataFrame:
        return design.with_subjects(Table(partition, data.untyped)).frame

    return data._replace(frame=data.frame.map_partitions(label, meta=label(data.frame._meta), enforce_metadata=False))


def with_event_table(
    client: Any, data: Table | LazyTable, table: Table, design: Design, may_have_others: bool = False
) -> Table | LazyTable:
    """Return `data` with what the model takes from the event's `table`, which has the same subjects, or more."""
    group = str(design.group)
    data = with_subjects(data, design)
    table = design.with_subjects(table)
    measured = subject_keys_in(distinct_rows(client, data, [group]), group)
    if may_have_others:
        table = only_subjects(table, group, measured)
    event_table = read_event_table(table, design, data.names, measured)
    if isinstance(data, Table):
        return join_subjects(data, event_table, group)

    without_periods = event_table._replace(periods=None)

    def join(partition: pd.DataFrame) -> pd.DataFrame:
        return join_subjects(Table(partition, data.untyped), without_periods, group).frame

    frame = data.frame.map_partitions(join, meta=join(data.frame._meta), enforce_metadata=False)
    from_event_table = set(event_table.subjects) - set(event_table.shared)
    return LazyTable(frame, data.untyped - from_event_table, event_table.periods)


# From partitions to shards


def _categories_in(partition: pd.DataFrame) -> dict[str, tuple[list[Any], bool]]:
    """Return the levels of each categorical column, and whether they are ordered."""
    categories = {}
    for name, column in partition.select_dtypes("category").items():
        categories[str(name)] = (column.cat.categories.tolist(), bool(column.cat.ordered))
    return categories


def _common_categories(client: Any, frame: Any) -> dict[str, pd.CategoricalDtype]:
    """Return one type for each categorical column, with the levels of all partitions."""
    import dask

    factors = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    if not factors:
        return {}
    tasks = [dask.delayed(_categories_in)(partition) for partition in frame[factors].to_delayed()]
    by_partition = client.gather(client.compute(tasks))
    types = {}
    for name in factors:
        versions = [categories[name] for categories in by_partition if name in categories]
        levels = merged_levels([levels for levels, _ in versions])
        ordered = all(is_ordered for _, is_ordered in versions)
        types[name] = pd.CategoricalDtype(levels, ordered)
    return types


def _subject_hashes(ids: pd.Series) -> np.ndarray:
    """Return a hash of each id that no spelling of it changes. A missing id gets 0."""
    keys = id_keys(as_ids(ids.reset_index(drop=True))).cat
    hashes = pd.util.hash_array(keys.categories.to_numpy(object))
    return np.append(hashes, np.uint64(0))[keys.codes]


def _ready_to_shuffle(
    partition: pd.DataFrame, group: str | None, types: dict[str, Any], partition_info: Any = None
) -> pd.DataFrame:
    """Return the partition with the common levels, each row's place, and a hash of its subject.

    Dask fills in `partition_info`.
    """
    factors = {name: pd.Categorical(partition[name].astype(object), dtype=dtype) for name, dtype in types.items()}
    partition = partition.assign(**factors)
    number = partition_info["number"] if partition_info else 0
    places = _PARTITION_PLACES * number + np.arange(len(partition))
    subjects = _subject_hashes(partition[group]) if group else places.astype(np.uint64)
    return partition.assign(**{_PLACE: places, _SUBJECT: subjects})


def shuffle_by_subject(client: Any, frame: Any, group: str | None, count: int) -> list[Any]:
    """Return futures of `count` frames that each hold whole subjects. `shard_table` makes a table of one."""
    types = _common_categories(client, frame)
    meta = _ready_to_shuffle(frame._meta, group, types)
    ready = frame.map_partitions(_ready_to_shuffle, group, types, meta=meta, enforce_metadata=False)
    shuffled = ready.shuffle(on=_SUBJECT, npartitions=count)
    return list(client.compute(list(shuffled.to_delayed())))


def shard_table(piece: pd.DataFrame, untyped: frozenset[str]) -> Table:
    """Return one of the frames of `shuffle_by_subject` as a table, with its rows in the user's order."""
    piece = piece.sort_values(_PLACE)
    return Table(piece.drop(columns=[_PLACE, _SUBJECT]), untyped, places=piece[_PLACE].to_numpy())


# From the shards' answers back to partitions


def with_places(table: Table, keys: list[str], function: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """Return function(table, *arguments), after the table's columns `keys` and each row's label and place."""
    answers = function(table, *arguments)
    rows = table.frame.iloc[answers.index]
    columns = {}
    for name in keys:
        unused_name = f"{name}_" if name in answers else name
        columns[unused_name] = rows[name].array
    columns[_LABEL] = rows.index.array
    columns[_PLACE] = table.order[answers.index]
    identifiers = pd.DataFrame(columns, index=answers.index)
    return pd.concat([identifiers, answers], axis=1).reset_index(drop=True)


def _relabelled(partition: pd.DataFrame, index_name: Any) -> pd.DataFrame:
    return partition.sort_index().set_index(_LABEL).rename_axis(index_name)


def in_original_order(client: Any, futures: list[Any], like: Any) -> Any:
    """Return the results of `with_places` as a Dask frame with the partitions, order and labels of `like`."""
    import dask.dataframe as dd

    # A shard with no row to answer lacks the answers' columns, so all take those of the widest.
    heads = client.gather([client.submit(pd.DataFrame.head, future, 0, pure=False) for future in futures])
    meta = max(heads, key=lambda head: head.shape[1])
    aligned = [client.submit(pd.DataFrame.reindex, future, columns=meta.columns) for future in futures]

    divisions = [_PARTITION_PLACES * number for number in range(like.npartitions + 1)]
    frame = dd.from_delayed(aligned, meta).set_index(_PLACE, divisions=divisions)
    index_name = like.index.name
    frame = frame.map_partitions(_relabelled, index_name, meta=_relabelled(frame._meta, index_name))
    return frame.clear_divisions()
