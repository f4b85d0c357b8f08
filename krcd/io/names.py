"""Column names: those a formula asks for, and the headers that answer to them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from krcd.errors import FileError

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)`
      | \bQ\(\s*(?P<quote>["'])(?P<quoted>.*?)(?P=quote)\s*\)
      | "[^"]*" | '[^']*'
      | (?P<bare>(?:[\w.]|[^\x00-\x7f\s])+) (?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)


def tidy(text: str) -> str:
    """Text without outer, no-break or invisible spaces, and with its accents composed."""
    if text.isascii() and "\0" not in text:
        return text.strip()
    text = text.translate(_INVISIBLE).replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", text).strip()


def fold(name: object) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", tidy(str(name))).casefold().split())


def formula_variables(formula: str) -> tuple[list[str], bool]:
    """The names that may be columns, and whether `.` asks for all the others.

    This only scans: a formula is parsed, and its faults are reported, when the design is built.
    """
    found, everything = [], False
    for token in _TOKEN.finditer(formula):
        bare = token["bare"]
        if bare is None:
            found.append(token["ticked"] or token["quoted"])
        elif token["after"]:  # a function, a keyword argument, or a method of a column
            owner = bare.rpartition(".")[0]
            found.append(None if owner in ("np", "numpy") else owner)
        elif bare == ".":
            everything = True
        elif not re.fullmatch(r"[\d.]+", bare):
            found.append(bare)
    return list(dict.fromkeys(filter(None, found))), everything


def match(headers: Sequence[str], wanted: Iterable[str]) -> dict[int, str]:
    """The position of each wanted name that is among the headers. Exact spellings go first."""
    found: dict[int, str] = {}
    wanted = list(wanted)
    for spelling in (str, tidy, fold):
        spelt = [spelling(header) for header in headers]
        for name in wanted:
            if name in found.values():
                continue
            key = spelling(name)
            places = [i for i, header in enumerate(spelt) if header == key and i not in found]
            if len(places) > 1:
                rivals = " and ".join(f"{headers[i]!r} (column {i + 1})" for i in places)
                same = len({headers[i] for i in places}) == 1
                mend = "Rename one in the file." if same else "Spell it as the file does."
                raise FileError(f"{name!r} could be {rivals}. {mend}")
            if places:
                found[places[0]] = name
    return found


def distinct(headers: Sequence[str]) -> list[str]:
    """Number the repeats as pandas does: x, x.1, x.2."""
    taken, names = set(headers), {}
    for header in headers:
        name, repeat = header, 0
        while name in names or (repeat and name in taken):
            repeat += 1
            name = f"{header}.{repeat}"
        names[name] = header
    return list(names)
