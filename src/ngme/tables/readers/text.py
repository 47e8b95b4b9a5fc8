"""A text file's compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
from pathlib import Path

from ngme.errors import DataError, NgmeWarning

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2, rb"\xfd7zXZ": lzma}  # by their first bytes
_BINARY = 0.01  # the share of NUL bytes from which a file is no text at all
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def text_of(path: Path, encoding: str | None) -> bytes:
    """As UTF-8, with a line feed at the end of each line."""
    content = _as_utf8(unpacked(path.read_bytes()), encoding, path).rstrip(b"\x1a\0")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:
        if content.count(0) > _BINARY * len(content):
            raise DataError(f"{path} is not text; give it the ending of its format, such as .xlsx, .rds or .parquet")
        line = content.count(b"\n", 0, content.index(0)) + 1
        raise DataError(f"{path} has a NUL byte in line {line}, so it may be damaged; remove it, or export again")
    return content if content.endswith(b"\n") else content + b"\n"


def warn_of_encoding(path: Path) -> None:
    message = f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give its encoding"
    warnings.warn(message, NgmeWarning, stacklevel=2)


def unpacked(content: bytes) -> bytes:
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, content):
            return bytes(module.decompress(content))
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"]
            if len(names) != 1:
                raise DataError(f"the archive holds {len(names)} files; unpack it, or name a workbook .xlsx")
            return archive.read(names[0])
    return content


def _as_utf8(content: bytes, encoding: str | None, path: Path) -> bytes:
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding is None and 4 * abs(odd - even) > len(start):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is None and content.isascii():
        return content
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text.rstrip("\0"):  # which has an error of its own
            warn_of_encoding(path)
    return text.lstrip("\ufeff").encode()
