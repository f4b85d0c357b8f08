"""Facts, tables and paragraphs as HTML, LaTeX and CSV."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from krcd.present.formats.escape import escape_csv, escape_html, escape_latex
from krcd.present.formats.table import Table
from krcd.present.formats.text import WIDTH, Fact, column_widths, pair_facts, width

# Classes that stop MathJax 2 and 3, and so notebooks, from typesetting a name such as $x_1$.
NO_MATH = "tex2jax_ignore mathjax_ignore"
# A table of more characters than this is set small, to stay within the text of an article.
_LATEX_LINE = 52


def _html_cell(tag: str, text: str, right: bool = False, span: int = 1) -> str:
    spanning = f' colspan="{span}"' if span > 1 else ""
    side = "right" if right else "left"
    return f'<{tag}{spanning} style="text-align:{side}">{escape_html(text)}</{tag}>'


def _html_table(caption: str | None, lines: Iterable[str]) -> str:
    above = [f"<caption>{escape_html(caption)}</caption>"] if caption else []
    return "\n".join([f'<table class="simpletable {NO_MATH}">', *above, *lines, "</table>"])


def facts_html(title: str, facts: Sequence[Fact], lead: Sequence[str] = ()) -> str:
    def cells(row: Sequence[Fact]) -> str:
        span = 3 if len(row) == 1 else 1
        return "".join(
            _html_cell("th", label) + _html_cell("td", value, span == 1, span)
            for label, value in row
        )

    rows = (f"<tr>{cells(row)}</tr>" for row in pair_facts(facts))
    if not lead:
        return _html_table(title, rows)
    heading = f'<p class="{NO_MATH}"><strong>{escape_html(title)}</strong></p>'
    return "\n".join(
        [heading, *map(paragraph_html, lead), *[_html_table(None, rows)] * bool(facts)]
    )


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


def paragraph_latex(text: str) -> str:
    return rf"\noindent {escape_latex(text)}\par\smallskip"


def _latex_paragraph_column(share: float) -> str:
    return rf"p{{\dimexpr {share:.2f}\linewidth-2\tabcolsep\relax}}"


def _latex_table(
    caption: str | None, columns: str, lines: Iterable[str], center: bool, characters: int
) -> str:
    above = [rf"\textbf{{{escape_latex(caption)}}}\par\nopagebreak\smallskip"] if caption else []
    parts = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines]
    parts += [r"\bottomrule", r"\end{tabular}"]
    if characters > _LATEX_LINE:
        parts = [r"{\footnotesize\setlength{\tabcolsep}{3pt}%", *parts[:-1], parts[-1] + "}"]
    parts = [*above, *parts]
    return "\n".join([r"\begin{center}", *parts, r"\end{center}"] if center else parts)


def facts_latex(
    title: str, facts: Sequence[Fact], center: bool = True, lead: Sequence[str] = ()
) -> str:
    def line(row: Sequence[Fact]) -> str:
        cell = rf"\multicolumn{{3}}{{{_latex_paragraph_column(0.7)}}}" if len(row) == 1 else ""
        cells = (
            rf"\textbf{{{escape_latex(label)}}} & {cell}{{{escape_latex(value)}}}"
            for label, value in row
        )
        return " & ".join(cells) + r" \\"

    rows = pair_facts(facts)
    paired = ([*row[0], *row[1]] for row in rows if len(row) == 2)
    characters = sum(max(map(width, cells)) for cells in zip(*paired, strict=True))
    table = _latex_table(None if lead else title, "lrlr", map(line, rows), center, characters)
    if not lead:
        return table
    heading = rf"\textbf{{{escape_latex(title)}}}"
    heading = "\n".join([r"\begin{center}", heading, r"\end{center}"]) if center else heading
    return "\n\n".join([heading, *map(paragraph_latex, lead), *[table] * bool(facts)])


def table_latex(table: Table, center: bool = True) -> str:
    sizes, columns = column_widths(table), []
    for column, (size, numeric) in enumerate(zip(sizes, table.numeric, strict=True)):
        wraps = any(width(row[column]) > size for row in table.rows)
        columns += ["r" if numeric else _latex_paragraph_column(size / WIDTH) if wraps else "l"]
    # Narrow columns look bad justified. \raggedright takes over \\, so rows end otherwise.
    styles = [r"\raggedright " if column.startswith("p") else "" for column in columns]
    end = r" \tabularnewline" if any(styles) else r" \\"

    def line(cells: Iterable[str]) -> str:
        return " & ".join(style + cell for style, cell in zip(styles, cells, strict=True)) + end

    head = line(rf"\textbf{{{escape_latex(cell)}}}" for cell in table.header)
    lines = [head, r"\midrule", *(line(map(escape_latex, row)) for row in table.rows)]
    below = "\n\n" + paragraph_latex(table.note) if table.note else ""
    characters = sum(sizes) + len(sizes)
    return _latex_table(table.caption, "".join(columns), lines, center, characters) + below


def rows_csv(rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(",".join(map(escape_csv, row)) for row in rows)


def facts_csv(title: str, facts: Sequence[Fact], lead: Sequence[str] = ()) -> str:
    return rows_csv([[title], *([paragraph] for paragraph in lead), *facts])


def table_csv(table: Table) -> str:
    above = [[table.caption]] if table.caption else []
    below = [[table.note]] if table.note else []
    return rows_csv([*above, table.header, *table.rows, *below])
