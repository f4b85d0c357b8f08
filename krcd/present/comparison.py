"""Several tests on one sample: their figures, and their table and notes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from krcd.data.study import Labels
from krcd.detection.hausman.figures import InstrumentFit
from krcd.detection.krcd_figures import leading_test
from krcd.effects.effect import Effect
from krcd.findings import Finding
from krcd.number_format import format_level, format_number, format_pvalue
from krcd.present.about import TESTS, sample_facts
from krcd.present.agreement import describe_agreement
from krcd.present.formats.document import Document
from krcd.present.formats.table import Table
from krcd.present.hausman import estimate_sentence, form_name
from krcd.present.negative_controls import controls_reading
from krcd.present.sentences import KRCDFindings
from krcd.present.summary import effect_tables
from krcd.present.verdict import effect, evidence


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ComparisonFindings:
    """`Comparison` documents the attributes."""

    results: dict[str, Any]
    reasons: dict[str, str]
    alpha: float
    nobs: int
    labels: Labels
    notes: tuple[str, ...] = ()

    @property
    def krcd(self) -> KRCDFindings | None:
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
        frame = pd.DataFrame(records(self)).set_index("test")
        return frame.astype({"statistic": float, "pvalue": float, "reject": "boolean"})

    def summary_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    @property
    def conclusion(self) -> str:
        """What this pattern of agreement means."""
        ran, controls = self.results, self.negative_controls
        verdicts = {key: res.reject for key, res in ran.items() if res.pvalue is not None}
        flexible = ran["hausman"].flexible if "hausman" in ran else None
        return describe_agreement(
            {key: bool(verdict) for key, verdict in verdicts.items()},
            {key: about.name for key, about in TESTS.items()},
            self.alpha,
            blind=self.krcd is not None and bool(self.krcd.blind),
            zscores_only=self.krcd is not None and self.krcd.rejected_by == ("krcd",),
            weak="hausman" in ran and ran["hausman"].weak,
            flexible=flexible and flexible.reject,
            covariates_only="panel_hausman" in ran and ran["panel_hausman"].covariates_only,
            rocd_blind="rocd" in ran and bool(ran["rocd"].blind),
            copula_blind="copula" in ran and bool(ran["copula"].blind),
            control_flagged=controls is not None and controls.pvalue_bonferroni.min() < self.alpha,
        )


def records(comparison: ComparisonFindings) -> list[dict[str, Any]]:
    listed = []
    for key, about in TESTS.items():
        if key not in comparison.results and key not in comparison.reasons:
            continue  # it was stored before there was such a test
        record = {"test": key, "name": about.name, "null": about.null, "needs": about.needs}
        figures: dict[str, Any] = dict.fromkeys(("statistic", "pvalue", "reject"))
        if (result := comparison.results.get(key)) is not None:
            statistic = leading_test(result).statistic if key == "krcd" else result.statistic
            figures = {"statistic": statistic, "pvalue": result.pvalue, "reject": result.reject}
        listed.append({**record, **figures, "reason": comparison.reasons.get(key)})
    return listed


def shown(comparison: ComparisonFindings) -> list[dict[str, Any]]:
    """The records of the tests that ran, with the Hausman test's other forms after its first."""
    ran = []
    for record in records(comparison):
        if record["reason"]:
            continue
        ran.append(record)
        if record["test"] == "hausman":
            first, *others = comparison.results["hausman"].forms
            if first.model != "linear":
                ran[-1] = record | _of_form(first)
            ran += [record | _of_form(form) for form in others]
    return ran


def _of_form(form: InstrumentFit) -> dict[str, Any]:
    needs = "a valid, strong instrument" + "; the formula's model" * (form.model != "flexible")
    figures = {
        "statistic": form.statistic,
        "pvalue": form.pvalue,
        "reject": form.pvalue < form.alpha,
    }
    return {"name": form_name(form), "needs": needs, **figures}


def notes(comparison: ComparisonFindings) -> list[str]:
    """Those of one test open with its name, and hold its key and what follows as fields."""
    said = []
    for key, result in comparison.results.items():
        own = [result.conclusion, *result.caveats] if key == "krcd" else list(result.notes)
        own += [estimate_sentence(result)] if key == "hausman" else []
        own += [result.caveat] if result.pvalue is None else []
        if text := " ".join(own):
            said.append(Finding("of_test", f"{TESTS[key].name}: {text}", test=key, text=text))
    return [*said, *comparison.notes, *comparison.labels.notes]


def _other_evidence(comparison: ComparisonFindings) -> str:
    """From a test that draws on an instrument, a panel or environments."""
    ran = comparison.results
    if "hausman" in ran and (ran["hausman"].flexible or ran["hausman"]).reject:
        return "the Hausman test rejects"
    if (panel := ran.get("panel_hausman")) and panel.reject and not panel.covariates_only:
        return "the panel Hausman test rejects"
    return "ME-ICM rejects" if "me_icm" in ran and ran["me_icm"].reject else ""


def summarize(comparison: ComparisonFindings) -> Document:
    krcd, note, lead = comparison.krcd, None, [comparison.conclusion]
    if krcd is not None:
        directed = leading_test(krcd).name == "directed"
        source = "that of its directed test" if directed else "its largest |z|"
        note = f"KRCD's statistic is {source}; its overall p-value allows for all of its tests."
        sign = evidence(krcd) or _other_evidence(comparison)
        lead += [*(effect(pair, sign) for pair in krcd.pairs), controls_reading(krcd)]
    rows = [
        [
            # KRCD's own summary gives each of its parts a p-value too.
            "KRCD (overall)" if record["test"] == "krcd" else record["name"],
            record["null"] or "none: a score from 0 to 1",
            record["needs"],
            *(
                ("-", "not testable")
                if record["test"] == "krcd" and krcd and not krcd.testable
                else (format_number(record["statistic"]), format_pvalue(record["pvalue"]))
            ),
        ]
        for record in shown(comparison)
    ]
    header = ["Test", "Null hypothesis", "Needs", "statistic", "p-value"]
    absent = [[TESTS[key].name, reason] for key, reason in comparison.reasons.items()]
    tables = [
        Table(header, rows, note=note),
        Table(["Not run", "Why"], absent),
        *(effect_tables(krcd) if krcd else ()),
    ]
    facts = [
        *sample_facts(comparison.labels, comparison.nobs),
        ("Level", format_level(comparison.alpha)),
    ]
    for key in ("krcd", "hausman", "panel_hausman", "copula"):
        if key in comparison.results:
            name = "Hausman" if key == "hausman" else TESTS[key].name
            result = comparison.results[key]
            kinds = (form.cov_type for form in (result.forms if key == "hausman" else [result]))
            facts.append((f"{name} covariance", ", ".join(dict.fromkeys(kinds))))
    if "rocd" in comparison.results:
        facts.append(("ROCD covariance", "nonrobust"))
    return Document("Tests for Confounding", facts, tables, notes(comparison), lead=lead)
