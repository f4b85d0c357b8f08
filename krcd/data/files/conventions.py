"""How a file writes decimals and gaps where that is plain, for the columns where it is not."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Iterable, Sequence

from krcd.data.files import markers
from krcd.data.files.cell_kinds import Row
from krcd.data.files.grid import TableLayout
from krcd.data.files.names import fold
from krcd.data.files.numerals import numeral

_CHOICES = re.compile(r"(0|[1-9]\d?),(0|[1-9]\d?)")
_MOST_CHOICES = 30  # boxes under one question


@dataclasses.dataclass
class Conventions:
    """The decimal marks and the gaps of a file. `marks_from`: an unused column that set them."""

    separator: str | None
    marks: set[str]
    gaps: set[str]
    marks_from: str | None = None

    @classmethod
    def of(
        cls,
        sample: Sequence[Row],
        layout: TableLayout,
        separator: str | None,
        wanted: Collection[str],
    ) -> Conventions:
        """Learn from the first rows: from the columns in use, and where they are silent, others."""
        asked, names = set(map(fold, wanted)), Row(0, list(layout.headers))
        used, others = cls(separator, set(), set()), cls(separator, set(), set())
        for column in layout.valued:
            conventions = used if fold(names.at(column)) in asked else others
            cells = {cell.strip() for row in sample if isinstance(cell := row.at(column), str)}
            conventions.gaps |= cells & markers.ALWAYS
            found = [numeral(cell) for cell in cells - markers.ANY]
            if all(found) and not could_be_choices(cells - markers.ANY):
                marks = {n.proves for n in found if n and n.proves}
                conventions.marks |= marks
                if marks and asked and not others.marks_from:
                    others.marks_from = str(names.at(column))
        marks_from = None if used.marks else others.marks_from
        return cls(separator, used.marks or others.marks, used.gaps or others.gaps, marks_from)


def could_be_choices(cells: Iterable[str]) -> bool:
    """Whether 1,3 may list the boxes ticked in a questionnaire, and so proves no decimal comma."""
    single, pairs = set(), []
    for cell in cells:
        if cell.isdecimal():
            single.add(cell)
        elif (found := _CHOICES.fullmatch(cell)) and found[1] != found[2]:
            pairs.append((int(found[1]), int(found[2])))
        else:
            return False
    if {second for _, second in pairs} <= {5, 25, 75}:  # halves and quarters
        return False
    # High codes such as 99 stand for "other".
    unlikely = {str(n) for pair in pairs for n in pair if _MOST_CHOICES < n < 88}
    return unlikely <= single and (bool(single) or all(first < second for first, second in pairs))
