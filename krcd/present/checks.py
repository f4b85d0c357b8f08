"""Each check for confounding that ran: its p-value, a short reading, and the answer that they give.

No sentence here may say that confounding is absent, or established.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from krcd.detection.hausman.figures import InstrumentFit
from krcd.detection.krcd_figures import joint_test
from krcd.findings import of_kind
from krcd.number_format import format_number, format_pvalue
from krcd.present.formats.table import Table
from krcd.present.hausman import form_name
from krcd.present.negative_controls import short_reading, without_person_time
from krcd.present.sentences import KRCDFindings

KRCD, CONTROLS = "KRCD", "Negative controls"
NOT_TESTABLE = "Not testable"


class Check(NamedTuple):
    name: str
    pvalue: float
    reading: str
    answer: str = ""  # to whether the effect is confounded, if this check says that it may be


def checks(results: KRCDFindings) -> list[Check]:
    """From the one that finds the most confounding in real studies, to the one that finds least."""
    return [*_of_controls(results), *_of_instruments(results), *_of_krcd(results)]


def checks_frame(results: KRCDFindings) -> pd.DataFrame:
    reason = f", because {', and '.join(results.blind)}" * (not results.testable)
    rows = [
        (check.name, check.pvalue, check.reading + reason * (check.name == KRCD))
        for check in checks(results)
    ]
    return pd.DataFrame(rows, columns=["check", "pvalue", "reading"])


def checks_table(results: KRCDFindings) -> Table:
    controls = results.negative_controls
    count = 0 if controls is None else controls.index.nunique()
    rows = [
        [
            check.name + f" ({count})" * (check.name == CONTROLS),
            "-" if check.reading == NOT_TESTABLE else format_pvalue(check.pvalue),
            check.reading,
        ]
        for check in checks(results)
    ]
    return Table(["Check", "p-value", "Reading"], rows)


def answer(results: KRCDFindings) -> str:
    """To whether the effect is confounded, from the first check that says that it may be."""
    listed = checks(results)
    if said := next((check.answer for check in listed if check.answer), ""):
        return said
    if any(not c.name.startswith(KRCD) and c.reading != NOT_TESTABLE for c in listed):
        return "No check shows a sign of it, but each can miss a confounder, so none is ruled out."
    if results.blind:
        why = "can see little here" if results.testable else "is not testable here"
        subject = "The KRCD test" if results.testable else "Confounding"
        return f"These data cannot say. {subject} {why}, because {', and '.join(results.blind)}."
    return "The KRCD test shows no sign of it, but it misses most real confounders."


def _of_controls(results: KRCDFindings) -> Iterator[Check]:
    frame, alpha, labels = results.negative_controls, results.alpha, results.labels
    if frame is None:
        return
    pvalue, flagged = frame.pvalue_bonferroni.min(), frame[frame.pvalue_bonferroni < alpha]
    said = ""
    if (outcomes := flagged[flagged.kind == "outcome"].index.unique()).size:
        which = f"the negative control {outcomes[0]} shows an effect"
        which = "the negative controls show effects" if outcomes.size > 1 else which
        doubt = of_kind([without_person_time(results)], "no_person_time")
        sure = not doubt or set(outcomes) - set(doubt[0].fields["controls"])
        opening = "Yes, probably" if sure else "Possibly"
        said = f"{opening}: {which} that {labels.treatment} cannot have."
    elif len(flagged):
        said = (
            f"Possibly: the negative control {flagged.index[0]} seems to affect {labels.outcome}, "
            "though a cause that only those two share would do that too."
        )
    yield Check(CONTROLS, pvalue, short_reading(frame, alpha), said)


def _of_instruments(results: KRCDFindings) -> Iterator[Check]:
    hausman: InstrumentFit | None = results.hausman
    for place, form in enumerate(reversed(hausman.forms) if hausman else ()):
        rejects, said = form.pvalue < form.alpha, ""
        strength = f"first-stage F {format_number(form.strength, 3)}" + ", weak" * form.weak
        reading = f"{'Rejects' if rejects else 'No sign'}; {strength}"
        if rejects and place == 0:  # the other forms also reject for a curved or varying effect
            doubtful = form.weak or of_kind(form.notes, "instruments_disagree")
            said = (
                "Possibly: Hausman's test rejects. If the instruments are valid"
                f"{', which is in doubt' if doubtful else ''}, that points to a confounder or to "
                f"error in measuring {results.labels.treatment}."
            )
        yield Check(form_name(form), form.pvalue, reading, said)


def _of_krcd(results: KRCDFindings) -> Iterator[Check]:
    search, said = results.fit.search, ""
    if not results.testable:
        reading = NOT_TESTABLE
    elif not results.reject:
        reading = f"No sign, but it {'sees little here' if results.blind else 'misses most'}"
        reading += " confounders" * (not results.blind)
    elif search is None or search.capped or "directed" not in results.rejected_by:
        reading = "Rejects, as any lack of fit can"
        said = "Possibly: the KRCD test rejects, but lack of fit is a likely cause too."
    else:
        reading = "Rejects"
        said = (
            "Possibly: the KRCD test rejects. A true curve along the unexplained part of "
            f"{results.labels.treatment} would look the same as a confounder."
        )
    yield Check(KRCD, results.pvalue, reading, said)
    if (joint := joint_test(results)) and results.testable:
        reading = "Rejects, as any lack of fit can" if joint.pvalue < results.alpha else "No sign"
        reading = reading if joint.df_resid else NOT_TESTABLE
        yield Check(f"{KRCD}, joint contrast", joint.pvalue, reading)
