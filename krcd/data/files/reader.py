"""`read` and `read_for`: choose the reader, then the columns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from krcd.data.files import sentinels
from krcd.data.files.delimited import read_delimited
from krcd.data.files.labels import ValueLabels
from krcd.data.files.names import distinct, fold, match
from krcd.data.files.r_files import read_r
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.source import load
from krcd.data.files.typed import read_labelled, read_parquet
from krcd.data.files.workbook import read_workbook
from krcd.data.files.xls_ods import read_xls_or_ods
from krcd.data.scanner import variables
from krcd.errors import FileError, did_you_mean, warn

Source = str | os.PathLike[str] | IO[bytes]
Codes = str | float | Iterable[str | float]

_READERS = {
    "csv": read_delimited,
    "xlsx": read_workbook,
    "xls": read_xls_or_ods,
    "ods": read_xls_or_ods,
    "parquet": read_parquet,
    "rds": read_r,
    "rdata": read_r,
}


def read(
    source: Source,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    na_values: Codes | Mapping[str, Codes] | None = None,
    format: str | None = None,
    columns: Sequence[str] | None = None,
    dayfirst: bool | None = None,
    codes: bool | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a study file as it was saved: text, a spreadsheet, Stata, SPSS, SAS, R or Parquet.

    Every option is worked out from the file unless it is given.

    Parameters
    ----------
    source : path or binary file object
        A local file or a stream, which may be compressed (gz, bz2, xz, zip).
    sep : str, optional
        The separator: one character, "tab", or "space" for runs of spaces.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The mark between thousands. A comma or a point makes the other the decimal mark.
    encoding : str, optional
        The text encoding, such as "cp1250".
    header : int or False, optional
        The row of column names, counted from 1 as an editor or a spreadsheet shows it.
        False if there is none: the columns are then V1, V2 and so on.
    sheet : str or int, optional
        A sheet's name, or its position counted from 1. In an R file, those of a data frame.
    na_values : value, list or dict, optional
        More codes for missing, for all columns or by column name. Include "" to keep words
        such as "NA" in text columns.
    format : str, optional
        The format, for a file whose name says otherwise: "csv", "xlsx", "xls", "ods", "dta",
        "sav", "sas7bdat", "xpt", "parquet", "rds" or "rdata".
    columns : list of str, optional
        The columns to return, in this order. Letter case and spacing may differ from the file's.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    codes : True or list of str, optional
        The labelled columns to read as their codes, not as categories: True for all of them.

    Returns
    -------
    pandas.DataFrame
        ``attrs["value_labels"]`` has ``{column: {code: category}}`` for each column that its
        value labels made categorical. ``attrs["padded_codes"]`` has a cell such as 01001 for each
        column of numbers that was written with leading zeros.

    Raises
    ------
    FileError
        If the file is missing, damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> import io
    >>> import krcd
    >>> saved = b"Clinic export\\n\\nweight;cost\\n71,5;1.250,00\\n-9;980,50\\n"
    >>> krcd.read(io.BytesIO(saved), na_values=-9)
       weight    cost
    0    71.5  1250.0
    1     NaN   980.5
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return _read(source, ReadOptions.checked(options), [], everything=True)


def read_for(
    source: Source, formula: str, names: Iterable[str] = (), **options: Any
) -> pd.DataFrame:
    """Read a file for one analysis, in which only the columns that it uses must be unambiguous.

    Headers that differ from the formula's variables, or from the other `names` in use, only in
    letter case or spacing take their spelling. A variable that matches no header is no error here.
    Every column is returned: one that is ambiguous and not in use is left as text.

    Examples
    --------
    >>> import io
    >>> from krcd.data.files.reader import read_for
    >>> read_for(io.BytesIO(b"Y;Dose;pay\\n3;1;1,234\\n5;2;987\\n"), "y ~ dose")
       y  dose    pay
    0  3     1  1,234
    1  5     2    987
    """
    wanted, everything = variables(str(formula))
    wanted += [n for n in ([names] if isinstance(names, str) else names) if isinstance(n, str)]
    return _read(source, ReadOptions.checked(options), wanted, everything)


def _read(
    source: Source, options: ReadOptions, wanted: list[str], everything: bool
) -> pd.DataFrame:
    content = load(source, options.format)
    label = content.label
    options.check_fit(content.format, label)
    reader = _READERS.get(content.format, read_labelled)
    table = reader(content, options, [*wanted, *(options.columns or ())])
    if not table.raw or table.raw[0].empty:
        raise FileError(f"There are no rows of data in {label}.")

    chosen = dict(enumerate(table.headers))
    if options.columns is not None:
        found = {name: place for place, name in match(table.headers, options.columns).items()}
        _refuse_unknown([n for n in options.columns if n not in found], table.headers, label)
        chosen = {found[name]: name for name in options.columns}
    by_column = options.na_values if isinstance(options.na_values, Mapping) else ()
    coded = options.codes if isinstance(options.codes, list) else ()
    known = set(map(fold, table.headers))
    _refuse_unknown([n for n in (*by_column, *coded) if fold(n) not in known], table.headers, label)

    used = match(list(chosen.values()), wanted)
    spellings = [used.get(i, header) for i, header in enumerate(chosen.values())]
    columns, value_labels, padded, suspects, notes = {}, {}, {}, {}, table.notes
    for i, (place, name) in enumerate(zip(chosen, distinct(spellings), strict=True)):
        matters = everything or i in used
        if matters and name != spellings[i]:
            notes.append(f"{spellings[i]!r} heads more than one column: a later one is {name!r}.")
        try:
            columns[name] = table.interpret(place, spellings[i], notes if matters else [])
        except FileError:
            if matters:
                raise
            columns[name] = table.raw[place].astype(str)
        if place in table.value_labels:
            value_labels[name] = table.value_labels[place]
        if matters and columns[name].dtype.kind in "if" and (code := table.padded_code(place)):
            padded[name] = code
        if matters and place not in table.labelled and (codes := sentinels.suspects(columns[name])):
            suspects[name] = codes
    if table.left_out and everything and options.columns is None:
        listed = ", ".join(f"{name!r} ({kind})" for name, kind in table.left_out.items())
        notes.append(f"Left out columns of {label} that are no plain values: {listed}.")
    if suspects:
        notes.append(sentinels.describe(suspects))
    for note in notes:
        warn(note)
    frame = pd.DataFrame(columns, copy=False)
    if table.index is not None:
        frame.index = table.index
    if value_labels:
        frame.attrs["value_labels"] = ValueLabels(value_labels)
    if padded:
        frame.attrs["padded_codes"] = padded
    return frame


def _refuse_unknown(names: list[str], headers: list[str], label: str) -> None:
    for name in names:
        raise FileError(f"There is no column {name!r} in {label}.{did_you_mean(name, headers)}")
