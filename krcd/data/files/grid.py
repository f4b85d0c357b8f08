"""Where the table is in a grid of cells: below titles, above notes, under which names."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Sequence

from krcd.data.files import markers
from krcd.data.files.cell_kinds import Cell, Row, is_value, is_word
from krcd.data.files.faults import empty
from krcd.data.files.names import fold, tidy
from krcd.data.files.subheads import are_units, subhead
from krcd.errors import FileError
from krcd.findings import option

# The layout is judged from this many rows that are not blank.
SAMPLE_ROWS = 200

_NOTE = re.compile(r"(?i)```|[#*] |(sources?|notes?)\b.*[: ]|\(\d+ rows?( affected)?\)")
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|median|sd):?")


@dataclasses.dataclass
class TableLayout:
    """The header, the index of the first data row, and the columns of numbers or dates."""

    headers: list[str]
    start: int
    valued: list[int]
    notes: list[str] = dataclasses.field(default_factory=list)


def find_table(
    rows: Sequence[Row], header: int | None, wanted: Collection[str], label: str
) -> TableLayout:
    """Lay out the first rows of a file. `wanted` are names that the header is likely to hold."""
    asked = option("header", header)
    if header and not rows:
        raise FileError(f"{asked} is past the last row of {label}.")
    if not rows:
        raise empty(label)
    body = rows[len(rows) // 2 :]
    width = max(len(row.cells) for row in body)
    used = [j for j in range(width) if any(row.at(j) != "" for row in body)]
    valued = [j for j in used if _holds_values([row.at(j) for row in body])]
    if header == 0:
        return TableLayout([f"V{j + 1}" for j in range(width)], 0, valued)
    if header is None:
        place = _header_place(rows, used, valued, {fold(name) for name in wanted}, label)
    elif rows[0].number == header:  # the callers start the sample there
        place = 0
    else:
        raise FileError(f"{asked} points at an empty row of {label}. Rows count from 1.")
    layout = TableLayout(_names(rows, place), place + 1, valued)
    while layout.start < len(rows) and (held := subhead(rows[layout.start :], valued)):
        row = rows[layout.start]
        layout.notes.append(
            f"Left out {row} of {label}: it holds {held}, not data. "
            f"If it holds the column names, pass {option('header', row.number)}."
        )
        layout.start += 1
    if layout.start == len(rows):
        raise FileError(f"There are no rows of data in {label}, only {rows[place]}.")
    return layout


def _holds_values(cells: list[Cell]) -> bool:
    present = [cell for cell in cells if str(cell).strip() not in markers.ANY][:25]
    return 2 * sum(map(is_value, present)) >= len(present) > 0


def _header_place(
    rows: Sequence[Row], used: list[int], valued: list[int], wanted: set[str], label: str
) -> int:
    """The best row of names above the first row of data."""
    asked = [len(wanted.intersection(map(fold, row.filled()))) if wanted else 0 for row in rows]
    if max(asked) > 1:
        return asked.index(max(asked))
    ranked = []
    for place, row in enumerate(rows):
        filled = row.filled()
        wide = 2 * len(filled) > len(used)
        names = {fold(cell) for cell in filled if is_word(cell)}
        values = sum(is_value(row.at(j)) for j in valued)
        words = sum(is_word(row.at(j)) for j in valued)
        if not valued:
            if wide:
                return place
        elif words > values and 2 * len(filled) >= len(used):
            # Of equal rows the first wins, unless a blank row sets a later one apart.
            apart = row.after_blank and not are_units(row)
            ranked.append((asked[place], len(names), place if apart else 0, -place))
        elif wide and values and not (len(filled) == 2 and is_word(filled[0])):  # "Date: ..."
            if not ranked and (words or _are_years(filled)):
                return place
            break
    if ranked:
        return -max(ranked)[-1]
    raise FileError(
        f"Found no column names in {label}, which begins with {rows[0]}. Pass their row, as in "
        f"{option('header', rows[0].number)}, or {option('header', False)} to call the columns "
        "V1, V2 and so on."
    )


def _are_years(cells: list[Cell]) -> bool:
    years = [str(cell).strip() for cell in cells if is_value(cell)]
    return (
        len(years) > 1
        and years == sorted(set(years))
        and all(re.fullmatch(r"(19|20)\d\d", year) for year in years)
    )


def _names(rows: Sequence[Row], place: int) -> list[str]:
    row, above = rows[place], rows[place - 1]
    cells = row.cells
    # Under a row of group names, a column outside any group has its name in the upper row.
    if place and not row.after_blank and sum(map(is_word, above.cells)) > 1:
        cells = [above.at(j) if cell == "" else cell for j, cell in enumerate(cells)]
    names = [" ".join(tidy(str(cell)).split()) for cell in cells]
    if all(re.fullmatch("'.*'", name) for name in names):
        return [name[1:-1] for name in names]
    return names


def is_note(row: Row, layout: TableLayout) -> bool:
    """Whether a row at the foot of the table is a remark, and no observation."""
    filled = row.filled()
    if not filled or len(filled) > max(1, len(layout.headers) / 2):
        return False
    if any(is_value(row.at(j)) for j in layout.valued) or not any(map(is_word, filled)):
        return False
    return (
        row.after_blank
        or bool(_NOTE.match(str(filled[0])))
        or any(is_word(row.at(j)) and " " in str(row.at(j)) for j in layout.valued)
    )


def is_summary(row: Row) -> bool:
    """Whether the only word in a row is a label such as "Total"."""
    words = [str(cell).strip() for cell in row.cells if is_word(cell)]
    return len(words) == 1 and bool(_SUMMARY.fullmatch(words[0]))


def data_rows(rows: list[Row], layout: TableLayout, label: str) -> list[Row]:
    """The rows under the header, without its repeats and without notes or totals at the foot."""
    header = next((r.cells for r in rows[: layout.start] if _names([r], 0) == layout.headers), None)
    body = rows[layout.start :]
    if layout.valued:  # files joined end to end
        body = [row for row in body if row.cells != header]
    end = len(body)
    for place in range(len(body) - 1, 0, -1):
        row = body[place]
        if is_note(row, layout) or (is_summary(row) and not _is_category(place, body)):
            end = place
        elif any(map(is_value, row.cells)) or len(body) - place > 20 or not layout.valued:
            break
    # Only an unbroken run of remarks goes: a full row of words is an observation.
    for place in range(end, len(body)):
        row = body[place]
        if not is_summary(row) and len(row.filled()) > max(1, len(layout.headers) / 2):
            end = place + 1
    if left := [row for row in body[end:] if row.filled() != ["```"]]:
        more = f" and {len(left) - 1} more" if len(left) > 1 else ""
        layout.notes.append(f"Left out {left[0]}{more} at the foot of {label}: notes or totals.")
    return body[:end]


def _is_category(place: int, body: list[Row]) -> bool:
    """Whether "Average" is a grade that others have too, or a lone "SD" is South Dakota."""
    column, label = next((j, cell) for j, cell in enumerate(body[place].cells) if is_word(cell))
    if label == "SD" and not is_summary(body[place - 1]):
        return True
    return sum(other.at(column) == label for other in body) > 1
