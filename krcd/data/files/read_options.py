"""The options of `read`, checked once."""

from __future__ import annotations

import dataclasses
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

from krcd.data.files.names import fold
from krcd.errors import OptionError, did_you_mean
from krcd.findings import option

FORMATS = {
    "csv": "delimited text",
    "xlsx": "an Excel workbook",
    "xls": "an old Excel workbook",
    "ods": "an OpenDocument spreadsheet",
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "sas7bdat": "a SAS data set",
    "xpt": "a SAS transport file",
    "parquet": "a Parquet file",
    "rds": "an R object",
    "rdata": "an R workspace",
}
FORMAT_ALIASES = {
    "tsv": "csv",
    "xlsm": "xlsx",
    "zsav": "sav",
    "xport": "xpt",
    "pq": "parquet",
    "rda": "rdata",
}

_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "\\s+": " ",
    "comma": ",",
    "semicolon": ";",
}
_WORKBOOKS = {"xlsx", "xls", "ods"}
_APPLIES_TO = {
    "sep": {"csv"},
    "sheet": {*_WORKBOOKS, "rds", "rdata"},
    "codes": {"dta", "sav", "sas7bdat", "xpt", "rds", "rdata"},
    "encoding": set(FORMATS) - {*_WORKBOOKS, "parquet"},
    **{name: {"csv", *_WORKBOOKS} for name in ("decimal", "thousands", "header", "dayfirst")},
}


@dataclasses.dataclass
class ReadOptions:
    """What the caller settled; None leaves the matter to detection."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    na_values: Any = None
    format: str | None = None
    columns: Any = None
    dayfirst: bool | None = None
    codes: Any = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> ReadOptions:
        """Build from keyword arguments, in the spellings of Python or of a command line."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given:
            if name not in known:
                raise OptionError(
                    f"{name!r} is not an option for reading files.{did_you_mean(name, known)}"
                )
        options = cls(**given)
        options._check_marks()
        options._check_places()
        options._check_format()
        return options

    def _given(self, name: str) -> str:
        value = getattr(self, name)
        return option(name, False if name == "header" and not value else value)

    def _must_be(self, name: str, allowed: str) -> OptionError:
        return OptionError(f"{self._given(name)} must be {allowed}.")

    def _check_marks(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATOR_NAMES.get(str(self.sep), str(self.sep))
            if len(self.sep) != 1 or not self.sep.isascii() or self.sep in '"\r\n\0':
                raise self._must_be("sep", 'one ASCII character, "tab" or "space"')
        if self.decimal not in (None, ".", ","):
            raise self._must_be("decimal", '"." or ","')
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise self._must_be("thousands", "a comma, a point, a space or an apostrophe")
        if self.decimal is not None and self.decimal == self.thousands:
            both = f"{self._given('decimal')} and {self._given('thousands')}"
            raise OptionError(f"{both} must differ.")
        if self.decimal is None and self.thousands in (".", ","):
            self.decimal = "," if self.thousands == "." else "."
        if self.dayfirst not in (None, True, False):
            raise self._must_be("dayfirst", "True or False")

    def _check_places(self) -> None:
        if self.header is not None:
            spelt = str(self.header).lower()
            if spelt in ("false", "none"):
                self.header = 0
            elif spelt.isdecimal() and int(spelt) > 0:
                self.header = int(spelt)
            else:
                raise OptionError(
                    f"The header row cannot be {self.header!r}. Rows count from 1: "
                    f"{option('header', 1)} is the first, and {option('header', False)} means "
                    "that the file has no column names."
                )
        if self.columns is not None:
            self.columns = list(dict.fromkeys(map(str, _listed(self.columns))))
            if not self.columns:
                raise OptionError("The list of columns to read is empty.")
        if self.codes is not True:
            names = [] if self.codes is False else _listed(self.codes)
            if not all(isinstance(name, str) for name in names) or isinstance(self.codes, Mapping):
                raise self._must_be("codes", "True, or a list of column names")
            self.codes = names or None

    def _check_format(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise OptionError(
                    f"{self.encoding!r} is not a text encoding. Try {option('encoding', 'utf-8')} "
                    f"or {option('encoding', 'cp1252')}."
                ) from None
        if self.format is not None:
            spelt = str(self.format).lower().lstrip(".")
            self.format = FORMAT_ALIASES.get(spelt, spelt)
            if self.format not in FORMATS:
                raise OptionError(
                    f"{option('format', spelt)} is not one of {', '.join(FORMATS)}."
                    f"{did_you_mean(spelt, FORMATS)}"
                )

    def check_fit(self, format: str, label: str) -> None:
        """Refuse an option that would have no effect on this kind of file."""
        for name, formats in _APPLIES_TO.items():
            if getattr(self, name) is not None and format not in formats:
                raise OptionError(
                    f"{self._given(name)} does not apply to {label}, which is {FORMATS[format]}. "
                    "Leave it out."
                )

    def wants_codes(self, column: str) -> bool:
        """Whether the caller asked for a column's codes in place of its labels."""
        return self.codes is True or fold(column) in map(fold, self.codes or ())

    def missing_codes(self, column: str) -> tuple[set[str], list[float]]:
        """The caller's codes for missing in one column, as text and as numbers."""
        given = self.na_values
        if isinstance(given, Mapping):
            given = [c for k, v in given.items() if fold(k) == fold(column) for c in _listed(v)]
        words, values = set(), []
        for code in _listed(given):
            words.add(str(code).strip())
            if isinstance(code, numbers.Real) or re.fullmatch(r" *[-+]?\d*\.?\d+ *", str(code)):
                values.append(float(code))
        return words, values


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
