"""Notes, doubts and advice as records, which each front end puts into its own words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_NO_VALUE: Any = ...


class Dialect:
    """How Python spells what advice names. The shell and R override these."""

    def name(self, option: str) -> str:
        """An option as the subject of a sentence."""
        return option

    def option(self, option: str, value: Any) -> str:
        """An option as it is typed, with a value unless that is `...`."""
        return f"{option}={'' if value is _NO_VALUE else self.literal(value)}"

    def call(self, function: str) -> str:
        """One of krcd's functions or a result's methods, such as "test" or "leave_out"."""
        return (
            f"krcd.{function}"
            if function in ("test", "table", "compare", "hausman")
            else f"{function}()"
        )

    def literal(self, value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(self.literal, value))}]"
        return f'"{value}"' if isinstance(value, str) and value.isprintable() else repr(value)

    def choose(self, python: str, others: Mapping[str, str]) -> str:
        """`others` has "r" or "shell" for a phrase that differs there as a whole."""
        return python


# For the whole process, since worker threads raise errors too.
_speaking = [Dialect()]


@contextmanager
def speaking(dialect: Dialect) -> Iterator[None]:
    _speaking.append(dialect)
    try:
        yield
    finally:
        _speaking.pop()


def named(name: str) -> str:
    return _speaking[-1].name(name)


def option(name: str, value: Any = _NO_VALUE) -> str:
    return _speaking[-1].option(name, value)


def call(function: str) -> str:
    return _speaking[-1].call(function)


def phrase(python: str, **others: str) -> str:
    return _speaking[-1].choose(python, others)


class Finding(str):
    """A sentence that knows its `kind` and its `fields`. Code reads those, and never the words.

    `fields` are plain values, so that a finding can be stored.
    """

    kind: str
    fields: dict[str, Any]

    def __new__(cls, kind: str, words: str, /, **fields: Any) -> Finding:
        finding = super().__new__(cls, words)
        finding.kind, finding.fields = kind, fields
        return finding

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)


def of_kind(notes: Iterable[str], kind: str) -> list[Finding]:
    """The notes of earlier releases are bare sentences, and are of no kind."""
    return [note for note in notes if isinstance(note, Finding) and note.kind == kind]
