"""A fit's result in plain JSON types. Keys may be added, but none renamed or taken away."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from krcd.detection.krcd_figures import measure_rows, options_dict
from krcd.effects.sensitivity.bias import robustness_value
from krcd.present import sentences as reading
from krcd.present import verdict
from krcd.present.about import SCHEMA_VERSION, sample_dict
from krcd.present.calibrated import calibration_dict
from krcd.present.checks import checks_frame
from krcd.present.corrections import corrections_dict
from krcd.present.formats.plain import plain
from krcd.present.negative_controls import controls_reading
from krcd.present.sentences import KRCDFindings

# How the outcome and the treatment were read.
_READING = (
    *("treatment_levels", "event", "family", "case_control", "time", "offset"),
    *("frequencies", "pre_outcome", "entry", "competing", "hazard_strata", "several_rows"),
)


def _effect_dict(results: KRCDFindings) -> dict[str, Any] | None:
    if results.fit.adjustment is None or results.effect is None:
        return None
    return results.effect.to_dict() | {
        "robustness_value": robustness_value(results.fit.adjustment.flexible),
        "robustness_value_alpha": robustness_value(results.fit.adjustment.flexible, results.alpha),
        "reading": verdict.effect(results),
    }


def as_dict(results: KRCDFindings) -> dict[str, Any]:
    search, controls = results.fit.search, results.negative_controls
    contrasts = results.contrasts
    return plain(
        {
            "schema_version": SCHEMA_VERSION,
            "krcd_version": results.version,
            "test": "krcd",
            "method": results.method,
            **sample_dict(results.labels, results.nobs),
            "n_groups": results.n_groups,
            "pvalue": results.pvalue,
            "alpha": results.alpha,
            "reject": results.reject,
            "conclusion": results.conclusion,
            "blind": results.blind,
            "caveats": results.caveats,
            "notes": results.notes,
            "options": options_dict(results),
            "rank": results.rank,
            "alpha_shares": results.alpha_shares,
            "critical_value": results.critical_value,
            "tests": results.tests.to_dict("index"),
            "directed_tests": results.directed_tests.to_dict("index"),
            **results.summary_frame().to_dict("list"),
            "treatment_rsquared": search and search.treatment.adjusted_rsquared,
            "outcome_rsquared": search and search.rsquared,
            "strength": results.strength
            and asdict(results.strength) | {"reading": reading.strength(results)},
            "trace": results.trace and asdict(results.trace),
            "hausman": results.hausman and results.hausman.to_dict(),
            "positions": results.positions,
            "effect": _effect_dict(results),
            "negative_controls": None if controls is None else controls.reset_index(),
            "negative_controls_reading": controls_reading(results) or None,
            "imputation_pvalues": results.imputation_pvalues,
            "verdict": verdict.lead(results),
            "checks": checks_frame(results),
            "testable": results.testable,
            **{name: getattr(results.labels, name) for name in _READING},
            "measures": measure_rows(results) or None,
            "arms": results.arms,
            "curves": results.curves,
            "balance": results.balance,
            "contrasts": contrasts and {level: as_dict(own) for level, own in contrasts.items()},
            **corrections_dict(results.fit.corrections, results.labels, results.alpha),
            "corrected": results.corrected,
            **calibration_dict(results),
        }
    )
