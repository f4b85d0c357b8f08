"""Whether the rows of `Surv(start, stop, event)` are people, or stretches of their follow-up.

Clusters say so if they can. Otherwise the intervals do, since a person's next row starts where
the last one stopped. A note always says which was found, and how to overrule it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats, Ints
from krcd.data.study import Study
from krcd.errors import warn
from krcd.findings import Finding, named, option
from krcd.rows.blocks import Block, rows_per_block, stacked
from krcd.rows.memory import MemoryRows
from krcd.rows.times import with_ties

# The covariates that are tried as marks of a person: those with the most values.
_MARKS = 3
_ROWS_FOR_MARKS = 2000


def has_several_rows(study: Study, rows: Block, adjusts: bool) -> tuple[bool, list[Finding]]:
    """Whether any person has, and the notes that say so. `rows` are the study's intervals.

    `adjusts` says that the entry time is otherwise a covariate.
    """
    labels = study.labels
    by_groups = _are_people(rows, repeated=labels.frequencies is not None)
    several = _are_continued(rows) if by_groups is None else by_groups
    doubts = []
    if by_groups and _vary_within(rows.weights, rows.groups):
        words = (
            f"The weights {labels.weights} change within a person, as in a marginal structural "
            "model, which krcd does not fit. They are used as sampling weights, and every "
            "covariate is adjusted for as it stands on each row."
        )
        doubts.append(Finding("varying_weights", words))
    if several and labels.groups is None and study.negative_controls:
        words = (
            "A negative control that repeats on a person's rows counts that many times, and its "
            f"interval is too narrow. Pass the column that names each person as {option('groups')}."
        )
        doubts.append(Finding("repeated_controls", words))
    for doubt in doubts:
        warn(doubt)
    return several, [_note(study, several, by_groups is not None, adjusts), *doubts]


def _note(study: Study, several: bool, told: bool, adjusts: bool) -> Finding:
    labels = study.labels
    overrule = f"pass the column that names each person as {option('groups')}"
    if several:
        why = f"as {named('groups')} shows" if told else "since rows start where others stop"
        words = (
            f"A person has several rows, {why}. So there is no risk by a horizon, which would need "
            "each person's treatment and covariates to be fixed at entry. The effect is the hazard "
            "ratio, and the checks are on the rate of events in each period of follow-up."
        )
        words += f" If each row is in fact another person, {overrule}." * (not told)
    else:
        words = (
            f"Each row is taken as one person, who enters at {labels.entry}. Risks and the checks "
            f"are on the time since entry{f', adjusted for {labels.entry}' * adjusts}."
        )
        words += f" If a person has several rows, {overrule}." * (not told)
    return Finding("several_rows" if several else "delayed_entry", words, from_groups=told)


def intervals_of(study: Study) -> Block:
    """All the rows' times, clusters and weights, with the covariates that are tried as marks."""
    head = study.rows.head(_ROWS_FOR_MARKS).x
    marks = np.argsort([-len(np.unique(column)) for column in head.T], kind="stable")[:_MARKS]
    if isinstance(study.rows, MemoryRows):
        return _slim(marks, study.rows.data)[0]
    size, label = rows_per_block(_MARKS + 6), "Reading the intervals"
    found = stacked(
        study.rows.total(partial(_slim, marks), block_rows=size, label=label, progress=False)
    )
    assert found.time is not None
    time, entry = with_ties(found.time, found.entry)
    return replace(found, time=time, entry=entry)


def _slim(marks: Ints, block: Block) -> list[Block]:
    own = block.y, block.t, block.x[:, marks], block.weights, block.groups
    return [Block(*own, time=block.time, entry=block.entry)]


def _are_people(rows: Block, repeated: bool) -> bool | None:
    """Whether some cluster has several rows, if the clusters are people: none overlaps itself.

    Rows that were `repeated` by their frequencies count once.
    """
    if rows.groups is None:
        return None
    frame = pd.DataFrame({"group": rows.groups, "entry": rows.entry, "exit": rows.time})
    frame = frame.drop_duplicates() if repeated else frame
    group, entry, time = frame.to_numpy()[np.lexsort((frame.entry, frame.group))].T
    same = group[1:] == group[:-1]
    return None if (same & (entry[1:] < time[:-1])).any() else bool(same.any())


def _are_continued(rows: Block) -> bool:
    """Whether rows start where others of their cluster stop, more often than chance explains."""
    assert rows.entry is not None and rows.time is not None
    count, late = len(rows), rows.entry > rows.entry.min()
    if not late.any():
        return False
    moments = _codes(np.concatenate([rows.entry, rows.time]), rows.groups)
    starts, stops = moments[:count][late], moments[count:]
    starting, stopping = (np.bincount(own, minlength=moments.max() + 1) for own in (starts, stops))
    if (starting <= stopping).all():  # everyone is followed from one origin, without a break
        return True
    follows = stopping[starts] > 0
    # On a fine time scale, a start meets a stop by chance about as often as another start.
    untied = np.mean(starting[starts] == 1)
    if _beyond_chance(follows, np.full(len(starts), 1 - untied ** (count / len(starts)))):
        return True
    # On a coarse one, rows that meet must also share a covariate's value.
    for column in rows.x.T:
        values = pd.factorize(column)[0]
        marked = _codes(moments, values)
        shared = np.isin(marked[:count][late], marked[count:])
        others = (np.bincount(values)[values[late]] - 1) / (count - 1)
        chance = 1 - (1 - others) ** stopping[starts]
        if _beyond_chance(shared[follows], chance[follows]):
            return True
    return False


def _codes(values: Any, by: Ints | None) -> Ints:
    """One code for each pair of a value and its row's `by`. `values` go twice through the rows."""
    codes = pd.factorize(values)[0]
    return codes if by is None else pd.factorize(codes * (by.max() + 1) + np.tile(by, 2))[0]


def _beyond_chance(seen: Flags, chance: Floats) -> bool:
    """By five standard deviations, and by more than a rough chance could be wrong."""
    expected = float(chance.sum())
    excess = np.count_nonzero(seen) - expected
    large = excess > min(3 * expected, (len(seen) - expected) * 0.7)
    return bool(large and excess > 5 * np.sqrt(chance @ (1 - chance)) + 3)


def _vary_within(weights: Floats | None, groups: Ints | None) -> bool:
    if weights is None or groups is None:
        return False
    one = np.zeros(groups.max() + 1)
    one[groups] = weights
    return not np.allclose(weights, one[groups], rtol=1e-6, atol=0)
