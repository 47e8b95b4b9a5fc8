"""Frames of other libraries than pandas, and dicts of columns. No integer becomes a float on the way."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ngme.errors import DataError
from ngme.tables.levels import merged_levels
from ngme.tables.table import Table


def from_frame(data: Any) -> Table:
    library = type(data).__module__.split(".")[0]
    if library.startswith("dask"):
        raise DataError("a Dask frame needs client=, or .compute() to bring it into memory")
    if isinstance(data, Mapping):
        try:
            return Table(pd.DataFrame({name: as_column(values) for name, values in data.items()}))
        except (TypeError, ValueError) as error:
            raise DataError(f"the dict does not make a table: {error}") from None
    if library == "pyarrow" and hasattr(data, "schema"):
        return Table(from_arrow(data))
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(f"the data must be a data frame or a file's path, not {type(data).__name__}")
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns, problems = {}, {}
    for name, dtype in frame.schema.items():
        if dtype.is_nested():
            columns[name], problems[name] = np.full(len(frame), np.nan), "its cells are lists or records"
        else:
            columns[name] = _from_narwhals(frame.get_column(name))
    return Table(pd.DataFrame(columns, copy=False), problems=problems)


def as_column(values: Any) -> Any:
    """What pandas would take amiss: a masked array, or a list of integers with gaps."""
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        if values.dtype.kind in "iu":
            return pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
        return pd.Series(values.data).mask(np.ma.getmaskarray(values)).array
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, dtype=object) if pd.Series(values).dtype.kind == "f" else values
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _from_narwhals(series) if isinstance(series, nw.Series) and not isinstance(values, pd.Series) else values


def _from_narwhals(series: Any) -> Any:
    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Categorical(series.to_numpy(), list(dtype.categories), ordered=True)
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        values = series.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(values, series.is_null().to_numpy()) if series.null_count() else values
    if dtype.is_float() or dtype in (nw.String, nw.Categorical, nw.Boolean, nw.Date, nw.Datetime, nw.Duration):
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=object).array


def from_arrow(table: Any) -> pd.DataFrame:
    """A pyarrow table, with the index and the types that pandas may have noted in it."""
    import pyarrow as pa

    frame = table.to_pandas()
    for place, name in enumerate(frame.columns):
        if table.schema.names.count(name) != 1:
            continue
        column, own = table.column(name), frame.iloc[:, place]
        if pa.types.is_integer(column.type) and own.dtype.kind == "f" and own.abs().max() >= 2**53:
            frame.isetitem(place, pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), own.isna().to_numpy()))
        elif pa.types.is_dictionary(column.type) and getattr(column, "num_chunks", 1) > 1 and own.dtype == "category":
            levels = merged_levels([chunk.dictionary.drop_null().to_pandas().tolist() for chunk in column.chunks])
            frame.isetitem(place, own.cat.set_categories(levels))
    return frame
