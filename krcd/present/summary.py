"""The whole summary of a fit: the findings in words, every table, and what to do next."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import numpy as np

from krcd.detection.krcd_figures import joint_test
from krcd.errors import OptionError
from krcd.findings import named, phrase
from krcd.number_format import format_df, format_number, format_pvalue
from krcd.present import sentences as reading
from krcd.present.about import sample_facts
from krcd.present.checks import checks_table
from krcd.present.corrections import correction_tables
from krcd.present.formats.document import Document
from krcd.present.formats.table import Table
from krcd.present.formats.text import Fact
from krcd.present.hausman import form_name
from krcd.present.measures import arms_table, balance_table, measures_table
from krcd.present.negative_controls import controls_table
from krcd.present.sentences import KRCDFindings
from krcd.present.short_summary import short_summary
from krcd.present.verdict import lead
from krcd.present.z_table import z_table

TITLE = "Kernel Regression Confounder Detection"


class _Unasked(int):
    """The default of `top`, which is 10 in the whole summary and gives way to 5 in the short."""


TOP, SHORT_TOP = _Unasked(10), 5


def summarize(results: KRCDFindings, top: int | None, full: bool) -> Document:
    if not isinstance(full, bool | np.bool_):
        either = phrase("True or False", r="TRUE or FALSE")
        raise OptionError(f"{named('full')} must be {either}, not {full!r}.")
    if top is not None and (not isinstance(top, Integral) or top < 0):
        every = phrase("None", r="NULL")
        raise OptionError(
            f"{named('top')} must be a number of rows, or {every} for all, not {top!r}."
        )
    if not full and top is not None:
        return short_summary(results, SHORT_TOP if top is TOP else top)
    hausman = results.hausman
    paragraphs = [
        *results.caveats,
        reading.strength(results) if "directed" in results.rejected_by else "",
        *(hausman.notes if hausman else ()),
        *results.notes,
        reading.next_steps(results),
    ]
    tables = [
        checks_table(results),
        *effect_tables(results),
        z_table(results, top),
        tests_table(results),
        *arm_tables(results),
    ]
    return Document(
        TITLE, facts(results), list(filter(None, tables)), paragraphs, lead=lead(results)
    )


def effect_tables(results: KRCDFindings) -> list[Table]:
    """The measures, and then any negative controls and corrections."""
    measures, controls = measures_table(results), results.negative_controls
    if measures is None:
        return []
    tables = [measures]
    if controls is not None:
        tables.append(controls_table(controls, results.labels, results.alpha))
    for pair in results.pairs:
        arm = f" = {pair.labels.treatment_levels[1]}" if results.contrasts else ""
        labels = replace(pair.labels, treatment=pair.labels.treatment + arm)
        tables += correction_tables(pair.fit.corrections, labels, results.alpha)
    return tables


def arm_tables(results: KRCDFindings) -> list[Table]:
    return [table for table in (arms_table(results), balance_table(results)) if table is not None]


def facts(results: KRCDFindings) -> list[Fact]:
    options, search = results.options, results.fit.search
    listed = sample_facts(results.labels, results.nobs)
    if results.n_groups is not None:
        listed.append(("Clusters", f"{results.n_groups:,} ({results.labels.groups})"))
    labels = results.labels
    design = {
        "Also clustered by": labels.second_groups,
        "Follow-up": labels.time if labels.entry is None else f"{labels.entry} to {labels.time}",
        "Baseline hazards by": labels.hazard_strata,
        "Offset": labels.offset,
        "Frequencies": labels.frequencies,
        "Imputations": len(results.imputation_pvalues),
    }
    listed += [(name, str(value)) for name, value in design.items() if value]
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


def _basis(results: KRCDFindings) -> str:
    options = results.options
    if options.kernel is None:
        return "chosen from the data"
    if callable(options.kernel):
        return "the given kernel"
    if options.kernel == "polynomial":
        return f"(a.b{f' + {options.coef0:g}' if options.coef0 else ''})^{options.degree}"
    return options.kernel + (f", bandwidth {results.bandwidth:.4g}" if results.bandwidth else "")


def tests_table(results: KRCDFindings) -> Table | None:
    if not results.testable and results.hausman is None:
        return None
    names = {
        "krcd": "z-scores (largest |z|)",
        "directed": "Directed (chi-square scale)",
        "joint": "Differences jointly (F)",
        "hausman": form_name(results.hausman) if results.hausman else "",
    }
    rows, joint = [], joint_test(results)
    for key, (statistic, df, pvalue) in results.tests.iterrows():
        level = f"{results.alpha * results.alpha_shares.get(key, 1):.4g}"
        shown_df = format_df(results.hausman.df if key == "hausman" and results.hausman else df)
        if key == "joint" and joint:
            shown_df = format_df((joint.df, round(joint.df_resid)))
            if not joint.df_resid:
                rows.append([names[key], "", "", "not testable", ""])
                continue
        rows.append([names[key], format_number(statistic), shown_df, format_pvalue(pvalue), level])
    for form in results.hausman.forms[1:] if results.hausman else ():
        figures = format_number(form.statistic), format_df(form.df)
        rows.append([form_name(form), *figures, format_pvalue(form.pvalue), level])
    overall = ["Overall", "", "", format_pvalue(results.pvalue), f"{results.alpha:.4g}"]
    rows.insert(len(results.alpha_shares), overall)
    note = "Null hypothesis: no unmeasured confounder, and a basis that fits."
    if results.fit.search is not None:
        shares = results.alpha_shares
        note += (
            f" Alpha is split in advance: {shares['krcd']:.0%} to the z-scores and "
            f"{shares['directed']:.0%} to the directed test, which looks for a confounder's "
            "trace: a curve in the outcome along the part of the treatment that the covariates "
            "leave unexplained."
        )
    if joint is not None:
        note += " The joint test detects any lack of fit, and does not enter the overall p-value."
    if results.hausman is not None:
        note += " Hausman does not enter the overall p-value."
    return Table(["", "statistic", "df", "p-value", "level"], rows, note=note)
