"""Rows between the header and the data: units, a survey's questions, and column numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from krcd.data.files import markers
from krcd.data.files.cell_kinds import Row, is_value, is_word, magnitude
from krcd.data.files.numerals import UNIT

_UNIT_CELL = re.compile(rf"(?i)-+|\(.*\)|\[.*\]|n|count|units?|score|{UNIT}(/{UNIT})?")
_QUESTION = re.compile(r"(?is).*\?.*|.+:|(open-ended )?response|(\S+ +){3}.+")
_COLUMN_NUMBER = re.compile(r"[-(\[]?(\d{1,3})(?:\.0+|\.)?[)\]]?")
# With fewer rows than this, any row may be unlike the others.
_ENOUGH = 10


def subhead(rows: Sequence[Row], valued: list[int]) -> str | None:
    """What the first of `rows` holds, if it is not an observation like the others."""
    row, below = rows[0], rows[1:]
    if any(str(cell).startswith('{"ImportId"') for r in rows[:2] for cell in r.cells):
        return "a survey's questions or their codes"  # as Qualtrics writes them
    if _numbers_columns(row, below, valued):
        return "column numbers"
    if any(is_value(row.at(j)) for j in valued):
        return None
    words = {row.at(j) for j in valued if is_word(row.at(j))}
    if (valued and are_units(row)) or len(words) >= max(2, len(valued) / 2):
        return "units or descriptions"
    return "questions or descriptions" if _asks_questions(row, below, valued) else None


def are_units(row: Row) -> bool:
    """Whether every cell is a unit such as mg, or is in brackets."""
    return all(_UNIT_CELL.fullmatch(str(cell).strip()) for cell in row.filled())


def _present(rows: Sequence[Row], column: int) -> list[str]:
    return [cell for row in rows if (cell := str(row.at(column)).strip()) not in markers.ANY]


def _asks_questions(row: Row, below: Sequence[Row], valued: list[int]) -> bool:
    """Whether a row has words that are none of the answers in the columns under them."""
    foreign, telling = 0, 0
    for j, cell in enumerate(row.cells):
        if not is_word(cell):
            continue
        text, answers = str(cell).strip(), Counter(_present(below[1:], j))
        if j in valued:
            foreign, telling = foreign + 1, telling + 1
        elif answers[text]:
            return False
        elif answers.total() >= max(_ENOUGH, 3 * len(answers)):  # a closed list of answers
            foreign += 1
            telling += bool(_QUESTION.fullmatch(text)) and not all(
                map(_QUESTION.fullmatch, answers)
            )
            telling += text.endswith("?")
    return foreign >= 4 or (foreign >= 2 and telling > 0)


def _numbers_columns(row: Row, below: Sequence[Row], valued: list[int]) -> bool:
    """Whether a row counts 1, 2, 3 across, and the columns under it show that it is no data."""
    found = {j: _COLUMN_NUMBER.fullmatch(str(cell).strip()) for j, cell in enumerate(row.cells)}
    numbers = {j: int(match[1]) for j, match in found.items() if match}
    counted = list(numbers.values())
    # Official tables give letters to the columns of names, and formulas such as 4=2+3 to sums.
    others = [str(cell).strip() for j, cell in enumerate(row.cells) if j not in numbers]
    if len(counted) < 3 or not all(
        re.fullmatch(r"\(?[^\W\d]?\)?|\(?\d+\)? ?=.+", c) for c in others
    ):
        return False
    places = list(numbers)
    across = all(numbers[j] - j == counted[0] - places[0] for j in places)
    if counted[0] > places[0] + 1 or not (across or counted == list(range(1, len(counted) + 1))):
        return False
    apart = 0
    for j, number in numbers.items():
        cells = _present(below, j)
        values = [v for v in map(magnitude, cells) if v is not None]
        if j not in valued or not values:
            apart += 2 * (len(cells) > 1 and sum(map(is_value, cells)) in (0, len(cells)))
        elif str(row.at(j)).strip()[0] in "([":
            apart += not any(cell[0] in "([" for cell in cells)
        elif len(values) >= _ENOUGH and values[0] != number + 1:  # which would count the rows
            fractional = sum(value.is_integer() for value in values) <= len(values) / 20
            apart += fractional or not min(values) <= number <= max(values)
    return apart >= 2
