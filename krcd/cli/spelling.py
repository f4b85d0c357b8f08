"""The library's messages with each option spelt as a flag: `sep=";"` becomes `--sep ";"`."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Iterable

_OPTIONS = (
    "treatment|groups|weights|instruments|entity|environment|missing|cov_type|alpha|method|kernel"
    "|degree|coef0|bandwidth|n_basis|ridge|standardize|strengths|shape|noise|runs|seed|sep|decimal"
    "|thousands|encoding|header|sheet|na_values|format|columns|dayfirst|codes|strata|imputation"
    "|negative_outcomes|negative_exposures|benchmarks|multiples|model|reduce|r_max|covariates|top"
)
_PHRASES = {
    "summary(top=None)": "--top all",
    "sensitivity()": "krcd sensitivity",
    "leave_out()": "krcd leave-out",
    "power()": "krcd power",
    "plot()": "the plots of --report",
    "krcd.test can": "krcd test can",
    "Pass a single frame as it is, with no list and no imputation=": "Leave out --imputation",
    'warnings.simplefilter("ignore", krcd.KRCDWarning)': "--quiet",
    "krcd.compare runs both; krcd.test needs": "krcd compare runs both; krcd test needs",
    "see krcd.baselines.cnf1": "see krcd.baselines.cnf1 in Python",
    'convert the column with pandas.to_numeric(column, errors="coerce")': (
        "name them with --na-values"
    ),
    " or give it the category dtype": "",
    "a pair such as (0.5, 0.2)": "a pair such as 0.5:0.2",
    "such as (1, 2, 3)": "such as 1 2 3",
    "and groups.": "and --groups.",
    "and strata.": "and --strata.",
}
# These are plain words too, and name an option only in such company.
_WORDS = "groups|strata|instruments|bandwidth"
_BEFORE = "Give|Pass|[Ll]eave(?: out| it out of)?|pass it as|would ignore|needs|clusters in|without"
_AFTER = "must|has|takes|names|cannot go|is for"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAMES = rf"\[(?:{_QUOTED})(?:, (?:{_QUOTED}))*\]"
_VALUE = rf"{_QUOTED}|{_NAMES}|\[\.\.\.\]|\.\.\.|True\b|False\b|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_SPELLINGS = (
    # The user's own text comes in quotes, and a formula's keywords inside a call.
    rf"(?<!\w)(?:{_QUOTED})|krcd\.read\(path, (?P<read>\w+=(?:{_VALUE}))\)|\w\([^()]*\)"
    rf"|na_values=\{{(?P<column>{_QUOTED}): \[(?P<codes>[-\d., ]+)\]\}}"
    rf"|(?<![\w-])(?P<name>{_OPTIONS})=(?P<value>{_VALUE})?"
    rf"|\b(?P<verb>{_BEFORE}) (?P<word>{_WORDS})\b(?!=| that | which )"
    rf"|(?P<bare>^(?:{_OPTIONS})(?= (?:{_AFTER}) )"
    r"|\b(?:cov_type|n_basis|na_values|r_max|negative_outcomes|negative_exposures)\b)"
)


def as_flags(message: str, names: Iterable[str] = ()) -> str:
    """Respell the options in `message`. `names` are columns that stand in it without quotes."""
    doubtful = sorted((n for n in names if re.search(r"[=_'\"(]", n)), key=len, reverse=True)
    literal = "".join(f"{re.escape(text)}|" for text in (*doubtful, *_PHRASES))
    return re.sub(literal + _SPELLINGS, _respelt, message)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _respelt(match: re.Match[str]) -> str:
    if match["read"]:  # a command reads its file itself
        return as_flags(match["read"])
    if match["column"]:
        column = _for_shell(_unquoted(match["column"]))
        return " ".join(f"--na-in {column} {code}" for code in match["codes"].split(", "))
    if match["verb"]:
        return f"{match['verb']} {flag(match['word'])}"
    name, value = match["name"] or match["bare"], match["value"]
    if name is None:
        return _PHRASES.get(match[0], match[0])
    if value in (None, "True", "...", "[...]"):
        return flag(name)
    if value == "False":
        return flag(f"no_{name}")
    words = [_unquoted(word) for word in re.findall(_QUOTED, value)] or [value]
    # argparse would take a separate word that starts with a dash for a flag.
    if any(word.startswith("-") for word in words):
        return " ".join(f"{flag(name)}={_for_shell(word)}" for word in words)
    return " ".join([flag(name), *map(_for_shell, words)])


def _unquoted(value: str) -> str:
    if value[0] == "'":  # a repr; double quotes are put round the text as it stands
        try:
            return str(ast.literal_eval(value))
        except (SyntaxError, ValueError):
            pass
    return value[1:-1] if value[0] in "'\"" else value


def _for_shell(word: str) -> str:
    """Double quotes where they will do, since Windows knows no others."""
    if word == "\t":
        return "tab"
    if re.fullmatch(r"\.?[\w+-]([\w.+-]*\w)?", word):
        return word
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'
