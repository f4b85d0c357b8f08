"""The report's terms, each defined just below the block that first uses it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from krcd.options import Options
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.present.report.contents import (
    Block,
    Bullets,
    Definitions,
    Facts,
    Findings,
    Folded,
    Plots,
    Section,
)

# From a pattern that finds a term, to its name and meaning.
_TERMS = {
    "Share of [TY]": ("T and Y", "The treatment and the outcome."),
    "2SLS": ("2SLS", "Two-stage least squares: the estimate from the instruments."),
    "exogenous": ("Exogenous", "Unrelated to the outcome's error, as with no confounder."),
    "ROCD": ("ROCD", "A test that sets OLS against a fit that weights rows by the treatment."),
    "[Cc]opula": (
        "Copula test",
        "A test of whether the outcome follows the rank of the treatment's unexplained part, "
        "beyond a straight line.",
    ),
    "ME-ICM": (
        "ME-ICM",
        "A test of whether the models of treatment and outcome shift together across environments.",
    ),
    "CNF": ("CNF-1, 2 and 3", "Scores of confounding from 0 to 1, which have no p-value."),
    "Hausman": (
        "Hausman test",
        "It sets the usual estimate against one from an instrument, or from within panel units.",
    ),
    "unexplained part": (
        "Unexplained part",
        "The treatment minus what the covariates predict for it.",
    ),
    "residual variance|partial R-squared": (
        "Partial R-squared",
        "A variable's share of the residual variance, which is the variance that the covariates "
        "leave (for the outcome, the covariates and the treatment). It measures a confounder's "
        "strength.",
    ),
    "robustness value": (
        "Robustness value",
        "The partial R-squared, with treatment and outcome alike, at which a confounder could move "
        "the estimate to zero.",
    ),
    "negative control": (
        "Negative control",
        "An outcome that the treatment cannot affect, or an exposure that cannot affect the "
        "outcome. An effect found there is a sign of bias.",
    ),
    "calibrated": (
        "Calibrated",
        "Moved and widened to allow for the bias that the negative controls show. It is right only "
        "if the outcome is biased as they are.",
    ),
    "bracket|bracketed": (
        "Bracket",
        "A range for the effect that spans the intervals of two corrections by a negative control "
        "outcome. It is not a confidence interval, and holds only under their assumptions.",
    ),
    "E-value": (
        "E-value",
        "The least risk ratio that a confounder would need with both the treatment and the "
        "outcome, beyond the covariates, to explain the estimate away.",
    ),
    "hazard ratio(?!s)": (  # a note names "hazard ratios" where the study has none
        "Hazard ratio",
        "The ratio of the event's rates among people who are still free of it. One figure assumes "
        "that the ratio is the same throughout follow-up.",
    ),
    "cumulative incidences?": (
        "Cumulative incidence",
        "The share who have had the event, where a competing event rules it out for good.",
    ),
    "RMTL": (
        "RMTL",
        "Restricted mean time lost: the mean time from the event until the horizon.",
    ),
    "mid-P": (
        "Mid-P interval",
        "An interval from the exact distribution of a count, which holds even with few events.",
    ),
    "RMST": (
        "RMST",
        "Restricted mean survival time: the mean time free of the event, up to the horizon.",
    ),
    "estimand": (
        "Estimand",
        "The people over whom the effect is averaged: everyone (ATE), the treated (ATT), or by "
        "overlap, which weights most those who could have been in either arm.",
    ),
    "propensity": ("Propensity", "The chance of the treatment, as the covariates predict it."),
    "SMD": (
        "SMD",
        "Standardised mean difference: the gap between two arms' means, in standard deviations.",
    ),
    "flexible adjustment": (
        "Flexible adjustment",
        "It lets the covariates act through curves and interactions. The formula's own model, such "
        "as ordinary least squares (OLS), takes them as the formula writes them.",
    ),
    "trace": (
        "Trace",
        "The control function: the curve that a confounder can leave in the outcome's residual, "
        "along the unexplained part of the treatment.",
    ),
    "directed": ("Directed test", "A test of whether the trace is flat."),
    "Bonferroni|Bonf": ("Bonferroni", "A p-value times the number of tests that it is among."),
    "Simultaneous|Simul": (
        "Simultaneous",
        "The chance that any of the z-scores would be as large, given how they are correlated.",
    ),
    "MC error": ("MC error", "The standard error that comes of a limited number of runs."),
    "HC[0-3]": ("HC0 to HC3", "Standard errors that allow for noise of unequal variance."),
}
_ON_SPLINES = {
    "basis": (
        "Basis",
        "The functions of the treatment and the covariates that the outcome is fitted on, chosen "
        "from the data. Its rank is their number.",
    ),
    "z-score": (
        "z-score",
        "The gap between the observed and the fitted outcome, in standard errors, near one value "
        "of the unexplained part of the treatment.",
    ),
}
_ON_KERNEL = {
    "basis": (
        "Basis",
        "The functions of the treatment and the covariates that the outcome is fitted on: here a "
        "kernel, centred on some of the rows. Its rank counts those that are independent.",
    ),
    "z-score": (
        "z-score",
        "The gap between a weighted and a plain fit of the outcome, in standard errors.",
    ),
}
_FITS = {
    "H?KLS": (
        "KLS and HKLS",
        "Kernel least squares, the plain fit of the outcome on the basis, and its higher-order "
        "form, which weights the rows. They agree if there is no confounder and the basis fits.",
    )
}


def with_definitions(sections: Iterable[Section], options: Options) -> list[Section]:
    waiting = _TERMS | _FITS | (_ON_SPLINES if options.kernel is None else _ON_KERNEL)

    def defining(blocks: Sequence[Block]) -> Iterator[Block]:
        found: list[Fact] = []
        for block, following in zip_longest(blocks, blocks[1:]):
            if isinstance(block, Folded):
                # A reader may never open it, so its terms are defined again if they come again.
                own = _take(dict(waiting), " ".join(w for b in block.blocks for w in _words(b)))
                yield replace(block, blocks=[*block.blocks, *[Definitions(own)] * bool(own)])
                continue
            yield block
            found += _take(waiting, " ".join(_words(block)))
            if found and not isinstance(following, Findings):  # nothing comes before a verdict
                yield Definitions(found)
                found = []

    return [replace(section, blocks=list(defining(section.blocks))) for section in sections]


def _take(waiting: dict[str, Fact], text: str) -> list[Fact]:
    """Remove the terms that `text` uses, and then those that their definitions use."""
    uses = {term: re.search(rf"\b({term})s?\b", text, re.IGNORECASE) for term in waiting}
    places = {term: use.start() for term, use in uses.items() if use}
    found = [waiting.pop(term) for term in sorted(places, key=places.__getitem__)]
    return found and found + _take(waiting, " ".join(meaning for _, meaning in found))


def _words(block: Block) -> list[str]:
    if isinstance(block, str):
        return [block]
    if isinstance(block, Table):
        cells = (cell for row in (block.header, *block.rows) for cell in row)
        return [block.caption or "", *cells, block.note or ""]
    if isinstance(block, Findings | Bullets):
        return list(block.items)
    if isinstance(block, Facts):
        return [part for fact in block.items for part in fact]
    if isinstance(block, Plots):
        return [plot.caption for plot in block.items]
    return []
