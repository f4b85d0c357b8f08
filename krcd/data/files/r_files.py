"""R's rds and RData files: which data frame to read. No R is needed, and no R code runs."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from krcd.data.files.faults import as_damage, damaged, undecodable
from krcd.data.files.names import fold, place_of_sheet, sole_best, tidy
from krcd.data.files.r_columns import flattened
from krcd.data.files.r_objects import RObject, unserialize
from krcd.data.files.raw_table import RawTable
from krcd.data.files.read_options import ReadOptions
from krcd.data.files.source import Content
from krcd.data.files.typed import typed_table
from krcd.errors import FileError
from krcd.findings import option

_ADVICE = 'In R, save the data alone: saveRDS(as.data.frame(x), "study.rds").'


def read_r(content: Content, options: ReadOptions, wanted: Collection[str]) -> RawTable:
    """Read the data frame of an rds file, or one of those in an RData file or a list."""
    label = content.label
    with as_damage(label):
        try:
            saved = unserialize(content.data, options.encoding)
            objects = saved.tagged() if content.format == "rdata" else {"": saved}
            frame = _choose(objects, options, wanted, label)
            columns, index = list(flattened(frame, "")), _row_names(frame)
        except RecursionError as error:
            raise FileError(f"The objects in {label} nest too deeply to read. {_ADVICE}") from error
        except (KeyError, IndexError):
            raise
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


def _choose(
    objects: dict[str, RObject], options: ReadOptions, wanted: Collection[str], label: str
) -> RObject:
    frames = {}
    for name, value in objects.items():
        if value.is_table:
            frames[name] = value
        elif value.type == "list" and not value.classes:  # a plain list, as split() makes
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


def _row_names(frame: RObject) -> pd.Index | None:
    """Row names that say something. Numbers only count the rows, or those of a larger frame."""
    names = frame.attributes.get("row.names")
    if names is None or names.type != "character":
        return None
    texts = names.texts()
    counted = np.array_equal(texts, [str(i + 1) for i in range(len(texts))])
    return None if counted else pd.Index(texts)
