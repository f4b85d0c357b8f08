"""The result in words. No sentence here may say that confounding is absent, or established."""

from __future__ import annotations

from typing import TYPE_CHECKING

from krcd.display.numbers import format_level, pvalue_in_prose

if TYPE_CHECKING:
    from krcd.results.krcd_results import KRCDResults

FEW_ROWS = 100
FEW_CLUSTERS = 20
FEW_NOISY_ROWS = 5
WEAK_PREDICTION = 0.05
NEARLY_EXACT = 0.999

LIMITS = (
    "The test cannot see a Gaussian confounder that acts linearly beside Gaussian noise.",
    "It sees a confounder only where the covariates predict the treatment.",
    "An outcome that truly depends, nonlinearly, on the part of the treatment that the covariates "
    "leave unexplained looks the same as confounding.",
    "It does not say how large the bias of a treatment effect is, nor in which direction.",
)


def conclusion(results: KRCDResults) -> str:
    level = f"at the {format_level(results.alpha)} level ({pvalue_in_prose(results.pvalue)})"
    outcome, treatment = results.labels.outcome, results.labels.treatment
    search = results.fit.search
    if not results.reject:
        if results.blind:
            return (
                f"The test does not reject {level}, but that says little: it is largely blind on "
                f"these data, because {', and '.join(results.blind)}."
            )
        return (
            f"The test does not reject {level}. That does not rule out an unmeasured confounder: "
            "a weak one, or a Gaussian one that acts linearly, would not show."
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
    elif not search.treatment.predicted:
        reasons.append(f"the covariates do not predict {treatment} detectably")
    elif not search.test.shapes:
        reasons.append("no direction is left outside the basis")
    elif search.treatment.adjusted_rsquared < WEAK_PREDICTION:
        share = _percent(search.treatment.adjusted_rsquared)
        reasons.append(f"the covariates predict only {share} of the variance of {treatment}")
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
        reasons.append(f"the weights leave too few rows in effect ({rows})")
    if results.n_groups is not None and results.n_groups < FEW_CLUSTERS:
        reasons.append(f"there are too few clusters ({results.n_groups})")
    return tuple(reasons)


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
            f"{_percent(measured.estimate)}). The share may still be large: this is not a ceiling, "
            "nor the bias of the treatment effect."
        )
    return (
        f"Strength: the trace explains {_percent(measured.estimate)} of the unexplained variance "
        f"of {results.labels.outcome} ({format_level(measured.level)} lower bound "
        f"{_percent(measured.lower)}). If a confounder left it, this is a floor on the "
        "confounder's share, which may be far larger. It is not a ceiling, nor the bias of the "
        "treatment effect."
    )


def _percent(share: float) -> str:
    if share <= 0:
        return "0%"
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.{2 if share < 0.01 else 1}f}%"
