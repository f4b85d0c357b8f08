"""The objects in R's serialisation format, as the manual "R Internals" describes it.

Only vectors and lists are kept. Functions, environments and byte code, which every fitted model
holds, are stepped over.
"""

from __future__ import annotations

import codecs
import dataclasses
import re
import struct
from typing import Any

import numpy as np

from krcd.data.files.names import distinct

_ATOMIC = {10: "logical", 13: "integer", 14: "double", 16: "character"}
_SYMBOL, _FUNCTION, _ENVIRONMENT, _STRING, _COMPLEX, _BYTE_CODE, _RAW = 1, 3, 4, 9, 15, 21, 24
_POINTER, _WEAK_REFERENCE, _S4, _COMPACT, _NULL, _REFERENCE = 22, 23, 25, 238, 254, 255
_PAIRS, _LISTS, _PRIMITIVES = (2, _FUNCTION, 5, 6, 17), (19, 20), (7, 8)
_PACKAGES, _CONSTANTS = (247, 248, 249), (241, 242, 250, 251, 252, 253)
# Within byte code: a call that occurs again, its repeat, and calls with and without attributes.
_SHARED_CALL, _REPEAT, _CALLS_WITH_ATTRIBUTES, _CALLS = 244, 243, (239, 240), (2, 6)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_NA_INTEGER = -(2**31)
_KINDS = {
    "list": "a list",
    "complex": "a complex vector",
    "raw": "a raw vector",
    "function": "a function",
    "NULL": "NULL",
}


@dataclasses.dataclass
class RObject:
    """`value` is an array, a range, or a list: of strings, of objects, or of (tag, object)."""

    type: str
    value: Any = None
    attributes: dict[str, RObject] = dataclasses.field(default_factory=dict)

    def words(self, attribute: str) -> list[Any]:
        """An attribute that is text, or nothing."""
        found = self.attributes.get(attribute)
        return found.texts() if found and found.type == "character" else []

    @property
    def is_atomic(self) -> bool:
        return self.type in _ATOMIC.values()

    @property
    def classes(self) -> list[str]:
        return self.words("class")

    @property
    def shape(self) -> list[int]:
        return list(map(int, self.attributes["dim"].numbers())) if "dim" in self.attributes else []

    @property
    def kind(self) -> str:
        """What it is, for a message."""
        if self.classes:
            return f"an object of class {self.classes[0]!r}"
        if self.is_atomic:
            return "an array with no column names" if self.shape else "a vector"
        return _KINDS.get(self.type, "an object of another type")

    @property
    def column_names(self) -> list[str]:
        if self.type == "list":
            return [name or "" for name in self.words("names")]
        sides = self.attributes.get("dimnames")
        names = sides.value[1] if sides and len(self.shape) == 2 else None
        return [name or "" for name in names.texts()] if names and names.type == "character" else []

    @property
    def is_table(self) -> bool:
        """Whether it is a data frame, or a matrix with column names."""
        if self.type == "list":
            return "data.frame" in self.classes
        return self.is_atomic and "table" not in self.classes and bool(self.column_names)

    def items(self) -> list[tuple[str, RObject]]:
        """The elements of a list. One with no name goes by its position."""
        names = self.words("names") or [""] * len(self.value)
        names = distinct([name or str(i) for i, name in enumerate(names, 1)])
        return list(zip(names, self.value, strict=False))

    def tagged(self) -> dict[str, RObject]:
        """A pairlist, in which R keeps attributes and the objects of an RData file."""
        return dict(self.value or ())

    def numbers(self) -> Any:
        """Doubles, with NaN for NA. R's own NA is a signalling NaN, at which NumPy would warn."""
        if isinstance(run := self.value, range):
            return np.arange(run.start, run.stop, run.step, dtype=float)
        with np.errstate(invalid="ignore"):
            absent = np.isnan(self.value) if self.type == "double" else self.value == _NA_INTEGER
            return np.where(absent, np.nan, self.value)

    def texts(self) -> list[Any]:
        """Strings, with None for NA. They are decoded only now, so that no unused one can fail."""
        if isinstance(self.value, tuple):  # as.character(x), which R works out when it is looked at
            numbers, scipen = self.value
            # R gives a whole number of integer type every digit.
            penalty = np.inf if numbers.type == "integer" else scipen.numbers()[0]
            return [_as_character(number, penalty) for number in numbers.numbers().tolist()]
        return [string and _decoded(*string) for string in self.value]


def unserialize(data: bytes, encoding: str | None) -> RObject:
    """`encoding` is that of the strings that declare none, if not the one that the file states."""
    head = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if head is None:
        raise ValueError("it does not begin as R's files do")
    body = data[head.end() :]
    stream = _Text(body) if head[2] == b"A" else _Binary(body, ">" if head[2] == b"X" else "<")
    version, _, _ = (stream.integer() for _ in range(3))
    native = stream.string(stream.integer()).decode() if version == 3 else "utf-8"
    return _Parser(stream, encoding or native).item()


class _Binary:
    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order, self._at = data, order, 0
        self._integer = struct.Struct(f"{order}i").unpack

    def string(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if not start <= self._at <= len(self._data):
            raise EOFError
        return self._data[start : self._at]

    def integer(self) -> int:
        return int(self._integer(self.string(4))[0])

    def array(self, kind: str, count: int) -> Any:
        stored = np.frombuffer(self.string(count * int(kind[1])), self._order + kind)
        return stored.astype(kind)


class _Text:
    """As saved with `ascii = TRUE`: a word for each number or string, whose spaces are escaped."""

    def __init__(self, data: bytes) -> None:
        self._words = data.split()[::-1]

    def _word(self) -> bytes:
        if not self._words:
            raise EOFError
        return self._words.pop()

    def string(self, size: int) -> bytes:
        escaped = self._word() if size else b""
        escaped = re.sub(rb"\\(.)", lambda found: b"?" if found[1] == b"?" else found[0], escaped)
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def integer(self) -> int:
        return _NA_INTEGER if (word := self._word()) == b"NA" else int(word)

    def array(self, kind: str, count: int) -> Any:
        if kind == "i4":
            return np.array([self.integer() for _ in range(count)], kind)
        words = [self._word().decode() for _ in range(count)]
        if kind == "u1":
            return np.array([int(word, 16) for word in words], kind)
        words = ["nan" if word == "NA" else word for word in words]
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words])


class _Parser:
    def __init__(self, stream: _Binary | _Text, encoding: str) -> None:
        self._stream, self._encoding = stream, encoding
        self._integer = stream.integer
        self._seen: list[RObject] = []  # what a later reference may point to

    def item(self, flags: int | None = None) -> RObject:
        flags = self._integer() if flags is None else flags
        code = flags & 255
        if code == _REFERENCE:
            return self._seen[(flags >> 8 or self._integer()) - 1]
        if code in _PAIRS:
            return RObject("function" if code == _FUNCTION else "pairlist", self._pairs(flags))
        if code == _COMPACT:
            return self._compact()
        found = RObject("NULL" if code == _NULL else "other")
        if code in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_PACKAGES):
            self._seen.append(found)
        if code == _SYMBOL:
            name, encoding = self._string()
            found.value = name.decode(encoding, "replace")
        elif code in _ATOMIC or code in (*_LISTS, _COMPLEX, _RAW):
            found = self._vector(code)
        else:
            self._step_over(code)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.item().tagged()
        return found

    def _string(self) -> Any:
        flags, size = self._integer(), self._integer()
        if flags & 255 != _STRING:
            raise ValueError("a string is not where it should be")
        encoding = "latin-1" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self._encoding
        return None if size == -1 else (self._stream.string(size), encoding)

    def _vector(self, code: int) -> RObject:
        if (size := self._integer()) == -1:  # a long vector
            size = (self._integer() << 32) + self._integer() % 2**32
        if code in _LISTS:
            return RObject("list", [self.item() for _ in range(size)])
        if code == _COMPLEX:
            return RObject("complex", self._stream.array("f8", 2 * size))
        if code == _RAW:
            return RObject("raw", self._stream.array("u1", size))
        if (name := _ATOMIC[code]) == "character":
            return RObject(name, [self._string() for _ in range(size)])
        return RObject(name, self._stream.array("f8" if name == "double" else "i4", size))

    def _pairs(self, flags: int) -> list[tuple[Any, RObject]]:
        """In a loop, since a pairlist nests as deeply as it is long."""
        pairs = []
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().value if flags & _HAS_TAG else None
            pairs.append((tag, self.item()))
            flags = self._integer()
        last = self.item(flags)
        return pairs if last.type == "NULL" else [*pairs, (None, last)]

    def _compact(self) -> RObject:
        """What R calls ALTREP: a vector stored as the recipe for it."""
        recipe, state, attributes = self.item().value[0][1].value, self.item(), self.item().tagged()
        if recipe in ("compact_intseq", "compact_realseq"):
            size, start, step = map(int, state.value)
            run = range(start, start + size * step, step)
            return RObject("integer" if "int" in recipe else "double", run, attributes)
        if recipe == "deferred_string":
            return RObject("character", tuple(part for _, part in state.value), attributes)
        if recipe.startswith("wrap_"):
            return dataclasses.replace(state.value[0][1], attributes=attributes)
        return RObject("other")

    def _step_over(self, code: int) -> None:
        if code == _ENVIRONMENT:
            self._integer()
            for _ in range(4):
                self.item()
        elif code == _POINTER:
            self.item(), self.item()
        elif code in _PACKAGES:
            self._integer()
            for _ in range(self._integer()):
                self._string()
        elif code in (*_PRIMITIVES, _STRING):
            self._stream.string(max(self._integer(), 0))
        elif code == _BYTE_CODE:
            self._integer()
            self._byte_code()
        elif code not in (_NULL, _WEAK_REFERENCE, _S4, *_CONSTANTS):
            raise ValueError(f"R has no object of type {code}")

    def _byte_code(self) -> None:
        self.item()
        for _ in range(self._integer()):
            if (code := self._integer()) == _BYTE_CODE:
                self._byte_code()
            else:
                self._compiled_call(code)

    def _compiled_call(self, code: int) -> None:
        while code in (_SHARED_CALL, *_CALLS, *_CALLS_WITH_ATTRIBUTES):
            if code == _SHARED_CALL:
                _, code = self._integer(), self._integer()
            if code in _CALLS_WITH_ATTRIBUTES:
                self.item()
            self.item()
            self._compiled_call(self._integer())
            code = self._integer()
        if code == _REPEAT:
            self._integer()
        else:
            self.item()


def _decoded(string: bytes, encoding: str) -> str:
    if encoding == "latin-1":  # which R takes for its Windows superset
        return string.decode("cp1252", "replace")
    return string.decode(encoding)


def _as_character(number: float, scipen: float) -> str | None:
    """As R spells a number: to 15 digits, with an exponent if that saves over `scipen` letters.

    Without an exponent it keeps every digit before the point, however many there are.
    """
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).title()
    rounded = float(f"{number:.15g}")
    long = abs(rounded) >= 1e15
    fixed = f"{number:.0f}" if long else np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
