"""A power simulation in words."""

from __future__ import annotations

import numpy as np

from krcd.detection.power.figures import TARGET, PowerFigures
from krcd.number_format import format_level
from krcd.present.about import sample_facts
from krcd.present.formats.document import Document
from krcd.present.formats.table import Table


def conclusion(power: PowerFigures) -> str:
    labels, target = power.labels, format_level(TARGET)
    alarms = f"Of the copies with no confounder, {power.false_alarms:.0%} reject"
    if power.false_alarms > power.alpha + 3 * np.sqrt(power.alpha * (1 - power.alpha) / power.runs):
        alarms += ", well above the level: detection means little where false alarms are common"
    alarms += (
        ". That is not this study's false-alarm rate: the copies follow the test's own smooth "
        "fit, and lack whatever it misses in the real data"
    )
    if power.weakest is None:
        return (
            f"None of the {power.shape} confounders tried is found {target} of the time, so a "
            f"non-rejection on this study says little about them. {alarms}."
        )
    of_t, of_y = map(format_level, power.weakest)
    return (
        f"The weakest {power.shape} confounder tried that is found {target} of the time "
        f"explains {of_t} of the residual variance of {labels.treatment} and {of_y} of that "
        f"of {labels.outcome}. Weaker ones, and other shapes, may go unseen. {alarms}."
    )


def summarize(power: PowerFigures) -> Document:
    facts = [
        *sample_facts(power.labels, power.nobs),
        ("Confounder", power.shape),
        ("Treatment's noise", power.noise),
        ("Runs per strength", f"{power.runs:,}"),
        ("Seed", str(power.seed)),
        ("Level", format_level(power.alpha)),
    ]
    rows = [
        [format_level(of_t), format_level(of_y), f"{detection:.2f}", f"{error:.2f}"]
        for of_t, of_y, detection, error in power.summary_frame().to_numpy()
    ]
    table = Table(
        ["Share of treatment", "Share of outcome", "Detection", "MC error"],
        rows,
        note="A share is the confounder's partial R-squared: of residual variance.",
    )
    return Document("Power of KRCD", facts, [table], [conclusion(power), *power.notes])
