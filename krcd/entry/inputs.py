"""From whatever the user passed to a `Study`."""

from __future__ import annotations

import os
from typing import Any

from krcd.design.arrays import check_missing, study_from_arrays
from krcd.design.formula import study_from_formula
from krcd.design.plan import instrument_texts
from krcd.design.study import Study
from krcd.entry.r.conversion import arrays_from_r, from_r
from krcd.io import read_for
from krcd.scanner import names_within, split_sides

ROLES = ("groups", "weights", "entity", "environment")


def formula_study(data: Any, formula: Any, *, progress: bool | None = None, **given: Any) -> Study:
    """`given` are the options of `study_from_formula`. Any input may be an R object."""
    given = {"missing": "drop", **given}
    check_missing(given["missing"])
    data, formula, given = from_r(data, formula, given)
    if isinstance(formula, Study):  # R has evaluated it
        return formula
    split_sides(formula)  # a malformed formula is refused before any file is read
    if isinstance(data, str | os.PathLike):
        terms = instrument_texts(given.get("instruments"))
        names = [given[role] for role in ROLES if isinstance(given.get(role), str)] + terms
        names += [name for term in terms for name in names_within(term)]
        data = read_for(data, formula, names=names)
    return study_from_formula(data, formula, progress=progress, **given)


def array_study(endog: Any, treatment: Any, exog: Any, **given: Any) -> Study:
    """`given` are the options of `study_from_arrays`. Any array may be R's."""
    arrays = {"endog": endog, "treatment": treatment, "exog": exog, **given}
    return study_from_arrays(**dict(zip(arrays, arrays_from_r(**arrays), strict=True)))
