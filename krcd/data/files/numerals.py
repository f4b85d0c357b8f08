"""Numbers as people write them: 1,234.5 and 1.234,5, (12), 12 mg, 12%."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

UNIT = (
    r"(?:[kmcdnµμ]?(?:g|l|m|mol|s)|lbs?|oz|ft|in|mmhg|bpm|k?cal|iu|°[cf]?|min|h|hrs?|hours?|days?"
    r"|weeks?|months?|years?|yrs?|usd|eur|gbp|[%$€£¥])[23²³]?"
)
_AFFIXED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?P<currency>[$€£¥₹] ?)?(?P<late>[-(])?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<exponent>[eE][-+]?[0-9]{1,4})?(?P<minus>-)?"
    rf"(?P<unit> ?(?i:{UNIT}(?:/{UNIT})?)| [^\W\d][^\s()]*)?(?P<close>\))?"
)
_INFINITY = re.compile(r"(?i)[-+]?inf(inity)?")
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'")


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])(?:(?:\d{{3}}\2)*|(?:\d\d,)*)\d{{3}}"
    return re.compile(rf"({grouped}|\d*)(?:[{decimal}](\d*))?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Numeral(NamedTuple):
    """A cell as Python would spell it, by decimal mark (None where that mark cannot fit)."""

    point: str | None
    comma: str | None
    unit: str = ""

    def under(self, mark: str) -> str | None:
        """The reading if `mark` is the decimal mark."""
        return self.point if mark == "." else self.comma

    @property
    def proves(self) -> str | None:
        """The decimal mark, if only one fits."""
        return "." if self.comma is None else "," if self.point is None else None

    @property
    def ambiguous(self) -> bool:
        """Whether both marks fit and give different numbers."""
        return self.proves is None and self.point != self.comma


def padded_code(cells: Iterable[object]) -> str | None:
    """The first cell such as 01001, whose leading zero suggests a code and not a quantity."""
    texts = (cell for cell in cells if isinstance(cell, str))
    return next((c for c in texts if c[:1] == "0" and len(c) > 1 and c.isdecimal()), None)


@functools.lru_cache(maxsize=4096)  # the first rows are looked at several times
def numeral(cell: str) -> Numeral | None:
    """The ways to read a cell as a number, or None if it is not one."""
    if not cell.isascii():
        # Superscripts are footnote marks or powers, and must not turn into digits.
        cell = "".join(
            c if c in "²³¹" or "\u2070" <= c <= "\u209f" else unicodedata.normalize("NFKC", c)
            for c in cell
        ).translate(_LOOKALIKES)
    elif cell.isdecimal():
        return Numeral(cell, cell)
    parts = _AFFIXED.fullmatch(cell)
    if parts is None:
        return Numeral(cell, cell) if _INFINITY.fullmatch(cell) else None
    signs = [s for s in parts.group("open", "sign", "late", "minus") if s]
    if len(signs) > 1 or ("(" in signs) != bool(parts["close"]):
        return None
    sign = "-" if signs and signs != ["+"] else ""
    unit = (parts["currency"] or "").strip() + (parts["unit"] or "").strip()
    exponent = parts["exponent"] or ""
    if unit == "%":  # as a spreadsheet holds it
        exponent = f"e{int(exponent[1:] or 0) - 2}"
    readings: list[str | None] = []
    for grammar in _GRAMMARS.values():
        fit = grammar.fullmatch(parts["digits"])
        if fit is None or (fit[2] and parts["exponent"]):
            readings.append(None)
            continue
        whole = fit[1].replace(fit[2], "").replace(",", "") if fit[2] else fit[1]
        readings.append(sign + whole + ("" if fit[3] is None else "." + fit[3]) + exponent)
    return Numeral(readings[0], readings[1], unit) if any(readings) else None
