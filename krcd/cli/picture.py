"""`--plot`: a plot, in a file that is written whole or not at all."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping

from krcd import output
from krcd.errors import FileError, require
from krcd.present.plots.panel import Panel
from krcd.present.plots.render import off_screen

_FORMATS = ("png", "pdf", "svg")
_DPI = 200


def check_path(path: str, spare: Mapping[str, str | int]) -> None:
    """Raise before the work if no plot can be written. `spare` is as in `check_writable`."""
    require("matplotlib", extra="plot", purpose="A plot")
    output.check_writable(path, spare)
    if _format(path) not in _FORMATS:
        raise FileError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path!r}.")


def write(panel: Panel, path: str) -> None:
    image = io.BytesIO()
    off_screen(panel).savefig(image, format=_format(path), dpi=_DPI)
    output.write_whole(path, image.getvalue())


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()
