"""Labels that may be one label typed in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

_APART = "\0"
# Punctuation that tells labels apart: the signs in "-1", ".5" and the blood group "A-".
_SIGN = re.compile(r"(?<![^\s\0])[-.](?=\d)|-(?=\s*(?:\0|$))")
_KEPT = {"-": "\N{MINUS SIGN}", ".": "\N{DOT OPERATOR}"}
# "1.1" is not "11", so between digits a gap stays.
_GAP = re.compile(r"(?<!\d) +| +(?![\d ])| (?= )")
_SHOWN = 3


def fold(labels: Sequence[str]) -> list[str]:
    """Each label without its case, punctuation, spacing or character width."""
    # As one text, since a panel may have a million labels.
    joined = _APART.join(label.replace(_APART, " ") for label in labels)
    text = _SIGN.sub(lambda sign: _KEPT[sign[0]], unicodedata.normalize("NFKC", joined).casefold())
    gaps = {ord(c): " " for c in set(text) - {_APART} if _is_gap(c)}
    return _GAP.sub("", text.translate(gaps)).split(_APART)


def _is_gap(character: str) -> bool:
    return unicodedata.category(character).startswith(("P", "Z", "Cc", "Cf"))


def near_duplicates(name: str, labels: Iterable[Any]) -> str | None:
    """A warning that names those of the distinct `labels` that fold to the same."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(texts) < 2 or len(set(keys := fold(texts))) == len(texts):
        return None
    spellings = defaultdict(list)
    for key, text in zip(keys, texts, strict=True):
        spellings[key].append(text)
    alike = sorted(sorted(group) for group in spellings.values() if len(group) > 1)
    listed = "; ".join(" and ".join(map(repr, group[: 2 * _SHOWN])) for group in alike[:_SHOWN])
    more = f"; and {len(alike) - _SHOWN:,} more" * (len(alike) > _SHOWN)
    return (
        f"{name} has labels that differ only in case, punctuation, spacing or character width: "
        f"{listed}{more}. They are taken as different. If they are the same, spell them alike."
    )
