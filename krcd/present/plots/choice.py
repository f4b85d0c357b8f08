"""The plots of a test's result, by the names that users ask for."""

from __future__ import annotations

from krcd.errors import OptionError
from krcd.findings import named, option
from krcd.options import check_choice
from krcd.present.plots import measures
from krcd.present.plots.calibration import controls_panels
from krcd.present.plots.correction import k_panels
from krcd.present.plots.panel import Panel
from krcd.present.plots.trace import trace, zscores
from krcd.present.sentences import KRCDFindings

_ARMS = "a treatment with two or more arms and flexible adjustment, without fixed effects"
# What each needs.
PLOTS = {
    "zscores": "",
    "trace": "",
    "measures": "an effect, which the paper's method does not give",
    "overlap": _ARMS,
    "balance": f"covariates, and {_ARMS}",
    "survival": f"a censored outcome, and {_ARMS}",
    "correction": "a negative control outcome that is related to the outcome",
    "controls": "ten or more negative control outcomes",
}


def every_plot(results: KRCDFindings) -> dict[str, list[Panel]]:
    """Those that this result has."""
    found = {name: _panels(results, name) for name in PLOTS if name != "trace" or results.trace}
    return {name: panels for name, panels in found.items() if panels}


def chosen_plot(results: KRCDFindings, which: str) -> list[Panel]:
    which = check_choice("which", "measures" if which == "forest" else which, PLOTS)
    if panels := _panels(results, which):
        return panels
    raise OptionError(
        f"{option('which', which)} needs {PLOTS[which]}. For this result {named('which')} may be "
        f"{', '.join(every_plot(results))}."
    )


def _panels(results: KRCDFindings, which: str) -> list[Panel]:
    if which in ("zscores", "trace"):
        return [zscores(results) if which == "zscores" else trace(results)]
    if which == "correction":
        each = (k_panels(pair.fit.corrections, pair.labels, pair.alpha) for pair in results.pairs)
        return [panel for panels in each for panel in panels]
    if which == "controls":
        return controls_panels(results)
    return getattr(measures, "forest" if which == "measures" else which)(results)  # type: ignore[no-any-return]
