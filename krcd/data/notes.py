"""Every term typed, option given and row read is used, named in the notes, or refused."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from krcd.data.coding.causes import describe_causes, doubts_of_status
from krcd.data.coding.effect_at import effect_at
from krcd.data.coding.groupings import effect_key, has_rounded_ids
from krcd.data.coding.inventory import Inventory, Levels, NumberColumns, Origin
from krcd.data.coding.layout import Layout, term_labels
from krcd.data.coding.levels import level_text, shown
from krcd.data.coding.sample import HAZARD_STRATA
from krcd.data.coding.spellings import near_duplicates
from krcd.data.formula.plan import Plan, effect_text, term_text
from krcd.data.frames.dtypes import MISSING_MARKS
from krcd.data.study import Study
from krcd.errors import OptionError
from krcd.findings import Finding, named, of_kind

_LIKE_MISSING = {form for m in MISSING_MARKS for form in (m, m.upper(), m.title(), "NaN", "NaT")}


def take_notes(
    plan: Plan, inventory: Inventory, layout: Layout, numeric_text: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Whatever became of a term or a row that was not plainly used, and the part to warn of."""
    cautions = (*_failed_comparisons(plan, inventory), *_doubtful_labels(plan, inventory, layout))
    notes = (
        *_readings(plan, inventory, layout, numeric_text),
        *plan.notes,
        *effect_at(plan, inventory),
    )
    follow_up = list(_follow_up(plan, inventory, layout))
    plain = of_kind(follow_up, "causes") + of_kind(follow_up, "further_causes")
    notes, cautions = (*plain, *notes), (*cautions, *(n for n in follow_up if n not in plain))
    return (*notes, *_terms_with_no_column(plan, inventory, layout), *cautions), cautions


def check_options_used(study: Study, given: Mapping[str, Any]) -> None:
    """Refuse a study that bears no trace of an option, whichever route built it."""
    labels, controls = study.labels, {control.kind for control in study.negative_controls}
    traces = {
        "groups": labels.groups and not labels.default_groups,
        "weights": labels.weights,
        "strata": labels.strata,
        "instruments": labels.instrument_terms or study.instruments,
        "entity": study.entity,
        "environment": study.environment,
        "negative_outcomes": "outcome" in controls,
        "negative_exposures": "exposure" in controls,
        "reference": labels.treatment_levels,
        "event": labels.event is not None,
    }
    for name, value in given.items():
        trace = traces[name] if name in traces else getattr(labels, name, True)
        if not trace and value is not None and not _is_empty(value):
            raise OptionError(
                f"{named(name)} cannot be used with this kind of formula or model. "
                "Pass a data frame and the formula as text."
            )


def _is_empty(value: Any) -> bool:
    try:
        return not value if not hasattr(value, "__len__") else len(value) == 0
    except (TypeError, ValueError):
        return False


def _terms_with_no_column(plan: Plan, inventory: Inventory, layout: Layout) -> Iterator[str]:
    """Found by elimination, so that no way of losing a term can go unreported."""
    used = {plan.treatment.text, *plan.treatment_terms}
    used.update(term_labels(layout.covariates + layout.instruments)["column_terms"])
    terms = {term_text(term): term for term in plan.covariates + plan.instruments}
    for text in dict.fromkeys([*plan.typed, *terms]):
        if text in used:
            continue
        reason = "it gives no column"
        for part in terms.get(text, ()):
            if isinstance(levels := inventory.summaries[part], Levels) and len(levels.seen) == 1:
                subject = "it" if part.text == text else part.text
                reason = f"{subject} is {level_text(levels.seen[0])!r} on every row used"
        yield Finding("no_column", f"{text} is left out, as {reason}.", term=text)


def _failed_comparisons(plan: Plan, inventory: Inventory) -> Iterator[str]:
    for expression in dict.fromkeys(plan.expressions + plan.effect_parts):
        for sought in expression.sought:
            if caution := inventory.tally.searches[sought].caution(sought, expression.text):
                yield Finding("absent_level", caution, term=expression.text)


def _doubtful_labels(plan: Plan, inventory: Inventory, layout: Layout) -> Iterator[str]:
    """Labels that may join rows of different groups, or part those of one."""
    names = {effect_key(i): effect_text(term) for i, term in enumerate(plan.absorbed)}
    names[HAZARD_STRATA] = effect_text(plan.hazard_strata)
    groupings = {}
    for role, labels in layout.labels.items():
        crossed = labels.levels if isinstance(labels, pd.MultiIndex) else [labels]
        # Clusters are crossed with their strata, which answer for themselves.
        own = crossed[-1:] if role == "groups" else crossed
        groupings[(names | dict(plan.roles))[role]] = own
    found = [
        doubt(name, labels)
        for name, own in groupings.items()
        for labels in own
        for doubt in (_like_missing, _number_and_text, _rounded_ids, _near_duplicates)
    ]
    factors = [(e.text, s.seen) for e, s in inventory.summaries.items() if isinstance(s, Levels)]
    for name, levels in factors:
        labels = pd.Index(levels, tupleize_cols=False)
        found += [
            doubt(name, labels) for doubt in (_number_and_text, _rounded_ids, _near_duplicates)
        ]
    compared = inventory.tally.searches.items()
    found += [near_duplicates(sought.column, lookup.levels) for sought, lookup in compared]
    yield from (Finding("doubtful_labels", words) for words in dict.fromkeys(found) if words)


def _near_duplicates(name: str, labels: pd.Index) -> str | None:
    return near_duplicates(name, labels.tolist()) if labels.dtype.kind == "O" else None


def _like_missing(name: str, labels: pd.Index) -> str | None:
    """`astype(str)` turns a missing label into the text "nan", and its rows into one group."""
    if labels.dtype.kind != "O" or not len(marks := labels[labels.isin(_LIKE_MISSING)]):
        return None
    return (
        f"{name} has the label {marks[0]!r}, and its rows are taken as one group. If it means "
        "that the label is unknown, make it a missing value, and they are left out."
    )


def _number_and_text(name: str, labels: pd.Index) -> str | None:
    """`pandas.read_csv` and `concat` can leave one id a number on some rows and text on others."""
    if not labels.inferred_type.startswith("mixed"):
        return None
    texts = {label for label in labels if isinstance(label, str)}
    for label in labels:
        if not isinstance(label, str) and level_text(label) in texts:
            return (
                f"{name} has both the number {label} and the text {level_text(label)!r}, which are "
                "taken as different labels. If they are the same, give the column one type."
            )
    return None


def _rounded_ids(name: str, labels: pd.Index) -> str | None:
    """One gap makes pandas read long ids as floats, which cannot tell neighbours apart."""
    if not has_rounded_ids(labels):
        return None
    return (
        f"{name} holds ids of 16 digits or more as floats, which lose the last digits, so "
        "different ids may have become one. Read the column as text or as Int64."
    )


def _follow_up(plan: Plan, inventory: Inventory, layout: Layout) -> Iterator[str]:
    if layout.causes is None:
        return
    text, tally, event = plan.outcome.text, inventory.tally, layout.outcome.levels[-1]
    if layout.causes.competing or len(layout.causes.censored) > 1:
        yield describe_causes(text, event, layout.causes)
    if plan.settings.event is None:
        status = plan.status.text if plan.status else None
        yield from doubts_of_status(text, event, status, tally.statuses)
    if plan.entry and (count := tally.empty_intervals):
        noun, verb = ("row", "is") if count == 1 else ("rows", "are")
        words = (
            f"{count:,} {noun} whose follow-up ends as it starts {verb} left out, with any event "
            "there, since such a row is never at risk. To keep one, add a short time to its exit."
        )
        yield Finding("empty_intervals", words, rows=count)


def _codings(plan: Plan, layout: Layout) -> Iterator[str]:
    for role, coding in (("outcome", layout.outcome), ("treatment", layout.treatment)):
        levels, subject = (
            list(map(level_text, coding.levels)),
            f"The {role} {coding.expression.text}",
        )
        if len(levels) < 2 or (levels == ["0", "1"] and coding.expression in plan.as_levels):
            continue
        if role == "outcome" and layout.causes and (layout.causes.competing or len(levels) > 2):
            continue
        words = f"{subject} is coded 1 for {levels[-1]!r} and 0 for {shown(levels[:-1])}."
        if len(levels) > 2:
            words = f"{subject} has {len(levels)} levels, and each is compared with {levels[0]!r}."
        yield Finding("coding", words, role=role, levels=levels)


def _readings(
    plan: Plan, inventory: Inventory, layout: Layout, numeric_text: tuple[str, ...]
) -> Iterator[str]:
    yield from _codings(plan, layout)
    if plan.caution:
        yield plan.caution
    if layout.default_groups:
        which = "Errors other than the formula's" if plan.settings.case_control else "Errors"
        yield Finding(
            "default_groups",
            f"{which} are clustered on {effect_text(plan.absorbed[0])}, the first fixed effect. "
            f"Pass {named('groups')} or {named('cov_type')} for other errors.",
        )
    elif plan.absorbed and "strata" in plan.roles and "groups" not in plan.roles:
        yield Finding(
            "no_groups",
            "With strata and no groups, each row counts as sampled on its own. If the rows of one "
            f"{effect_text(plan.absorbed[0])} were sampled together, pass it as {named('groups')}.",
        )
    for name in numeric_text:
        words = f"{name} holds numbers as text, and is read as numbers, not as categories."
        yield Finding("numeric_text", words, column=name)
    for expression, summary in inventory.summaries.items():
        if isinstance(summary, Origin):
            first = str(summary.first).removesuffix(" 00:00:00")
            yield Finding("days", f"{expression.text} is measured in days since {first}.")
        elif isinstance(summary, NumberColumns) and summary.durations:
            yield Finding("days", f"{expression.text} is measured in days.")
    if layout.offsets and layout.linear:
        offset = " + ".join(part.text for part in layout.offsets)
        yield Finding("offset", f"The offset {offset} is subtracted from {plan.outcome.text}.")
    if rows := inventory.tally.collapsed:
        people = inventory.tally.rows
        yield Finding(
            "collapsed", f"The table's {rows:,} rows stand for {people:,}, by their counts."
        )
    if zeros := inventory.tally.zero_weight:
        noun, verb = ("row", "is") if zeros == 1 else ("rows", "are")
        yield Finding("zero_weights", f"{zeros:,} {noun} with a weight of zero {verb} left out.")
