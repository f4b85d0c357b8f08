"""`test`, `compare`, `hausman` and `power`: read the file, call the library, print."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import krcd
from krcd.cli import console, flags
from krcd.cli.spelling import as_flags
from krcd.errors import DataError, FileError
from krcd.io import read_for
from krcd.results.report import check_report, write_report
from krcd.scanner import names_within, split_sides

_ROLES = ("groups", "weights", "entity", "environment")
_ANALYSIS = flags.STUDY | flags.INSTRUMENTS | flags.ENTITY | flags.ENVIRONMENT | flags.METHOD
_STDIN, _STDOUT = 0, 1


def run(args: Namespace) -> None:
    split_sides(args.formula)
    if args.report is not None:
        _check_report(args)
    data = _read(args)
    options = _given(args, _ANALYSIS)
    if "instruments" in options:
        options["instruments"] = _split_at_commas(options["instruments"], data.columns)
    progress = {"progress": False} if args.quiet and args.command != "hausman" else {}
    analysis = getattr(krcd, "test" if args.command == "power" else args.command)
    fit = result = _in_empty_scope(partial(analysis, data, args.formula, **options, **progress))
    if args.command == "power":
        result = fit.power(**_given(args, flags.SIMULATION), **progress)

    # A failure of either output does not cost the other.
    try:
        if args.report is not None:
            _write_report(args, fit, result)
    finally:
        if args.json:
            console.show(json.dumps(result.to_dict(), indent=2, allow_nan=False))
        else:
            console.show(summary_text(result, **_given(args, flags.TOP)))


def summary_text(result: Any, **options: Any) -> str:
    """A result's summary, with its advice in flags."""
    labels = result.labels
    respell = partial(as_flags, names=(labels.outcome, labels.treatment, *labels.covariates))
    if hasattr(result, "reasons"):
        result = replace(result, reasons={key: respell(why) for key, why in result.reasons.items()})
    document = result.summary(**options)
    # Before they are wrapped, which could split an option or leave a line too long.
    document.extra_txt = document.extra_txt and respell(document.extra_txt)
    return document.as_text().replace("summary(top=None)", "--top all")


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def _check_report(args: Namespace) -> None:

    source = _STDIN if args.file == "-" else args.file
    check_report(args.report, {"the input": source, "standard output": _STDOUT})


def _read(args: Namespace) -> Any:
    source = args.file
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise FileError("Nothing is piped to standard input. Pipe a file in, or name one.")
        source = sys.stdin
    options = _given(args, flags.READING)
    for column, code in options.pop("na_in", ()):
        options.setdefault("na_values", {}).setdefault(column, []).append(code)
    names = list(_given(args, _ROLES).values())
    for term in getattr(args, "instruments", ()):
        names += [term, *_split_at_commas([term], ()), *names_within(term)]

    return read_for(source, args.formula, names, **options)


def _split_at_commas(terms: list[str], columns: Iterable[str]) -> list[str]:
    """`z1,z2` names two instruments, unless a column is called that."""
    split = []
    for term in terms:
        is_one = term in columns or any(char in term for char in "([{`")
        split += [term] if is_one else [part.strip() for part in term.split(",")]
    return split


def _in_empty_scope(call: Callable[[], Any]) -> Any:
    """A formula sees the variables of whatever called krcd: here, Python's own launcher.

    Without this, a misspelt column such as `code` would find one of them.
    """
    return eval(compile("__call__()", "<command line>", "eval"), {"__call__": call})


def _write_report(args: Namespace, fit: Any, result: Any) -> None:

    if args.command == "compare":
        if result.krcd is None:
            raise DataError(f"There is no report, since KRCD did not run. {result.reasons['krcd']}")
        write_report(result.krcd, args.report, comparison=result, command=args.line)
    else:
        power = result if args.command == "power" else None
        write_report(fit, args.report, power=power, command=args.line)
