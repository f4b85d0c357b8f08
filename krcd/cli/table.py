"""`krcd table`: a fit for each formula and subgroup, side by side."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import pandas as pd

import krcd
from krcd.cli import commands, console
from krcd.data.scanner import split_formula, variables
from krcd.errors import DataError, KRCDError, OptionError, did_you_mean, warn

MOST_SUBGROUPS = 20


def run(args: Namespace) -> None:
    formulas, by = [args.formula, *getattr(args, "also", ())], getattr(args, "by", None)
    for formula in formulas:
        split_formula(formula)
    commands.warn_of_joined_codes(args)
    names = [*commands.named_columns(args), *filter(None, [by])]
    names += [name for formula in formulas[1:] for name in variables(formula)[0]]
    frames = [commands.read_file(args, file, args.formula, names) for file in args.files]
    options = commands.study_options(args, frames[0].columns)
    options |= {"progress": False} if args.quiet else {}
    fits = {}
    for subgroup, rows in ({"All": frames} | (_subgroups(frames, by) if by else {})).items():
        for number, formula in enumerate(formulas, 1):
            parts = [subgroup] * bool(by) + [f"({number})"] * (len(formulas) > 1 or not by)
            name, data = " ".join(parts), rows if len(rows) > 1 else rows[0]
            try:
                fits[name] = commands.in_empty_scope(partial(krcd.test, data, formula, **options))
            except KRCDError as error:
                raise type(error)(f"In the column {name}: {error}") from error
    found, form = krcd.table(fits, **commands.given(args, ["crude"])), getattr(args, "to", "text")
    console.show(repr(found) if form == "text" else getattr(found, f"to_{form}")().rstrip("\n"))


def _subgroups(frames: list[pd.DataFrame], by: str) -> dict[str, list[pd.DataFrame]]:
    if not all(by in frame for frame in frames):
        raise OptionError(f"--by has {by!r}, which is no column.{did_you_mean(by, frames[0])}")
    levels = sorted(frames[0][by].dropna().unique(), key=str)
    if len(levels) > MOST_SUBGROUPS:
        raise DataError(
            f"{by!r} has {len(levels):,} values, and --by takes {MOST_SUBGROUPS}. Group them first."
        )
    if gaps := int(frames[0][by].isna().sum()):
        warn(f"{by} is missing on {gaps:,} rows, which are only in the column All.")
    return {f"{by} = {level}": [rows[rows[by] == level] for rows in frames] for level in levels}
