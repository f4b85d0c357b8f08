"""The sentences that only the report has: its captions, its source and its advice."""

from __future__ import annotations

from krcd.detection.power.figures import TARGET
from krcd.findings import call, of_kind, option, phrase
from krcd.number_format import format_level, format_share
from krcd.present.agreement import listed
from krcd.present.corrections import K_CAPTION
from krcd.present.report.contents import Contents
from krcd.present.sentences import KRCDFindings

POWER_CAPTION = (
    "Each run keeps the study's covariates, plants a confounder and repeats the whole test. At "
    "strength 0 a rejection is a false alarm. The bars are 2 MC errors either side."
)
CAPTIONS = {
    "measures": "Where the two estimates differ, the formula's model may be missing a curve.",
    "survival": (
        "Each arm is adjusted to the estimand's population, and ends at its adjusted risk in the "
        "table. The bands hold at each time alone, and the numbers at risk are not weighted."
    ),
    "overlap": "The propensity in each arm. The arms can be compared only where both have people.",
    "balance": "An SMD under 0.1, the dotted line, is usually taken as balance.",
    "correction": K_CAPTION,
    "controls": "Each point is a negative control, whose true effect is nil. Without bias most "
    "would lie between the dashed lines. An estimate outside the solid lines differs from no "
    "effect by more than the controls do. Each control is also left out in turn, and checked "
    "against the interval that the others give it.",
}
LEAVE_OUT = (
    "A covariate that is hidden from the fit becomes a real confounder of known strength, so this "
    "shows what the test is worth on these data."
)


def source(results: KRCDFindings) -> str:
    paper = option("method", "paper")
    if results.method == "paper":
        return (
            f"This is the published test of Chen et al. (AAAI 2026), {paper}. The default "
            "method is krcd's own and has not been peer reviewed."
        )
    return (
        "This report uses the default method, which is krcd's own and has not been peer reviewed. "
        f"The published test of Chen et al. (AAAI 2026) is {paper}."
    )


def no_effect(results: KRCDFindings) -> str:
    why = "The paper's method gives" if results.method == "paper" else "This earlier result holds"
    return f"{why} no estimate of the effect, so the report has no sensitivity analysis."


def trace_caption(results: KRCDFindings) -> str:
    return (
        f"The trace. Rows are binned by the unexplained part of {results.labels.treatment}, in "
        "standard deviations (SDs). With no confounder the bin means scatter round zero; a "
        "confounder can push them into a curve. The intervals are pointwise, and those of the bins "
        "ignore clusters."
    )


def z_caption(results: KRCDFindings) -> str:
    level = format_level(results.alpha * results.alpha_shares["krcd"])
    return (
        f"The z-scores. A point past the dashed limits rejects at their level of {level}; any "
        "lack of fit can put it there. The points are correlated, so a pattern among them is no "
        "further evidence."
    )


def contour_caption(contents: Contents) -> str:
    power, sensitivity = contents.power, contents.sensitivity
    harm = "erase" if sensitivity is None or sensitivity.reduce else "double"
    said = (
        "Each place is a confounder of that partial R-squared with the treatment and the outcome, "
        "and each grey line gives the estimate once it is allowed for. One beyond the dashed line "
        f"could {harm} the estimate."
    )
    if power is None:
        return said
    said += (
        f" Crosses are planted {power.shape} confounders, with how often the test found them. Any "
        f"blue region is at least as strong as one found {format_level(TARGET)} of the time; a "
        "confounder of another shape may go unseen even there."
    )
    if of_kind(power.notes, "latent_share"):
        said += " Their strengths are on a latent scale, so they are placed only roughly."
    if contents.results.reject:
        return f"{said} As the test rejects, it speaks against no part of the picture."
    return f"{said} The orange region is what you must argue away: the test may miss it."


def next_steps(contents: Contents) -> list[str]:
    results, sensitivity = contents.results, contents.sensitivity
    labels, controls = results.labels, results.negative_controls
    steps, analysis = [], call("sensitivity")
    benchmarks = phrase(
        "sensitivity(benchmarks=...)",
        r="krcd_sensitivity(benchmarks = ...)",
        shell=f"{analysis} {option('benchmarks')}",
    )
    flagged = [] if controls is None else controls.index[controls.pvalue_bonferroni < results.alpha]
    if len(flagged):
        steps.append(
            f"Explain the effect found with {listed(list(dict.fromkeys(flagged)))} before you "
            "trust the estimate. "
            "Whatever drives it may be a confounder that you can measure."
        )
    if results.reject:
        steps.append(
            "Look in the plots and the data for outliers, a threshold or a missing interaction, "
            "which can cause a rejection with no confounder. Fix any, and test again."
        )
    if results.contrasts:
        steps.append("Each level has a result of its own, with its sensitivity, in contrasts.")
    elif sensitivity is None:
        steps.append(
            "Run the test again by today's default method, which adds the effect and how strong a "
            "confounder would overturn it."
        )
    else:
        steps.append(
            f"List what could drive both {labels.treatment} and {labels.outcome} and was not "
            "measured. Judge whether, together, it could explain "
            f"{format_share(sensitivity.robustness_value)} of the residual variance of both; "
            f"{benchmarks} measures it against covariates that you know."
        )
    if controls is None:
        steps.append(
            f"Find a negative control, such as an outcome that {labels.treatment} cannot affect, "
            f"and pass it as {option('negative_outcomes')}. It can reveal confounders that the "
            "test misses."
        )
    if not results.reject and sensitivity is not None and contents.leave_out is None:
        steps.append(
            f"Run {call('leave_out')}, to see whether the test notices a covariate that you hide."
        )
    if not results.reject:
        steps.append(
            "Report the test as one that did not reject, never as evidence of no confounding."
        )
    return steps
