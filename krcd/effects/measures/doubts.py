"""What a reader must know of the measures: which are missing, and which rest on little."""

from __future__ import annotations

import re
from collections.abc import Iterator

from krcd.data.study import Labels
from krcd.effects.measures.ratios import Ratio
from krcd.effects.outcome import Outcome
from krcd.effects.overlap import Overlap
from krcd.findings import Finding, option, phrase

# An interval that is this much too narrow covers 88% of the time.
OVERDISPERSED = 1.25
# Weights that leave a fifth of an arm, or a twentieth of the population beyond one arm's reach.
FEW_EFFECTIVE, MUCH_UNSUPPORTED = 0.2, 0.05
FEW_SETS = 20  # robust errors count each matched set once, and are unsteady with fewer
_CASES = re.compile(r"(?i)(n|is)?[_.]?cases?")


def of_outcome(outcome: Outcome, labels: Labels) -> Iterator[Finding]:
    if outcome.is_sparse:
        events = round(min(outcome.min_events, outcome.min_nonevents))
        where = "One arm" if len(outcome.sums["events"]) > 1 else "The study"
        side = "with" if outcome.min_events <= outcome.min_nonevents else "without"
        said = (
            f"Events are sparse. {where} has {events or 'no'} row{'s' * (events != 1)} {side} the "
            "event, too few for the usual Wald intervals of the formula's ratios. The flexible "
            "rows have mid-P intervals, which allow for that."
        )
        yield Finding("sparse_events", said, events=events)
    if outcome.kind == "count" and labels.family is None:
        said = (
            f"{labels.outcome} looks like a count of events, so its rate ratio is given too, and "
            f"the E-value comes from that. Pass {option('family', 'poisson')} to lead with it, or "
            f"{option('family', 'gaussian')} if it is no count."
        )
        yield Finding("seeming_count", said)
    if outcome.kind == "binary" and any(
        _CASES.fullmatch(n or "") for n in (labels.outcome, labels.event)
    ):
        said = (
            "If cases and controls were sampled separately, the risks, their difference and their "
            f"ratio mean nothing, and the E-values are wrong: pass {option('case_control', True)}."
        )
        yield Finding("seeming_case_control", said)


def of_ratio(name: str, ratio: Ratio, own_errors: bool) -> Iterator[Finding]:
    words = name.replace("_", " ")
    if ratio.covariates_separate and not ratio.separated:
        said = (
            "In the formula's own fit, some covariates separate events from the rest, as does a "
            "code that no case has. Their coefficients are infinite, and those rows add nothing "
            "to its ratios. Where many do, read the flexible rows, whose fit is penalised."
        )
        yield Finding("separating_covariates", said)
    if ratio.separated:
        said = (
            f"The formula's {words} has no finite estimate, as when no row of an arm has the "
            "event, or all do, or the covariates separate the events from the rest. Those shown "
            "come from a weak prior, with a standard deviation of 2.5 on the log scale: read their "
            "intervals, and not their values."
        )
        yield Finding("separation", said, measure=name)
    elif own_errors and name != "risk_ratio" and ratio.excess > OVERDISPERSED:
        said = (
            f"The formula's {words} has its model's own interval, which is too narrow here: a "
            f"robust one is {ratio.excess:.1f} times as wide. Pass {option('cov_type', 'HC1')} "
            "for it."
        )
        yield Finding("overdispersion", said, measure=name, excess=ratio.excess)


def of_overlap(
    overlap: Overlap | None, outcome: Outcome, labels: Labels, estimand: str
) -> Iterator[Finding]:
    if overlap is None or estimand == "overlap":
        return
    rows, effective = outcome.sums["rows"], overlap.effective_rows
    arm = int(overlap.retained.argmin())
    if overlap.retained[arm] < FEW_EFFECTIVE or overlap.unsupported > MUCH_UNSUPPORTED:
        alone = (
            f", and {overlap.unsupported:.0%} of its population has almost no counterpart in the "
            "other arm"
        ) * (overlap.unsupported > 0.005)
        said = (
            f"Overlap is poor for the {estimand.upper()}: its weights leave an effective sample "
            f"size of {effective[arm]:,.0f} from the {rows[arm]:,.0f} rows of one arm of "
            f"{labels.treatment}{alone}. The estimate leans on extrapolation, which "
            f"{option('estimand', 'overlap')} does not."
        )
        yield Finding("poor_overlap", said, effective_rows=float(effective[arm]))


def empty_arm() -> Finding:
    said = (
        "One arm's adjusted risk is zero, so the ratio of the risks has no finite estimate. The "
        "one shown shares one more event out over both arms: read its interval, and not its value."
    )
    return Finding("empty_arm", said)


def few_sets(labels: Labels, count: int) -> Finding:
    said = (
        f"There are only {count} matched sets, which is too few for robust errors and for the "
        f"test. Write such strata before the |, as {phrase('C', r='factor')}({labels.absorbed[0]})."
    )
    return Finding("few_sets", said, sets=count)


def too_small() -> Finding:
    return Finding("too_small", "There are too few rows for flexible adjustment of a ratio.")


def fixed_effects(outcome: Outcome, labels: Labels) -> Finding:
    first = "name" if "^" in labels.absorbed[0] else labels.absorbed[0]
    said = (
        "There is no ratio, since krcd has no likelihood fit with many fixed effects. Write a "
        f"factor with few levels before the |, as {phrase('C', r='factor')}({first})"
        + f", and keep its clusters with {option('groups', first)}" * labels.default_groups
        + "."
    )
    matched = f" For matched sets pass {option('case_control', True)}."
    return Finding("no_ratio", said + matched * (outcome.kind == "binary"))


def needs_memory(name: str) -> Finding:
    said = (
        f"There is no {name.replace('_', ' ')}, since its likelihood needs all the rows in memory. "
        "Pass data.compute() for it."
    )
    return Finding("no_ratio", said)
