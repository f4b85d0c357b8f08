"""What the results of the Hausman tests and the baselines have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from krcd.detection.figures import Df, Figures
from krcd.number_format import (
    format_df,
    format_level,
    format_number,
    format_pvalue,
    pvalue_in_prose,
)
from krcd.present.about import SCHEMA_VERSION, About, sample_dict, sample_facts
from krcd.present.formats.document import Document
from krcd.present.formats.plain import plain
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact, wrap
from krcd.stored import Stored


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Figures, Stored):
    """The outcome of one test. It holds none of the study's rows."""

    about: ClassVar[About]

    @property
    def reject(self) -> bool | None:
        """Whether the p-value is below `alpha`. None for a score, which has no p-value."""
        return None if self.pvalue is None or self.alpha is None else self.pvalue < self.alpha

    @property
    def conclusion(self) -> str:
        """The result in words."""
        if self.alpha is None:
            return self._reading()
        verb = "rejects" if self.reject else "does not reject"
        level, pvalue = format_level(self.alpha), pvalue_in_prose(self.pvalue)
        return f"The test {verb} at the {level} level ({pvalue}). {self._reading()}"

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

        facts = [*sample_facts(self.labels, self.nobs), *self._facts()]
        null = f"Null hypothesis: {self.about.null}." if self.about.null else ""
        paragraphs = [null, self.conclusion, *self.notes, *self.labels.notes]
        return Document(f"{self.about.name} Results", facts, self._tables(), paragraphs)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        shared = {
            "schema_version": SCHEMA_VERSION,
            "test": self.about.key,
            **sample_dict(self.labels, self.nobs),
            "statistic": self.statistic,
            "df": self.df,
            "pvalue": self.pvalue,
            "alpha": self.alpha,
            "reject": self.reject,
            "conclusion": self.conclusion,
            "notes": [*self.notes, *self.labels.notes],
        }
        return plain(shared | self._details())

    def __repr__(self) -> str:
        head = f"{self.about.name}: statistic {format_number(self.statistic)}, {self.nobs:,} rows."
        return "\n".join(line for part in (head, self.conclusion) for line in wrap(part))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _reading(self) -> str:
        raise NotImplementedError

    def _facts(self) -> list[Fact]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _details(self) -> dict[str, Any]:
        raise NotImplementedError


def tests_table(*rows: tuple[str, float, Df, float | None], note: str | None = None) -> Table:
    """Rows of name, statistic, degrees of freedom and p-value."""
    cells = [
        [name, format_number(statistic), format_df(df), format_pvalue(pvalue)]
        for name, statistic, df, pvalue in rows
    ]
    return Table(["", "statistic", "df", "p-value"], cells, note=note)
