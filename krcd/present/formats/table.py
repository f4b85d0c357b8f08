"""A table of strings, before any format is chosen."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

_FIGURE = re.compile(r"[<>(\[]?\s?[-+]?(\d|\.\d|inf|nan|n/a)[-+\d.,e%()\[\] ]*|-?")


@dataclass(frozen=True)
class Table:
    """Rows of unescaped strings under a header, with a caption above and a note below."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str | None = None
    note: str | None = None

    def __post_init__(self) -> None:
        for row in self.rows:
            if len(row) != len(self.header):
                raise ValueError(f"The row {row!r} does not fit the header {self.header!r}.")

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold figures, and so align right. The first holds the rows' names."""
        return [
            column > 0 and all(_FIGURE.fullmatch(row[column]) for row in self.rows)
            for column in range(len(self.header))
        ]
