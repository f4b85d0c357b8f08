"""Covariates as a user names them: a factor, or a variable with its transforms, counts as one."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krcd._typing import Ints
from krcd.data.scanner import variables
from krcd.data.study import Labels, Study
from krcd.errors import OptionError, did_you_mean
from krcd.findings import named, phrase

Units = dict[str, frozenset[int]]
Twins = Collection[tuple[int, int]]


def every_covariate(labels: Labels) -> Units:
    """The columns of each. A term that crosses two variables belongs to both."""
    terms = _terms(labels)
    reads = {term: _reads(term, terms) for term in terms}
    alone: dict[str, list[str]] = {}
    for term, names in reads.items():
        if len(names) == 1:
            alone.setdefault(names[0], []).append(term)
    units = {}
    for name, own in alone.items():
        holding = [term for term in terms if name in reads[term]]
        units[own[0] if len(holding) == 1 else name] = _union(terms, holding)
    others = (term for term in terms if not set(reads[term]) & set(alone))
    return units | {term: terms[term] for term in others}


def named_groups(given: Any, option: str) -> dict[str, list[str]]:
    """The covariates in each group, from a name, a list of names and lists, or a dict."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    groups = given.items() if isinstance(given, Mapping) else ((None, item) for item in given)
    found = {}
    for label, group in groups:
        several = isinstance(group, Iterable) and not isinstance(group, str)
        names = list(group) if several else [group]
        if not names or not all(isinstance(name, str) for name in names):
            raise OptionError(
                f"{named(option)} has {group!r}. Give covariates by name, and a group of them as "
                "a list."
            )
        found[" + ".join(names) if label is None else str(label)] = list(map(str, names))
    return found


def chosen_covariates(
    labels: Labels, groups: Mapping[str, list[str]] | None, option: str, twins: Twins, whole: bool
) -> Units:
    """The `groups`, or else every covariate.

    With `whole`, a variable brings its twins and every term that reads it, even if it is a term.
    """
    if groups is None:
        return _with_twins(every_covariate(labels), twins, distinct=True)
    units = {
        label: frozenset().union(*(_columns_of(labels, name, option, whole) for name in names))
        for label, names in groups.items()
    }
    return _with_twins(units, twins if whole else (), distinct=False)


def _columns_of(labels: Labels, name: str, option: str, whole: bool) -> frozenset[int]:
    terms = _terms(labels)
    term = next((t for t in terms if _squeezed(t) == _squeezed(name)), None)
    holding = [t for t in terms if name in _reads(t, terms)]
    if term is not None:
        return _union(terms, [term, *holding] if whole else [term])
    if holding:
        return _union(terms, holding)
    if name in labels.covariates:
        return frozenset([labels.covariates.index(name)])
    if name in labels.absorbed:
        factor = phrase("C(...)", r="factor(...)")
        fix = f" It is a fixed effect: write it as {factor} among the covariates to use it here."
    else:
        fix = did_you_mean(name, terms) or f" They are: {', '.join(list(terms)[:12]) or 'none'}."
    raise OptionError(f"{named(option)} has {name!r}, which is not one of the covariates.{fix}")


def _terms(labels: Labels) -> Units:
    owners = labels.column_terms or labels.covariates
    return {t: frozenset(j for j, o in enumerate(owners) if o == t) for t in dict.fromkeys(owners)}


def _reads(term: str, terms: Collection[str]) -> list[str]:
    """A column's own name may hold anything, such as "dose (mg)", so only a call is scanned."""
    term = re.sub(r"\b[\w.]+:::?(?=[\w.]+\()", "", term)  # R's splines::ns(x) is no interaction
    parts = term.split(":")
    if len(parts) > 1 and any(part in terms for part in parts):
        return list(dict.fromkeys(name for part in parts for name in _reads(part, terms)))
    return (variables(term)[0] if re.match(r"[\w.]+\(", term) else []) or [term]


def _union(terms: Units, names: Iterable[str]) -> frozenset[int]:
    return frozenset().union(*(terms[name] for name in names))


def _squeezed(text: str) -> str:
    return "".join(text.replace("`", "").split())


def _with_twins(units: Units, twins: Twins, *, distinct: bool) -> Units:
    """Each unit with the columns that are curves of it, from which a refit would rebuild it.

    With `distinct`, units that become the same are listed once, under the first name.
    """
    grown: Units = {}
    for name, columns in units.items():
        while more := {j for pair in twins if columns & set(pair) for j in pair} - columns:
            columns |= more
        if not distinct or columns not in grown.values():
            grown[name] = columns
    return grown


def column_places(own: Labels, reference: Labels) -> Ints:
    """Where each column is in another imputation: by name, or for a rare level by term; or -1."""
    by_name = {name: j for j, name in enumerate(reference.covariates)}
    by_term = {term: j for j, term in enumerate(reference.column_terms)}
    columns = zip(own.covariates, own.column_terms or own.covariates, strict=True)
    if own.covariates == reference.covariates:  # whose names may repeat
        return np.arange(len(own.covariates))
    return np.array([by_name.get(name, by_term.get(term, -1)) for name, term in columns], np.int64)


def hiding(study: Study, columns: Collection[int], redundant: Collection[int], of: Labels) -> Study:
    """The same rows without those columns `of` a result, or the `redundant` that repeat them."""
    # A factor keeps all of its columns, since which was redundant depends on its coding.
    in_factor = {j for j, term in enumerate(of.column_terms) if term in of.factor_terms}
    hidden = list({*columns, *(set(redundant) - in_factor)})

    def without(part: Study) -> Study:
        places = column_places(part.labels, of)
        return part.without_covariates(np.flatnonzero(np.isin(places, hidden)).tolist())

    return replace(study.changed(without), negative_controls=(), instrument_names=None)
