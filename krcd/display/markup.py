"""Facts, tables and paragraphs as HTML, LaTeX and CSV."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from krcd.display.escape import escape_csv, escape_html, escape_latex
from krcd.display.table import Table
from krcd.display.text import WIDTH, Fact, column_widths, pair_facts, width

# Classes that stop MathJax 2 and 3, and so notebooks, from typesetting a name such as $x_1$.
NO_MATH = "tex2jax_ignore mathjax_ignore"


def _html_cell(tag: str, text: str, right: bool = False, span: int = 1) -> str:
    spanning = f' colspan="{span}"' if span > 1 else ""
    side = "right" if right else "left"
    return f'<{tag}{spanning} style="text-align:{side}">{escape_html(text)}</{tag}>'


def _html_table(caption: str | None, lines: Iterable[str]) -> str:
    above = [f"<caption>{escape_html(caption)}</caption>"] if caption else []
    return "\n".join([f'<table class="simpletable {NO_MATH}">', *above, *lines, "</table>"])


def facts_html(title: str, facts: Sequence[Fact]) -> str:
    def cells(row: Sequence[Fact]) -> str:
        span = 3 if len(row) == 1 else 1
        return "".join(
            _html_cell("th", label) + _html_cell("td", value, span == 1, span)
            for label, value in row
        )

    return _html_table(title, (f"<tr>{cells(row)}</tr>" for row in pair_facts(facts)))


def table_html(table: Table) -> str:
    numeric = table.numeric

    def line(row: Sequence[str], tag: str) -> str:
        tags = ["th", *[tag] * (len(row) - 1)]
        return f"<tr>{''.join(map(_html_cell, tags, row, numeric))}</tr>"

    head = f"<thead>{line(table.header, 'th')}</thead>"
    body = ["<tbody>", *(line(row, "td") for row in table.rows), "</tbody>"]
    below = "\n" + paragraph_html(table.note) if table.note else ""
    return _html_table(table.caption, [head, *body]) + below


def paragraph_html(text: str) -> str:
    return f'<p class="{NO_MATH}" style="max-width:48em">{escape_html(text)}</p>'


def _latex_paragraph_column(share: float) -> str:
    return rf"p{{\dimexpr {share:.2f}\linewidth-2\tabcolsep\relax}}"


def _latex_table(caption: str | None, columns: str, lines: Iterable[str], center: bool) -> str:
    above = [rf"\textbf{{{escape_latex(caption)}}}\par\smallskip"] if caption else []
    parts = [*above, rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines]
    parts += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join([r"\begin{center}", *parts, r"\end{center}"] if center else parts)


def facts_latex(title: str, facts: Sequence[Fact], center: bool = True) -> str:
    def line(row: Sequence[Fact]) -> str:
        cell = rf"\multicolumn{{3}}{{{_latex_paragraph_column(0.7)}}}" if len(row) == 1 else ""
        cells = (
            rf"\textbf{{{escape_latex(label)}}} & {cell}{{{escape_latex(value)}}}"
            for label, value in row
        )
        return " & ".join(cells) + r" \\"

    return _latex_table(title, "lrlr", map(line, pair_facts(facts)), center)


def table_latex(table: Table, center: bool = True) -> str:
    columns = ""
    for column, (size, numeric) in enumerate(zip(column_widths(table), table.numeric, strict=True)):
        wraps = any(width(row[column]) > size for row in table.rows)
        columns += "r" if numeric else _latex_paragraph_column(size / WIDTH) if wraps else "l"
    head = " & ".join(rf"\textbf{{{escape_latex(cell)}}}" for cell in table.header) + r" \\"
    body = (" & ".join(map(escape_latex, row)) + r" \\" for row in table.rows)
    below = "\n\n" + escape_latex(table.note) if table.note else ""
    return _latex_table(table.caption, columns, [head, r"\midrule", *body], center) + below


def rows_csv(rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(",".join(map(escape_csv, row)) for row in rows)


def table_csv(table: Table) -> str:
    above = [[table.caption]] if table.caption else []
    below = [[table.note]] if table.note else []
    return rows_csv([*above, table.header, *table.rows, *below])
