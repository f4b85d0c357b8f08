"""Every flag, in the groups that help shows. The library checks the values and holds the defaults.

A flag's name is that of the library's option, unless it has a `dest`.
"""

from __future__ import annotations

import argparse
from typing import Any

Flags = dict[str, dict[str, Any]]


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.05") from None


def whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def row_count(text: str) -> int | None:
    if text.lower() == "all":
        return None
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of rows, or all")
    return whole(text)


def strengths(text: str) -> list[float | tuple[float, ...]]:
    """`0.2,0.5:0.1` is one share for both, and then a pair."""
    if text.startswith("0,") and text[2:].isdecimal():
        raise argparse.ArgumentTypeError(f"write {text!r} with a decimal point")
    parts = text.split(",")
    return [tuple(map(number, part.split(":"))) if ":" in part else number(part) for part in parts]


def numbers(text: str) -> list[float]:
    return list(map(number, text.split(",")))


def _value(metavar: str, help: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, **more}


def _either(help: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": help}


STUDY: Flags = {
    "treatment": _value("TERM", "the treatment, if not the formula's first term"),
    "groups": _value("COLUMN", "clusters, or two for two-way clustering", action="append"),
    "strata": _value("COLUMN", "a survey's strata, within which --groups were sampled"),
    "weights": _value("COLUMN", "sampling weights"),
    "cov_type": _value("TYPE", "nonrobust, HC0, HC1, HC2, HC3 or cluster"),
    "alpha": _value("LEVEL", "the significance level (0.05)", type=number),
    "missing": _value("HOW", "drop (the default) or raise, for incomplete rows"),
}
OUTCOME: Flags = {
    "event": _value("LEVEL", "the level of the outcome that counts as 1"),
    "reference": _value("LEVEL", "the level of the treatment that the others are compared with"),
    "frequencies": _value("COLUMN", "how many people each row of a collapsed table stands for"),
    "family": _value("NAME", "binomial, poisson or gaussian. Counts with no offset need poisson"),
    "case_control": {
        "action": "store_true",
        "help": 'rows were sampled by their outcome. Matched sets follow a bar: "y ~ t | set"',
    },
}
ESTIMAND: Flags = {
    "estimand": _value(
        "NAME", "whom the effect is averaged over: overlap (the default), ate or att"
    ),
    "horizon": _value(
        "TIME",
        "for Surv(time, event), the time by which risks are taken (the latest at which a quarter "
        "of each arm is still followed)",
        type=number,
    ),
}
LEVEL: Flags = {
    "level": _value(
        "LEVEL", "of a treatment with three or more, the one to set against --reference"
    ),
}
PRE_OUTCOME: Flags = {
    "pre_outcome": _value("TERM", "the outcome before treatment, which corrects the estimate"),
}
HAUSMAN: Flags = {
    "model": _value("NAME", "linear, flexible or control_function; by default as the study allows"),
}
INSTRUMENTS: Flags = {
    "instruments": _value("TERM", "one or more, for Hausman's test", action="append"),
}
CONTROLS: Flags = {
    "negative_outcomes": _value(
        "TERM", "one or more outcomes that the treatment cannot affect", action="append"
    ),
    "negative_exposures": _value(
        "TERM", "one or more exposures that cannot affect the outcome", action="append"
    ),
}
ASSUMED_K: Flags = {
    "k": _value("K", "calibrate as if the bias were K times a control's (1)", type=number),
    "k_sd": _value("SD", "how far k may be from that, as a standard deviation (0.5)", type=number),
}
CALIBRATION: Flags = {
    "estimate": _value("B", "a difference, or a ratio's logarithm", type=number, required=True),
    "std_err": _value("SE", "its standard error", type=number, required=True),
    "control_estimates": _value("COLUMN", "the controls' estimates in FILE (estimate)"),
    "control_std_errs": _value("COLUMN", "their standard errors (std_err)"),
    "log_ratios": {"action": "store_true", "help": "all are logarithms: print and draw ratios"},
    "method": _value("NAME", "empirical (the default from ten controls), or assumed_k"),
    "alpha": STUDY["alpha"],
}
IMPUTATION: Flags = {"imputation": _value("COLUMN", "numbers the imputations stacked in FILE")}
ENTITY: Flags = {"entity": _value("COLUMN", "a panel's units, for the panel Hausman test")}
ENVIRONMENT: Flags = {"environment": _value("COLUMN", "sites or periods, for ME-ICM and CNF")}

METHOD: Flags = {
    "method": _value("NAME", "adaptive (the default), or paper: the published algorithm"),
    "kernel": _value("NAME", "linear, polynomial, gaussian or laplacian"),
    "degree": _value("N", "of the polynomial kernel (2)", type=whole),
    "coef0": _value("C", "the polynomial kernel's constant (1; paper: 0)", type=number),
    "bandwidth": _value("H", "of a gaussian or laplacian kernel (median distance)", type=number),
    "n_basis": _value("P", "the number of z-scores (40)", type=whole),
    "ridge": _value("PENALTY", "1e-8 with a kernel, otherwise 0", type=number),
    "standardize": _either("standardise the columns (yes; paper: no)"),
}

SIMULATION: Flags = {
    "strengths": _value(
        "SHARE",
        "one or more shares of residual variance: 0.5 for both the treatment and the outcome, or "
        "0.5:0.2 for each (0.2 to 0.9)",
        action="append",
        type=strengths,
    ),
    "shape": _value("NAME", "the confounder: skewed (the default), binary, uniform or gaussian"),
    "noise": _value("NAME", "the treatment's noise: gaussian (the default) or residuals"),
    "runs": _value("N", "simulations for each strength (100)", type=whole),
    "seed": _value("N", "the same seed gives the same result (0)", type=whole),
}

SENSITIVITY: Flags = {
    "benchmarks": _value(
        "TERM",
        "one or more covariates to measure a confounder against (the strongest). a+b is a group "
        "that counts as one, and family=a+b names it",
        action="append",
    ),
    "multiples": _value(
        "K",
        "how many times as strong as each benchmark (1 2 3, or smaller if need be)",
        action="append",
        type=numbers,
    ),
    "model": _value("NAME", "flexible (the default), or linear, which adds Oster's delta"),
    "reduce": _either("whether allowing for the confounder shrinks the effect (yes)"),
    "rho": _value(
        "RHO",
        "how closely the confounder's parts in the treatment and the outcome line up. The bias is "
        "proportional to it (1, the worst case)",
        type=number,
    ),
    "r_max": _value("R2", "for Oster's delta (1.3 times the model's R-squared)", type=number),
}
POWER: Flags = {
    "power": {
        "action": "store_true",
        "help": "in --plot and --report, shade where the test would have seen the confounder",
    }
}
HIDING: Flags = {
    "covariates": _value(
        "TERM",
        "one or more to hide in turn. a+b is a group that is hidden together, and family=a+b "
        "names it",
        action="append",
    ),
    "top": _value("N", "otherwise, how many of the strongest to hide (10), or all", type=row_count),
}

READING: Flags = {
    "sep": _value("CHAR", "the separator: a character, tab or space"),
    "decimal": _value("MARK", "the decimal mark: . or ,"),
    "thousands": _value("MARK", "the mark between thousands"),
    "encoding": _value("NAME", "the text encoding, such as cp1250"),
    "header": _value("ROW", "the row of column names, counted from 1"),
    "no_header": {
        "dest": "header",
        "action": "store_false",
        "help": "there are no names: the columns are V1, V2, ...",
    },
    "sheet": _value("SHEET", "the name of a sheet or R data frame, or its position from 1"),
    "na_values": _value("CODE", "one or more further codes for missing", action="append"),
    "na_in": {
        "metavar": ("COLUMN", "CODE"),
        "nargs": 2,
        "action": "append",
        "help": "a code for missing in one column; may be repeated",
    },
    "format": _value("NAME", "csv, xlsx, xls, ods, dta, sav, sas7bdat, xpt, parquet, rds or rdata"),
    "columns": _value("COLUMN", "one or more: read only these", action="append"),
    "dayfirst": _either("whether 01/02/2024 is the first of February"),
    "codes": _value("COLUMN", "one or more labelled columns to read as numbers", action="append"),
}

JSON: Flags = {"json": {"action": "store_true", "help": "print JSON in place of the summary"}}
REPORT: Flags = {"report": _value("PATH", "also write an HTML report (needs matplotlib)")}
PLOT: Flags = {"plot": _value("PATH", "also draw the result: .png, .pdf or .svg (matplotlib)")}
TOP: Flags = {"top": _value("N", "how many z-scores to print (5), or all", type=row_count)}
FULL: Flags = {"full": {"action": "store_true", "help": "print every table and note"}}
TABLE: Flags = {
    "also": _value("FORMULA", "a further column, with this formula; repeatable", action="append"),
    "by": _value("COLUMN", "a further column for each of its values"),
    "crude": _either("whether to give the estimate with no covariates (yes)"),
    "to": _value(
        "FORMAT",
        "text (the default), latex, html, markdown or csv",
        choices=("text", "latex", "html", "markdown", "csv"),
    ),
}
QUIET: Flags = {"quiet": {"action": "store_true", "help": "show no progress and no warnings"}}
SAVE: Flags = {"save": _value("PATH", "only write the simulated, confounded study as a CSV file")}
