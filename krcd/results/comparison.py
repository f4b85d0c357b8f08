"""The result of `krcd.compare`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from krcd.data.study import Labels
from krcd.detection.baselines.contexts import CNF2, CNF3
from krcd.detection.baselines.hols import ROCDResults
from krcd.detection.baselines.interventions import CNF1
from krcd.detection.baselines.mechanisms import MEICMResults
from krcd.detection.hausman.durbin import HausmanResults
from krcd.detection.hausman.panel import PanelHausmanResults
from krcd.errors import DataError
from krcd.number_format import format_level, format_number, format_pvalue
from krcd.present import sentences as reading
from krcd.present.agreement import describe_agreement
from krcd.present.formats.document import Document
from krcd.present.formats.plain import plain
from krcd.present.formats.table import Table
from krcd.present.negative_controls import controls_reading
from krcd.present.summary import effect_tables
from krcd.results.single_test import SCHEMA_VERSION, About, sample_dict, sample_facts

if TYPE_CHECKING:
    from krcd.effects.effect import Effect
    from krcd.results.krcd_results import KRCDResults

_KRCD = About(
    "krcd",
    "KRCD",
    "the outcome's mean is a smooth surface, with no trace of a confounder",
    "covariates that predict the treatment; non-Gaussian or nonlinear confounding",
)
_WITH_PVALUES = (HausmanResults, PanelHausmanResults, ROCDResults, MEICMResults)
TESTS = {
    about.key: about for about in (_KRCD, *(kind.about for kind in _WITH_PVALUES), CNF1, CNF2, CNF3)
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison:
    """Several tests on one sample.

    Attributes
    ----------
    results : dict
        The full result of each test that ran, under "krcd", "hausman", "panel_hausman", "rocd",
        "me_icm", "cnf2" or "cnf3".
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
    ['krcd', 'rocd']
    >>> both.table.loc["hausman", "reason"]
    'Needs instruments=.'
    """

    results: dict[str, Any]
    reasons: dict[str, str]
    alpha: float
    nobs: int
    labels: Labels
    notes: tuple[str, ...] = ()

    @property
    def krcd(self) -> KRCDResults | None:
        """KRCD's own result, or None if it could not run."""
        return self.results.get("krcd")

    @property
    def effect(self) -> Effect | None:
        """KRCD's estimate of the treatment's effect, or None if it has none."""
        return self.krcd.effect if self.krcd else None

    @property
    def negative_controls(self) -> pd.DataFrame | None:
        """A row for each negative control, as in KRCD's result. None if there are none."""
        return self.krcd.negative_controls if self.krcd else None

    @property
    def table(self) -> pd.DataFrame:
        """A row for every test: name, null, needs, statistic, pvalue, reject and reason."""
        frame = pd.DataFrame(self._records()).set_index("test")
        return frame.astype({"statistic": float, "pvalue": float, "reject": "boolean"})

    def summary_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    @property
    def conclusion(self) -> str:
        """What this pattern of agreement means."""
        ran, controls = self.results, self.negative_controls
        verdicts = {key: res.reject for key, res in ran.items() if res.pvalue is not None}
        return describe_agreement(
            {key: bool(verdict) for key, verdict in verdicts.items()},
            {key: about.name for key, about in TESTS.items()},
            self.alpha,
            blind=self.krcd is not None and bool(self.krcd.blind),
            zscores_only=self.krcd is not None and self.krcd.rejected_by == ("krcd",),
            weak="hausman" in ran and ran["hausman"].weak,
            covariates_only="panel_hausman" in ran and ran["panel_hausman"].covariates_only,
            rocd_blind="rocd" in ran and bool(ran["rocd"].blind),
            control_flagged=controls is not None and controls.pvalue_bonferroni.min() < self.alpha,
        )

    def summary(self) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        rows = [
            [
                # KRCD's own summary gives each of its parts a p-value too.
                "KRCD (overall)" if record["test"] == "krcd" else record["name"],
                record["null"] or "none: a score from 0 to 1",
                record["needs"],
                format_number(record["statistic"]),
                format_pvalue(record["pvalue"]),
            ]
            for record in self._records()
            if record["reason"] is None
        ]
        header = ["Test", "Null hypothesis", "Needs", "statistic", "p-value"]
        absent = [[TESTS[key].name, reason] for key, reason in self.reasons.items()]
        tables = [
            Table(header, rows, note=self._statistic_note()),
            Table(["Not run", "Why"], absent),
            *(effect_tables(self.krcd) if self.krcd else ()),
        ]
        facts = [*sample_facts(self.labels, self.nobs), ("Level", format_level(self.alpha))]
        for key in ("krcd", "hausman", "panel_hausman"):
            if key in self.results:
                name = "Hausman" if key == "hausman" else TESTS[key].name
                facts.append((f"{name} covariance", self.results[key].cov_type))
        if "rocd" in self.results:
            facts.append(("ROCD covariance", "nonrobust"))
        effect = reading.effect(self.krcd) if self.krcd else ""
        lead = [self.conclusion, effect, self._controls_reading()]
        return Document("Tests for Confounding", facts, tables, self._notes(), lead=lead)

    def to_dict(self) -> dict[str, Any]:
        """The table under "tests", and each full result under "results", in plain JSON types."""
        results = {key: result.to_dict() for key, result in self.results.items()}
        shared = ("effect", "negative_controls", "negative_controls_reading")
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                **sample_dict(self.labels, self.nobs),
                "alpha": self.alpha,
                "tests": self._records(),
                "conclusion": self.conclusion,
                "notes": self._notes(),
                **{name: results.get("krcd", {}).get(name) for name in shared},
                "results": results,
            }
        )

    def report(self, path: str | os.PathLike[str], **options: Any) -> Any:
        """Write KRCD's HTML report, opening with this table. `options` are those of its own."""
        if self.krcd is None:
            raise DataError(f"There is no report, since KRCD did not run. {self.reasons['krcd']}")
        return self.krcd.report(path, comparison=self, **options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for key, about in TESTS.items():
            record = {"test": key, "name": about.name, "null": about.null, "needs": about.needs}
            figures: dict[str, Any] = dict.fromkeys(("statistic", "pvalue", "reject"))
            if (result := self.results.get(key)) is not None:
                statistic = _leading_test(result).statistic if key == "krcd" else result.statistic
                figures = {"statistic": statistic, "pvalue": result.pvalue, "reject": result.reject}
            records.append({**record, **figures, "reason": self.reasons.get(key)})
        return records

    def _controls_reading(self) -> str:
        return controls_reading(self.negative_controls, self.labels, self.alpha)

    def _statistic_note(self) -> str | None:
        if self.krcd is None:
            return None
        directed = _leading_test(self.krcd).name == "directed"
        source = "that of its directed test" if directed else "its largest |z|"
        return f"KRCD's statistic is {source}; its overall p-value allows for all of its tests."

    def _notes(self) -> list[str]:
        notes = []
        for key, result in self.results.items():
            own = [result.conclusion, *result.caveats] if key == "krcd" else list(result.notes)
            own += [result.caveat] if result.pvalue is None else []
            notes += [f"{TESTS[key].name}: {' '.join(own)}"] if own else []
        return [*notes, *self.notes, *self.labels.notes]


def _leading_test(result: KRCDResults) -> pd.Series:
    """Of the tests that KRCD's p-value combines, the one that is nearest to rejecting."""
    tests, shares = result.tests, result.alpha_shares
    adjusted = {name: min(1, tests.pvalue[name] / shares[name]) for name in shares}
    return tests.loc[min(adjusted, key=adjusted.__getitem__)]
