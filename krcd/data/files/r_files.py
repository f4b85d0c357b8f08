"""R's rds and RData files: which data frame to read. No R is needed, and no R code runs."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.files.faults import damaged, undecodable
from krcd.data.files.names import fold, place_of_sheet, sole_best, tidy
from krcd.data.files.r_columns import DeferredText, RValue, flattened, pairs
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.source import Content
from krcd.data.files.typed import typed_table
from krcd.errors import FileError, require
from krcd.findings import option

_ADVICE = 'In R, save the data alone: saveRDS(as.data.frame(x), "study.rds").'


def read_r(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read the data frame of an rds file, or one of those in an RData file or a list."""
    label = content.label
    parsed = _parse(content)
    encoding = options.encoding or parsed.extra.encoding or "utf-8"
    try:
        if content.format == "rdata":
            objects = pairs(parsed.object, encoding)
        else:
            objects = {"": RValue(parsed.object, encoding)}
        frame = _choose(objects, options, wanted, label)
        columns = list(flattened(frame, ""))
        index = _row_names(frame)
    except (KeyError, IndexError) as error:
        raise damaged(label, error) from error
    except (UnicodeError, LookupError) as error:
        raise undecodable(label, error) from error
    odd = {column.name: column.kind for column in columns if column.values is None}
    for name, kind in odd.items():
        if fold(name) in map(fold, wanted):
            raise FileError(
                f"Column {name!r} of {label} is {kind}. In R, give each row one number, label or "
                "POSIXct time, and save the data again."
            )
    usable = [column for column in columns if column.values is not None]
    raw = [pd.Series(column.values) for column in usable]
    if len({len(values) for values in raw}) > 1:
        raise damaged(label, "its columns differ in length")
    headers = [tidy(column.name) or f"V{j}" for j, column in enumerate(usable, 1)]
    table = typed_table(headers, raw, [column.labels for column in usable], options)
    table.index, table.left_out = index, odd
    return table


def _parse(content: Content) -> Any:
    """rdata's parser alone: its converter loses labels, and fails on a model beside the data."""
    parser = require("rdata.parser", extra="io", purpose="Reading an R data file")

    def deferred_strings(state: Any) -> Any:
        # R stores as.character(1:3) as its numbers. rdata spells 100000L as 1e+05 and NA as text.
        numbers = state.value[0]
        return numbers.info, DeferredText(numbers.value)

    altrep = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": deferred_strings}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's ending, and parts that go unused
            return parser.parse_data(content.data, altrep_constructor_dict=altrep)
    except MemoryError:
        raise
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise FileError(
            f"Cannot read {content.label}: it is damaged, or holds a kind of object that only R "
            f"can read ({error}). {_ADVICE}"
        ) from error
    except Exception as error:  # it passes on those of Python and NumPy
        if "'NA'" in str(error):
            raise FileError(
                f"Cannot read {content.label}: this version of rdata fails on NA in a file saved "
                "with ascii = TRUE. Upgrade rdata, or save the file without that option."
            ) from error
        raise damaged(content.label, error) from error


def _choose(
    objects: dict[str, RValue], options: ReadOptions, wanted: Collection[str], label: str
) -> RValue:
    frames = {}
    for name, value in objects.items():
        if value.is_table:
            frames[name] = value
        elif value.type == "VEC" and not value.classes:  # a plain list, as split() makes
            for key, item in value.items():
                if item.is_table:
                    frames[f"{name}${key}" if name else key] = item
    if not frames:
        held = [f"{n!r} is {v.kind}" if n else f"it is {v.kind}" for n, v in objects.items()]
        raise FileError(
            f"There is no data frame in {label}: {', '.join(held[:5]) or 'it is empty'}. {_ADVICE}"
        )
    names = list(frames)
    if options.sheet is not None:
        if names == [""]:
            asked = option("sheet", options.sheet)
            raise FileError(f"{asked} does not apply: {label} is one data frame.")
        return frames[names[place_of_sheet(options.sheet, names, "data frames", label)]]
    folded = set(map(fold, wanted))
    merits = [
        (len(folded.intersection(map(fold, frame.column_names))), "data.frame" in frame.classes)
        for frame in frames.values()
    ]
    return frames[names[sole_best(names, merits, f"There is more than one data frame in {label}")]]


def _row_names(frame: RValue) -> pd.Index | None:
    """Row names that say something. Numbers only count the rows, or those of a larger frame."""
    names = frame.attributes.get("row.names")
    if names is None or names.type != "STR":
        return None
    texts = names.texts()
    counted = np.array_equal(texts, [str(i + 1) for i in range(len(texts))])
    return None if counted else pd.Index(texts)
