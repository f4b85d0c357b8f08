"""Any calibrated effect, the strongest evidence of confounding, and then the adjusted effect."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from krcd.detection.krcd_figures import calibration_of
from krcd.effects.adjustment import Adjustment
from krcd.effects.tables import measures_of
from krcd.findings import named, of_kind
from krcd.number_format import format_number, pvalue_in_prose
from krcd.present import hausman
from krcd.present.calibrated import calibrated_reading
from krcd.present.corrections import bracket_reading
from krcd.present.measures import headline
from krcd.present.negative_controls import controls_reading
from krcd.present.sensitivity import doubts, what_would_erase
from krcd.present.sentences import KRCDFindings

LITTLE_VARIATION = 0.5  # the share of OLS's variation in the treatment that the flexible fit keeps


class _Check(NamedTuple):
    pvalue: float
    name: str  # of its finding, if it has one
    words: str


def lead(results: KRCDFindings, after_effect: str = "") -> list[str]:
    """What a reader came for. Checks that found nothing follow the effect, unless all did so."""
    checks = list(_checks(results))
    first = _flagged(results) or checks[:1]
    effects = [said for pair in results.pairs for said in _effect(pair, evidence(results))]
    effects[-1] = f"{effects[-1]} {after_effect}".strip()
    rest = [check for check in checks if check not in first]
    calibrated = [calibrated_reading(pair, arm=bool(results.contrasts)) for pair in results.pairs]
    said = [*calibrated, *(c.words for c in first), *effects, *(c.words for c in rest)]
    return list(filter(None, said))


def evidence(results: KRCDFindings) -> str:
    """The strongest sign of confounding, in a few words; empty if there is none."""
    return next((check.name for check in _flagged(results)), "")


def _flagged(results: KRCDFindings) -> list[_Check]:
    return sorted(check for check in _checks(results) if check.pvalue < results.alpha)


def _checks(results: KRCDFindings) -> Iterator[_Check]:
    others = list(_other_checks(results))
    said = results.conclusion
    if (
        results.testable
        and not results.reject
        and any(check.pvalue < results.alpha for check in others)
    ):
        why = f"it is largely blind on these data, because {', and '.join(results.blind)}"
        said = (
            f"The KRCD test does not reject ({pvalue_in_prose(results.pvalue)}), which is no "
            f"reassurance: {why if results.blind else 'it misses most real confounders'}."
        )
    yield _Check(results.pvalue, "the test rejects", said)
    yield from others


def _other_checks(results: KRCDFindings) -> Iterator[_Check]:
    if (controls := results.negative_controls) is not None:
        name = "a negative control shows an effect"
        yield _Check(controls.pvalue_bonferroni.min(), name, controls_reading(results))
    if results.hausman is not None:
        test = results.hausman.forms[-1]
        name = f"the {'flexible ' * (test.model == 'flexible')}Hausman test rejects"
        said = f"{hausman.verdict(results.hausman)} {hausman.estimate_sentence(results.hausman)}"
        yield _Check(test.pvalue, name, said)


def effect(results: KRCDFindings, sign: str = "") -> str:
    """Of one pair of arms, or of a dose. `sign` is evidence of confounding from elsewhere."""
    return " ".join(_effect(results, sign or evidence(results))).strip()


def _effect(results: KRCDFindings, sign: str) -> list[str]:
    """One paragraph, or three around a bracket. `sign` is the evidence of confounding."""
    adjustment, labels = results.fit.adjustment, results.labels
    if adjustment is None:
        return [""]
    said = [
        *headline(results, adjustment),
        *on_little_variation(results, adjustment),
        *doubts(adjustment.flexible, labels, "the flexible" if labels.case_control else "that"),
    ]
    estimand = "overlap" if adjustment.linear_only else results.options.estimand
    erasing = partial(
        what_would_erase, adjustment.flexible, labels, results.alpha, sign, estimand=estimand
    )
    # Beside a calibrated ratio, or a spread that was measured, a bracket would only confuse.
    found = calibration_of(results)
    if results.bracket is None or (found and (found.ratio or found.method == "empirical")):
        if measures_of(adjustment).outcome.kind != "case_control":
            said.append(erasing())
        return [" ".join(filter(None, said))]
    bracket = bracket_reading(results.fit.corrections, labels, results.alpha)
    if measures_of(adjustment).lead != "difference":
        bracket += " Its limits are differences, and not ratios."
    if estimand != "overlap":
        bracket += f" The bracket is of the overlap-weighted effect, not of the {estimand.upper()}."
    own = format_number(adjustment.flexible.estimate)
    return [" ".join(filter(None, said)), bracket, erasing(what=f"the estimate of {own}")]


def on_little_variation(results: KRCDFindings, adjustment: Adjustment) -> list[str]:
    share, labels = adjustment.flexible.spread / adjustment.linear.spread, results.labels
    fix = "If factors such as unit and year are meant as fixed effects, write them after a |"
    if results.options.estimand != "overlap":
        fix += f", and leave {named('estimand')} out"
    if adjustment.linear_only:
        said = (
            f"That is the OLS estimate, and rests on the linear model alone: through curves and "
            f"interactions, the covariates all but determine {labels.treatment}."
        )
    elif (
        adjustment.few_valued and share < LITTLE_VARIATION and results.options.estimand == "overlap"
    ):
        said = (
            f"Curves and interactions of the covariates leave only {share:.0%} of the variation in "
            f"{labels.treatment} that OLS uses, so the flexible estimate and the formula's rest "
            "on different rows."
        )
    elif of_kind(results.notes, "poor_overlap"):
        said = ""  # the headline has it
    else:
        return []
    return [said, f"{fix}."] if len(labels.factor_terms) > 1 else [said]
