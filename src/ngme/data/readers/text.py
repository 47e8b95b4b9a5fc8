"""Delimited text: its compression, its encoding and its delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import warnings
import zipfile
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pandas as pd

from ngme.data.readers.grid import from_grid, with_conventions
from ngme.data.table import Table
from ngme.errors import DataError, NgmeWarning

_SAMPLE = 200
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_text(path: Path, encoding: str | None, decimal: str | None, dayfirst: bool | None) -> Table:
    text = _decode(_unpack(path.read_bytes()), encoding, path).rstrip("\x1a\0")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    delimiter, width = _delimiter(text)
    options = {"header": None, "dtype": object, "na_filter": False, "skipinitialspace": True, "skip_blank_lines": False}
    try:
        grid = pd.read_csv(io.StringIO(text), sep=delimiter, names=range(width), index_col=False, **options)
    except pd.errors.ParserError as error:
        raise DataError(f"{path} is not a regular table: {str(error).split('error: ')[-1].strip()}") from None
    table = from_grid(grid)
    table = replace(table, untyped=frozenset(table.names))
    table = with_conventions(table, decimal, dayfirst, usual_decimal=None if delimiter == ";" else ".")
    return replace(table, conventions=table.conventions._replace(commas=delimiter == "," and decimal is None))


def warn_of_encoding(path: Path) -> None:
    message = f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give its encoding"
    warnings.warn(message, NgmeWarning, stacklevel=2)


def _unpack(content: bytes) -> bytes:
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh9", bz2), (b"\xfd7zXZ", lzma)):
        if content.startswith(magic):
            return bytes(module.decompress(content))
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"]
            if len(names) != 1:
                raise DataError(f"the archive holds {len(names)} files; unpack it, or name a workbook .xlsx")
            return archive.read(names[0])
    return content


def _decode(content: bytes, encoding: str | None, path: Path) -> str:
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    start = content[:2000]
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = content.decode("cp1252", errors="replace")
        warn_of_encoding(path)
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{path} is not text; give it the ending of its format, such as .xlsx, .rds or .parquet")
    return text.lstrip("\ufeff")


def _delimiter(text: str) -> tuple[str, int]:
    """The delimiter that cuts most lines into equally many cells, and the most cells in a line."""
    lines = [line for line in islice(io.StringIO(text), 5 * _SAMPLE) if line.strip()]
    best = (0.0, ",", 1)
    for delimiter in "\t;|, ":  # a comma may be a decimal one, so it loses a tie
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        counts = [len(row) for row in islice(rows, _SAMPLE)]
        usual = Counter(counts).most_common(1)[0][0] if counts else 0
        share = sum(count > 1 and 2 * count >= usual for count in counts) / len(counts) if usual > 1 else 0.0
        if share > best[0] + (0.45 if delimiter == " " else 0.1):
            best = (share, delimiter, max(counts))
    if not best[0]:
        raise DataError("the file has no columns: no comma, semicolon, tab, bar or space divides its lines")
    return best[1], best[2] + 1
