"""A sensitivity analysis in words. No sentence here may call an estimate robust."""

from __future__ import annotations

import math

import numpy as np

from krcd.data.study import Labels
from krcd.effects.effect import Partialled
from krcd.effects.sensitivity.bias import robustness_value
from krcd.effects.sensitivity.e_value import dose_step
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.number_format import format_level, format_number, format_share
from krcd.present.about import analysed_outcome, sample_facts
from krcd.present.formats.document import Document
from krcd.present.formats.table import Table

FEW_UNITS = 5  # rows or clusters that hold the treatment's variation, in effect

JUDGEMENT = (
    "These figures say how strong a confounder would have to be, not whether there is one. That "
    "takes knowledge of how the treatment came to be given."
)


def what_would_erase(
    fit: Partialled,
    labels: Labels,
    alpha: float,
    evidence: str,
    rho: float = 1,
    what: str = "this estimate",
    estimand: str = "overlap",
) -> str:
    point, limit = robustness_value(fit, None, rho), robustness_value(fit, alpha, rho)
    interval = (
        f"{format_share(limit)} would bring zero into its interval"
        if limit
        else "its interval holds zero already"
    )
    doubt = f" That is no reassurance here, since {evidence}: a confounder may be that strong."
    of = f"both {labels.treatment} and {labels.outcome}"
    if estimand != "overlap":
        of = f"{labels.outcome}, and as much of the variance of the {estimand.upper()}'s weights,"
    return (
        f"An unmeasured confounder that explained {format_share(point)} of the residual variance "
        f"of {of} could erase {what} (the "
        f"robustness value); {interval}.{doubt if evidence else ''}"
    )


def share_of_weights(estimand: str) -> str:
    said = f" For the {estimand.upper()}, the share of T is a share of the weights' variance."
    return said * (estimand != "overlap")


def doubts(fit: Partialled, labels: Labels, which: str = "that") -> list[str]:
    """What is wrong with an estimate's interval, if anything."""
    said = []
    if fit.units < FEW_UNITS:
        count = max(round(fit.units), 1)
        units = ("cluster" if labels.groups else "row") + "s" * (count > 1)
        said.append(
            f"Do not trust {which} interval: in effect, {count} {units} hold"
            f"{'s' * (count == 1)} all the variation in {labels.treatment}."
        )
    if fit.one_way:
        said.append(
            "The two-way variance is negative, as it can be with few clusters, so the larger "
            "one-way variance stands in."
        )
    return said


def conclusion(results: SensitivityFigures) -> str:
    labels, estimand = results.labels, results.estimand
    effect = "effect" if estimand == "overlap" else estimand.upper()
    how = "a linear" if results.model == "linear" else "flexible"
    said = [
        f"With {how} adjustment for the measured covariates, the {effect} of {labels.treatment} "
        f"on {analysed_outcome(labels)} is {results.fit.at_level(results.alpha)!r}.",
        *doubts(results.fit, labels),
        what_would_erase(
            results.fit, labels, results.alpha, results.evidence, results.rho, estimand=estimand
        ),
    ]
    if results.rho < 1:
        said.append(
            f"That and the bounds assume rho = {results.rho:g}: a confounder biases the estimate "
            f"by {format_share(results.rho)} of the most that its strength allows."
        )
    if labels.case_control and results.ratio:
        name = results.ratio.measure.replace("_", " ")
        said[:1] = [
            f"The {name} has an E-value of {format_number(results.e_value, 3)}. The other figures "
            "are of the difference in the share of cases in this sample, "
            f"{results.fit.at_level(results.alpha)!r}, "
            "which depends on how many controls were drawn and is no risk difference."
        ]
    return " ".join(said + on_benchmarks(results))


def on_benchmarks(results: SensitivityFigures) -> list[str]:
    said = [_benchmark(results, name) for name in results.benchmarks.index]
    arms, events = results.treatment_scale.values, results.outcome_scale.values
    events = (0, 1) if results.labels.time else events
    if arms and events and results.bounds.estimate.abs().max() > np.ptp(events) / np.ptp(arms):
        said.append("A bound exceeds any possible difference of risks, which shows it is loose.")
    return said


def _benchmark(results: SensitivityFigures, name: str) -> str:
    rows = results.bounds.query("benchmark == @name").sort_values("multiple")
    possible = rows.dropna(subset="estimate")
    if possible.empty:
        return (
            f"No confounder can be {_times(rows.multiple.iloc[0])} {name}, which explains too much "
            f"of {results.labels.treatment}: try smaller multiples."
        )
    sign = math.copysign(1, results.estimate)
    first, last = possible.iloc[0], possible.iloc[-1]
    opening = f"A confounder {_times(first.multiple)} {name} could move it to "
    opening += format_number(first.estimate)
    erased = possible[possible.estimate * sign <= 0]
    unclear = possible[(possible.lower <= 0) & (possible.upper >= 0)]
    if first.estimate * sign <= 0:
        return f"{opening}, past zero."
    if len(erased):
        return f"{opening}, and one {_times(erased.multiple.iloc[0])} it past zero."
    if len(unclear) and results.robustness_value_alpha:
        which = unclear.multiple.iloc[0]
        subject = "which" if which == first.multiple else f"and one {_times(which)} it"
        return f"{opening}, {subject} would bring zero into the interval."
    if len(possible) == 1:
        return f"{opening}."
    return f"{opening}, and one {_times(last.multiple)} it to {format_number(last.estimate)}."


def _times(multiple: float) -> str:
    return "as strong as" if multiple == 1 else f"{multiple:g} times as strong as"


def _e_value(results: SensitivityFigures) -> str:
    labels, treatment, outcome = results.labels, results.treatment_scale, results.outcome_scale
    if not 0 < results.risk_ratio < math.inf:
        return "There is no E-value, since the estimate implies a risk of zero or less in one arm."
    rise = f"a rise of one standard deviation ({format_number(dose_step(treatment))}) in"
    compared = f"{rise if treatment.values is None else 'the higher value of'} {labels.treatment}"
    if levels := labels.treatment_levels:
        compared = f"{labels.treatment} = {levels[1]} against {levels[0]}"
    ratio = format_number(results.risk_ratio, 3)
    level = labels.event or (outcome.values and f"{round(outcome.values[1], 6) + 0:g}")
    event = f"{labels.outcome} = {level}" if level and not labels.offset else labels.outcome
    if own := results.ratio:
        name, value = own.measure.replace("_", " "), math.exp(own.log_ratio.estimate)
        source = f"It comes from the {name} of {event}, {format_number(value, 3)}, for {compared}."
        if not math.isclose(value, results.risk_ratio):
            source += f" As the event is common, that is taken for a risk ratio of {ratio}."
        elif own.measure in ("odds_ratio", "hazard_ratio"):
            source += " That stands for a risk ratio only if the event is rare."
    elif outcome.values is None:
        source = (
            f"As {labels.outcome} is not binary, this rests on a rough conversion: a risk ratio of "
            f"exp(0.91 d) = {ratio}, where d is the effect of {compared}, in standard deviations "
            f"of {labels.outcome}."
        )
    else:
        source = f"It comes from the adjusted risk ratio of {event}, {ratio}, for {compared}."
    return (
        f"The E-value is {format_number(results.e_value, 3)}, and "
        f"{format_number(results.e_value_limit, 3)} for the interval: to explain the effect away, "
        f"a confounder needs risk ratios about this large with both treatment and outcome. {source}"
    )


def _shifts(results: SensitivityFigures) -> list[Table]:
    if results.ratio is None or results.ratio.shifts.empty:
        return []
    name = results.ratio.measure.replace("_", " ")
    rows = [
        [str(hidden), *(format_number(x, 3) for x in figures)]
        for hidden, *figures in results.ratio.shifts.itertuples()
    ]
    note = (
        "The shift is the ratio without the covariate over the ratio with it. Its E-value is on "
        f"the scale of the effect's own, {format_number(results.e_value, 3)}: a confounder that "
        "matches that could explain the effect away."
    )
    header = ["Hidden", name, "shift", "E-value of the shift"]
    return [Table(header, rows, f"The {name}, with one covariate hidden", note)]


def _own_rho(results: SensitivityFigures) -> str:
    if results.benchmark_rho is None or results.benchmark_rho.empty:
        return ""
    each = (f"{rho:.2f} for {name}" for name, rho in results.benchmark_rho.items())
    return (
        f"The bounds assume a rho of {results.rho:g}, where 1 is the worst case. A benchmark's own "
        "rho is how far hiding it raises the estimate, as a share of the most that its strength "
        f"allows: {', '.join(each)}."
    )


def _oster(results: SensitivityFigures) -> str:
    if results.oster is None:
        return ""
    delta, sign_change, r_max = (format_number(value, 3) for value in results.oster)
    return (
        f"Oster's delta is {delta}: selection on unobservables of that multiple of the selection "
        f"on the covariates gives an effect of zero, if all of them would reach an R-squared of "
        f"{r_max}. A delta of size {sign_change} can already change the effect's sign."
    )


def summarize(results: SensitivityFigures) -> Document:
    facts = [
        *sample_facts(results.labels, results.nobs),
        ("Model", results.model),
        ("Covariance", results.cov_type),
        ("Robustness value", format_share(results.robustness_value)),
        (
            f"The same at {format_level(results.alpha)}",
            format_share(results.robustness_value_alpha),
        ),
        ("E-value", format_number(results.e_value, 3)),
    ]
    rows = [["None", "", "", *map(format_number, (results.estimate, *results.conf_int))]]
    for name, times, of_t, of_y, *figures in results.bounds.itertuples(index=False):
        shares = [format_share(of_t), format_share(of_y)]
        rows.append([f"{times:g} x {name}", *shares, *map(format_number, figures)])
    note = (
        "A share is the confounder's partial R-squared: its part in the variance that the "
        f"covariates leave. Each is taken to {'shrink' if results.reduce else 'enlarge'} the "
        f"effect, and could as well do the opposite. "
        f"Intervals are {format_level(1 - results.alpha)}."
    )
    note += share_of_weights(results.estimand)
    if results.bounds.estimate.isna().any():
        note += " n/a: no confounder can be that strong."
    header = ["Confounder", "Share of T", "Share of Y", "estimate", "lower", "upper"]
    table = Table(header, rows, "The effect, allowing for a confounder", note)
    paragraphs = [_own_rho(results), _e_value(results), _oster(results), *results.notes, JUDGEMENT]
    title = "Sensitivity to an Unmeasured Confounder"
    return Document(
        title, facts, [table, *_shifts(results)], paragraphs, lead=[conclusion(results)]
    )
