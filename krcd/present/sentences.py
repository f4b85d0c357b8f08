"""The result in words. No sentence here may say that confounding is absent, or established."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from krcd.data.study import Labels
from krcd.detection.adaptive.run import TraceFit
from krcd.detection.krcd_figures import KRCDFigures, by_arm, joint_test
from krcd.findings import Finding, call, named, option, phrase
from krcd.number_format import format_level, format_pvalue, format_share, pvalue_in_prose
from krcd.present.corrections import corrected_frame, correction_notes
from krcd.present.negative_controls import control_notes
from krcd.present.sensitivity import FEW_UNITS

# These decide only what is said, never a p-value. docs/results.md lists the blind spots.
FEW_ROWS = 100
FEW_CLUSTERS = 20
FEW_NOISY_ROWS = 5  # that hold the residual variance, as after one unrecoded 999999
WEAK_PREDICTION = 0.05  # the trace shows only as far as the covariates predict the treatment
NEARLY_EXACT = 0.999  # an R-squared past which what is left may be lack of fit alone
VARYING_EFFECT = 2  # the dispersion, by which the directed test's variances are multiplied
POOR_OVERLAP = 0.2  # the share of the rows among which the treatment varies, in effect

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


class KRCDFindings(KRCDFigures):
    """The figures of a test, and what is read from them. Blind spots and caveats have kinds."""

    @property
    def conclusion(self) -> str:
        """The result in words."""
        return _conclusion(self)

    @property
    def testable(self) -> bool:
        """Whether the KRCD test could be made. If not, `pvalue` is 1, and `blind` says why."""
        search = self.fit.search
        return self.fit.z_scores.testable or bool(search and search.test.shapes)

    @property
    def blind(self) -> tuple[str, ...]:
        """The reasons, if any, why the test can see little or nothing in these data."""
        return (*_blind_spots(self), *self.labels.blind)

    @property
    def corrected(self) -> pd.DataFrame | None:
        """The effect as each negative control outcome corrects it, and what each way assumes.

        None if no control gives a correction.
        """
        each = {
            level: corrected_frame(pair.fit.corrections, self.alpha)
            for level, pair in (self.contrasts or {"": self}).items()
        }
        frames = [
            f.assign(level=level) if level else f for level, f in each.items() if f is not None
        ]
        return pd.concat(frames, ignore_index=True) if frames else None

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences that qualify the conclusion on these data."""
        shared, own = by_arm(self, _of_controls)
        return (*_caveats(self), *shared, *own)


def _conclusion(results: KRCDFindings) -> str:
    level = f"at the {format_level(results.alpha)} level ({pvalue_in_prose(results.pvalue)})"
    outcome, treatment = results.labels.outcome, results.labels.treatment
    search = results.fit.search
    if not results.testable:
        why = ", and ".join(results.blind)
        return f"Confounding is not testable by KRCD on these data, because {why}."
    if not results.reject:
        if results.blind:
            return (
                f"The test does not reject {level}, but that says little: it is largely blind on "
                f"these data, because {', and '.join(results.blind)}."
            )
        control = " and, if you have one, a negative control" * (not results.pairs[0].fit.controls)
        return (
            f"The test does not reject {level}. That is weak evidence, and does not rule out an "
            "unmeasured confounder: the test misses most real ones, even some that bias an "
            f"estimate badly. Lean on a sensitivity analysis{control}."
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


def _blind_spots(results: KRCDFigures) -> Iterator[Finding]:
    fit, labels, nobs, clusters = results.fit, results.labels, results.nobs, results.n_groups
    search, treatment = fit.search, labels.treatment
    if search is not None:
        yield from _of_prediction(search, labels)
        yield from _of_few_values(search, treatment)
    elif not fit.z_scores.testable:
        yield Finding("untestable", "the plain and the weighted fit must coincide on this basis")
    if nobs < FEW_ROWS:
        yield Finding("few_rows", f"there are too few rows ({nobs})")
    elif nobs - results.rank < FEW_ROWS / 2:
        yield Finding("few_rows", f"there are too few rows for a basis of {results.rank} functions")
    elif search is not None and search.noisy_rows < FEW_NOISY_ROWS:
        said = f"a few rows hold most of the unexplained variance of {labels.outcome}"
        yield Finding("few_noisy_rows", said)
    elif fit.effective_rows < FEW_ROWS:
        # Person-time weights the rows of a rate.
        cause = "the weights" if labels.weights or labels.offset else "the two arms"
        cause = "the fixed effects" if labels.absorbed else cause
        yield Finding(
            "few_rows", f"{cause} leave too few rows in effect ({fit.effective_rows:.0f})"
        )
    if clusters is not None and clusters < FEW_CLUSTERS:
        yield Finding("few_clusters", f"there are too few clusters ({clusters})")
    elif results.cov_type == "cluster" and fit.z_scores.df < FEW_CLUSTERS - 1:
        said = f"the design leaves too few degrees of freedom ({fit.z_scores.df:.0f})"
        yield Finding("few_clusters", said)
    elif search and search.treatment.units and search.treatment.units < FEW_ROWS:
        said = f"{treatment} is assigned to whole clusters, of which there are too few"
        yield Finding("few_clusters", said)


def _of_prediction(search: TraceFit, labels: Labels) -> Iterator[Finding]:
    treatment, share = labels.treatment, search.treatment.adjusted_rsquared
    if not labels.covariates:
        yield Finding("no_covariates", f"there are no covariates to predict {treatment}")
    elif search.treatment.determined:
        yield Finding("determined", f"the covariates all but determine {treatment}")
    elif not search.treatment.predicted:
        yield Finding("unpredicted", f"the covariates do not predict {treatment} detectably")
    elif search.sole_predictor:
        yield Finding(
            "sole_predictor",
            f"one covariate alone predicts {treatment}, so a confounder would look the same as an "
            "effect that varies with that covariate",
        )
    elif not search.test.shapes:
        said = "the covariates' own curves can mimic any pattern that a confounder would leave"
        yield Finding("no_direction", said)
    elif share < WEAK_PREDICTION:
        said = f"the covariates predict only {format_share(share)} of the variance of {treatment}"
        yield Finding("weakly_predicted", said)


def _of_few_values(search: TraceFit, treatment: str) -> Iterator[Finding]:
    if search.dispersion > VARYING_EFFECT:
        yield Finding(
            "varying_effect",
            f"the effect of {treatment} varies with the covariates, which hides a confounder "
            "when many rows share a value of the treatment",
        )
    if search.overlap is not None and search.overlap < POOR_OVERLAP:
        said = f"{treatment} varies among only {search.overlap:.0%} of the rows, in effect"
        yield Finding("poor_overlap", f"overlap is poor: {said}")


def next_steps(results: KRCDFindings) -> str:
    if results.contrasts:
        where = phrase("contrasts", r="fit$contrasts", shell="contrasts of --json")
        return f"What to do next: each level has a whole result of its own, in {where}."
    if results.fit.adjustment is None:
        return ""
    steps = [f"{call('sensitivity')} measures a confounder against your own covariates"]
    if results.reject:
        plots = phrase("plot()", shell="the plots of --report")
        steps.insert(
            0, f"look in {plots} for outliers or a threshold that could explain the rejection"
        )
    else:
        steps.append(
            f"{call('leave_out')} shows whether the test notices a covariate that you hide"
        )
    if results.negative_controls is None:
        steps.append(
            f"the outcome as it was before treatment, passed as {option('pre_outcome')}, or "
            f"another that {results.labels.treatment} cannot affect, as "
            f"{option('negative_outcomes')}, can reveal and correct confounding that the test "
            "misses"
        )
    return f"What to do next: {'; '.join(steps)}."


def _of_joint_test(results: KRCDFindings) -> Iterator[Finding]:
    joint = joint_test(results)
    if joint is None or not joint.df:
        return
    if not joint.df_resid:
        units = "clusters" if results.n_groups else "rows"
        said = (
            f"The differences cannot be tested jointly: too few {units} are left for their "
            f"{joint.df} dimensions. A smaller {named('n_basis')} gives fewer."
        )
        yield Finding("joint_untestable", said)
    elif joint.pvalue < results.alpha and not results.reject:
        said = (
            f"Tested jointly, the same differences are significant "
            f"({pvalue_in_prose(joint.pvalue)}). That test responds to a confounder, and also to "
            "any lack of fit."
        )
        yield Finding("joint_rejects", said)


def _caveats(results: KRCDFindings) -> Iterator[Finding]:
    search, directed = results.fit.search, "directed" in results.rejected_by
    if results.reject and results.blind:
        reasons = ", and ".join(results.blind)
        said = f"Read it with care: these data give the test little to go on, because {reasons}."
        yield Finding("blind", said)
    if search is None:
        adaptive = _setting("method", "adaptive")
        yield Finding(
            "paper", f"The paper's method raises frequent false alarms: prefer {adaptive}."
        )
        yield from _of_joint_test(results)
    else:
        if results.options.kernel is not None:
            said = "With a fixed kernel, the z-scores raise false alarms where it fits badly."
            yield Finding("fixed_kernel", said)
        if search.capped and not directed:
            yield Finding("capped", "The basis hit its cap, so some lack of fit may remain.")
        if results.reject and search.rsquared > NEARLY_EXACT:
            yield Finding(
                "nearly_exact",
                f"{results.labels.outcome} is almost an exact function of the other columns, so "
                "even slight lack of fit can reject.",
            )
        if directed and not search.treatment.continuous:
            yield Finding(
                "few_values",
                "With a treatment that takes few values, an effect that varies with the propensity "
                "to be treated leaves the same trace, above all where treated and untreated rows "
                "barely overlap.",
            )
    if pvalues := results.imputation_pvalues:
        yield Finding(
            "imputations",
            f"The effect is pooled over {len(pvalues)} imputations by Rubin's rules. The test is "
            f"that of the imputation with the median p-value; they run from "
            f"{format_pvalue(min(pvalues))} to {format_pvalue(max(pvalues))}."
            + " An imputation model that misses curves can itself cause a rejection."
            * results.reject,
        )
    if results.labels.weights and results.cov_type == "nonrobust":
        yield Finding(
            "inverse_variances",
            f"{_setting('cov_type', 'nonrobust')} takes the weights as inverse variances. For "
            f"sampling weights, leave {named('cov_type')} out.",
        )


def _of_controls(results: KRCDFigures) -> Iterator[str]:
    yield from control_notes(results.fit.controls, FEW_UNITS)
    yield from correction_notes(results.fit.corrections, results.labels)


def _setting(name: str, value: str) -> str:
    """Python's released caveats have single quotes."""
    return phrase(f"{name}={value!r}", r=option(name, value), shell=option(name, value))


def strength(results: KRCDFindings) -> str:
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
