"""Plain values in R's own binary serialization, version 2 ("R Internals", Serialization Formats).

Bytes cross between R and Python on every version of reticulate, rpy2 and NumPy, and keep each
missing value. Only vectors and lists are read, so nothing that arrives is code.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_SYMBOL, _PAIR, _CHARS, _LOGICAL, _INTEGER, _DOUBLE, _STRINGS, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_NULL, _REFERENCE = 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_NA_INTEGER = -(2**31)
_NA_DOUBLE = np.array(0x7FF00000000007A2, np.uint64)
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x040000, 0x020300)


@dataclass(frozen=True)
class Tagged:
    """A value with R attributes, such as `class`."""

    value: Any
    attributes: Mapping[str, Any]


def frame(columns: dict[str, Any], names: list[str] | None = None) -> Tagged:
    first = next(iter(columns.values()))
    rows = len(first.value if isinstance(first, Tagged) else first)
    # NA and minus the count are how R holds the row names 1, 2, ...
    return Tagged(columns, {"class": "data.frame", "row.names": names or [None, -rows]})


def loads(data: Any) -> Any:
    """What `serialize(x, NULL, xdr = FALSE, version = 2)` wrote.

    Numbers become float arrays with NaN for NA, logical and character vectors lists with None for
    NA, and lists dicts if they have names.
    """
    return _Reader(memoryview(data).cast("B")).item()


class _Reader:
    def __init__(self, data: memoryview) -> None:
        self._data, self._position = data, len(_HEADER)
        self._symbols: list[str] = []

    def _take(self, size: int) -> memoryview:
        self._position += size
        return self._data[self._position - size : self._position]

    def _integer(self) -> int:
        return int(struct.unpack("=i", self._take(4))[0])

    def item(self) -> Any:
        flags = self._integer()
        kind = flags & 0xFF
        if kind == _NULL:
            return None
        if kind == _REFERENCE:
            return self._symbols[(flags >> 8) - 1]
        if kind == _SYMBOL:
            self._symbols.append(self.item())
            return self._symbols[-1]
        if kind == _PAIR:
            tag, value = self.item(), self.item()
            return {tag: value, **(self.item() or {})}
        length = self._integer()
        if kind == _CHARS:
            return None if length < 0 else str(self._take(length), "utf-8", "backslashreplace")
        if length < 0:  # a long vector gives its length in two halves
            length = (self._integer() << 32) + self._integer() % 2**32
        value = self._vector(kind, length)
        attributes = self.item() if flags & _HAS_ATTRIBUTES else {}
        if kind == _LIST and "names" in attributes:
            return dict(zip(attributes["names"], value, strict=True))
        if isinstance(value, np.ndarray) and "dim" in attributes:
            return value.reshape(attributes["dim"].astype(int), order="F")
        return value

    def _vector(self, kind: int, length: int) -> Any:
        if kind in (_STRINGS, _LIST):
            return [self.item() for _ in range(length)]
        if kind == _DOUBLE:
            doubles = np.frombuffer(self._take(8 * length), np.float64).copy()
            doubles[np.isnan(doubles)] = np.nan  # R's NA may be a signalling NaN
            return doubles
        if kind not in (_LOGICAL, _INTEGER):
            raise TypeError(f"An R object of type {kind} is not plain data.")
        whole = np.frombuffer(self._take(4 * length), np.int32)
        if kind == _LOGICAL:
            return [None if flag == _NA_INTEGER else bool(flag) for flag in whole.tolist()]
        return np.where(whole == _NA_INTEGER, np.nan, whole)


def scalar(value: Any) -> Any:
    """A vector of length one as a Python scalar, with whole numbers as int. Others as lists."""
    if isinstance(value, np.ndarray):
        value = [
            int(number) if number.is_integer() else number for number in value.ravel().tolist()
        ]
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def dumps(value: Any) -> bytearray:
    """Bytes for R's `unserialize`. A list of scalars becomes a vector, with NA for None."""
    out = bytearray(_HEADER)
    for chunk in _chunks(value, {}):
        out += chunk
    return out


def _integers(*values: int) -> bytes:
    return struct.pack(f"={len(values)}i", *values)


def _chars(text: str | None) -> bytes:
    if text is None:
        return _integers(_CHARS, -1)
    encoded = text.replace("\0", "\\0").encode("utf-8", "backslashreplace")
    return _integers(_CHARS | _UTF8, len(encoded)) + encoded


def _chunks(value: Any, attributes: Mapping[str, Any]) -> Iterator[bytes]:
    if value is None:
        yield _integers(_NULL)
        return
    if isinstance(value, Tagged):
        yield from _chunks(value.value, {**value.attributes, **attributes})
        return
    body: Any
    if isinstance(value, Mapping):
        attributes = {"names": list(value), **attributes}
        kind, length, body = _generic(list(value.values()))
    elif isinstance(value, np.ndarray):
        attributes = {"dim": list(value.shape), **attributes} if value.ndim > 1 else attributes
        kind, length, body = _DOUBLE, value.size, [_doubles(value)]
    else:
        kind, length, body = _sequence(list(value) if isinstance(value, list | tuple) else [value])
    flags = kind | _HAS_ATTRIBUTES * bool(attributes) | _IS_OBJECT * ("class" in attributes)
    yield _integers(flags, length)
    yield from body
    for name, attribute in attributes.items():
        yield _integers(_PAIR | _HAS_TAG, _SYMBOL) + _chars(name)
        yield from _chunks(attribute, {})
    if attributes:
        yield _integers(_NULL)


def _generic(items: list[Any]) -> tuple[int, int, Any]:
    return _LIST, len(items), (chunk for item in items for chunk in _chunks(item, {}))


def _sequence(items: list[Any]) -> tuple[int, int, Any]:
    present = [item for item in items if item is not None]
    if (present or not items) and all(isinstance(item, str) for item in present):
        return _STRINGS, len(items), map(_chars, items)
    if not all(isinstance(item, int | float) for item in present):
        return _generic(items)
    if all(isinstance(item, int) and abs(item) < 2**31 for item in present):
        kind = _LOGICAL if all(isinstance(item, bool) for item in present) else _INTEGER
        return kind, len(items), [_integers(*(_NA_INTEGER if i is None else i for i in items))]
    return _DOUBLE, len(items), [_doubles(np.array(items, dtype=np.float64))]


def _doubles(array: np.ndarray) -> bytes:
    doubles = np.asarray(array, np.float64)
    if (absent := np.isnan(doubles)).any():
        doubles = np.where(absent, _NA_DOUBLE, doubles.view(np.uint64))
    return doubles.tobytes(order="F")
