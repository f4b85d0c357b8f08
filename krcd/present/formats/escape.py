"""Keep a user's text as text in each output format."""

from __future__ import annotations

import html
import re
import unicodedata

_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "#$%&_{}"},
        # A bracket or star that opens a row would be read as an argument of the last row's \\.
        **{char: "{" + char + "}" for char in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?%?|-")
_REORDERING = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def printable(text: str) -> str:
    """Line breaks and tabs as spaces; other characters that steer a terminal, spelt out."""
    if text.isprintable():
        return text
    return "".join(map(_printable_char, text))


def _printable_char(char: str) -> str:
    if char in "\t\n\r\u2028\u2029":
        return " "
    if char in _REORDERING or unicodedata.category(char) in ("Cc", "Cs"):
        return ascii(char)[1:-1]
    return char


def escape_html(text: str) -> str:
    """Text for an element or attribute. Each $ is an entity; see `markup.NO_MATH` for MathJax."""
    return html.escape(printable(text)).replace("$", "&#36;")


def escape_latex(text: str) -> str:
    """Text that LaTeX sets as typed, with no package loaded."""
    return re.sub(r"-(?=-)", "-{}", printable(text).translate(_LATEX))


def escape_markdown(text: str) -> str:
    """Text for a cell of a pipe table."""
    return re.sub(r"([\\`*_\[\]|$~^@])", r"\\\1", html.escape(printable(text), quote=False))


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = printable(text)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" * runs + text


def escape_csv(text: str) -> str:
    """One CSV field."""
    text = spreadsheet_text(text)
    # Quoting semicolons keeps the field whole where a spreadsheet splits on them.
    if any(char in text for char in ',;"'):
        return '"' + text.replace('"', '""') + '"'
    return text
