"""Sections as one HTML page, with its style and its plots inside it."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

from krcd.options import Options
from krcd.present.formats.escape import escape_html
from krcd.present.formats.markup import NO_MATH
from krcd.present.plots.render import off_screen
from krcd.present.report.contents import Plot, Section
from krcd.present.report.terms import with_definitions


def render(title: str, subject: str, sections: Sequence[Section], options: Options) -> str:
    import jinja2
    from markupsafe import Markup

    def as_typed(value: Any) -> Any:
        """Beyond autoescape: no character steers the text, and no $ starts mathematics."""
        is_text = isinstance(value, str) and not isinstance(value, Markup)
        return Markup(escape_html(value)) if is_text else value

    files = resources.files("krcd.present.report")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: files.joinpath(name).read_text(encoding="utf-8")),
        autoescape=True,
        finalize=as_typed,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "image": _image}
    return environment.get_template("report.html").render(
        title=title, subject=subject, sections=with_definitions(sections, options), no_math=NO_MATH
    )


def _image(plot: Plot) -> str:
    """Drawn in matplotlib's own style whatever the caller has set."""
    from matplotlib import style

    svg = io.BytesIO()
    # Text stays text, so the reader's browser finds a font for any script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "krcd", "font.size": 11}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        off_screen(plot.panel).savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
