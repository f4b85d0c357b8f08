"""The effect in the study's own measure, under each adjustment: for a summary, and for a paper."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from krcd.effects.tables import measures_of
from krcd.present.sentences import KRCDFindings

WRITTEN, FLEXIBLE, CALIBRATED, INSTRUMENTAL = "formula", "flexible", "calibrated", "instrumental"


class EffectRow(NamedTuple):
    adjustment: str
    measure: str
    estimate: float
    lower: float
    upper: float
    e_value: float | None = None


def own_measure(pair: KRCDFindings) -> str:
    assert pair.fit.adjustment is not None
    return measures_of(pair.fit.adjustment).lead


def effect_rows(results: KRCDFindings, pair: KRCDFindings) -> list[EffectRow]:
    """Of one of `results.pairs`. The adjusted estimate that leads has the E-value."""
    frame = pair.measures
    if frame is None:
        return []
    measure, fitted = own_measure(pair), pair.labels.fitted
    flexible = list(_first(frame[frame.model == FLEXIBLE], FLEXIBLE, measure, only=True))
    # A formula for a binary outcome is a logistic model, unless it came fitted with a log link.
    logistic = measure == "risk_ratio" and not (fitted and fitted.link == "log")
    written = frame[frame.model == WRITTEN]
    rows = [*_first(written, WRITTEN, "odds_ratio" if logistic else measure), *flexible]
    rows[:-1] = (row._replace(e_value=None) for row in rows[:-1])
    rows += _first(pair.calibrated, CALIBRATED, measure)
    if results.hausman is not None:
        found = results.hausman.measures
        if results.contrasts:
            found = found[found.level == pair.labels.treatment_levels[1]]
        rows += _first(found[found.model == INSTRUMENTAL], INSTRUMENTAL, measure)
    return rows


def adjusted(rows: list[EffectRow]) -> EffectRow:
    """The one that a verdict gives: flexible, if there is one."""
    return [row for row in rows if row.adjustment in (WRITTEN, FLEXIBLE)][-1]


def _first(
    frame: pd.DataFrame | None, adjustment: str, measure: str, only: bool = False
) -> Iterator[EffectRow]:
    """The row of that measure; or failing that, and unless it is the `only` one, the first."""
    records: list[Any] = [] if frame is None else frame.to_dict("records")
    own = [record for record in records if record["measure"] == measure]
    for record in (own if own or only else records)[:1]:
        e_value = record["e_value"] if adjustment in (WRITTEN, FLEXIBLE) else None
        yield EffectRow(
            adjustment,
            record["measure"],
            record["estimate"],
            record["lower"],
            record["upper"],
            e_value,
        )
