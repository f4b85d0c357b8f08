"""The result of `krcd.compare`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from krcd.errors import DataError
from krcd.present.about import SCHEMA_VERSION, sample_dict
from krcd.present.comparison import ComparisonFindings, notes, records, summarize
from krcd.present.formats.document import Document, Summarized
from krcd.present.formats.plain import plain
from krcd.results.krcd_results import KRCDResults
from krcd.stored import Stored


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(ComparisonFindings, Summarized, Stored):
    """Several tests on one sample.

    Attributes
    ----------
    results : dict
        The full result of each test that ran, under "krcd", "hausman", "panel_hausman", "rocd",
        "me_icm", "cnf2", "cnf3" or "copula".
    reasons : dict
        Why each of the others did not.
    nobs : int
        The rows that every test was given.

    Examples
    --------
    >>> import krcd
    >>> study = krcd.datasets.simulated_study()
    >>> both = krcd.compare(study, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> both.table["pvalue"].dropna().index.tolist()
    ['krcd', 'rocd', 'copula']
    >>> both.table.loc["hausman", "reason"]
    'Needs instruments=.'
    """

    @property
    def krcd(self) -> KRCDResults | None:
        """KRCD's own result, or None if it could not run."""
        return self.results.get("krcd")

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        return summarize(self)

    def to_dict(self) -> dict[str, Any]:
        """The table under "tests", and each full result under "results", in plain JSON types."""
        results = {key: result.to_dict() for key, result in self.results.items()}
        shared = (
            "effect",
            "negative_controls",
            "negative_controls_reading",
            "corrected",
            "bracket",
        )
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                **sample_dict(self.labels, self.nobs),
                "alpha": self.alpha,
                "tests": records(self),
                "conclusion": self.conclusion,
                "notes": notes(self),
                **{name: results.get("krcd", {}).get(name) for name in shared},
                "results": results,
            }
        )

    def report(self, path: str | os.PathLike[str], **options: Any) -> Any:
        """Write KRCD's HTML report, opening with this table. `options` are those of its own."""
        if self.krcd is None:
            raise DataError(f"There is no report, since KRCD did not run. {self.reasons['krcd']}")
        return self.krcd.report(path, comparison=self, **options)
