"""Data as users have it: frames of several libraries, and files of several programs."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.data.sheets import from_grid, read_text
from ngme.data.table import Table
from ngme.errors import DataError, NgmeError, listed, nearest

_PROBLEMS = "ngme.problems"


def read(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """A data file as a frame, read as `ngme.fit` reads it. The options settle what the file leaves ambiguous.

    `table` names a sheet of a workbook or a data frame in an .rda file, `encoding` a text file's encoding,
    `decimal` its decimal mark ("." or ","), and `dayfirst` says whether 03/04/2020 is the 3rd of April.
    """
    loaded = read_table(path, table, encoding, decimal, dayfirst)
    if loaded.problems:
        loaded.frame.attrs[_PROBLEMS] = loaded.problems
    return loaded.frame


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(data, "lazy"):
        columns = data.lazy().collect().get_columns()
        data = {
            c.name: pd.Categorical(c, c.dtype.categories) if "Enum" in str(c.dtype) else c.to_numpy() for c in columns
        }
    elif library == "pyarrow":
        data = data.to_pandas()
    elif library.startswith("dask"):
        raise DataError("a Dask frame needs client=, or .compute() to bring it into memory")
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"the data must be a data frame or a file's path, not {type(data).__name__}")
    return Table(data, data.attrs.get(_PROBLEMS, {}))


def read_table(
    path: str | os.PathLike[str],
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    path = Path(path).expanduser()
    if not path.exists():
        raise DataError(f"there is no file {str(path)!r}")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}")
    readers: dict[tuple[str, ...], Callable[[], Table]] = {
        (".xlsx", ".xlsm", ".xls"): lambda: from_grid(_sheet(path, table), decimal, dayfirst),
        (".parquet", ".pq", "/"): lambda: Table(pd.read_parquet(path)),
        (".rda", ".rdata", ".rds"): lambda: Table(_r_frame(path, table, encoding)),
        (".dta",): lambda: Table(pd.read_stata(path)),
        (".sas7bdat", ".xpt", ".sav", ".zsav"): lambda: Table(_statistics_file(path, encoding)),
    }
    ending = "/" if path.is_dir() else path.suffix.lower()
    reader = next((call for endings, call in readers.items() if ending in endings), None)
    try:
        return reader() if reader else read_text(path, encoding, decimal, dayfirst)
    except (NgmeError, MemoryError):
        raise
    except ImportError as error:
        raise DataError(f"reading {path.name} needs the extra 'files': pip install '.[files]' ({error})") from error
    except Exception as error:  # each reader has errors of its own
        raise DataError(f"cannot read {path}: {error or type(error).__name__}") from error


def _choose(frames: Mapping[str, pd.DataFrame], wanted: str | None, what: str) -> pd.DataFrame:
    if wanted is not None and wanted not in frames:
        raise DataError(f"the file has no {what} {wanted!r}; {nearest(wanted, frames)}")
    if wanted is None and len(frames) != 1:
        found = f"several: {listed(frames)}. Choose with table=" if frames else "none"
        raise DataError(f"the file must have one {what} with data, and has {found}")
    return frames[wanted or next(iter(frames))]


def _sheet(path: Path, wanted: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    tables = {name: sheet for name, sheet in sheets.items() if min(sheet.shape) > 1}
    return _choose(tables, wanted, "sheet").map(lambda cell: "" if pd.isna(cell) else str(cell))


def _r_frame(path: Path, wanted: str | None, encoding: str | None) -> pd.DataFrame:
    import rdata

    def since_epoch(unit: str) -> Callable[[Any, Any], Any]:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": since_epoch("D"), "POSIXct": since_epoch("s")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble, that fall back to a plain one
        content = rdata.read_rda(path, constructor_dict=classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _choose(frames, wanted, "data frame").rename(columns=str)


def _statistics_file(path: Path, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    ending = path.suffix.lower()
    if ending.endswith("sav"):
        return pyreadstat.read_sav(str(path), apply_value_formats=True, encoding=encoding)[0]
    return (pyreadstat.read_xport if ending == ".xpt" else pyreadstat.read_sas7bdat)(str(path), encoding=encoding)[0]
