"""Text that matplotlib shows as it was typed."""

from __future__ import annotations

from functools import lru_cache
from typing import Any


def as_typed(text: str) -> dict[str, Any]:
    """The properties under which matplotlib draws every character of `text` as itself."""
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    if not text.isascii():
        from matplotlib import rcParams

        families = tuple(rcParams["font.family"])
        properties["fontfamily"] = [*families, *_fallback_families(text, families)]
    return properties


@lru_cache(maxsize=64)
def _fallback_families(name: str, families: tuple[str, ...]) -> list[str]:
    """Installed fonts for the characters that `families` lack. matplotlib does not seek them."""
    from matplotlib import font_manager

    def lacking(path: str, characters: set[str]) -> set[str]:
        try:
            font = font_manager.get_font(path)
        except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
            return characters
        return {char for char in characters if not font.get_char_index(ord(char))}

    first = font_manager.findfont(font_manager.FontProperties(family=list(families)))
    missing, found = lacking(first, set(name) - {"\n"}), []
    upright = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda font: (font.weight != 400, font.name)):
        if not missing:
            break
        # A last-resort font has every character, each drawn as a box.
        is_boxes = "lastresort" in font.name.replace(" ", "").lower()
        if not is_boxes and (rest := lacking(font.fname, missing)) != missing:
            missing = rest
            found.append(font.name)
    return found
