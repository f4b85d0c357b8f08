"""Markdown tables, and the marked places in docs pages where benchmarks keep them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A table whose columns also line up as plain text."""
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def write(page: str | Path, name: str, text: str) -> None:
    """Replace what stands between `<!-- table: NAME -->` and `<!-- end -->`.

    `page` is a file name in docs/ ("paper.md"), a path from the project's root ("docs/paper.md",
    "README.md"), or an absolute path.
    """
    path = DOCS / page if (DOCS / page).exists() else DOCS.parent / page
    old = path.read_text(encoding="utf-8")
    # The block may not run into the next one, so that a lost end mark cannot swallow prose.
    block = rf"(<!-- table: {re.escape(name)} -->)(?:(?!<!-- table:).)*?(<!-- end -->)"
    new, count = re.subn(block, lambda m: f"{m[1]}\n\n{text.strip()}\n\n{m[2]}", old, flags=re.S)
    if count != 1:
        raise ValueError(f"{path} needs one block '<!-- table: {name} -->', and has {count}.")
    path.write_text(new, encoding="utf-8")
