"""Contours of the adjusted estimate, and where the test would have seen the confounder."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from krcd._typing import Floats
from krcd.detection.power.figures import TARGET, PowerFigures
from krcd.effects.sensitivity.figures import SensitivityFigures
from krcd.number_format import format_level, format_number, format_share
from krcd.present.plots import panel
from krcd.present.plots.panel import BLACK, GREY, ON, ORANGE, Axis, Mark, Panel

WIDEST = 0.99  # the bias is infinite at 1
# Where a strength that matters is below this part of its axis, both axes take square roots.
CRAMPED = 0.08
_LINES = 7

Limits = tuple[float, float] | None


def contours(
    results: SensitivityFigures,
    power: PowerFigures | None = None,
    xlim: Limits = None,
    ylim: Limits = None,
) -> Panel:
    value, labels = results.robustness_value, results.labels
    edges, rooted = _view(results, power, xlim, ylim)
    # The steps of the seen region, and the corner of the robustness value, fall on the grid.
    corners = np.empty((0, 2)) if power is None else _seen_corners(power)
    steps = [*corners[:, 0], *np.nextafter(corners[:, 0], 0), value]
    of_t = np.union1d(edges[0] * np.linspace(0, 1, 400)[1:] ** 3, steps)
    of_t = of_t[(of_t > 0) & (of_t <= edges[0])]

    harmful = _contour(results, of_t, abs(results.estimate))
    seen = np.where(corners[:, :1] <= of_t, corners[:, 1:], 1).min(axis=0, initial=1)
    harm = f"Could {'erase' if results.reduce else 'double'} the estimate"
    harm += "" if power is None else " unseen: this is what to argue away"
    marks = [Mark("band", of_t, np.minimum(harmful, seen), y2=seen, colour=ORANGE, legend=harm)]
    if power is not None:
        region = Mark("band", of_t, seen, y2=np.ones_like(seen))
        key = region if len(corners) else Mark("points", shape="plus", size=6)
        marks.append(replace(key, legend=_seen_name(power, bool(len(corners)))))
    lines, levels = _levels(results, of_t, edges, 2 if rooted else 1)
    name, whole = f"Robustness value, {format_share(value)}", xlim is None and ylim is None
    point = Mark("points", [value], [value], colour=ORANGE, shape="circle", size=5, legend=name)
    marks += [
        *lines,
        Mark("line", of_t, harmful, colour=ORANGE, dash="dashed", name="harmful"),
        *(replace(mark, whole=whole) for mark in (point, *_benchmarks(results))),
        *(() if power is None else _planted(power)),
        *levels,
    ]
    return Panel(
        f"The estimate of {format_number(results.estimate)}, allowing for a confounder",
        _axis(labels.treatment, xlim or (0, edges[0]), rooted),
        _axis(labels.outcome, ylim or (0, edges[1]), rooted),
        marks,
        inches=(6.0, 5.4 + 0.21 * (len(results.benchmarks) - (power is None))),  # with its legend
        legend_columns=1,
    )


def _seen_corners(power: PowerFigures) -> Floats:
    """The planted strengths that were found, and above which none was missed."""
    tried = (power.shares > 0).all(axis=1)
    found, missed = (power.shares[tried & (side == (power.detection >= TARGET))] for side in (1, 0))
    return found[~(missed[:, None] >= found).all(axis=2).any(axis=0)]


def _seen_name(power: PowerFigures, anywhere: bool) -> str:
    often = f"in {format_level(TARGET)} of runs"
    if not anywhere:
        return f"Planted: no {power.shape} one is seen reliably, {often}"
    name = f"A {power.shape} one is seen by the test {often}"
    if power.false_alarms > power.alpha + 2 * power.mc_error[0]:
        name += f" ({power.false_alarms:.0%} reject with none)"
    return name


def _view(
    results: SensitivityFigures, power: PowerFigures | None, *limits: Limits
) -> tuple[Floats, bool]:
    """The far corner, and whether the axes take square roots."""
    value = results.robustness_value
    benchmarks = results.bounds[["r2_treatment", "r2_outcome"]].dropna().to_numpy(float)
    shown = [[1.6 * value] * 2, *benchmarks, *(() if power is None else power.shares)]
    edges = np.clip(1.2 * np.max(shown, axis=0), 1e-4, [WIDEST, 1])
    edges[0] = max(edges[0], benchmarks[:, 0].max(initial=0))
    edges = np.array([max(own or [edge]) for own, edge in zip(limits, edges, strict=True)], float)
    edges = np.clip(edges, 1e-9, [np.nextafter(1, 0), 1])
    mattering = np.minimum(value, benchmarks.max(axis=0)) if len(benchmarks) else value
    return edges, bool((mattering < CRAMPED * edges).any())


def _axis(name: str, limits: tuple[float, float], rooted: bool) -> Axis:
    lead = "Partial R² (root scale) with" if rooted else "Confounder's partial R² with"
    ticks = (_root_ticks if rooted else panel.round_ticks)(max(*limits, 1e-9))
    scale = "sqrt" if rooted else "linear"
    return panel.percent_axis(panel.axis_label(lead, name, 44), limits, ticks, scale=scale)


def _root_ticks(edge: float) -> list[float]:
    """Round shares, far enough apart on a square-root scale."""
    ticks = [0.0]
    for decade, digit in itertools.product(range(-7, 1), (1, 2, 5, 7.5)):
        share = digit * 10.0**decade
        apart = math.sqrt(share) - math.sqrt(ticks[-1]) > 0.095 * math.sqrt(edge)
        if apart and share <= edge and (digit != 7.5 or decade == -1):
            ticks.append(share)
    return ticks


def _contour(results: SensitivityFigures, of_t: Floats, size: float) -> Floats:
    """The outcome's share at which the bias has this size. It is cut off just above 1."""
    return np.minimum((size / results.bias(of_t, 1)) ** 2, 1.1)


def _planted(power: PowerFigures) -> Iterator[Mark]:
    tried = (power.shares > 0).all(axis=1)
    of_t, of_y = power.shares[tried].T
    yield Mark("points", of_t, of_y, shape="plus", size=6, name="planted")
    for x, y, rate in zip(of_t, of_y, power.detection[tried], strict=True):
        yield Mark("label", [x], [y], text=f"{rate:.0%}")


def _benchmarks(results: SensitivityFigures) -> Iterator[Mark]:
    bounds = results.bounds.sort_values("multiple", kind="stable")
    styles = itertools.cycle(itertools.product((False, True), panel.SHAPES))
    for name, (hollow, shape) in zip(results.benchmarks.index, styles, strict=False):
        rows = bounds[bounds.benchmark == name]
        beyond = rows.multiple[rows.estimate.isna()]
        aside = f" ({beyond.min():g}x is impossible)" if len(beyond) else ""
        legend = f"Multiples of {panel.shortened(str(name), 48 - len(aside))}{aside}"
        of_t, of_y = rows[["r2_treatment", "r2_outcome"]].dropna().to_numpy(float).T
        line = Mark("line", of_t, of_y, colour=BLACK, width=0.5, legend=legend)
        yield replace(line, shape=shape, hollow=hollow, size=4.5)
    for row in bounds.dropna(subset="estimate").itertuples():
        text = f"{row.multiple:g}x"
        yield Mark("label", [row.r2_treatment], [row.r2_outcome], colour=BLACK, text=text)


def _levels(
    results: SensitivityFigures, of_t: Floats, edges: Floats, exponent: int
) -> tuple[list[Mark], list[Mark]]:
    """Lines and labels of round levels that lie evenly, as even steps would crowd in a corner."""
    parts = np.linspace(0, 0.95, 2 * _LINES + 2)[:, None] ** exponent
    along = results.estimate + results.direction * results.bias(*(parts * edges).T)
    harmful = results.estimate + results.direction * abs(results.estimate)
    levels, lines, labels = {harmful: ORANGE}, [], []
    for before, at, after in zip(along[1::2], along[2::2], along[3::2], strict=False):
        if not min(before, after) <= harmful <= max(before, after):
            level = _roundest(at, min(abs(at - before), abs(after - at)) / 2)
            levels[level] = GREY
    for level, colour in levels.items():
        of_y = _contour(results, of_t, abs(level - results.estimate))
        if colour == GREY:
            lines.append(Mark("line", of_t, of_y, colour=GREY, width=0.6, name=f"level {level!r}"))
        # Labels line up below the diagonal, which the planted confounders take.
        across, up = ((of_t / edges[0]) ** (1 / exponent), (of_y / edges[1]) ** (1 / exponent))
        nearest = np.argsort(np.abs(up - 0.6 * across))[:120:4]
        text = f"{level:.6g}" if colour == GREY else format_number(level, 3)
        ink = "#555555" if colour == GREY else colour
        labels.append(Mark("label", of_t[nearest], of_y[nearest], colour=ink, text=text, sides=ON))
    return lines, labels


def _roundest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that is this near."""
    near = (float(f"{value:.{digits}g}") for digits in range(1, 7))
    return next((short for short in near if abs(short - value) <= tolerance), float(value))
