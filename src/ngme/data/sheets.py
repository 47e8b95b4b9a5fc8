"""Delimited text and spreadsheets: finding the table among titles, blank rows and footers."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ngme.data.cells import MISSING, decimal_marks, parse_text, tidy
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
    return from_grid(grid, decimal, dayfirst, usual_decimal=None if delimiter == ";" else ".")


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
        message = f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give its encoding"
        warnings.warn(message, NgmeWarning, stacklevel=2)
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


def from_grid(grid: pd.DataFrame, decimal: str | None, dayfirst: bool | None, usual_decimal: str | None = ".") -> Table:
    """The table in a grid of text cells, with its columns converted."""
    grid = grid.fillna("").reset_index(drop=True)
    filled = np.column_stack([(grid[column] != "").to_numpy() for column in grid])
    counts = filled.sum(axis=1)
    rows = np.flatnonzero(counts)
    usual = np.median(counts[rows]) if len(rows) else 1
    header = _header_row(grid, [row for row in rows[:_SAMPLE] if counts[row] > max(1, usual / 2)], counts)
    names = tidy(grid.iloc[header]).str.removeprefix("#").str.strip().tolist()
    rows = rows[rows > header]
    while len(rows) and usual > 2 and (counts[rows[-1]] == 1 or _is_total(grid.iloc[rows[-1]])):
        rows = rows[:-1]
    repeated = rows[grid.iloc[rows, filled[header].argmax()] == grid.iloc[header, filled[header].argmax()]]
    rows = np.setdiff1d(rows, [row for row in repeated if grid.iloc[row].equals(grid.iloc[header])])
    last = int(np.flatnonzero(filled[header])[-1])
    beyond = filled[rows, last + 1 :].any(axis=1)
    if len(rows) and beyond.all() and not filled[rows, last + 2 :].any():
        names = ["", *names[:-1]]  # R writes no name over its row names
    elif beyond.any():
        raise DataError(f"line {rows[beyond.argmax()] + 1} has more cells than the header; quote text that has commas")

    body = grid.iloc[rows].reset_index(drop=True)
    if decimal is None:
        marks = decimal_marks(tidy(pd.Series(body.iloc[: 10 * _SAMPLE].to_numpy().ravel()).drop_duplicates()))
        decimal = marks.pop() if len(marks) == 1 else None if marks else usual_decimal
    columns, problems = [], {}
    for name, (_, cells) in zip(names, body.items(), strict=True):
        if name:
            try:
                columns.append(parse_text(cells.rename(name), lambda row: f"line {rows[row] + 1}", decimal, dayfirst))
            except DataError as error:
                problems[name] = str(error)
                columns.append(cells.rename(name).mask(tidy(cells).isin(MISSING)))
    return Table(pd.concat(columns, axis=1), problems, rows + 1)


def _header_row(grid: pd.DataFrame, candidates: list[int], counts: np.ndarray) -> int:
    """The fullest of the rows of words that come before the first row with a number."""
    words: list[int] = []
    for row in candidates:
        numbers = tidy(grid.iloc[row]).str.fullmatch(r"[-+]?[\d.,/:-]*\d").sum()
        if 3 * numbers >= counts[row] or len(words) == 10:
            break
        words.append(row)
    if not words:
        raise DataError("the file has no header: its first full row must name the columns")
    return max(words, key=lambda row: counts[row])


def _is_total(row: pd.Series) -> bool:
    first = next(cell for cell in row if cell != "")
    if total := re.fullmatch(r"(?i)\s*(grand )?(totals?|sum|mean|average):?\s*", first):
        warnings.warn(f"the last row, {first!r}, is a summary and was left out", NgmeWarning, stacklevel=2)
    return bool(total)
