"""Parquet files, and folders of them. The keys in a folder's paths, such as year=2020, are text with no type."""

from pathlib import Path
from typing import Any

from ngme.data.readers.frames import from_arrow
from ngme.data.table import Table


def folder_keys(path: str, filesystem: Any = None) -> tuple[Any, frozenset[str]]:
    """The pyarrow schema that reads each key as text, and the keys that were not text when pandas wrote them."""
    import pyarrow as pa
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path, filesystem=filesystem)
    below = dataset.files[0].removeprefix(path).split("/")[:-1] if dataset.files else []
    keys = [folder.split("=")[0] for folder in below if "=" in folder]
    written = (dataset.schema.pandas_metadata or {}).get("columns", [])
    text = {column["name"] for column in written if column["pandas_type"] in ("unicode", "categorical")}
    return pa.schema([(key, pa.string()) for key in keys if key not in dataset.schema.names]), frozenset(keys) - text


def read_parquet(path: Path) -> Table:
    import pyarrow.dataset

    keys, untyped = folder_keys(path.as_posix())
    table = pyarrow.dataset.dataset(path, partitioning=pyarrow.dataset.partitioning(keys, flavor="hive")).to_table()
    frame = from_arrow(table.drop_columns(keys.names))
    return Table(frame.assign(**{key: table.column(key).to_numpy() for key in keys.names}), untyped)
