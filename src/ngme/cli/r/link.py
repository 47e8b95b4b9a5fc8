"""The exchange with R, through files in one folder.

R writes request.rds and then reads single bytes from our stdout. On `?` it finds a term's label in question.json and
its columns in question.bin, and writes the term's values to reply.rds. It reads answer.json once stdout has closed.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngme.design.vocabulary import Declared
from ngme.errors import FormulaError
from ngme.tables.readers.r import column_of, is_frame, table_of
from ngme.tables.readers.r_objects import LIST, NULL, RAW, Parser, RObject
from ngme.tables.times import YEAR

_BEAT = 0.2  # seconds between the bytes by which R gets a chance to see Ctrl-C, and we see that R has gone
_POLL = 0.002  # seconds


def value_of(thing: RObject) -> Any:
    """A vector of length 1 is its element, and one with names a dict, as is a list with names."""
    if thing.type == NULL:
        return None
    if thing.type == RAW:
        return thing.value
    if is_frame(thing):
        return table_of(thing)
    if thing.type == LIST:
        values = [value_of(member) for member in thing.value]
    else:
        values = [_element(value) for value in column_of(thing).tolist()]
    if "names" in thing.attributes:
        return dict(zip(thing.attribute("names"), values, strict=True))
    return values[0] if len(values) == 1 and thing.type != LIST else values


def _element(value: Any) -> Any:
    """R writes 100000 as a double."""
    if value is pd.NA:
        return np.nan
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _signal(byte: bytes) -> None:
    try:
        os.write(sys.stdout.fileno(), byte)
    except OSError:
        os._exit(1)


def _beat() -> None:
    while True:
        time.sleep(_BEAT)
        _signal(b".")


class Link:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        threading.Thread(target=_beat, daemon=True).start()

    def read(self, name: str) -> RObject:
        return Parser((self.folder / name).read_bytes()).read()

    def write(self, name: str, text: str) -> None:
        (self.folder / name).write_text(text, encoding="utf-8")

    def evaluate(self, number: int, columns: Sequence[pd.Series], clock: str | None) -> Any:
        """The values of R's term with this number, on these columns."""
        factors = [column.dtype == "category" for column in columns]
        levels, numbers = [], []
        for column, is_factor in zip(columns, factors, strict=True):
            levels.append([str(level) for level in column.cat.categories] if is_factor else [])
            numbers.append(column.cat.codes.where(column.notna()) + 1 if is_factor else column)
        np.array(numbers, dtype=float).tofile(self.folder / "question.bin")
        question = {"term": number + 1, "rows": len(columns[0]), "factors": factors, "levels": levels, "clock": clock}
        self.write("question.json", json.dumps(question))

        _signal(b"?")
        while not (self.folder / "reply.rds").exists():
            time.sleep(_POLL)
        reply = self.read("reply.rds").members
        (self.folder / "reply.rds").unlink()
        if "error" in reply:
            raise FormulaError(value_of(reply["error"]))
        return _term(reply, clock)


def _term(reply: dict[str, RObject], clock: str | None) -> Any:
    """One column, a matrix as a dict of columns, or a factor with any contrasts."""
    if reply["value"].type == LIST:
        return {name: column.value for name, column in reply["value"].members.items()}
    column = column_of(reply["value"])
    if column.dtype == "category" and "contrasts" in reply:
        contrasts = {name: own.value.tolist() for name, own in reply["contrasts"].members.items()}
        return Declared(column, contrasts, column.cat.categories.tolist())
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(clock or "1970-01-01")
    if column.dtype.kind == "m":
        return column / YEAR
    return column if column.dtype == "category" else column.astype(float)
