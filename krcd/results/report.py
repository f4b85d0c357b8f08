"""One self-contained HTML page: the conclusion, then the evidence, the limits and the recipe."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import resources
from typing import TYPE_CHECKING, Any

from krcd import output
from krcd.display.axes import PANEL_INCHES
from krcd.display.escape import escape_html
from krcd.display.markup import NO_MATH, table_html
from krcd.display.numbers import format_level
from krcd.display.table import Table
from krcd.errors import FileError, OptionError, require
from krcd.io.read_options import FORMAT_ALIASES, FORMATS
from krcd.power.curve import draw_power
from krcd.power.results import PowerResults
from krcd.results import plots, reading, rerun, summary
from krcd.results.comparison import Comparison

if TYPE_CHECKING:
    from krcd.display.document import Document
    from krcd.results.krcd_results import KRCDResults

TOP = 10
_DATA_ENDINGS = {*FORMATS, *FORMAT_ALIASES, "txt", "dat", "xls", "gz", "bz2", "xz", "zip"}
_DOCUMENT_ENDINGS = {"pdf", "doc", "docx", "odt", "rtf", "tex", "png", "jpg", "jpeg", "svg"}
# Nothing may be fetched or run, whatever the page were to hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    results: KRCDResults,
    path: output.Path,
    *,
    power: PowerResults | None = None,
    comparison: Comparison | None = None,
    sensitivity: Any = None,
    leave_out: Any = None,
    command: str | None = None,
    r_call: str | None = None,
) -> None:
    """Write the page. `command` or `r_call` is what gave the result in the shell or in R."""
    check_report(path)
    _check_additions(results, power, comparison)
    hausman = results.hausman or (comparison and comparison.results.get("hausman"))
    panel = comparison and comparison.results.get("panel_hausman")
    sections = [
        _conclusion(results, power, comparison),
        _pictures(results),
        _section("Tests", _table(summary.tests_table(results)), *_z_tables(results)),
        _section("Data and settings", _facts(results), _paragraphs(results.notes)),
        _power(power) if power else "",
        _comparison(comparison, results) if comparison else "",
        *(_section(r.about.name, _document(r.summary())) for r in (hausman, panel) if r),
        _section("Limits", _list(reading.LIMITS)),
        _recipe(results, power, comparison, command, r_call),
    ]
    output.write_whole(path, _page(results, sections))


def check_report(path: output.Path, spare: Mapping[str, output.Path | int] | None = None) -> None:
    """Raise if no report can be written to `path`. `spare` is as in `output.check_writable`."""
    require("matplotlib", extra="plot", purpose="A report")
    output.check_writable(path, spare)
    name = os.fsdecode(path)
    if os.path.splitext(name)[1][1:].lower() in _DOCUMENT_ENDINGS:
        raise FileError(
            f"A report is HTML, and would not open as {name!r}. Choose a name that ends in .html; "
            "a browser can print that to PDF."
        )
    # Data that came through a frame or a pipe cannot be traced to its file.
    target = os.path.realpath(os.path.expanduser(name))
    if os.path.exists(target) and target.lower().rpartition(".")[2] in _DATA_ENDINGS:
        raise FileError(
            f"Will not write a report over {name!r}, which is named like a data file. "
            "Choose a name that ends in .html."
        )


def _check_additions(results: KRCDResults, power: Any, comparison: Any) -> None:
    if power is not None and not isinstance(power, PowerResults):
        raise OptionError(f"power must be what power() returns, not {type(power).__name__}.")
    if comparison is not None and not isinstance(comparison, Comparison):
        raise OptionError(
            f"comparison must be what krcd.compare returns, not {type(comparison).__name__}."
        )
    own = results.labels
    for name, other in (("power", power), ("comparison", comparison)):
        if other and (other.labels.outcome, other.labels.treatment) != (own.outcome, own.treatment):
            raise OptionError(
                f"{name} is of {other.labels.outcome!r} on {other.labels.treatment!r}, and this "
                f"result of {own.outcome!r} on {own.treatment!r}. Run both on one study."
            )
    if power:
        power.require_fit(own, results.nobs, results.alpha, results.fit_id)


def _page(results: KRCDResults, sections: Iterable[str]) -> str:
    subject = escape_html(f"{results.labels.treatment} and {results.labels.outcome}")
    style = resources.files("krcd.results").joinpath("report.css").read_text(encoding="utf-8")
    body = "\n".join(filter(None, sections))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>KRCD: {subject}</title>
<style>
{style}</style>
</head>
<body>
<main class="{NO_MATH}">
<header>
<p>{summary.TITLE}</p>
<h1>Test for a confounder of {subject}</h1>
</header>
{body}
</main>
</body>
</html>
"""


def _conclusion(
    results: KRCDResults, power: PowerResults | None, comparison: Comparison | None
) -> str:
    lead = f'<p class="conclusion">{escape_html(results.conclusion)}</p>'
    further = [*results.caveats, reading.strength(results)]
    if power is not None:
        further.append(f"Power: {power.conclusion}")
    if comparison is not None and comparison.krcd is results:
        further.append(f"Beside other tests: {comparison.conclusion}")
    return _section("Conclusion", lead, _paragraphs(further))


def _pictures(results: KRCDResults) -> str:
    level = format_level(results.alpha * results.alpha_shares["krcd"])
    figures = [
        _figure(
            lambda ax: plots.draw_zscores(results, ax),
            "The z-scores against their Bonferroni limits",
            "Each point compares the weighted fit with the plain one. A point past the limits "
            f"rejects at the z-scores' level of {level}; any lack of fit can put it there.",
        )
    ]
    if results.trace is not None:
        outcome, treatment = results.labels.outcome, results.labels.treatment
        trace = _figure(
            lambda ax: plots.draw_trace(results, ax),
            f"The residual of {outcome} against the unexplained part of {treatment}",
            f"Rows are binned by the part of {treatment} that the covariates leave unexplained. "
            "With no confounder the bin means scatter round zero; a confounder can bend them "
            "into a curve. The intervals are pointwise, and those of the bins ignore clusters.",
        )
        figures.insert(0, trace)
    return _section("Plots", '<div class="figures">', *figures, "</div>")


def _z_tables(results: KRCDResults) -> list[str]:
    whole = summary.z_table(results, None)
    if len(whole.rows) <= TOP:
        return [_table(whole)]
    largest = replace(whole, rows=whole.rows[:TOP], note=f"The {TOP} largest |z|.")
    rest = replace(whole, rows=whole.rows[TOP:], caption=None)
    opener = f"<summary>The other {len(rest.rows):,}</summary>"
    return [_table(largest), f"<details>{opener}\n{_table(rest)}\n</details>"]


def _facts(results: KRCDResults) -> str:
    labels = results.labels
    listed = [("Formula", labels.formula)] if labels.formula else []
    listed += summary.facts(results)
    items = (
        f"<div><dt>{escape_html(name)}</dt><dd>{escape_html(value)}</dd></div>"
        for name, value in listed
    )
    return "\n".join(["<dl>", *items, "</dl>"])


def _power(power: PowerResults) -> str:
    figure = _figure(
        lambda ax: draw_power(power, ax),
        "Detection against the strength of a planted confounder",
        "Each run keeps the study's covariates, plants a confounder and repeats the whole test. "
        "At strength 0 a rejection is a false alarm.",
    )
    details = _document(power.summary(), said=power.conclusion)
    return _section("Power", f'<div class="figures">{figure}</div>', details)


def _comparison(comparison: Comparison, results: KRCDResults) -> str:
    if comparison.krcd is results:
        return _section(
            "Beside other tests", _document(comparison.summary(), comparison.conclusion)
        )
    apart = (
        "The comparison was run separately, so its rows and options may differ from those above."
    )
    return _section("Beside other tests", _paragraphs([apart]), _document(comparison.summary()))


def _recipe(
    results: KRCDResults,
    power: PowerResults | None,
    comparison: Comparison | None,
    command: str | None,
    r_call: str | None,
) -> str:
    parts = []
    if command is not None:
        parts += [_paragraphs(["In the shell:"]), _code(command, "sh")]
        parts.append(_paragraphs(["Or in Python, with the file read in the same way:"]))
    if r_call is not None:
        caveat = (
            "Or in Python. This repeats the result only on the same rows, and if the formula "
            "means the same in both languages:"
        )
        parts += [_paragraphs(["In R:"]), _code(r_call, "r")]
        parts.append(_paragraphs([caveat]))
    parts.append(_code(rerun.rerun_code(results, power, comparison), "python"))
    return _section("Run it again", *parts, _paragraphs([f"Made with {rerun.versions()}."]))


def _figure(draw: Callable[[Any], None], description: str, caption: str) -> str:
    """Drawn without pyplot, and in matplotlib's own style whatever the caller has set."""
    from matplotlib import style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    # Text stays text, so the reader's browser finds a font for any script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "krcd", "font.size": 11}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        figure = Figure(figsize=PANEL_INCHES, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    image = f'<img alt="{escape_html(description)}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape_html(caption)}</figcaption></figure>"


def _section(heading: str, *parts: str) -> str:
    return "\n".join(["<section>", f"<h2>{heading}</h2>", *filter(None, parts), "</section>"])


def _paragraphs(texts: Iterable[str]) -> str:
    return "\n".join(f"<p>{escape_html(text)}</p>" for text in texts if text)


def _list(items: Sequence[str]) -> str:
    return "\n".join(["<ul>", *(f"<li>{escape_html(item)}</li>" for item in items), "</ul>"])


def _code(code: str, language: str) -> str:
    escaped = "\n".join(map(escape_html, code.split("\n")))
    return f'<pre><code class="language-{language}">{escaped}</code></pre>'


def _table(table: Table) -> str:
    return _scrolling(table_html(table))


def _document(document: Document, said: str = "") -> str:
    """Another result's summary, less a paragraph that the page has `said` at its top."""
    facts, *tables = (_scrolling(table.as_html()) for table in document.tables)
    words = _paragraphs(text for text in (document.extra_txt or "").split("\n") if text != said)
    settings = f"<details><summary>Data and settings</summary>\n{facts}\n</details>"
    return "\n".join([*tables, words, settings])


def _scrolling(html: str) -> str:
    """A table too wide for a phone scrolls by itself, and the note below it stays put."""
    opened = html.replace("<table", '<div class="scroll" tabindex="0"><table')
    return opened.replace("</table>", "</table></div>")
