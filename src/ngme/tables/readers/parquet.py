"""Parquet files, and folders of them. The keys in a folder's paths, such as year=2020, are text with no type."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ngme.errors import DataError
from ngme.tables.readers.frames import from_arrow
from ngme.tables.table import Table

_MAGIC = b"PAR1"
_ENDINGS = (".parquet", ".parq", ".pq")


class Folder(NamedTuple):
    """Its Parquet files, and pyarrow's schemas for them."""

    files: list[str]
    schema: Any  # whose types hold the values of every file
    alike: bool  # whether each file has just that schema
    keys: Any  # each as text
    untyped: frozenset[str]  # columns of text that were not all text when they were written


def _is_parquet(file: str, filesystem: Any) -> bool:
    """One with the ending counts even if it is damaged, so that its rows are not lost without a word."""
    if file.lower().endswith(_ENDINGS):
        return True
    with filesystem.open_input_file(file) as content:
        return bool(content.read(len(_MAGIC)) == _MAGIC)


def _common_type(types: list[Any]) -> Any:
    """A date is a time at midnight. Text holds what nothing else can."""
    import pyarrow as pa

    if len(set(types)) == 1:
        return types[0]
    if not all(pa.types.is_dictionary(own) or pa.types.is_null(own) for own in types):
        types = [own.value_type if pa.types.is_dictionary(own) else own for own in types]
    times = [own for own in types if pa.types.is_timestamp(own)]
    types = [times[0] if times and pa.types.is_date(own) else own for own in types]
    try:
        return pa.unify_schemas([pa.schema([("", own)]) for own in types], promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return pa.string()


def _common_schema(schemas: list[Any]) -> tuple[Any, set[str]]:
    """Also returned are the columns that became text."""
    import pyarrow as pa

    types: dict[str, list[Any]] = {}
    for schema in schemas:
        for column in schema:
            types.setdefault(column.name, []).append(column.type)
    common = {name: _common_type(own) for name, own in types.items()}
    changed = {name for name, own in types.items() if len(set(own)) > 1 or len(own) < len(schemas)}
    if not changed:
        return schemas[0], set()
    texts = (pa.string(), pa.large_string(), pa.null())
    mixed = {name for name in changed if common[name] == pa.string() and not set(types[name]) <= set(texts)}
    schema = pa.schema(common.items())
    if notes := schemas[0].pandas_metadata:  # pandas would turn a column back into the first file's type
        notes["columns"] = [column for column in notes["columns"] if column["field_name"] not in changed]
        schema = schema.with_metadata({"pandas": json.dumps(notes)})
    return schema, mixed


def look_into(path: str, filesystem: Any = None) -> Folder:
    """`path` is a folder, or one file."""
    import pyarrow as pa
    import pyarrow.dataset

    found = pyarrow.dataset.dataset(path, schema=pa.schema([]), filesystem=filesystem)
    fragments = [own for own in found.get_fragments() if _is_parquet(own.path, found.filesystem)]
    if not fragments:
        raise DataError(f"{path} holds no Parquet files")
    schemas = [fragment.physical_schema for fragment in fragments]
    schema, mixed = _common_schema(schemas)
    files = [fragment.path for fragment in fragments]
    folders = (folder for file in files for folder in file.removeprefix(path).split("/")[:-1])
    names = dict.fromkeys(folder.split("=")[0] for folder in folders if "=" in folder)
    written = (schemas[0].pandas_metadata or {}).get("columns", [])
    text = {column["name"] for column in written if column["pandas_type"] in ("unicode", "categorical")}
    keys = pa.schema([(name, pa.string()) for name in names if name not in schema.names])
    return Folder(
        files, schema, all(own.equals(schema) for own in schemas), keys, frozenset(names.keys() - text | mixed)
    )


def read_files(files: list[str], folder: Folder, path: str, filesystem: Any = None) -> Any:
    """Some of the files of the folder at `path`, as a pandas frame."""
    import pyarrow.dataset

    schema = folder.schema
    for key in folder.keys:
        schema = schema.append(key)
    partitioning = pyarrow.dataset.partitioning(folder.keys, flavor="hive")
    table = pyarrow.dataset.dataset(
        files, schema, filesystem=filesystem, partitioning=partitioning, partition_base_dir=path
    ).to_table()
    frame = from_arrow(table.drop_columns(folder.keys.names))
    return frame.assign(**{key: table.column(key).to_numpy() for key in folder.keys.names})


def read_parquet(path: Path) -> Table:
    folder = look_into(path.as_posix())
    return Table(read_files(folder.files, folder, path.as_posix()), folder.untyped)
