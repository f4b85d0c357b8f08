"""The statsmodels `Summary` that every result returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from krcd.present.formats import markup, text
from krcd.present.formats.table import Table
from krcd.stored import Stored


# SimpleTable neither wraps nor escapes HTML and CSV, so these two draw its cells themselves.
class _Facts(SimpleTable):
    def __init__(self, title: str, facts: Sequence[text.Fact], lead: Sequence[str] = ()) -> None:
        rows = [[*row, ("", "")][:2] for row in text.pair_facts(facts)]
        super().__init__([[*left, *right] for left, right in rows], title=title)
        self._facts, self.lead = facts, [paragraph for paragraph in lead if paragraph]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.title, self._facts, self.lead)

    def as_text(self, **_: Any) -> str:
        return text.facts_text(self.title, self._facts, self.lead)

    def as_html(self, **_: Any) -> str:
        return markup.facts_html(self.title, self._facts, self.lead)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return markup.facts_latex(self.title, self._facts, center, self.lead)

    def as_csv(self, **_: Any) -> str:
        return markup.facts_csv(self.title, self._facts, self.lead)


class _Grid(SimpleTable):
    def __init__(self, table: Table) -> None:
        super().__init__([table.header, *table.rows], title=table.caption or "")
        self._table = table

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._table,)

    def as_text(self, **_: Any) -> str:
        return text.table_text(self._table)

    def as_html(self, **_: Any) -> str:
        return markup.table_html(self._table)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return markup.table_latex(self._table, center)

    def as_csv(self, **_: Any) -> str:
        return markup.table_csv(self._table)


class Document(Stored, Summary):
    """A summary that fits 80 columns and shows every name as it was typed.

    Parameters
    ----------
    title : str
    facts : sequence of (str, str)
        Labels and values. The first half fills the left column and the rest the right; one too
        long for a column gets a line of its own above them. Labels gain a colon.
    tables : sequence of Table
    paragraphs : sequence of str
        Shown below the tables.
    lead : sequence of str
        Paragraphs shown between the title and the tables.

    Attributes
    ----------
    tables : list of SimpleTable
        The facts, then each table.
    extra_txt : str or None
        The paragraphs, one a line.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[text.Fact],
        tables: Sequence[Table] = (),
        paragraphs: Sequence[str] = (),
        *,
        lead: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.tables: list[SimpleTable] = [_Facts(title, list(facts), lead), *map(_Grid, tables)]
        self.extra_txt: str | None = None
        self.add_extra_txt(paragraphs)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add paragraphs below those that are there."""
        added = [paragraph.replace("\n", " ") for paragraph in etext if paragraph]
        self.extra_txt = "\n".join([*self.paragraphs, *added]) or None

    @property
    def lead(self) -> list[str]:
        """The paragraphs above the tables. The list may be edited."""
        return getattr(self.tables[0], "lead", [])

    @property
    def facts(self) -> list[text.Fact]:
        """The labels and values that it was made with."""
        return list(getattr(self.tables[0], "_facts", ()))

    @property
    def grids(self) -> list[Table]:
        """The tables that it was made with, before any format is chosen."""
        return [table._table for table in self.tables if isinstance(table, _Grid)]

    @property
    def paragraphs(self) -> list[str]:
        """The paragraphs below the tables."""
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """Plain text of at most 80 columns."""
        tables = "\n".join([*(table.as_text() for table in self.tables), "=" * text.WIDTH])
        return "\n\n".join([tables, *("\n".join(text.wrap(part)) for part in self.paragraphs)])

    def as_html(self) -> str:
        """An HTML fragment."""
        tables = (table.as_html() for table in self.tables)
        return "\n".join([*tables, *map(markup.paragraph_html, self.paragraphs)])

    def as_latex(self) -> str:
        """A LaTeX fragment. Like statsmodels' own, it needs the booktabs package."""
        tables = (table.as_latex_tabular() for table in self.tables)
        return "\n\n".join([*tables, *map(markup.paragraph_latex, self.paragraphs)])

    def as_csv(self) -> str:
        """Comma-separated text, with an empty line between the parts."""
        tables = (table.as_csv() for table in self.tables)
        return "\n\n".join([*tables, *(markup.rows_csv([[part]]) for part in self.paragraphs)])

    def __repr__(self) -> str:
        return self.as_text()


class Summarized:
    """A result that shows itself as its summary."""

    summary: Callable[..., Document]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
