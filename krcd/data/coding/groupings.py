"""Clusters, strata and fixed effects: labels that sort rows into groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Floats, Ints
from krcd.data.coding.values import Categories, Numbers, Times, Values
from krcd.data.frames.table import DataTable, open_table
from krcd.errors import FormulaError, OptionError
from krcd.findings import named
from krcd.limits import EXACT_BELOW

_MOST_LISTED = 5  # a longer list is taken for a label on each row


def effect_key(position: int) -> str:
    """What a factor of the fixed effects is filed under, beside roles such as "groups"."""
    return f"fixed effect {position + 1}"


def split_groups(groups: Any, table: DataTable) -> dict[str, Any]:
    """One or two clusterings, by role. Each is a column's name or an array."""
    ways = [groups]
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif hasattr(groups, "schema"):
        source = open_table(groups)
        ways = [source.raw(name) for name in source.names]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list((np.asarray(groups) if isinstance(groups, np.matrix) else groups).T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) <= _MOST_LISTED:
        # So short a list holds a label for each row only if the data is as short.
        known = all(isinstance(way, str) and way in table for way in groups)
        listed = all(isinstance(way, str) or np.ndim(way) for way in groups)
        ways = list(groups) if known or (listed and len(groups) != table.length) else ways
    if not 0 < len(ways) <= 2:
        raise OptionError(
            f"{named('groups')} takes one clustering or two, and got {len(ways)}. Keep the two "
            "coarsest, with a row for each row of the data."
        )
    return dict(zip(("groups", "second_groups"), ways, strict=False))


def check_design(roles: Mapping[str, str]) -> None:
    if "second_groups" not in roles:
        return
    if "strata" in roles:
        raise OptionError(
            f"{named('strata')} cannot go with two-way clusters. Give {named('groups')} the "
            "primary sampling units alone."
        )
    if roles["second_groups"] == roles["groups"]:
        raise OptionError(f"{named('groups')} names {roles['groups']!r} twice. Name it once.")


def has_rounded_ids(labels: Any) -> bool:
    """Whether an array of labels holds floats too large to tell one whole number from the next."""
    if labels.dtype.kind != "f":
        return False
    sizes = np.abs(np.asarray(labels, np.float64))
    return bool(((sizes > EXACT_BELOW) & np.isfinite(sizes)).any())


def as_labels(values: Values, text: str) -> Categories:
    if isinstance(values, Times):
        return Categories.of(values.values)
    if not isinstance(values, Numbers):
        return values
    if len(values.columns) != 1:
        raise FormulaError(f"{text} has several columns. Give one label a row.")
    return Categories.of(pd.Series(values.column(0), copy=False))


def crossed(factors: Sequence[Categories]) -> Categories:
    """One level for each combination that occurs. No label may be missing."""
    if len(factors) == 1:
        return factors[0]
    codes = factors[0].codes
    for factor in factors[1:]:
        codes, distinct = pd.factorize(codes * len(factor.seen) + factor.codes)
    example = np.empty(len(distinct), np.int64)
    example[codes] = np.arange(len(codes))
    levels, positions = [f.seen for f in factors], [f.codes[example] for f in factors]
    return Categories(codes, pd.MultiIndex(levels, positions, verify_integrity=False))


@dataclass(frozen=True)
class Drawn:
    """What a survey drew in each stratum, in use or not. Adds up over partitions."""

    rows: pd.Series  # counts, by stratum
    clusters: pd.Index | None  # distinct pairs of stratum and cluster

    @classmethod
    def of(
        cls, strata: pd.Series, groups: pd.Series | None, sizes: Floats | None = None
    ) -> Drawn | None:
        """`sizes` are the people whom each row stands for, if not one."""
        given = [strata] if groups is None else [strata, groups]
        known = np.logical_and.reduce([series.notna().to_numpy() for series in given])
        if not known.any():
            return None
        factors = [Categories.of(series[known]) for series in given]
        rows = pd.Series(
            np.bincount(factors[0].codes, None if sizes is None else sizes[known]), factors[0].seen
        )
        return cls(rows, None if groups is None else crossed(factors).seen)

    @classmethod
    def stated(cls, strata: pd.Series, counts: pd.Series) -> Drawn:
        """For a subset of a survey, each of whose rows says how many units its stratum drew."""
        return cls(pd.Series(counts.to_numpy()).groupby(strata.to_numpy(), sort=False).max(), None)

    def __add__(self, other: Drawn) -> Drawn:
        rows = pd.concat([self.rows, other.rows]).groupby(level=0, sort=False).sum()
        if self.clusters is None:
            return Drawn(rows, None)
        return Drawn(rows, self.clusters.append(other.clusters).unique())

    def per_stratum(self, strata: pd.Index) -> Ints:
        """The sampling units in each of `strata`: clusters if there are any, and else rows."""
        units = self.rows
        if self.clusters is not None:
            units = self.clusters.get_level_values(0).value_counts(sort=False)
        return units.to_numpy(np.int64)[units.index.get_indexer(strata)]
