"""Contours of the adjusted estimate, and where the test would have seen the confounder."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from krcd._typing import Floats
from krcd.number_format import format_level, format_number, format_share
from krcd.present.plots.axes import BLUE, GREY, ORANGE, figure_of, finish, open_axes
from krcd.present.plots.lettering import label, shortened
from krcd.present.plots.placing import BESIDE, ON, Placer
from krcd.present.plots.power import TARGET

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from krcd.results.power import PowerResults
    from krcd.results.sensitivity import SensitivityResults

INCHES = (6.0, 5.4)  # with one benchmark
WIDEST = 0.99  # the bias is infinite at 1
# Where a strength that matters is below this part of its axis, both axes take square roots.
CRAMPED = 0.08
_LINES = 7
_MARKERS = "Dos^vPX"


def plot_contours(results: SensitivityResults, ax: Any, power: PowerResults | None) -> Figure:
    (panel,) = open_axes(ax, new=1, most=1, inches=inches(results, power))
    draw_contours(results, panel, power)
    return figure_of(panel)


def inches(results: SensitivityResults, power: PowerResults | None) -> tuple[float, float]:
    """The figure grows with its legend."""
    return INCHES[0], INCHES[1] + 0.21 * (len(results.benchmarks) - (power is None))


def draw_contours(results: SensitivityResults, ax: Axes, power: PowerResults | None) -> None:
    edges, exponent = _set_axes(results, ax, power)
    placer, value = Placer(ax), results.robustness_value
    # The steps of the seen region, and the corner of the robustness value, fall on the grid.
    corners = np.empty((0, 2)) if power is None else seen_corners(power)
    steps = [*corners[:, 0], *np.nextafter(corners[:, 0], 0), value]
    of_t = np.union1d(edges[0] * np.linspace(0, 1, 400)[1:] ** 3, steps)
    of_t = of_t[(of_t > 0) & (of_t <= edges[0])]

    harmful = _contour(results, of_t, abs(results.estimate))
    seen = np.where(corners[:, :1] <= of_t, corners[:, 1:], 1).min(axis=0, initial=1)
    harm = f"Could {'erase' if results.reduce else 'double'} the estimate"
    if power is not None:
        harm += " unseen: this is what to argue away"
    shade: dict[str, Any] = {"linewidth": 0, "alpha": 0.22}
    ax.fill_between(of_t, np.minimum(harmful, seen), seen, color=ORANGE, label=harm, **shade)
    ax.plot(of_t, harmful, "--", color=ORANGE, gid="harmful")
    if power is not None:
        name = _seen_name(power, bool(len(corners)))
        if len(corners):
            ax.fill_between(of_t, seen, 1, color=BLUE, label=name, **shade)
        else:
            ax.plot([], [], "+", color=BLUE, label=name)
    name = f"Robustness value, {format_share(value)}"
    ax.plot(value, value, "o", color=ORANGE, markersize=5, label=name, clip_on=False)
    placer.reserve([(value, value)])

    tried = [] if power is None else _draw_planted(ax, placer, power)
    _draw_benchmarks(results, ax, placer)
    for place, rate in tried:
        placer.put(f"{rate:.0%}", [place], BESIDE[1:], color=BLUE)
    _draw_levels(results, ax, placer, of_t, edges, exponent)
    start = format_number(results.estimate)
    finish(ax, f"The estimate of {start}, allowing for a confounder", columns=1)


def seen_corners(power: PowerResults) -> Floats:
    """The planted strengths that were found, and above which none was missed."""
    tried = (power.shares > 0).all(axis=1)
    found, missed = (power.shares[tried & (side == (power.detection >= TARGET))] for side in (1, 0))
    return found[~(missed[:, None] >= found).all(axis=2).any(axis=0)]


def _seen_name(power: PowerResults, anywhere: bool) -> str:
    often = f"in {format_level(TARGET)} of runs"
    if not anywhere:
        return f"Planted: no {power.shape} one is seen reliably, {often}"
    name = f"A {power.shape} one is seen by the test {often}"
    if power.false_alarms > power.alpha + 2 * power.mc_error[0]:
        name += f" ({power.false_alarms:.0%} reject with none)"
    return name


def _set_axes(
    results: SensitivityResults, ax: Axes, power: PowerResults | None
) -> tuple[Floats, int]:
    """The far corner, and the exponent that turns a part of an axis into a part of its range."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    value = results.robustness_value
    benchmarks = results.bounds[["r2_treatment", "r2_outcome"]].dropna().to_numpy(float)
    shown = [[1.6 * value] * 2, *benchmarks, *(() if power is None else power.shares)]
    edges = np.clip(1.2 * np.max(shown, axis=0), 1e-4, [WIDEST, 1])
    edges[0] = max(edges[0], benchmarks[:, 0].max(initial=0))
    mattering = np.minimum(value, benchmarks.max(axis=0)) if len(benchmarks) else value
    rooted = bool((mattering < CRAMPED * edges).any())
    if rooted:
        for set_scale in (ax.set_xscale, ax.set_yscale):
            set_scale("function", functions=(_root, _square))
    ax.set(xlim=(0, edges[0]), ylim=(0, edges[1]))
    names = (results.labels.treatment, results.labels.outcome)
    for axis, name, edge in zip((ax.xaxis, ax.yaxis), names, edges, strict=True):
        if rooted:
            axis.set_ticks(_root_ticks(edge))
        else:
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
        lead = "Partial R² (root scale) with" if rooted else "Confounder's partial R² with"
        text, properties = label(lead, name, 44)
        axis.set_label_text(text, **properties)
    return edges, 2 if rooted else 1


def _root(share: Any) -> Any:
    return np.sign(share) * np.sqrt(np.abs(share))


def _square(root: Any) -> Any:
    return root * np.abs(root)


def _root_ticks(edge: float) -> list[float]:
    """Round shares, far enough apart on a square-root scale."""
    ticks = [0.0]
    for decade, digit in itertools.product(range(-7, 1), (1, 2, 5, 7.5)):
        share = digit * 10.0**decade
        apart = math.sqrt(share) - math.sqrt(ticks[-1]) > 0.095 * math.sqrt(edge)
        if apart and share <= edge and (digit != 7.5 or decade == -1):
            ticks.append(share)
    return ticks


def _contour(results: SensitivityResults, of_t: Floats, size: float) -> Floats:
    """The outcome's share at which the bias has this size. It is cut off just above 1."""
    return np.minimum((size / results.bias(of_t, 1)) ** 2, 1.1)


def _draw_planted(ax: Axes, placer: Placer, power: PowerResults) -> list[tuple[Any, float]]:
    tried = (power.shares > 0).all(axis=1)
    places = list(map(tuple, power.shares[tried]))
    ax.plot(*power.shares[tried].T, "+", color=BLUE, markersize=6, gid="planted")
    placer.reserve(places)
    return list(zip(places, power.detection[tried], strict=True))


def _draw_benchmarks(results: SensitivityResults, ax: Axes, placer: Placer) -> None:
    bounds = results.bounds.sort_values("multiple", kind="stable")
    possible = bounds.dropna(subset="estimate")
    placer.reserve(zip(possible.r2_treatment, possible.r2_outcome, strict=True))
    styles = itertools.cycle(itertools.product(("black", "white"), _MARKERS))
    for name, (fill, marker) in zip(results.benchmarks.index, styles, strict=False):
        rows = bounds[bounds.benchmark == name]
        beyond = rows.multiple[rows.estimate.isna()]
        aside = f" ({beyond.min():g}x is impossible)" if len(beyond) else ""
        ax.plot(
            rows.r2_treatment.dropna(),
            rows.r2_outcome.dropna(),
            marker=marker,
            color="black",
            markerfacecolor=fill,
            markersize=4.5,
            linewidth=0.5,
            label=f"Multiples of {shortened(str(name), 48 - len(aside))}{aside}",
            clip_on=False,
            zorder=3,
        )
    for row in possible.itertuples():
        text = f"{row.multiple:g}x"
        if len(results.benchmarks) == 1:
            text += f" ({format_number(row.estimate, 3)})"
        placer.put(text, [(row.r2_treatment, row.r2_outcome)], BESIDE)


def _draw_levels(
    results: SensitivityResults,
    ax: Axes,
    placer: Placer,
    of_t: Floats,
    edges: Floats,
    exponent: int,
) -> None:
    """Round levels that lie evenly over the picture, since even steps would crowd in a corner."""
    parts = np.linspace(0, 0.95, 2 * _LINES + 2)[:, None] ** exponent
    along = results.estimate + results.direction * results.bias(*(parts * edges).T)
    harmful = results.estimate + results.direction * abs(results.estimate)
    levels = {harmful: ORANGE}
    for before, at, after in zip(along[1::2], along[2::2], along[3::2], strict=False):
        if not min(before, after) <= harmful <= max(before, after):
            level = _roundest(at, min(abs(at - before), abs(after - at)) / 2)
            levels[level] = GREY
    for level, colour in levels.items():
        of_y = _contour(results, of_t, abs(level - results.estimate))
        if colour == GREY:
            ax.plot(of_t, of_y, color=GREY, linewidth=0.6, gid=f"level {level!r}", zorder=1.5)
        # Labels line up below the diagonal, which the planted confounders take.
        across, up = ((of_t / edges[0]) ** (1 / exponent), (of_y / edges[1]) ** (1 / exponent))
        nearest = np.argsort(np.abs(up - 0.6 * across))[:120:4]
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.8}
        places = zip(of_t[nearest], of_y[nearest], strict=True)
        text = f"{level:.6g}" if colour == GREY else format_number(level, 3)
        placer.put(text, places, ON, color=colour if colour == ORANGE else "#555555", bbox=backing)


def _roundest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that is this near."""
    near = (float(f"{value:.{digits}g}") for digits in range(1, 7))
    return next((short for short in near if abs(short - value) <= tolerance), float(value))
