"""Every command that takes a study: read the file, call the library, print."""

from __future__ import annotations

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import pandas as pd

import krcd
from krcd.cli import console, flags, picture
from krcd.cli.hidden import Hidden
from krcd.cli.lists import covariate_groups, split_at_commas
from krcd.data.files.reader import read_for
from krcd.data.roles import COLUMN_OPTIONS, ROLES, TERM_OPTIONS
from krcd.data.scanner import names_within, split_formula
from krcd.detection.krcd_figures import under_k
from krcd.effects.corrections.calibration import AssumedK
from krcd.errors import DataError, FileError, KRCDError, OptionError, warn
from krcd.findings import Dialect, option, speaking
from krcd.present.plots.contours import contours
from krcd.results.report import check_report, write_report

_ANALYSIS = (*ROLES, *flags.STUDY, *flags.IMPUTATION, *flags.ESTIMAND, *flags.METHOD)
_LISTS = ("groups", *flags.INSTRUMENTS, *flags.CONTROLS)
_STDIN, _STDOUT = 0, 1


def run(args: Namespace) -> None:
    split_formula(args.formula)
    check_outputs(args)
    warn_of_joined_codes(args)
    frames = [read_file(args, file, args.formula, named_columns(args)) for file in args.files]
    columns = frames[0].columns
    options = study_options(args, columns)
    progress = {"progress": False} if args.quiet and args.command != "hausman" else {}
    options |= progress
    analysis = getattr(krcd, args.command if args.command in ("compare", "hausman") else "test")
    data = frames if len(frames) > 1 else frames[0]
    spoken = partial(in_python_words, args)
    fit = spoken(partial(in_empty_scope, partial(analysis, data, args.formula, **options)))
    if assumed := given(args, flags.ASSUMED_K):
        fit.calibrate(**assumed)  # which says why, if it cannot
        fit = under_k(fit, AssumedK.given(assumed.get("k"), assumed.get("k_sd")))
    if "level" in args:
        fit = _contrast(fit, args.level)
    result, parts = spoken(lambda: _follow_up(args, fit, columns, progress))

    # A failure of one output does not cost the result.
    try:
        if args.plot is not None:
            picture.write(contours(result, parts.get("power")), args.plot)
        if args.report is not None:
            _write_report(args, fit, parts)
    finally:
        if args.json:
            console.show(json.dumps(spoken(result.to_dict), indent=2, allow_nan=False))
        else:
            top = given(args, flags.TOP | flags.FULL) if args.command == "test" else {}
            console.show(result.summary(**top).as_text())


def study_options(args: Namespace, columns: Collection[str]) -> dict[str, Any]:
    options = given(args, (*_ANALYSIS, *(flags.HAUSMAN if args.command == "hausman" else ())))
    for name, words in given(args, _LISTS).items():
        options[name] = split_at_commas(words, columns)
    if len(options.get("groups", ())) == 1:
        options["groups"] = options["groups"][0]
    return options


def _contrast(fit: Any, level: str) -> Any:
    if not fit.contrasts:
        raise OptionError("--level is for a treatment with three or more levels. Leave it out.")
    if level not in fit.contrasts:
        raise OptionError(
            f"--level must be one of {', '.join(map(repr, fit.contrasts))}, not {level!r}. Each is "
            f"compared with the reference, {fit.labels.treatment_levels[0]!r}."
        )
    return fit.contrasts[level]


def _follow_up(
    args: Namespace, fit: Any, columns: Iterable[str], progress: dict[str, bool]
) -> tuple[Any, dict[str, Any]]:
    """The result to print, and what a report gains, by the keywords of `write_report`."""
    result, parts = fit, {}
    options = given(args, flags.SENSITIVITY | flags.HIDING)
    for name in options.keys() & {"benchmarks", "covariates"}:
        options[name] = covariate_groups(options[name], [*columns, *fit.labels.covariates], name)
    if args.command == "sensitivity":
        result = parts["sensitivity"] = fit.sensitivity(**options, **progress)
    if args.command == "leave-out":
        parts["leave_out"] = fit.leave_out(**options, **progress)
        result = Hidden(fit, parts["leave_out"])
    if args.command == "power" or "power" in args:
        parts["power"] = fit.power(**given(args, flags.SIMULATION), **progress)
    return parts["power"] if args.command == "power" else result, parts


def in_python_words(args: Namespace, work: Callable[[], Any]) -> Any:
    """JSON is in Python's words and standard error in flags, so work that warns is repeated."""
    if not args.json:
        return work()
    try:
        with speaking(Dialect()), warnings.catch_warnings(record=True) as warned:
            result = work()
    except KRCDError:
        return work()
    if warned and not args.quiet:
        work()
    return result


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def check_outputs(args: Namespace) -> None:
    spare: dict[str, str | int] = {"standard output": _STDOUT}
    for file in args.files:
        name = "the input" if len(args.files) == 1 else f"the input {file!r}"
        spare = {name: _STDIN if file == "-" else file, **spare}
    if args.report is not None:
        check_report(args.report, spare)
    if args.plot is not None:
        picture.check_path(args.plot, spare)


def warn_of_joined_codes(args: Namespace) -> None:
    """A code that no cell holds is passed over in silence, and `98,99` may be one number."""
    marks = (getattr(args, name, None) for name in ("decimal", "thousands"))
    gap = r"[;\s]" if "," in marks else r"[,;\s]"
    everywhere = [(None, code) for code in getattr(args, "na_values", ())]
    for column, code in [*everywhere, *getattr(args, "na_in", ())]:
        named, _, listed = code.rpartition("=")
        codes = re.split(f"{gap}+", listed.strip())
        if (named or len(codes) > 1) and all(re.fullmatch(r"-?\d+(\.\d+)?", c) for c in codes):
            own = column or named
            fix = option("na_values", {own: codes} if own else codes)
            warn(f"{code!r} is taken as one code for missing, as written. Did you mean {fix}?")


def read_file(args: Namespace, file: str, formula: str, names: Iterable[str]) -> pd.DataFrame:
    if file == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise FileError("Nothing is piped to standard input. Pipe a file in, or name one.")
    source: Any = sys.stdin if file == "-" else file
    options = given(args, flags.READING)
    for column, code in options.pop("na_in", ()):
        options.setdefault("na_values", {}).setdefault(column, []).append(code)
    return read_for(source, formula, names, **options)


def named_columns(args: Namespace) -> list[str]:
    """The columns that options name."""
    names = []
    for name, words in given(args, (*COLUMN_OPTIONS, *TERM_OPTIONS, *flags.IMPUTATION)).items():
        for term in (*words, *split_at_commas(words, ())) if name in _LISTS else [words]:
            names += [term, *names_within(term)]
    return names


def in_empty_scope(call: Callable[[], Any]) -> Any:
    """A formula sees the variables of whatever called krcd: here, Python's own launcher.

    Without this, a misspelt column such as `code` would find one of them.
    """
    return eval(compile("__call__()", "<command line>", "eval"), {"__call__": call})


def _write_report(args: Namespace, fit: Any, parts: dict[str, Any]) -> None:
    if args.command == "compare":
        if fit.krcd is None:
            raise DataError(f"There is no report, since KRCD did not run. {fit.reasons['krcd']}")
        fit, parts = fit.krcd, {"comparison": fit}
    write_report(fit, args.report, **parts, command=args.line)
