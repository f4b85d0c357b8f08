"""Results side by side, as a data frame of text that stays text in each format."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from krcd.present.formats.escape import (
    escape_html,
    escape_latex,
    escape_markdown,
    printable,
    spreadsheet_text,
)

_ESTIMATE = re.compile(r"-?[\d.e+-]+ \([-\w.+]+ to [-\w.+]+\)")


class ResultsTable(pd.DataFrame):
    r"""What `krcd.table` returns: a pandas DataFrame of text, with a column for each result.

    Its `to_latex`, `to_html`, `to_markdown` and `to_csv` escape whatever the format would
    otherwise read as code, such as the % of a label or the _ of a variable's name.

    Examples
    --------
    >>> import krcd
    >>> fit = krcd.test(krcd.datasets.drug_study(), "pressure ~ drug + age + bmi")
    >>> print(krcd.table({"All_ages": fit}).loc[["Rows"]].to_markdown())
    |      | All\_ages |
    |:-----|----------:|
    | Rows |     2,000 |
    """

    @property
    def _constructor(self) -> type[ResultsTable]:
        return ResultsTable

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        def each(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        return pd.DataFrame(self).map(each).rename(index=each, columns=each)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own, for the booktabs package. A `caption` is LaTeX, and is not escaped."""
        defaults = {"column_format": "l" + "r" * self.shape[1], "escape": False}
        options.pop("escape", None)
        return self._escaped(escape_latex).to_latex(buf, **defaults | options)

    def to_html(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own."""
        return self._escaped(escape_html).to_html(buf, **options | {"escape": False})

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> Any:
        """As pandas' own. Text that a spreadsheet would run gets a leading apostrophe."""

        def escape(text: str) -> str:
            return text if _ESTIMATE.fullmatch(text) else spreadsheet_text(text)

        return self._escaped(escape).to_csv(path_or_buf, **options)

    def to_markdown(self, buf: Any = None) -> Any:
        """A pipe table, as text or written to a path or a file."""
        frame = self._escaped(escape_markdown)
        rows = [["", *frame.columns], *frame.itertuples()]
        sizes = [max(3, *(len(str(cell)) for cell in column)) for column in zip(*rows, strict=True)]
        pads = [partial(_padded, size, not place) for place, size in enumerate(sizes)]
        lines = [
            f"| {' | '.join(pad(cell) for pad, cell in zip(pads, row, strict=True))} |"
            for row in rows
        ]
        rule = [":" + "-" * (sizes[0] + 1), *("-" * (size + 1) + ":" for size in sizes[1:])]
        text = "\n".join([lines[0], f"|{'|'.join(rule)}|", *lines[1:]])
        if buf is None:
            return text
        with pd.io.common.get_handle(buf, "w", encoding="utf-8") as handles:
            handles.handle.write(text + "\n")
        return None

    def __repr__(self) -> str:
        return self._escaped(printable).to_string()

    def _repr_html_(self) -> str:
        return str(self.to_html())


def _padded(size: int, left: bool, cell: Any) -> str:
    return str(cell).ljust(size) if left else str(cell).rjust(size)
