"""The summary of a fit: a header, the z table, the tests, and the conclusion."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from krcd.base.result import sample_facts
from krcd.display.document import Document
from krcd.display.numbers import format_df, format_number, format_pvalue
from krcd.display.table import Table
from krcd.display.text import Fact
from krcd.errors import OptionError
from krcd.results import reading

if TYPE_CHECKING:
    from krcd.results.krcd_results import KRCDResults

TITLE = "Kernel Regression Confounder Detection"


def summarize(results: KRCDResults, top: int | None) -> Document:
    if top is not None and (not isinstance(top, Integral) or top < 0):
        raise OptionError(f"top must be a number of rows, or None for all, not {top!r}.")
    hausman = results.hausman
    paragraphs = [
        results.conclusion,
        *results.caveats,
        reading.strength(results),
        *(hausman.notes if hausman else ()),
        *results.notes,
    ]
    return Document(
        TITLE, facts(results), [z_table(results, top), tests_table(results)], paragraphs
    )


def facts(results: KRCDResults) -> list[Fact]:
    options, search = results.options, results.fit.search
    listed = sample_facts(results.labels, results.nobs)
    if results.n_groups is not None:
        listed.append(("Clusters", f"{results.n_groups:,} ({results.labels.groups})"))
    listed += [
        ("Method", results.method),
        ("Basis", _basis(results)),
        ("Basis rank", str(results.rank)),
        ("Covariance", results.cov_type),
    ]
    if options.kernel is not None or options.ridge:
        listed.append(("Ridge", f"{options.ridge:g}"))
    if search is not None:
        listed.append(("Adj. R-squared of treatment", f"{search.treatment.adjusted_rsquared:.3f}"))
    else:
        listed.append(("Standardised", "yes" if options.standardize else "no"))
    return listed


def _basis(results: KRCDResults) -> str:
    options = results.options
    if options.kernel is None:
        return "chosen from the data"
    if callable(options.kernel):
        return "the given kernel"
    if options.kernel == "polynomial":
        return f"(a.b{f' + {options.coef0:g}' if options.coef0 else ''})^{options.degree}"
    return options.kernel + (f", bandwidth {results.bandwidth:.4g}" if results.bandwidth else "")


def z_table(results: KRCDResults, top: int | None) -> Table:
    order = np.argsort(-np.abs(results.zvalues), kind="stable")[:top]
    rows = [
        [
            str(j + 1),
            *(
                format_number(column[j])
                for column in (results.params_kls, results.params_hkls, results.params, results.bse)
            ),
            f"{results.zvalues[j]:.3f}",
            format_pvalue(results.pvalues[j]),
            format_pvalue(results.pvalues_bonferroni[j]),
        ]
        for j in order
    ]
    more = results.n_basis - len(rows)
    note = (
        f"The {len(rows)} largest |z|; summary(top=None) shows the {more} more." if more else None
    )
    kind = "Fitted values at landmarks" if results.options.kernel is None else "Kernel coefficients"
    header = ["", "KLS", "HKLS", "diff", "std err", "z", "P>|z|", "Bonf. p"]
    return Table(header, rows, f"{kind}: plain (KLS) and weighted (HKLS)", note)


def tests_table(results: KRCDResults) -> Table:
    names = {
        "krcd": "KRCD (largest |z|)",
        "directed": "Directed (chi-square scale)",
        "hausman": "Hausman (F)",
    }
    rows = []
    for key, (statistic, df, pvalue) in results.tests.iterrows():
        level = f"{results.alpha * results.alpha_shares.get(key, 1):.4g}"
        shown_df = format_df(results.hausman.df if key == "hausman" and results.hausman else df)
        rows.append([names[key], format_number(statistic), shown_df, format_pvalue(pvalue), level])
    overall = ["Overall", "", "", format_pvalue(results.pvalue), f"{results.alpha:.4g}"]
    rows.insert(len(results.alpha_shares), overall)
    note = "Null hypothesis: no unmeasured confounder, and a basis that fits."
    if results.fit.search is not None:
        shares = results.alpha_shares
        note += (
            f" Alpha is split in advance: {shares['krcd']:.0%} to KRCD's z-scores and "
            f"{shares['directed']:.0%} to the directed test."
        )
    if results.hausman is not None:
        note += " Hausman does not enter the overall p-value."
    return Table(["", "statistic", "df", "p-value", "level"], rows, note=note)
