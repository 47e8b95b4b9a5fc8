"""Data as users have it, as a `Table`: frames of several libraries, and files of several programs."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ngme.errors import DataError, NgmeError
from ngme.tables.readers.delimited import read_delimited
from ngme.tables.readers.finished import finished_frame, resumed
from ngme.tables.readers.frames import from_frame
from ngme.tables.readers.parquet import read_parquet
from ngme.tables.readers.r import read_r
from ngme.tables.readers.statistics import read_statistics
from ngme.tables.readers.workbook import read_workbook
from ngme.tables.table import Table


def read(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """A data file as a frame, read as `ngme.fit` reads it. The options settle what the file leaves ambiguous.

    Args:
        path: The file, or a folder of Parquet files.
        table: A sheet of a workbook, or a data frame in an .rda file.
        encoding: That of text in a file that does not state it.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 03/04/2020 is the 3rd of April.

    Examples:
        >>> data.to_csv("visits.csv", sep=";", decimal=",", index=False)
        >>> ngme.read("visits.csv")["bili"].head(3).tolist()
        [14.5, 21.3, 1.1]
    """
    return finished_frame(read_table(path, table, encoding, decimal, dayfirst))


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    return resumed(data) if isinstance(data, pd.DataFrame) else from_frame(data)


def read_table(
    path: str | os.PathLike[str],
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    path = Path(path).expanduser()
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise DataError(f"there is no file {str(path)!r}") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}")
    readers: dict[tuple[str, ...], Callable[[], Table]] = {
        (".xlsx", ".xlsm", ".xls"): lambda: read_workbook(path, table, decimal, dayfirst),
        (".parquet", ".pq", "/"): lambda: read_parquet(path),
        (".rda", ".rdata", ".rds"): lambda: read_r(path, table, encoding),
        (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav"): lambda: read_statistics(path, encoding),
    }
    ending = "/" if path.is_dir() else path.suffix.lower()
    reader = next((call for endings, call in readers.items() if ending in endings), None)
    try:
        return reader() if reader else read_delimited(path, encoding, decimal, dayfirst)
    except (NgmeError, MemoryError, Warning, KeyboardInterrupt):
        raise
    except ImportError as error:
        raise DataError(f"reading {path.name} needs the extra 'files': pip install '.[files]' ({error})") from error
    except BaseException as error:  # each reader has errors of its own, and those from Rust are no Exception
        raise DataError(f"cannot read {path}: {error or type(error).__name__}") from error
