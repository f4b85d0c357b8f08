"""Which level of an outcome is the event, and which level of a treatment is the reference."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.coding.causes import Causes, flags_censoring, means_censored, sort_causes
from krcd.data.coding.inventory import Levels
from krcd.data.coding.levels import find_level, level_text, plain_order, shown
from krcd.data.coding.spellings import near_duplicates
from krcd.data.formula.expressions import Expression
from krcd.data.formula.plan import Plan
from krcd.errors import DataError, FormulaError, KRCDError
from krcd.findings import named, option, phrase
from krcd.limits import MAX_ARMS, MAX_COLUMNS


def choose_event(plan: Plan, summary: Levels) -> tuple[list[Any], Any]:
    """The outcome's levels with the event last, and the event. A constant may have none."""
    expression, settings = plan.outcome, plan.settings
    text, labels = expression.text, _value_labels(plan, expression)
    levels = _in_order(expression, summary)
    codes = {label: code for code, label in labels.items()}
    if len(levels) > 2 and (plan.time is None or settings.event is None or len(levels) > MAX_ARMS):
        raise _too_many_levels(plan, levels)
    if settings.event is not None:
        event = find_level("event", settings.event, levels, labels, text)
    elif not settings.binary:
        event = levels[-1] if len(levels) == 2 else None
    elif plain_order(levels):
        # "Not censored" is a negation, and yet the event.
        event = levels[0] if plan.time and means_censored(levels[1]) else levels[1]
    elif {codes.get(level, level) for level in levels} <= {0, 1}:
        event = next((level for level in levels if codes.get(level, level) == 1), None)
    elif plan.time and {*levels} <= {1, 2}:  # as R reads them
        event = 2
    elif len(levels) == 2 and not plan.time and not isinstance(levels[1], Real):
        event = levels[1]
    else:
        raise DataError(
            f"The outcome {text!r} has the values {shown(levels)}, which do not say which is the "
            f"event. Name it, as in {option('event', level_text(levels[-1]))}."
        )
    if event is None and settings.binary:
        raise DataError(f"No row used has the event: {text!r} is always {shown(levels)}. Check it.")
    return sorted(levels, key=lambda level: level == event), event


def other_causes(plan: Plan, summary: Levels, event: Any) -> Causes:
    """Which levels of a censored outcome are censoring, and which compete with its `event`."""
    expression, levels = plan.outcome, summary.ordered()
    if flags_censoring(expression.text):  # whose values above 0 are reasons for censoring
        return Causes(tuple(level for level in levels if level != event))
    codes = {label: code for code, label in _value_labels(plan, expression).items()}
    stated = bool(re.search(r"relevel\(|levels\s*=", expression.text))
    return sort_causes(levels, event, summary.order, codes, stated)


def _too_many_levels(plan: Plan, levels: list[Any]) -> KRCDError:
    text, found = plan.outcome.text, f"{_count(levels)}: {shown(levels)}"
    if spelt := near_duplicates(text, levels):
        return DataError(f"The outcome must have two levels. {spelt}")
    if plan.time and len(levels) <= MAX_ARMS:
        example = 0 if flags_censoring(text) else level_text(levels[1])
        return DataError(
            f"{text!r} has several kinds of event, among its values {shown(levels)}. Name the one "
            f"to study, as in {option('event', example)}. The others are then competing risks."
        )
    if plan.time:
        return DataError(
            f"The event {text!r} must have a few values, and has {found}. Write the time first: "
            "Surv(time, event)."
        )
    if plan.settings.binary:
        test = (
            f"> {level_text(levels[0])}" if isinstance(levels[-1], Real) else f"== {levels[-1]!r}"
        )
        return DataError(
            f"The outcome {text!r} is to be an event, so it must have two values, and has {found}. "
            f"Write the event as a condition, such as I({text} {test}), or counts of "
            "events as cbind(cases, controls)."
        )
    fix = "recode it as numbers"
    if _value_labels(plan, plan.outcome):
        codes = option("codes", plan.outcome.columns)
        fix = "read its codes with " + phrase(f"krcd.read(path, {codes})", shell=codes)
    return DataError(
        f"The outcome {text!r} must be numeric or have two levels, and has {found}. "
        f"Keep the rows of two levels, or {fix}."
    )


def order_arms(plan: Plan, summary: Levels) -> list[Any]:
    """The treatment's levels, with the reference first."""
    expression, wanted = plan.treatment, plan.settings.reference
    if len(summary.seen) > MAX_ARMS:
        fix = "Merge levels, or recode it as numbers"
        fix = fix if wanted is None else f"For a dose leave out {named('reference')}"
        raise DataError(
            f"The treatment {expression.text!r} must be numeric or have at most {MAX_ARMS} levels, "
            f"and has {_count(summary.seen)}: {shown(summary.ordered())}. {fix}. "
            f"If another term is the treatment, pass {option('treatment')}."
        )
    levels = _in_order(expression, summary)
    if wanted is not None:
        labels = _value_labels(plan, expression)
        reference = find_level("reference", wanted, levels, labels, expression.text)
        levels.sort(key=lambda level: level != reference)
    return levels


def _in_order(expression: Expression, summary: Levels) -> list[Any]:
    """The reference first. What the formula says comes before what the labels suggest."""
    levels = summary.ordered()
    if summary.contrast is None or len(levels) < 2:
        stated = re.search(r"relevel\(|levels\s*=", expression.text)
        return levels if stated else plain_order(levels) or levels
    contrast = contrast_matrix(expression.text, summary.contrast, levels)[1]
    if len(levels) == 2:
        return levels[::-1] if contrast[0, 0] > contrast[1, 0] else levels
    if contrast.any(axis=1).all():
        raise FormulaError(
            f"Each level of {expression.text} is compared with a reference, and its contrast has "
            f"none. Leave the contrast out, and pass {option('reference')}."
        )
    return [levels[row] for row in np.argsort(contrast.any(axis=1), kind="stable")]


def _value_labels(plan: Plan, expression: Expression) -> Mapping[Any, str]:
    own = expression.source is None or expression.source.startswith(("C(", "factor("))
    return plan.value_labels.get(expression.columns[0], {}) if own and expression.slots else {}


def _count(levels: Any) -> str:
    return f"over {MAX_COLUMNS}" if len(levels) > MAX_COLUMNS else str(len(levels))


def contrast_matrix(text: str, contrast: Any, levels: list[Any]) -> tuple[tuple[str, ...], Floats]:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrast = contrast() if isinstance(contrast, type) else contrast
        contrast = contrast if isinstance(contrast, Contrasts) else CustomContrasts(contrast)
        matrix = contrast.get_coding_matrix(levels, reduced_rank=True)
        form = contrast.get_factor_format(levels, reduced_rank=True)
        values = matrix.to_numpy(np.float64)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"Cannot code {text}: {error} Choose a contrast that fits the levels of the rows used."
        ) from error
    return tuple(form.format(name="", field=level_text(field)) for field in matrix.columns), values
