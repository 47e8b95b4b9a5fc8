"""R's serialisation format, as "R Internals" describes it. Code and environments are passed over, and never run."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# R's own numbers for its types.
SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10
INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS, LIST, EXPRESSION, BYTECODE = 13, 14, 15, 16, 17, 19, 20, 21
POINTER, WEAK_REFERENCE, RAW, S4 = 22, 23, 24, 25
ALTREP, PAIRLIST_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, SHARED_CODE_AGAIN, SHARED_CODE = 238, 239, 240, 243, 244
PERSISTENT, PACKAGE, NAMESPACE, NULL, REFERENCE = 247, 248, 249, 254, 255
_CONSTANTS = (241, 242, 250, 251, 252, 253, NULL)  # such as the global environment, which have no content
_LINKED = (PAIRLIST, CLOSURE, PROMISE, CALL, DOTS)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_LATIN1, _UTF8 = 1 << 14, 1 << 15  # the flags of a string that states its encoding
NA_INTEGER = -(2**31)
_MOST_ROWS = 500_000_000  # of a sequence such as 1:n, which takes no room in the file


@dataclass
class RObject:
    """A vector's `value` is an array, a list's is a list, and a pairlist's is a list of (name, object)."""

    type: int
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str, default: Any = None) -> Any:
        return self.attributes[name].value if name in self.attributes else default

    @property
    def classes(self) -> list[str]:
        return list(self.attribute("class", ()))

    @property
    def members(self) -> dict[str, "RObject"]:
        """Of a workspace or a named list."""
        if self.type == LIST:
            return dict(zip(self.attribute("names", ()), self.value, strict=False))
        return {name: member for name, member in self.value if name} if self.type == PAIRLIST else {}


class _Binary:
    def __init__(self, content: bytes, at: int, order: str) -> None:
        self._content, self._at, self._order = content, at, order
        self._integers: Any = "big" if order == ">" else "little"

    def text(self, size: int) -> bytes:
        if not 0 <= size <= len(self._content) - self._at:
            raise ValueError("it ends too early")
        self._at += size
        return self._content[self._at - size : self._at]

    raw = text

    def integer(self) -> int:
        return int.from_bytes(self.text(4), self._integers, signed=True)

    def numbers(self, count: int, dtype: str) -> np.ndarray:
        return np.frombuffer(self.text(count * np.dtype(dtype).itemsize), self._order + dtype).astype(dtype)


class _Ascii:
    """Each value is on a line of its own."""

    def __init__(self, content: bytes, at: int) -> None:
        self._lines = iter(content[at:].splitlines())

    def _line(self) -> bytes:
        line = next(self._lines, None)
        if line is None:
            raise ValueError("it ends too early")
        return line

    def text(self, size: int) -> bytes:
        return self._line().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")

    def raw(self, size: int) -> bytes:
        return bytes(int(self._line(), 16) for _ in range(size))

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == b"NA" else int(line)

    def _double(self) -> float:
        line = self._line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def numbers(self, count: int, dtype: str) -> np.ndarray:
        one: Callable[[], float] = self.integer if dtype == "i4" else self._double
        return np.array([one() for _ in range(count)], dtype)


class Parser:
    """`encoding` is that of strings which do not state theirs. `guessed` then says if Windows-1252 had to stand in."""

    def __init__(self, content: bytes, encoding: str | None = None) -> None:
        header = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
        if not header:
            raise ValueError(
                "it was not written by R's save or saveRDS, or has a compression other than gzip, bzip2 or xz"
            )
        orders = {b"X": ">", b"B": "<"}
        start = header.end()
        self._source = _Ascii(content, start) if header[1] == b"A" else _Binary(content, start, orders[header[1]])
        version = self._source.numbers(3, "i4")[0]
        native = self._source.text(self._source.integer()).decode() if version == 3 else "ASCII"
        self._encoding = encoding or ("utf-8" if native.upper() in ("ANSI_X3.4-1968", "ASCII") else native)
        self._given = encoding is not None
        self._references: list[RObject] = []
        self.guessed = False

    def read(self, flags: int | None = None) -> RObject:
        """The next object, whose `flags` may have been read already."""
        flags = self._source.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return RObject(NULL)
        if kind == REFERENCE:
            return self._references[(flags >> 8 or self._source.integer()) - 1]
        if kind in _LINKED:
            return self._linked(flags)
        if kind == ALTREP:
            return self._compact()
        if kind in (SYMBOL, ENVIRONMENT, PERSISTENT, PACKAGE, NAMESPACE):
            return self._named(kind)
        thing = RObject(kind)
        if kind in (POINTER, WEAK_REFERENCE):
            self._references.append(thing)
        thing.value = self._content(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            thing.attributes = self.read().members
        return thing

    def _length(self) -> int:
        length = self._source.integer()
        return (self._source.integer() << 32) + self._source.integer() % 2**32 if length == -1 else length

    def _content(self, kind: int, flags: int) -> Any:
        source = self._source
        if kind in (LOGICAL, INTEGER):
            return source.numbers(self._length(), "i4")
        if kind in (DOUBLE, COMPLEX):
            return source.numbers(self._length() * (2 if kind == COMPLEX else 1), "f8")
        if kind == CHARACTER:
            return np.array([self._string(source.integer()) for _ in range(self._length())], dtype=object)
        if kind == STRING:
            return self._string(flags)
        if kind in (LIST, EXPRESSION):
            return [self.read() for _ in range(self._length())]
        if kind == RAW:
            return source.raw(self._length())
        if kind in (SPECIAL, BUILTIN):
            return source.text(source.integer())
        if kind == POINTER:
            return [self.read(), self.read()]
        if kind == BYTECODE:
            source.integer()
            self._skip_bytecode()
        elif kind not in (S4, WEAK_REFERENCE):
            raise ValueError(f"it has an object of the unknown type {kind}")
        return None

    def _string(self, flags: int) -> str | None:
        size = self._source.integer()
        if size == -1:
            return None
        text = self._source.text(size)
        try:
            return text.decode("utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding)
        except UnicodeDecodeError:
            if self._given and not flags & (_UTF8 | _LATIN1):
                raise
            self.guessed = True
            return text.decode("cp1252", errors="replace")

    def _named(self, kind: int) -> RObject:
        """A symbol or an environment. Later objects may refer to it by its number."""
        thing = RObject(kind)
        self._references.append(thing)
        if kind == SYMBOL:
            thing.value = self.read().value
            return thing
        self._source.integer()
        # An environment has its parent, its variables in two forms, and its attributes. The others have their names.
        for _ in range(4 if kind == ENVIRONMENT else self._source.integer()):
            self.read()
        return thing

    def _linked(self, flags: int) -> RObject:
        thing = RObject(flags & 0xFF, [])
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.read()
            tag = self.read() if flags & _HAS_TAG else RObject(NULL)
            thing.value.append((tag.value if tag.type == SYMBOL else None, self.read()))
            flags = self._source.integer()
        rest = self.read(flags)
        if rest.type != NULL:
            thing.value.append((None, rest))
        return thing

    def _compact(self) -> RObject:
        """A vector in one of R's short forms. One that only a package can expand has no value."""
        form = self.read().value[0][1].value
        state = self.read()
        attributes = self.read().members
        if form in ("compact_intseq", "compact_realseq") and state.value[0] <= _MOST_ROWS:
            count, first, step = state.value
            return RObject(INTEGER if form == "compact_intseq" else DOUBLE, first + step * np.arange(count), attributes)
        if form == "deferred_string":
            (_, numbers), (_, penalty) = state.value
            return RObject(CHARACTER, _as_character(numbers, int(penalty.value[0])), attributes)
        if form.startswith("wrap_"):
            inner = state.value[0][1] if state.type == PAIRLIST else state.value[0]
            return RObject(inner.type, inner.value, attributes)
        return RObject(ALTREP, None, attributes)

    def _skip_bytecode(self) -> None:
        self.read()
        for _ in range(self._source.integer()):
            kind = self._source.integer()
            if kind == BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_call(kind)

    def _skip_call(self, kind: int) -> None:
        """One of the constants of bytecode, whose calls have a form of their own."""
        while kind in (SHARED_CODE, CALL, PAIRLIST, CALL_WITH_ATTRIBUTES, PAIRLIST_WITH_ATTRIBUTES):
            if kind == SHARED_CODE:
                self._source.integer()
                kind = self._source.integer()
            if kind in (CALL_WITH_ATTRIBUTES, PAIRLIST_WITH_ATTRIBUTES):
                self.read()
            self.read()
            self._skip_call(self._source.integer())
            kind = self._source.integer()
        if kind == SHARED_CODE_AGAIN:
            self._source.integer()
        else:
            self.read()


def _as_character(numbers: RObject, penalty: int) -> np.ndarray:
    """As R spells them: with 15 digits, and a double with an exponent where that is shorter by over `penalty`."""

    def spelled(number: float) -> str | None:
        if np.isnan(number) or (numbers.type == INTEGER and number == NA_INTEGER):
            return None
        if np.isinf(number):
            return "Inf" if number > 0 else "-Inf"
        rounded = float(f"{number:.15g}")
        fixed = f"{number:.0f}" if number % 1 == 0 else np.format_float_positional(rounded, trim="-")
        scientific = np.format_float_scientific(rounded, trim="-")
        return fixed if numbers.type == INTEGER or len(fixed) <= len(scientific) + penalty else scientific

    distinct, codes = np.unique(numbers.value, return_inverse=True)
    return np.array([spelled(number) for number in distinct.tolist()], dtype=object)[codes]
