"""`krcd calibrate`: an estimate from the command line, and its controls' from a file."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import Any

import krcd
from krcd.cli import console, flags, picture
from krcd.cli.commands import check_outputs, given, in_python_words, read_file
from krcd.cli.spelling import flag
from krcd.errors import DataError, did_you_mean
from krcd.results.calibration import calibration_panel

_COLUMNS = {"control_estimates": "estimate", "control_std_errs": "std_err"}


def run(args: Namespace) -> None:
    check_outputs(args)
    names = _COLUMNS | given(args, _COLUMNS)
    frame = read_file(args, args.files[0], "", names.values())
    for name, column in names.items():
        if column not in frame:
            hint = did_you_mean(column, frame.columns)
            raise DataError(f"The file has no column {column!r}.{hint} Name one with {flag(name)}.")
    frame.index = range(1, len(frame) + 1)
    options: dict[str, Any] = given(args, flags.CALIBRATION | flags.ASSUMED_K)
    options |= {name: frame[column] for name, column in names.items()}
    result = in_python_words(args, lambda: krcd.calibrate(**options))
    try:
        if args.plot is not None:
            picture.write(calibration_panel(result), args.plot)
    finally:
        plain = result.to_dict()
        console.show(json.dumps(plain, indent=2) if args.json else result.summary().as_text())
