"""Multiply imputed data, as a list of frames or models or one stacked frame: a study for each."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats
from krcd.data.coding.inventory import sort_labels
from krcd.data.frames.table import DataTable, open_table
from krcd.data.from_formula import is_dask_frame
from krcd.data.inputs import columns_named, formula_study, read_path
from krcd.data.r.conversion import from_r
from krcd.data.scanner import variables
from krcd.data.study import Labels, Study
from krcd.errors import DataError, KRCDError, KRCDWarning, OptionError, warn
from krcd.findings import Finding, named, of_kind, option, phrase
from krcd.rows.memory import MemoryRows

# What mice and Stata keep beside the number of the imputation. A dot must not take them up.
_BOOKKEEPING = (".id", "_mi_id", "_mi_miss", "_mi")
# Imputations agree on at least this share of the outcome or of the treatment, beyond chance.
_LEAST_OBSERVED = 0.2
_DISTINCT = 0.9  # with fewer distinct values in a column, other people's would recur by chance
_SPARE_ROWS = 6  # beyond the covariates' columns, without which nothing can be fitted
_MOST_UNEQUAL = 2  # a filter on an imputed variable leaves the copies only a little unequal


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
    sizes = [study.rows.nobs for study in studies.values()]
    if min(sizes) < max(sizes):
        _refuse_original(studies)
        words = (
            f"The imputations have from {min(sizes):,} to {max(sizes):,} rows in use, as when rows "
            "are selected or matched on an imputed variable. Each counts equally."
        )
        notes = (*notes, Finding("imputed_rows", words, fewest=min(sizes), most=max(sizes)))
    if max(sizes) > _MOST_UNEQUAL * min(sizes) or _unrelated(*list(studies.values())[:2]):
        doubt = Finding(
            "unrelated_imputations",
            "The data sets are pooled as imputations of the same rows, but they seem to share few "
            "of them. If they are waves or parts of one study, join them into one table.",
        )
        warn(doubt)
        notes = (*notes, doubt)
    return [study.with_notes(*notes) for study in studies.values()]


def _unrelated(*pair: Study) -> bool:
    blocks = [study.rows.data for study in pair if isinstance(study.rows, MemoryRows)]
    if len(blocks) < 2:
        return False
    first, second = blocks
    columns = [(first.y, second.y), (first.t, second.t)]
    if len(first.y) != len(second.y):
        shares = _shared(columns) or _shared(zip(first.x.T, second.x.T, strict=False))
        return max(shares, default=1) < _LEAST_OBSERVED
    for one, other in columns:
        by_chance = np.sum((np.unique(one, return_counts=True)[1] / len(one)) ** 2)
        if np.mean(one == other) - by_chance >= _LEAST_OBSERVED * (1 - by_chance):
            return False
    return max(_shared(columns), default=0) < _LEAST_OBSERVED


def _shared(columns: Iterable[tuple[Floats, Floats]]) -> list[float]:
    """The share of values that recur, in each column whose values can tell its rows apart."""
    telling = (pair for pair in columns if len(np.unique(pair[0])) >= _DISTINCT * len(pair[0]))
    return [float(np.isin(one, other).mean()) for one, other in telling]


def _refuse_original(studies: Mapping[Any, Study]) -> None:
    """The data before imputation has the same rows as its copies, and alone has more gaps."""
    (number, least), *others = sorted(studies.items(), key=lambda item: item[1].rows.nobs)
    totals = {study.rows.nobs + study.labels.n_dropped for study in studies.values()}
    sizes = {study.rows.nobs for _, study in others}
    if len(totals) == len(sizes) == 1 and not of_kind(least.labels.notes, "zero_weights"):
        raise DataError(
            f"Imputation {number} has {least.rows.nobs:,} complete rows and imputation "
            f"{others[0][0]} has {max(sizes):,}. Leave out the original data, with its gaps."
        )


def _check_alike(studies: Mapping[Any, Study]) -> None:
    """Imputations share a model. Their rows may differ, and so may the levels of a covariate."""
    (first, model), *others = studies.items()
    for number, study in others:
        if odd := sorted(_terms(study.labels) ^ _terms(model.labels)):
            raise DataError(
                f"Imputations {first} and {number} give different terms: {', '.join(odd[:5])}. "
                "Give each the same formula and the same columns, with the same types."
            )
        if _codings(study) != _codings(model):
            raise DataError(
                f"Imputations {first} and {number} code the outcome or the treatment "
                "differently. Give each the same levels, in the same order."
            )


def _terms(labels: Labels) -> set[str]:
    """With those that give no column here, as a factor does that lacks its rare level."""
    idle = [note.fields["term"] for note in of_kind(labels.notes, "no_column")]
    roles = {"outcome": labels.outcome, "treatment": labels.treatment, "family": labels.family}
    return {
        *(f"the {role} {name}" for role, name in roles.items() if name),
        *(f"| {factor}" for factor in labels.absorbed),
        *(labels.column_terms or labels.covariates),
        *labels.treatment_terms,
        *idle,
    }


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
    numbers = data[name] if partitioned else table[name]
    sizes = numbers.value_counts(dropna=False)
    sizes = sizes.compute() if partitioned else sizes
    sizes = sizes[sizes > 0]
    if sizes.index.isna().any():
        raise DataError(f"{name!r} is missing on some rows. Give every row its imputation.")

    def copy(number: Any) -> tuple[Any, dict[str, Any]]:
        if partitioned:
            return data[numbers == number][kept], given
        rows = (numbers == number).to_numpy(bool)
        options = {key: _on_rows(key, value, table, rows) for key, value in given.items()}
        if isinstance(data, pd.DataFrame):
            return data.loc[rows, data.columns.astype(str).isin(kept)], options
        return _Copy(table, kept, rows), options

    labels = sort_labels(sizes.index).tolist()
    if len(sizes) > sizes.median():
        _refuse_identifier(name, sizes, formula, [copy(number) for number in labels[-2:]])
    copies = {number: copy(number) for number in labels}
    first, *others = copies
    # Python counts from 0, so 0 is the original data only if it has gaps that the next has not.
    zero = str(first).removesuffix(".0") == "0" or str(first).lower().startswith("original")
    if zero and others and _gaps(copies[first][0]) > _gaps(copies[others[0]][0]):
        del copies[first]
        return copies, (f"The rows with {name} = {first} are the original data, and are left out.",)
    return copies, ()


def _refuse_identifier(
    name: str, sizes: pd.Series, formula: Any, pair: list[tuple[Any, dict[str, Any]]]
) -> None:
    """More imputations than each has rows are believed if a `pair` are copies of one study."""
    with suppress(DataError), warnings.catch_warnings():
        warnings.simplefilter("ignore", KRCDWarning)  # given later, if they are believed
        studies = [
            formula_study(frame.compute() if is_dask_frame(frame) else frame, formula, **options)
            for frame, options in pair
        ]
        block = studies[0].rows.head(studies[0].rows.nobs)
        enough = len(block) >= block.x.shape[1] + _SPARE_ROWS
        if enough and np.ptp(block.y) and np.ptp(block.t) and not _unrelated(*studies):
            return
    most = int(sizes.max())
    each = f"{'up to ' * bool(sizes.min() < most)}{most:,} rows" if most > 1 else "one row"
    raise DataError(
        f"{option('imputation', name)} gives {len(sizes):,} imputations of {each}, so {name!r} "
        "seems to identify people or clusters. Name the column that numbers the copies, such as "
        f"'.imp', or leave {named('imputation')} out if the data were not imputed."
    )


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
