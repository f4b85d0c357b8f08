"""Lay out text in 80 columns. Whatever is too long wraps; nothing is cut."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from krcd.present.formats.escape import printable
from krcd.present.formats.table import Table

WIDTH = 80
_GAP = 2
_FACT_GAP = 4
_HALF = (WIDTH - _FACT_GAP) // 2
_NARROWEST = 12  # a text column is squeezed no further; the table is split into panels instead

Fact = tuple[str, str]


def width(text: str) -> int:
    """Columns on a terminal. A combining mark counts as one, so `len` stays within it too."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text)


def wrap(text: str, limit: int = WIDTH) -> list[str]:
    """Lines of at most `limit` columns, broken at spaces where there are any."""
    rest = printable(text).strip(" ")
    lines = []
    while len(rest) > limit or width(rest) > limit:
        end = min(limit, len(rest))
        while end > 1 and width(rest[:end]) > limit:
            end -= 1
        space = rest.rfind(" ", 0, end + 1)
        end = space if space > 0 else end
        lines.append(rest[:end].rstrip(" "))
        rest = rest[end:].lstrip(" ")
    return [*lines, rest] if rest or not lines else lines


def _pad(text: str, size: int, right: bool = False) -> str:
    fill = " " * (size - width(text))
    return fill + text if right else text + fill


def with_colon(label: str) -> str:
    return label if not label or label.endswith(":") else label + ":"


def pair_facts(facts: Sequence[Fact]) -> list[tuple[Fact, ...]]:
    """Rows of facts: the long ones alone, then the rest down the left column and the right."""
    labelled = [(printable(with_colon(label)), printable(value)) for label, value in facts]
    long = [fact for fact in labelled if width(" ".join(fact)) > _HALF]
    short = [fact for fact in labelled if fact not in long]
    half = (len(short) + 1) // 2
    paired = zip_longest(short[:half], short[half:], fillvalue=("", ""))
    return [*((fact,) for fact in long), *paired]


def facts_text(title: str, facts: Sequence[Fact], lead: Sequence[str] = ()) -> str:
    lines = [" " * ((WIDTH - width(line)) // 2) + line for line in wrap(title)]
    lines.append("=" * WIDTH)
    if lead:
        lines.append("\n\n".join("\n".join(wrap(paragraph)) for paragraph in lead))
        lines += ["=" * WIDTH] * bool(facts)
    for row in pair_facts(facts):
        if len(row) == 1:
            lines += _long_fact(*row[0])
        else:
            halves = (label + _pad(value, _HALF - width(label), True) for label, value in row)
            lines.append((" " * _FACT_GAP).join(halves).rstrip())
    return "\n".join(lines)


def _long_fact(label: str, value: str) -> list[str]:
    indent = width(label) + 1
    if indent > _HALF:
        return wrap(f"{label} {value}")
    first, *others = wrap(value, WIDTH - indent)
    return [f"{label} {first}", *(" " * indent + line for line in others)]


def column_widths(table: Table) -> list[int]:
    """The width of each column, wrapping text until the table fits, if it can."""
    return _layout(table)[0]


def _layout(table: Table) -> tuple[list[int], int]:
    """The columns' widths, and the gap between them."""
    columns = [list(map(printable, cells)) for cells in zip(table.header, *table.rows, strict=True)]
    sizes = [min(WIDTH, max(2, *map(width, cells))) for cells in columns]
    whole = [max([2, *map(width, [*cells[0].split(), *cells[1:]])]) for cells in columns]
    # A wrapped header, and then figures set closer, cost a reader less than wrapped rows.
    for gap in (_GAP, 1) if all(table.numeric[1:]) else (_GAP,):
        if _span(whole, gap) <= WIDTH:
            return _squeezed(sizes, whole, gap), gap
    floors = [
        min(_HALF, least) if numeric else min(size, _NARROWEST)
        for least, size, numeric in zip(whole, sizes, table.numeric, strict=True)
    ]
    return _squeezed(sizes, floors, _GAP), _GAP


def _squeezed(sizes: Sequence[int], floors: Sequence[int], gap: int) -> list[int]:
    sizes = list(sizes)
    while _span(sizes, gap) > WIDTH:
        slack = [column for column, size in enumerate(sizes) if size > floors[column]]
        if not slack:
            break
        sizes[max(slack, key=sizes.__getitem__)] -= 1
    return sizes


def _span(sizes: Sequence[int], gap: int) -> int:
    return sum(sizes) + gap * (len(sizes) - 1)


def _panels(table: Table) -> list[Table]:
    """The table, or if it has too many columns several that each repeat the first."""
    sizes, gap = _layout(table)
    panels = [[0]]
    for column in range(1, len(sizes)):
        if _span([sizes[kept] for kept in (*panels[-1], column)], gap) > WIDTH:
            panels.append([0])
        panels[-1].append(column)
    return [
        Table([table.header[i] for i in kept], [[row[i] for i in kept] for row in table.rows])
        for kept in panels
    ]


def _grid(table: Table) -> list[str]:
    (sizes, gap), numeric = _layout(table), table.numeric
    spare = WIDTH - _span(sizes, gap)
    share = spare // len(sizes)
    sizes = [size + share for size in sizes]
    sizes[0] += spare - share * len(sizes)

    def lines_of(row: Sequence[str]) -> list[str]:
        cells = zip_longest(*map(wrap, row, sizes), fillvalue="")
        return [(" " * gap).join(map(_pad, line, sizes, numeric)).rstrip() for line in cells]

    rows = [lines_of(row) for row in table.rows]
    # Rows of prose run into each other without a blank line between them.
    between = [""] if any(len(lines) > 2 for lines in rows) else []
    body = [line for lines in rows for line in (*between, *lines)][len(between) :]
    return [*lines_of(table.header), "-" * WIDTH, *body]


def table_text(table: Table) -> str:
    lines = ["=" * WIDTH]
    if table.caption:
        lines += [*wrap(table.caption), ""]
    for number, panel in enumerate(_panels(table)):
        lines += [""] * (number > 0) + _grid(panel)
    if table.note:
        lines += ["-" * WIDTH, *wrap(table.note)]
    return "\n".join(lines)
