"""Where the formula's coefficient of the treatment applies, if other terms hold the treatment too.

In `y ~ drug * age` it is the effect at age = 0, which may be far outside the study.
"""

from __future__ import annotations

from collections.abc import Iterator

from krcd.data.coding.events_and_arms import contrast_matrix
from krcd.data.coding.inventory import Inventory, Levels, Origin, Summary
from krcd.data.coding.levels import level_text
from krcd.data.formula.plan import Plan, term_text
from krcd.data.formula.products import multipliers
from krcd.findings import Finding


def effect_at(plan: Plan, inventory: Inventory) -> Iterator[Finding]:
    """Its field `at` follows an estimate's name, as "at age = 0" does."""
    terms = [term for term in plan.written if term_text(term) in plan.treatment_terms]
    if not terms or not all(part in inventory.summaries for term in terms for part in term):
        return  # the formula could not be fitted as written
    treatment, values, fixed = plan.treatment, list[str](), []
    for term in terms:
        if treatment in term:
            others = (part for part in term if part != treatment)
            values += [_origin(part.text, inventory.summaries[part]) for part in others]
        elif zeros := [name for part in term for name in multipliers(part.text, treatment.text)]:
            values += [f"{name} = 0" for name in zeros]
        else:
            fixed.append(term_text(term))
    where = [f"at {', '.join(dict.fromkeys(values))}"] * bool(values)
    at = " and ".join(where + [f"with {', '.join(fixed)} held fixed"] * bool(fixed))
    words = (
        f"The formula's own estimates are the effect of {treatment.text} {at}, and no average over "
        f"the rows, since it has {', '.join(map(term_text, terms))}."
    )
    yield Finding("effect_at", words, at=at)


def _origin(text: str, summary: Summary) -> str:
    """The value at which all of a part's columns are 0."""
    if isinstance(summary, Origin):
        return f"{text} = {summary.first}".removesuffix(" 00:00:00")
    if not isinstance(summary, Levels):
        return f"{text} = 0"
    levels = summary.ordered()
    if summary.contrast is not None and len(levels) > 1:
        rows = contrast_matrix(text, summary.contrast, levels)[1]
        levels = [level for level, row in zip(levels, rows, strict=True) if not row.any()]
    return f"{text} = {level_text(levels[0])}" if levels else f"the mean over {text}"
