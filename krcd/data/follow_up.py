"""The covariates by which risks and checks allow for delayed entry and for `strata()`.

Cox's model needs none of them, as its risk sets hold one stratum at one time. Everything else
adjusts for the entry time or the period of follow-up, and for the strata: as a factor, or where
they are too many or too small for that, through each column's mean in the stratum (Mundlak 1978).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from krcd._typing import Floats
from krcd.data.coding.levels import level_text
from krcd.data.people import has_several_rows, intervals_of
from krcd.data.study import Study
from krcd.errors import DataError
from krcd.findings import Finding, named
from krcd.rows.blocks import Block, rows_per_block
from krcd.rows.mapped import map_rows
from krcd.rows.sparse import concatenated

# Periods of follow-up with equal numbers of events, within each of which a rate is constant.
# With thinner ones the KRCD test raises false alarms.
MIN_PERIODS, MAX_PERIODS, EVENTS_PER_PERIOD = 4, 10, 150
PERIOD = "period of follow-up"
# Strata are a factor if they are this few, or if they are moderately many and this large.
FEW_STRATA, MAX_STRATA, ROWS_PER_STRATUM = 10, 200, 20

Strata = Any  # a pandas Index, or none


@dataclass(frozen=True)
class FollowUpColumns:
    """Adds the entry time, or its period among `cuts`, and each stratum's row of a table."""

    entry: bool
    cuts: tuple[float, ...] | None
    by_stratum: Floats | None

    def __call__(self, block: Block) -> Block:
        columns: list[Any] = []
        if self.entry and block.entry is not None:
            own = (
                block.entry
                if self.cuts is None
                else np.searchsorted(self.cuts, block.entry, "right")
            )
            columns.append(own[:, None])
        if self.by_stratum is not None:
            columns.append(self.by_stratum[block.hazard_strata])
        x = concatenated([block.x, *(own.astype(np.float64) for own in columns)], axis=1)
        return replace(block, x=np.asfortranarray(x) if isinstance(x, np.ndarray) else x)


def with_follow_up(study: Study, strata: Strata) -> Study:
    """`strata` are the labels of the strata, in the order of their codes."""
    labels, cuts, term = study.labels, None, None
    notes: list[Finding] = []
    if labels.time and labels.strata and not (labels.hazard_strata or labels.weights):
        words = (
            f"{named('strata')} are a survey's strata, which change only the errors: the hazard is "
            f"not stratified. For a baseline hazard in each, write + strata({labels.strata}) in "
            f"the formula, and leave {named('strata')} out."
        )
        study = study.with_notes(Finding("survey_strata", words))
    if labels.entry is not None:
        rows = intervals_of(study)
        assert rows.entry is not None and rows.time is not None
        adjusts = _can_adjust(rows.entry, rows.time)
        several, notes = has_several_rows(study, rows, adjusts)
        if several:
            cuts, term = _cuts(rows.time[rows.y > 0]), PERIOD
        elif labels.entry not in labels.column_terms and adjusts:
            term = labels.entry
    elif labels.hazard_strata is None:
        return study
    table, names, factor = None, list[str](), None
    if len(strata) > 1:
        table, names = _by_stratum(study, strata)
        factor = f"strata({labels.hazard_strata})"
        how = "adjust for them as a factor"
        if not _is_factor(study, strata):
            how = "adjust only for the means in each, as they are small, which may leave some bias"
            if cuts is not None:  # a mean over a person's rows would betray who survived
                table, names, how = None, [], "do not adjust for them, as they are too small"
        kind = "hazard_strata" if _is_factor(study, strata) else "small_strata"
        words = (
            f"Each of the {len(strata):,} strata of {labels.hazard_strata} has its own baseline "
            f"hazard. Any other measure, and the checks, {how}."
        )
        notes.append(Finding(kind, words, strata=len(strata)))
    added = [(term, term)] if term else []
    added += [(name, factor) for name in names if factor]
    change = FollowUpColumns(bool(term), cuts, table)

    def widened(part: Study) -> Study:
        own = part.labels
        own = replace(
            own,
            covariates=(*own.covariates, *(name for name, _ in added)),
            column_terms=(*own.column_terms, *(owner for _, owner in added)),
            factor_terms=own.factor_terms
            + (str(factor),) * bool(factor and _is_factor(study, strata)),
            follow_up_terms=tuple(dict.fromkeys(owner for _, owner in added)),
            period_cuts=cuts,
            notes=(*own.notes, *notes),
        )
        return replace(part, rows=map_rows(part.rows, change) if added else part.rows, labels=own)

    return study.changed(widened)


def _can_adjust(entry: Floats, time: Floats) -> bool:
    """Not for an entry time that is constant, or that determines the length of follow-up."""
    length = time - entry
    return bool(np.ptp(entry) and np.ptp(length) and np.corrcoef(entry, length)[0, 1] ** 2 < 0.9999)


def _cuts(event_times: Floats) -> tuple[float, ...]:
    count = int(np.clip(len(event_times) // EVENTS_PER_PERIOD, MIN_PERIODS, MAX_PERIODS))
    cuts = np.quantile(event_times, np.arange(1, count) / count, method="inverted_cdf")
    return tuple(np.unique(cuts[cuts < event_times.max()]).tolist())


def _is_factor(study: Study, strata: Strata) -> bool:
    return len(strata) <= np.clip(study.rows.nobs / ROWS_PER_STRATUM, FEW_STRATA, MAX_STRATA)


def _by_stratum(study: Study, strata: Strata) -> tuple[Floats, list[str]]:
    """A table of strata by columns, and the columns' names."""
    labels, is_factor = study.labels, _is_factor(study, strata)
    arms, origin = len(labels.treatment_levels), float(study.rows.head(1).t[0])
    weight, total, squares, *sums = study.rows.total(
        partial(_stratum_sums, len(strata), origin, None if is_factor else arms),
        block_rows=max(rows_per_block(len(labels.covariates) + 4), len(strata)),
        label="Reading the strata",
        progress=False,
    )
    term = f"strata({labels.hazard_strata})"
    if (squares * weight - total**2 <= 1e-12 * squares * weight).all() and squares.any():
        raise DataError(
            f"{labels.treatment} does not vary within any stratum of {labels.hazard_strata}, so no "
            f"hazard ratio can compare its values. Leave out {term}, or make the strata larger."
        )
    if is_factor:
        return np.eye(len(strata))[:, 1:], [f"{term}[T.{_name(label)}]" for label in strata[1:]]
    means = np.array(sums) / weight
    own = [f"{labels.treatment} = {level}" for level in labels.treatment_levels[1:]]
    names = [*(own or [labels.treatment]), *labels.covariates]
    varies = np.flatnonzero(np.ptp(means, axis=1) > 1e-9 * np.abs(means).max(axis=1))
    return means[varies].T, [f"{term}[mean of {names[j]}]" for j in varies]


def _stratum_sums(count: int, origin: float, arms: int | None, block: Block) -> Floats:
    """Weighted sums of 1, T and its square; and unless `arms` is None, of each column."""
    assert block.hazard_strata is not None
    weights = np.ones(len(block)) if block.weights is None else block.weights
    columns = [np.ones(1), block.t - origin, (block.t - origin) ** 2]
    if arms is not None:
        columns += [*([1.0 * (block.t == arm) for arm in range(1, arms)] or [block.t]), *block.x.T]
    return np.array([np.bincount(block.hazard_strata, weights * own, count) for own in columns])


def _name(label: Any) -> str:
    return ", ".join(map(level_text, label if isinstance(label, tuple) else [label]))
