"""The result in words. No sentence here may say that confounding is absent, or established."""

from __future__ import annotations

from typing import TYPE_CHECKING

from krcd.data.study import Labels
from krcd.detection.adaptive.run import TraceFit
from krcd.effects.adjustment import Adjustment
from krcd.number_format import format_level, format_pvalue, format_share, pvalue_in_prose
from krcd.present.negative_controls import controls_reading
from krcd.present.sensitivity import FEW_UNITS, doubts, what_would_erase

if TYPE_CHECKING:
    from krcd.results.krcd_results import KRCDResults

FEW_ROWS = 100
FEW_CLUSTERS = 20
FEW_NOISY_ROWS = 5
WEAK_PREDICTION = 0.05
NEARLY_EXACT = 0.999
VARYING_EFFECT = 2
POOR_OVERLAP = 0.2
LITTLE_VARIATION = 0.5

_INSTEAD = "Lean on a sensitivity analysis and, if you have one, a negative control."

LIMITS = (
    "The test misses most real confounders, which act almost linearly and explain little of the "
    "treatment.",
    "It cannot see a Gaussian confounder that acts linearly beside Gaussian noise.",
    "It sees a confounder only where the covariates predict the treatment.",
    "An outcome that truly depends, nonlinearly, on the part of the treatment that the covariates "
    "leave unexplained looks the same as confounding.",
    "It does not say how large the bias of a treatment effect is, nor in which direction.",
    "The effect is adjusted for the measured covariates only, and assumes that none of them is "
    "itself affected by the treatment.",
)


def conclusion(results: KRCDResults) -> str:
    level = f"at the {format_level(results.alpha)} level ({pvalue_in_prose(results.pvalue)})"
    outcome, treatment = results.labels.outcome, results.labels.treatment
    search = results.fit.search
    if not results.reject:
        if results.blind:
            return (
                f"The test does not reject {level}, but that says little: it is largely blind on "
                f"these data, because {', and '.join(results.blind)}. {_INSTEAD}"
            )
        return (
            f"The test does not reject {level}. That is weak evidence, and does not rule out an "
            "unmeasured confounder: the test misses most real ones, even some that bias an "
            f"estimate badly. {_INSTEAD}"
        )
    if search is None:
        return (
            f"The test rejects {level}: the plain and the weighted fit differ. An unmeasured "
            "confounder can cause that, and so can any lack of fit of the kernel basis."
        )
    if "directed" not in results.rejected_by:
        return (
            f"The test rejects {level}, but only through the z-scores, not in the direction where "
            "a confounder leaves its trace. Lack of fit is a likely reading."
        )
    found = (
        f"The test rejects {level}: {outcome} varies with the unexplained part of {treatment} as "
        "it would under an unmeasured confounder."
    )
    if search.capped:
        return f"{found} But the basis hit its cap, so lack of fit is also a likely reading."
    return f"{found} A true nonlinear effect of that part would look the same."


def blind_spots(results: KRCDResults) -> tuple[str, ...]:
    reasons = []
    search, treatment = results.fit.search, results.labels.treatment
    if search is None:
        if not results.fit.contrast.testable:
            reasons.append("the plain and the weighted fit must coincide on this basis")
    elif not results.labels.covariates:
        reasons.append(f"there are no covariates to predict {treatment}")
    elif search.treatment.determined:
        reasons.append(f"the covariates all but determine {treatment}")
    elif not search.treatment.predicted:
        reasons.append(f"the covariates do not predict {treatment} detectably")
    elif search.sole_predictor:
        reasons.append(
            f"one covariate nearly fixes the chance of {treatment}, so no direction is left in "
            "which a confounder differs from an effect that varies with that covariate"
        )
    elif not search.test.shapes:
        reasons.append("no direction is left outside the basis")
    elif search.treatment.adjusted_rsquared < WEAK_PREDICTION:
        share = format_share(search.treatment.adjusted_rsquared)
        reasons.append(f"the covariates predict only {share} of the variance of {treatment}")
    if search is not None:
        reasons += _of_few_values(search, treatment)
    if results.nobs < FEW_ROWS:
        reasons.append(f"there are too few rows ({results.nobs})")
    elif results.nobs - results.rank < FEW_ROWS / 2:
        reasons.append(f"there are too few rows for a basis of {results.rank} functions")
    elif search is not None and search.noisy_rows < FEW_NOISY_ROWS:
        reasons.append(
            f"a few rows hold most of the unexplained variance of {results.labels.outcome}"
        )
    elif results.fit.effective_rows < FEW_ROWS:
        rows = f"{results.fit.effective_rows:.0f}"
        cause = "the fixed effects" if results.labels.absorbed else "the weights"
        reasons.append(f"{cause} leave too few rows in effect ({rows})")
    if results.n_groups is not None and results.n_groups < FEW_CLUSTERS:
        reasons.append(f"there are too few clusters ({results.n_groups})")
    elif results.cov_type == "cluster" and results.fit.contrast.df < FEW_CLUSTERS - 1:
        reasons.append(
            f"the design leaves too few degrees of freedom ({results.fit.contrast.df:.0f})"
        )
    elif search and search.treatment.units and search.treatment.units < FEW_ROWS:
        reasons.append(f"{treatment} is assigned to whole clusters, of which there are too few")
    return (*reasons, *results.labels.blind)


def _of_few_values(search: TraceFit, treatment: str) -> list[str]:
    reasons = []
    if search.dispersion > VARYING_EFFECT:
        reasons.append(
            f"the effect of {treatment} varies with the covariates, which hides a confounder "
            "when many rows share a value of the treatment"
        )
    if search.overlap is not None and search.overlap < POOR_OVERLAP:
        reasons.append(
            f"overlap is poor: {treatment} varies among only {search.overlap:.0%} of the rows, "
            "in effect"
        )
    return reasons


def lead(results: KRCDResults) -> list[str]:
    """What a reader came for: the verdict, the effect, and what would overturn it."""
    controls = controls_reading(results.negative_controls, results.labels, results.alpha)
    return list(filter(None, [results.conclusion, effect(results), controls]))


def effect(results: KRCDResults) -> str:
    adjustment, labels = results.fit.adjustment, results.labels
    if adjustment is None:
        return ""
    said = [
        f"Adjusted for the measured covariates only, a rise of 1 in {labels.treatment} goes with a "
        f"change in {labels.outcome} of {results.effect!r}.",
        *_on_little_variation(adjustment, labels),
        *doubts(adjustment.flexible, labels),
        what_would_erase(adjustment.flexible, labels, results.alpha),
    ]
    return " ".join(said)


def _on_little_variation(adjustment: Adjustment, labels: Labels) -> list[str]:
    share = adjustment.flexible.spread / adjustment.linear.spread
    if adjustment.stands_in:
        said = (
            f"That is the OLS estimate, and rests on the linear model alone: through curves and "
            f"interactions, the covariates all but determine {labels.treatment}."
        )
    elif adjustment.few_valued and share < LITTLE_VARIATION:
        said = (
            f"Curves and interactions of the covariates leave only {share:.0%} of the variation in "
            f"{labels.treatment} that OLS uses, so the two estimates rest on different rows."
        )
    else:
        return []
    fix = "If factors such as unit and year are meant as fixed effects, write them after a |."
    return [said, fix] if len(labels.factor_terms) > 1 else [said]


def next_steps(results: KRCDResults) -> str:
    if results.fit.adjustment is None:
        return ""
    steps = ["sensitivity() measures a confounder against your own covariates"]
    if results.reject:
        steps.insert(
            0, "look in plot() for outliers or a threshold that could explain the rejection"
        )
    else:
        steps.append("leave_out() shows whether the test notices a covariate that you hide")
    if results.negative_controls is None:
        steps.append(
            f"an outcome that {results.labels.treatment} cannot affect, passed as "
            "negative_outcomes=, can reveal confounders that the test misses"
        )
    return f"What to do next: {'; '.join(steps)}."


def caveats(results: KRCDResults) -> tuple[str, ...]:
    said = []
    search = results.fit.search
    if results.reject and results.blind:
        reasons = ", and ".join(results.blind)
        said.append(
            f"Read it with care: these data give the test little to go on, because {reasons}."
        )
    if search is None:
        said.append("The paper's method raises frequent false alarms: prefer method='adaptive'.")
    else:
        if results.options.kernel is not None:
            said.append("With a fixed kernel, the z-scores raise false alarms where it fits badly.")
        if search.capped and "directed" not in results.rejected_by:
            said.append("The basis hit its cap, so some lack of fit may remain.")
        if results.reject and search.rsquared > NEARLY_EXACT:
            said.append(
                f"{results.labels.outcome} is almost an exact function of the other columns, so "
                "even slight lack of fit can reject."
            )
        if "directed" in results.rejected_by and not search.treatment.continuous:
            said.append(
                "With a treatment that takes few values, an effect that varies with the propensity "
                "to be treated leaves the same trace, above all where treated and untreated rows "
                "barely overlap."
            )
    for control in results.fit.controls:
        if control.linear:
            said.append(
                f"The negative control {control.name} is adjusted only linearly, since flexible "
                "adjustment leaves nothing to compare. A curve can then pass for an effect."
            )
        if control.fit.units < FEW_UNITS or control.fit.one_way:
            said.append(
                f"The p-value of the negative control {control.name} rests on few rows or clusters."
            )
    if pvalues := results.imputation_pvalues:
        said.append(
            f"The effect is pooled over {len(pvalues)} imputations by Rubin's rules. The test is "
            f"that of the imputation with the median p-value; they run from "
            f"{format_pvalue(min(pvalues))} to {format_pvalue(max(pvalues))}."
            + " An imputation model that misses curves can itself cause a rejection."
            * results.reject
        )
    if results.labels.weights and results.cov_type == "nonrobust":
        said.append(
            "cov_type='nonrobust' takes the weights as inverse variances. For sampling weights, "
            "leave cov_type out."
        )
    return tuple(said)


def strength(results: KRCDResults) -> str:
    measured, search = results.strength, results.fit.search
    if measured is None or search is None or not search.test.shapes:
        return ""
    if measured.lower == 0:
        return (
            "Strength: these data set no floor above 0% on a confounder's share of the "
            f"unexplained variance of {results.labels.outcome} (estimate "
            f"{format_share(measured.estimate)}). The share may still be large: this is not a "
            "ceiling, nor the bias of the treatment effect."
        )
    return (
        f"Strength: the trace explains {format_share(measured.estimate)} of the "
        "unexplained variance "
        f"of {results.labels.outcome} ({format_level(measured.level)} lower bound "
        f"{format_share(measured.lower)}). If a confounder left it, this is a floor on the "
        "confounder's share, which may be far larger. It is not a ceiling, nor the bias of the "
        "treatment effect."
    )
