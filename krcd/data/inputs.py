"""From whatever the user passed to a `Study`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any, cast

import pandas as pd

from krcd.data.arrays import check_missing, study_from_arrays
from krcd.data.files.reader import read_for
from krcd.data.fitted.carry_over import is_fitted, study_from_fitted, study_from_pair
from krcd.data.fitted.held import quoted
from krcd.data.formula.plan import instrument_texts
from krcd.data.from_formula import study_from_formula
from krcd.data.notes import check_options_used
from krcd.data.r.conversion import arrays_from_r, from_r
from krcd.data.roles import COLUMN_OPTIONS, TERM_OPTIONS
from krcd.data.scanner import names_within, split_formula, split_sides
from krcd.data.study import Study
from krcd.errors import DataError, OptionError
from krcd.findings import Finding, call
from krcd.options import Public, checked_call


def formula_first(entry: Public) -> Public:
    """Let `entry(data, formula)` be called as statsmodels is too: `entry(formula, data=df)`."""

    checked = checked_call(entry)

    @functools.wraps(entry)
    def either_way(*args: Any, **options: Any) -> Any:
        if args and "data" in options:
            if "formula" in options:
                raise OptionError("The data is given twice. Give it first, or as data=.")
            args = (options.pop("data"), *args)
        return checked(*args, **options)

    return cast(Public, either_way)


def formula_study(
    data: Any,
    formula: Any = None,
    *,
    progress: bool | None = None,
    panel_test: bool = False,
    **given: Any,
) -> Study:
    """`given` are the options of `study_from_formula`. Any input may be an R object.

    A fitted model stands for both the data and the formula. For the `panel_test` it lends its
    units as the entity, and may be a pair of fixed and random effects.
    """
    given = {"missing": "drop", **given}
    check_missing(given["missing"])
    study = _any_study(data, formula, given, progress, panel_test)
    check_options_used(study, given)
    return study


def _any_study(
    data: Any, formula: Any, given: dict[str, Any], progress: bool | None, panel_test: bool
) -> Study:
    if panel_test and is_fitted(data) and is_fitted(formula):
        return study_from_pair(data, formula, given)
    if is_fitted(data) or is_fitted(formula):
        if data is not None and formula is not None:
            raise OptionError(
                "A fitted model brings its own data and formula. Pass it alone, or pass the data "
                "and model.formula."
            )
        return study_from_fitted(formula if data is None else data, given, panel_test=panel_test)
    if is_list_of_frames(data):
        raise DataError(
            f"A list of frames or models is multiply imputed data, which only {call('test')} "
            "pools. Call that, or pass one frame."
        )
    if isinstance(data, Mapping) and data and all(map(_is_table, data.values())):
        raise DataError(
            "The data is a dict of frames or models, not of columns. If they are imputations, pass "
            "list(data.values()). Otherwise pass one of them."
        )
    data, formula, given = from_r(data, formula, given, panel_test=panel_test)
    if isinstance(formula, Study):  # R has evaluated it
        return formula
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise DataError(
            "The data and the formula are swapped, or the data is missing. Call "
            f"{call('test')}(data, formula) or krcd.KRCD.from_formula(formula, data)."
        )
    if isinstance(data, str | os.PathLike):
        data = read_path(data, formula, given)
    split_sides(formula)
    return _note_codes(study_from_formula(data, formula, progress=progress, **given), data)


def _is_table(value: Any) -> bool:
    return is_fitted(value) or len(getattr(value, "columns", ())) > 1


def _note_codes(study: Study, data: Any) -> Study:
    """A file's codes such as 01001 are read as numbers, which matters only for a plain term."""
    padded = data.attrs.get("padded_codes", {}) if isinstance(data, pd.DataFrame) else {}
    plain = {name.strip("`") for name in (study.labels.treatment, *study.labels.covariates)}
    for name, code in padded.items():
        if name in plain and data[name].dtype.kind in "if" and data[name].nunique() > 2:
            words = (
                f"{name} has leading zeros in the file, as in {code}, and is used as a number. "
                f"If it holds codes, write C({quoted(name)})."
            )
            study = study.with_notes(Finding("padded_codes", words, column=name))
    return study


def is_list_of_frames(data: Any) -> bool:
    def is_frame(item: Any) -> bool:
        kinds = Mapping | str | os.PathLike
        return (
            isinstance(item, kinds)
            or is_fitted(item)
            or any(hasattr(item, a) for a in ("columns", "rclass"))
        )

    return isinstance(data, list | tuple) and bool(data) and all(map(is_frame, data))


def read_path(path: Any, formula: Any, given: Mapping[str, Any], also: Iterable[str] = ()) -> Any:
    """A file, in which the columns that the formula and the options name must be unambiguous."""
    split_formula(formula)  # a malformed formula is refused before any is read
    return read_for(path, formula, names=[*columns_named(given), *also])


def columns_named(given: Mapping[str, Any]) -> list[str]:
    """What may be the names of columns in the options of `study_from_formula`."""
    names = []
    for value in (given.get(role) for role in COLUMN_OPTIONS):
        listed = value if isinstance(value, list | tuple) and len(value) <= 2 else [value]
        names += [name for name in listed if isinstance(name, str)]
    terms = [term for role in TERM_OPTIONS for term in instrument_texts(given.get(role), role)]
    return names + terms + [name for term in terms for name in names_within(term)]


def array_study(endog: Any, treatment: Any, exog: Any, **given: Any) -> Study:
    """`given` are the options of `study_from_arrays`. Any array may be R's."""
    arrays = {"endog": endog, "treatment": treatment, "exog": exog, **given}
    arrays = dict(zip(arrays, arrays_from_r(**arrays), strict=True))
    study = study_from_arrays(**arrays)
    check_options_used(study, arrays)
    return study
