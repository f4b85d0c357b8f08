"""The commands, their help, and the reading of a command line."""

from __future__ import annotations

import argparse
import os
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from krcd._version import __version__
from krcd.cli import console, flags
from krcd.cli.spelling import flag
from krcd.errors import did_you_mean


class UsageError(Exception):
    """The command line cannot be understood."""


@dataclass(frozen=True)
class Command:
    purpose: str
    groups: dict[str, flags.Flags]
    examples: str

    @property
    def options(self) -> flags.Flags:
        return {name: flag for listed in self.groups.values() for name, flag in listed.items()}


_OPERANDS = {"demo": "", "calibrate": " FILE --estimate B --std-err SE"}
_PATHS = ("files", "report", "plot", "save")
_FOR_REPORT = {"for --report alone": flags.INSTRUMENTS | flags.CONTROLS | flags.PRE_OUTCOME}
_OUTCOME = {"outcome and treatment": flags.OUTCOME | flags.ESTIMAND}
_ONE_CONTRAST = {title: listed | flags.LEVEL for title, listed in _OUTCOME.items()}
_READING = {"reading the file (each is worked out unless given)": flags.READING}

COMMANDS = {
    "test": Command(
        "test for signs of an unmeasured confounder, and estimate the effect",
        {
            "output": flags.JSON | flags.REPORT | flags.TOP | flags.FULL | flags.QUIET,
            "study": flags.STUDY | flags.IMPUTATION,
            **_OUTCOME,
            "other checks": flags.PRE_OUTCOME
            | flags.CONTROLS
            | flags.ASSUMED_K
            | flags.INSTRUMENTS,
            "method": flags.METHOD,
            **_READING,
        },
        """\
  krcd test study.csv "blood_pressure ~ exercise + age + bmi + smoker"
  krcd test trial.dta "y ~ dose + log(age)" --groups site --report trial.html
  krcd test jobs.csv "pay ~ training + age" --pre-outcome earlier_pay
  krcd test cohort.csv "Surv(years, died) ~ smoking + age" --reference never
  krcd test trial.csv "Surv(years, died) ~ drug + x" --horizon 5 --estimand att
  krcd test clinics.csv "falls ~ drug + age + offset(log(days))"
  krcd test pairs.csv "case ~ exposed | set" --case-control
  krcd test panel.csv "y ~ t + x | firm + year" --groups firm year
  krcd test survey.sav "y ~ t + x" --weights w --groups psu --strata stratum
  krcd test imputed1.csv imputed2.csv imputed3.csv "y ~ t + x"
  krcd test - "y ~ t + x" --json < study.csv""",
    ),
    "table": Command(
        "set specifications, outcomes or subgroups side by side, for a paper",
        {
            "output": flags.TABLE | flags.QUIET,
            "study": flags.STUDY | flags.IMPUTATION,
            **_OUTCOME,
            "other checks": flags.PRE_OUTCOME | flags.CONTROLS | flags.INSTRUMENTS,
            "method": flags.METHOD,
            **_READING,
        },
        """\
  krcd table study.csv "y ~ t + age" --also "y ~ t + age + bmi" --to latex
  krcd table cohort.csv "Surv(years, died) ~ drug + age" --by sex --to csv""",
    ),
    "sensitivity": Command(
        "show how strong a confounder would have to be to overturn the effect",
        {
            "output": flags.JSON | flags.REPORT | flags.PLOT | flags.QUIET,
            "confounder": flags.SENSITIVITY,
            "study": flags.STUDY | flags.IMPUTATION,
            **_ONE_CONTRAST,
            "the test's power": flags.POWER | flags.SIMULATION,
            **_FOR_REPORT,
            "the test's method": flags.METHOD,
            **_READING,
        },
        """\
  krcd sensitivity study.csv "blood_pressure ~ exercise + age + bmi + smoker"
  krcd sensitivity study.csv "y ~ t + a + b + c" --benchmarks a family=b+c
  krcd sensitivity study.csv "y ~ t + x" --model linear --multiples 0.5 1
  krcd sensitivity study.csv "y ~ t + x" --plot contours.png --power""",
    ),
    "leave-out": Command(
        "hide each covariate in turn, and see whether the test notices",
        {
            "output": flags.JSON | flags.REPORT | flags.QUIET,
            "what to hide": flags.HIDING,
            "study": flags.STUDY | flags.IMPUTATION,
            **_ONE_CONTRAST,
            **_FOR_REPORT,
            "method": flags.METHOD,
            **_READING,
        },
        """\
  krcd leave-out study.csv "blood_pressure ~ exercise + age + bmi + smoker"
  krcd leave-out study.csv "y ~ t + a + b + c" --covariates a family=b+c""",
    ),
    "compare": Command(
        "run KRCD beside the Hausman tests and the baselines",
        {
            "output": flags.JSON | flags.REPORT | flags.QUIET,
            "study": flags.INSTRUMENTS
            | flags.ENTITY
            | flags.ENVIRONMENT
            | flags.STUDY
            | flags.IMPUTATION,
            **_OUTCOME,
            "other checks": flags.PRE_OUTCOME | flags.CONTROLS,
            "KRCD's method": flags.METHOD,
            **_READING,
        },
        """\
  krcd compare wages.dta "log(wage) ~ educ + exper" --instruments near_college
  krcd compare panel.csv "y ~ t + x" --entity firm
  krcd compare patients.csv "y ~ t + x" --environment hospital""",
    ),
    "hausman": Command(
        "run Hausman's test, with instruments or on a panel",
        {
            "output": flags.JSON | flags.QUIET,
            "study (give --instruments or --entity)": (
                flags.INSTRUMENTS | flags.ENTITY | flags.STUDY
            ),
            "outcome and treatment": flags.OUTCOME,
            "with instruments": flags.HAUSMAN | flags.IMPUTATION,
            **_READING,
        },
        """\
  krcd hausman wages.dta "log(wage) ~ educ + exper" --instruments z1 z2
  krcd hausman study.csv "y ~ x + [t ~ z]" --model flexible
  krcd hausman cohort.csv "Surv(years, died) ~ age + [drug ~ preference]"
  krcd hausman panel.csv "y ~ t + x" --entity firm --cov-type cluster""",
    ),
    "power": Command(
        "simulate how often the test would find a confounder in this study",
        {
            "output": flags.JSON | flags.REPORT | flags.QUIET,
            "simulation": flags.SIMULATION,
            "study": flags.STUDY,
            **_ONE_CONTRAST,
            **_FOR_REPORT,
            "method": flags.METHOD,
            **_READING,
        },
        """\
  krcd power study.csv "blood_pressure ~ exercise + age + bmi + smoker"
  krcd power study.csv "y ~ t + x" --shape binary --strengths 0.2 0.5:0.1""",
    ),
    "calibrate": Command(
        "allow for the bias that negative controls show, in an estimate made elsewhere",
        {
            "output": flags.JSON | flags.PLOT | flags.QUIET,
            "estimates": flags.CALIBRATION | flags.ASSUMED_K,
            **_READING,
        },
        """\
  krcd calibrate controls.csv --estimate -0.33 --std-err 0.08 --log-ratios
  krcd calibrate controls.csv --estimate 2.1 --std-err 0.4 --plot controls.png""",
    ),
    "demo": Command(
        "analyse two simulated studies whose answer is known",
        {"output": flags.SAVE | flags.QUIET},
        """\
  krcd demo
  krcd demo --save study.csv""",
    ),
}

_EPILOG = """\
examples:
  krcd demo
  krcd demo --save study.csv
  krcd test study.csv "blood_pressure ~ exercise + age + bmi + smoker"
  krcd sensitivity study.csv "blood_pressure ~ exercise + age + bmi + smoker"

"krcd COMMAND --help" lists a command's options. The exit status is 0 whether or
not a test rejects."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f'{message}. See "{self.prog} --help".')

    def print_help(self, file: Any = None) -> None:
        console.show(self.format_help().rstrip())


def parse(argv: list[str]) -> argparse.Namespace:
    """Options that were not given are absent, so that the library's defaults apply."""
    if argv[:1] == ["help"]:
        argv = [*argv[1:2], "--help"]
    if "--version" in argv[:2]:
        console.show(f"krcd {__version__}")
        raise SystemExit(0)
    if not argv or argv[0] not in (*COMMANDS, "-h", "--help"):
        start = (
            f"There is no command {argv[0]!r}.{did_you_mean(argv[0], COMMANDS)} " if argv else ""
        )
        raise UsageError(f'{start}Start with one of {", ".join(COMMANDS)}. See "krcd --help".')
    _refuse_unknown_flags(argv)
    # argparse keeps the last, where a repeated --groups keeps both.
    if sum(word.partition("=")[0] == "--strata" for word in argv) > 1:
        raise UsageError("--strata takes one column. Combine the two into one in the file.")
    args = _read_words(argv)
    for name, value in vars(args).items():
        if isinstance(value, list) and name != "na_in":
            value = _flattened(value)
        setattr(args, name, value if name in _PATHS else _as_typed(value))
    args.line = _as_typed(shlex.join(["krcd", *argv]))
    _check_together(args)
    return args


def _read_words(argv: list[str]) -> argparse.Namespace:
    options = COMMANDS[argv[0]].options if argv[0] in COMMANDS else {}
    lists = {name for name, settings in options.items() if settings.get("action") == "append"}
    lists -= {"also"}  # one formula each time
    # A flag that took every word after it would swallow FILE and FORMULA, so that is tried later,
    # and last for --groups, which mostly has one value and may stand anywhere.
    for greedy in (set(), lists - {"groups"}, lists):
        args, extra = _parser(greedy).parse_known_args(argv)
        if not extra:
            break
    files = getattr(args, "files", [])
    if len(files) > 1 and "~" not in args.formula[1:]:
        extra = [*files, args.formula][2:]
    if extra:
        is_split = "formula" in args and not extra[0].startswith("-")
        fix = ' Put the formula in quotes: "y ~ t + x".' if is_split else ""
        fix = _one_value_too_many(argv, extra[0], options) or fix
        raise UsageError(f'Did not expect {extra[0]!r}.{fix} See "krcd {args.command} --help".')
    if len(files) > 1 and not os.path.exists(os.path.expanduser(files[0])):
        before = argv[max(argv.index(files[0]) - 2, 0)]
        if before in map(flag, lists):
            raise UsageError(f"With several values, {before} goes after FILE and FORMULA.")
    return args


def _one_value_too_many(argv: list[str], word: str, options: flags.Flags) -> str:
    """Advice, if `word` follows all the values of a flag."""
    for name, settings in options.items():
        pairs = zip(argv, argv[settings.get("nargs", 1) + 1 :], strict=False)
        if "metavar" in settings and (flag(name), word) in pairs:
            if name == "na_in":
                return " Repeat --na-in for each code."
            return f" {flag(name)} takes one value."
    return ""


def _parser(greedy: Collection[str]) -> argparse.ArgumentParser:
    shared: dict[str, Any] = {
        "formatter_class": partial(argparse.RawDescriptionHelpFormatter, max_help_position=26),
        # An abbreviation in a script would break when a later version adds a flag.
        "allow_abbrev": False,
    }
    description = "Test observational data for signs of an unmeasured confounder."
    parser = _Parser(prog="krcd", description=description, epilog=_EPILOG, **shared)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.purpose,
            usage=f"krcd {name}{_OPERANDS.get(name, ' FILE FORMULA')} [options]",
            description=f"{command.purpose[0].upper()}{command.purpose[1:]}.",
            epilog=f"examples:\n{command.examples}",
            argument_default=argparse.SUPPRESS,
            **shared,
        )
        own.set_defaults(json=False, quiet=False, report=None, plot=None, save=None)
        if name == "calibrate":
            own.add_argument("files", metavar="FILE", nargs=1, help="a row for each control")
        elif name != "demo":
            _add_study(own, pools="imputation" in command.options)
        for title, listed in command.groups.items():
            group = own.add_argument_group(title)
            for option, settings in listed.items():
                if option in greedy:
                    settings = {"nargs": "+", **settings}
                group.add_argument(flag(option), **settings)
    return parser


def _add_study(parser: argparse.ArgumentParser, *, pools: bool) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="delimited text, a spreadsheet, Stata, SPSS, SAS, R or Parquet; - for standard input"
        + ". Several files are multiple imputations" * pools,
    )
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        help='"outcome ~ treatment + covariates", in quotes, with any fixed effects after a bar: '
        '"y ~ t + x | firm + year". It is code: take none from a stranger',
    )


def _refuse_unknown_flags(argv: list[str]) -> None:
    """Before argparse does, since it would take the flag's value for FILE and blame that."""
    if argv[0] not in COMMANDS:
        return
    known = _flags_of(argv[0])
    for word in argv[1 : argv.index("--") if "--" in argv else None]:
        name = word.partition("=")[0]
        if name.startswith("--") and name not in known:
            owners = [f"krcd {other}" for other in COMMANDS if name in _flags_of(other)]
            hint = f" It belongs to {', '.join(owners)}." if owners else did_you_mean(name, known)
            see = f'See "krcd {argv[0]} --help".'
            raise UsageError(f"krcd {argv[0]} has no option {name}.{hint} {see}")


def _flags_of(command: str) -> list[str]:
    known = ["--help"]
    for option, settings in COMMANDS[command].options.items():
        negatable = settings.get("action") is argparse.BooleanOptionalAction
        known += [flag(option), flag(f"no_{option}")] if negatable else [flag(option)]
    return known


def _as_typed(value: Any) -> Any:
    """An ASCII locale, as under cron, hands over other letters as raw bytes. Read them as UTF-8."""
    if isinstance(value, list):
        return list(map(_as_typed, value))
    if isinstance(value, str):
        with suppress(UnicodeError):
            return value.encode(errors="surrogateescape").decode()
    return value


def _flattened(values: list[Any]) -> list[Any]:
    return [
        item for value in values for item in (_flattened(value) if type(value) is list else [value])
    ]


def _check_together(args: argparse.Namespace) -> None:
    if "formula" in args:
        _check_files(args)
    if "na_in" in args and "na_values" in args:
        raise UsageError("Give --na-values, for every column, or --na-in for each, but not both.")
    for name in ("report", "plot", "save"):
        if getattr(args, name) == "-":
            raise UsageError(f"{flag(name)} needs a file's name, not -.")
    for names, why in _idle(args):
        if given := [name for name in names if name in args]:
            raise UsageError(f"{flag(given[0])} has no effect {why}.")


def _check_files(args: argparse.Namespace) -> None:
    if "~" in args.files[0][1:] and "~" not in args.formula:
        raise UsageError(f"The file comes before the formula: krcd {args.command} FILE FORMULA.")
    if len(args.files) > 1 and "imputation" not in COMMANDS[args.command].options:
        raise UsageError(
            f"krcd {args.command} takes one file, and cannot pool multiple imputations. "
            "Give it one of them."
        )
    if len(args.files) > 1 and "imputation" in args:
        raise UsageError("--imputation is for one stacked file. With several, leave it out.")


def _idle(args: argparse.Namespace) -> Iterator[tuple[Iterable[str], str]]:
    """Options that would change nothing on this command line, and why."""
    if args.command == "test" and args.json:
        yield flags.TOP | flags.FULL, "with --json, which gives every z-score and table"
    if "covariates" in args:
        yield flags.TOP, "with --covariates, which names those to hide"
    if args.report is None:
        for title in _FOR_REPORT.keys() & COMMANDS[args.command].groups:
            yield _FOR_REPORT[title], "here without --report. krcd test prints its result"
        if args.plot is None:
            yield flags.POWER, "without --plot or --report. krcd power prints its result"
    if args.command == "sensitivity" and "power" not in args:
        yield flags.SIMULATION, "without --power"
