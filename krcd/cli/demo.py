"""`krcd demo`: one full summary, and then a wrong estimate that is flagged and calibrated."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import krcd
from krcd import output
from krcd.cli import console
from krcd.errors import FileError
from krcd.number_format import pvalue_in_prose
from krcd.present.formats.table import Table
from krcd.present.formats.text import table_text, wrap

SIMULATED = "blood_pressure ~ exercise + age + bmi + smoker"
DRUG = "pressure ~ drug + age + bmi"
TRUE_EFFECT = -5.0
# A test holds these counts to the tables of docs/real-data.md.
ON_REAL_STUDIES = (
    "In 21 real analyses with a known answer, 16 ordinary intervals missed the truth. A negative "
    "control flagged 11 of those and 3 of the other 5, and the KRCD test none. The calibrated "
    "interval held the truth in 17 of the 19 that had one, but it was chosen on those studies, and "
    "has not yet met a new one."
)


def run(args: Namespace) -> None:
    if args.save is not None:
        _save(args.save, args.quiet)
        return
    _seen_by_the_test()
    _seen_by_a_control()
    console.show("To try the first study yourself:\n  krcd demo --save study.csv")
    console.show(f'  krcd test study.csv "{SIMULATED}"')


def _seen_by_the_test() -> None:
    _heading("1. A confounder that the test can see")
    _say(
        "In this simulated cohort, an unrecorded illness cuts exercise and raises blood pressure. "
        "It is strong and has two values, which is the test's best case."
    )
    fit = krcd.test(krcd.datasets.simulated_study(confounded=True), SIMULATED, progress=False)
    console.show(f"{fit.summary()}\n")


def _seen_by_a_control() -> None:
    _heading("2. A wrong estimate, flagged and calibrated")
    _say(
        f"In a second simulated cohort, a drug lowers blood pressure by {-TRUE_EFFECT:g} mmHg. "
        "Doctors give it to people whose usual pressure is high, and the file has only one noisy "
        "reading of that, from before treatment. We name it as the earlier outcome:"
    )
    console.show(f'  krcd.test(study, "{DRUG}", pre_outcome="baseline")\n')
    fit: Any = krcd.test(krcd.datasets.drug_study(), DRUG, pre_outcome="baseline", progress=False)
    control, adjusted = fit.negative_controls.iloc[0], fit.corrected.set_index("method").loc
    _say(
        f"The KRCD test gives {pvalue_in_prose(fit.pvalue)}: it misses most real confounders. "
        f"But the drug seems to change the earlier reading by {control.estimate:.1f} mmHg "
        f"({pvalue_in_prose(control.pvalue)}), which it cannot have done. That flags the "
        "confounding, and its size calibrates the estimate."
    )
    intervals = {
        "Ordinary regression": fit.effect.ols.conf_int,
        "Adjusted for the earlier reading too": adjusted["adjusted", ["lower", "upper"]],
        "Calibrated by that reading": fit.calibrated.loc[0, ["lower", "upper"]],
    }
    rows = [
        [name, f"{low:.1f}", f"{high:.1f}", "yes" if low <= TRUE_EFFECT <= high else "no"]
        for name, (low, high) in intervals.items()
    ]
    table = table_text(Table(["Effect, mmHg (95%)", "from", "to", "Holds the truth"], rows))
    console.show(table.partition("\n")[2] + "\n")
    _say(f"This simulation meets the calibration's assumption. {ON_REAL_STUDIES}")


def _heading(text: str) -> None:
    console.show(f"{text}\n{'=' * len(text)}")


def _say(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        console.show("\n".join([*wrap(paragraph), ""]))


def _save(path: str, quiet: bool) -> None:
    output.check_writable(path)
    if not path.lower().endswith(".csv"):
        raise FileError(f"--save writes a CSV file, and {path!r} does not end in .csv. Rename it.")
    text = krcd.datasets.simulated_study(confounded=True).to_csv(index=False, lineterminator="\n")
    # study.csv may well be the name of someone's only copy of a real study.
    if os.path.exists(os.path.expanduser(path)) and not _holds(path, text.encode()):
        raise FileError(f"Will not write {path!r}: another file has that name. Choose another.")
    output.write_whole(path, text)
    if not quiet:
        console.tell(f'Saved. Now run: krcd test {shlex.quote(path)} "{SIMULATED}"')


def _holds(path: str, content: bytes) -> bool:
    with suppress(OSError), Path(path).expanduser().open("rb") as file:
        return file.read(len(content) + 1) == content
    return False
