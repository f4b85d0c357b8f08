"""Multiply imputed data, as a list of frames or one stacked frame: a study for each imputation."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags
from krcd.data.coding.inventory import sort_labels
from krcd.data.frames.table import DataTable, open_table
from krcd.data.from_formula import is_dask_frame
from krcd.data.inputs import columns_named, formula_study, read_path
from krcd.data.r.conversion import from_r
from krcd.data.scanner import variables
from krcd.data.study import Study
from krcd.errors import DataError, KRCDError, OptionError, warn
from krcd.findings import named, of_kind, option, phrase
from krcd.rows.memory import MemoryRows

# What mice and Stata keep beside the number of the imputation. A dot must not take them up.
_BOOKKEEPING = (".id", "_mi_id", "_mi_miss", "_mi")
# Imputations agree on at least this share of the outcome or of the treatment, beyond chance.
_LEAST_OBSERVED = 0.2


def imputed_studies(data: Any, formula: Any, imputation: Any = None, **given: Any) -> list[Study]:
    """`imputation` names the column that numbers the copies. `given` is as in `formula_study`."""
    notes: tuple[str, ...] = ()
    if imputation is None:
        _refuse_records(data)
        copies = {number: (frame, given) for number, frame in enumerate(data, 1)}
    elif isinstance(data, list | tuple):
        raise OptionError(
            f"{named('imputation')} is for one stacked frame. With a list, leave it out."
        )
    else:
        copies, notes = _unstack(data, formula, imputation, given)
    if len(copies) < 2:
        single = f"Pass a single frame as it is, with no list and no {option('imputation')}"
        raise DataError(
            f"Pooling needs at least 2 imputations, and there is {len(copies) or 'none'}. "
            f"{phrase(single, shell='Leave out --imputation')}."
        )
    studies = {}
    for number, (frame, options) in copies.items():
        try:
            studies[number] = formula_study(frame, formula, **options)
        except DataError as error:
            raise DataError(f"In imputation {number}: {error}") from error
    return checked_imputations(studies, notes)


def checked_imputations(studies: Mapping[Any, Study], notes: tuple[str, ...] = ()) -> list[Study]:
    """The studies, given by number, with `notes` and any doubt that they are imputations."""
    _check_alike(studies)
    if _unrelated(*list(studies.values())[:2]):
        doubt = (
            "The data sets are pooled as imputations of the same rows, but row by row they share "
            "few values of the outcome or the treatment. If they are waves or parts of one study, "
            "join them into one table."
        )
        warn(doubt)
        notes = (*notes, doubt)
    return [study.with_notes(*notes) for study in studies.values()]


def _unrelated(*pair: Study) -> bool:
    blocks = [study.rows.data for study in pair if isinstance(study.rows, MemoryRows)]
    if len(blocks) < 2:
        return False
    for one, other in ((blocks[0].y, blocks[1].y), (blocks[0].t, blocks[1].t)):
        by_chance = np.sum((np.unique(one, return_counts=True)[1] / len(one)) ** 2)
        if np.mean(one == other) - by_chance >= _LEAST_OBSERVED * (1 - by_chance):
            return False
    return True


def _check_alike(studies: Mapping[Any, Study]) -> None:
    """Imputations differ in their imputed values and in nothing else."""
    (first, model), *others = studies.items()
    for number, study in others:
        if study.rows.nobs != model.rows.nobs:
            raise DataError(
                f"Imputation {first} has {model.rows.nobs:,} complete rows and imputation "
                f"{number} has {study.rows.nobs:,}. Each must be a completed copy of the same "
                "rows: leave out the original data, and select rows on no imputed variable."
            )
        if study.labels.covariates != model.labels.covariates:
            odd = sorted({*study.labels.covariates} ^ {*model.labels.covariates})
            raise DataError(
                f"Imputations {first} and {number} give different covariates: "
                f"{', '.join(odd[:5]) or 'their order differs'}. Give each the same columns, "
                "with the same types, and merge any level that some of them lack."
            )
        if _codings(study) != _codings(model):
            raise DataError(
                f"Imputations {first} and {number} code the outcome or the treatment "
                "differently. Give each the same levels, in the same order."
            )


def _codings(study: Study) -> list[dict[str, Any]]:
    return [note.fields for note in of_kind(study.labels.notes, "coding")]


def _refuse_records(frames: Sequence[Any]) -> None:
    if isinstance(frames[0], dict) and any(map(np.isscalar, frames[0].values())):
        raise DataError(
            "A list holds a frame for each imputation, and this one holds single rows. "
            "Pass pandas.DataFrame(data)."
        )


def _unstack(
    data: Any, formula: Any, name: Any, given: dict[str, Any]
) -> tuple[dict[Any, tuple[Any, dict[str, Any]]], tuple[str, ...]]:
    """The frame and the options of each imputation, and notes."""
    if not isinstance(name, str):
        raise OptionError(
            f'{named("imputation")} must name the column that numbers them, such as ".imp".'
        )
    if isinstance(data, str | os.PathLike):
        data = read_path(data, formula, given, also=[name])
    data = from_r(data, "", {})[0]
    partitioned = is_dask_frame(data)
    table = DataTable(data.columns, partitioned=True) if partitioned else open_table(data)
    table.require(name, "imputation")
    in_use = {*variables(str(formula))[0], *columns_named(given)}
    kept = [n for n in table.names if n in in_use or n not in (name, *_BOOKKEEPING)]
    numbers = data[name].drop_duplicates().compute() if partitioned else table[name]
    if numbers.isna().any():
        raise DataError(f"{name!r} is missing on some rows. Give every row its imputation.")

    copies: dict[Any, tuple[Any, dict[str, Any]]] = {}
    for number in sort_labels(pd.Index(numbers.unique())).tolist():
        if partitioned:
            copies[number] = data[data[name] == number][kept], given
            continue
        rows = (numbers == number).to_numpy(bool)
        options = {key: _on_rows(key, value, table, rows) for key, value in given.items()}
        if isinstance(data, pd.DataFrame):
            copies[number] = data.loc[rows, data.columns.astype(str).isin(kept)], options
        else:
            copies[number] = _Copy(table, kept, rows), options

    first, *others = copies
    # Python counts from 0, so 0 is the original data only if it has gaps that the next has not.
    zero = str(first).removesuffix(".0") == "0" or str(first).lower().startswith("original")
    if zero and others and _gaps(copies[first][0]) > _gaps(copies[others[0]][0]):
        del copies[first]
        return copies, (f"The rows with {name} = {first} are the original data, and are left out.",)
    return copies, ()


def _on_rows(name: str, value: Any, table: DataTable, rows: Flags) -> Any:
    """An option given as values has one for each stacked row."""
    if isinstance(value, list | tuple) and len(value) != len(rows):
        return [_on_rows(name, item, table, rows) for item in value]
    if not np.ndim(value) or len(value) != len(rows):
        return value
    table.check_index(name, value)
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
        return value[rows]
    return np.asarray(value, dtype=object)[rows]


def _gaps(frame: Any) -> int:
    if is_dask_frame(frame):
        return int(frame.isna().sum().sum().compute())
    if isinstance(frame, pd.DataFrame):
        return int(frame.isna().sum().sum())
    gaps = 0
    for name in frame:
        with suppress(KRCDError):  # a column that no formula could use
            gaps += int(pd.isna(frame[name]).sum())
    return gaps


class _Copy(Mapping[str, Any]):
    """One imputation's rows of a table, whose columns are converted when they are asked for."""

    def __init__(self, table: DataTable, names: Sequence[str], rows: Flags) -> None:
        self._table, self._names, self._rows = table, names, rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._table[name].array[self._rows]
