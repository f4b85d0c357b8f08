"""Column names: those a formula asks for, and the headers that answer to them."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from krcd.errors import FileError, did_you_mean
from krcd.findings import option

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: str) -> str:
    """Text without outer, no-break or invisible spaces, and with its accents composed."""
    if text.isascii() and "\0" not in text:
        return text.strip()
    text = text.translate(_INVISIBLE).replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", text).strip()


def fold(name: object) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", tidy(str(name))).casefold().split())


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
                fix = "Rename one in the file." if same else "Spell it as the file does."
                raise FileError(f"{name!r} could be {rivals}. {fix}")
            if places:
                found[places[0]] = name
    return found


def place_of_sheet(asked: str | int, titles: list[str], plural: str, label: str) -> int:
    """The position of a sheet or data frame, given by its name or counted from 1."""
    named = [i for i, title in enumerate(titles) if fold(title) == fold(asked)]
    if named and isinstance(asked, str):
        return titles.index(asked) if asked in titles else named[0]
    if str(asked).isdecimal() and 1 <= int(asked) <= len(titles):
        return int(asked) - 1
    if named:
        return named[0]
    raise FileError(
        f"{option('sheet', asked)} is not in {label}, whose {plural}, counted from 1, are "
        f"{titles}.{did_you_mean(asked, titles)}"
    )


def sole_best(titles: list[str], merits: list[Any], fault: str) -> int:
    """The position of the sheet or data frame with the most merit. `fault` words a tie."""
    best = [title for title, merit in zip(titles, merits, strict=True) if merit == max(merits)]
    if len(best) > 1:
        raise FileError(f"{fault}: {best}. Choose one, as in {option('sheet', best[0])}.")
    return merits.index(max(merits))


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
