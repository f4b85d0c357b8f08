"""The words of a flag that names several columns or terms."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from krcd.cli.spelling import flag
from krcd.errors import OptionError

_PIECE = re.compile(r"`[^`]*`|.", re.DOTALL)


def split_at_commas(words: Iterable[str], columns: Collection[str]) -> list[str]:
    """`z1,z2` names two, unless a column is called that."""
    return [term for word in words for term in _split(word, ",", columns)]


def covariate_groups(
    words: Iterable[str], columns: Collection[str], option: str
) -> dict[str, list[str]]:
    """`age` is one covariate, `a+b` a group that counts as one, and `family=a+b` a named group."""
    groups: dict[str, list[str]] = {}
    for word in words:
        items = split_at_commas([word], columns)
        for item in items:
            *label, listed = _split(item, "=", columns)
            members = _split(listed, "+", columns)
            # family=a,b would pass for a group, and be a alone under the group's name.
            if len(label) > 1 or (label and len(items) > 1) or not all([*label, *members]):
                raise OptionError(f"{flag(option)} has {word!r}. Write a group as family=a+b.")
            name = label[0] if label else " + ".join(members)
            if groups.setdefault(name, members) != members:
                raise OptionError(f"{flag(option)} has two groups called {name!r}. Rename one.")
    return groups


def _split(text: str, mark: str, columns: Collection[str]) -> list[str]:
    """At each mark outside brackets and backticks."""
    if text in columns:
        return [text]
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == mark and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]
