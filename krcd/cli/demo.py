"""`krcd demo`: one real study, and simulated ones whose answer is known."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import krcd
from krcd import output
from krcd.cli import console
from krcd.errors import FileError
from krcd.number_format import format_number
from krcd.present.formats.table import Table
from krcd.present.formats.text import table_text, wrap
from krcd.present.leave_out import leave_out_reading
from krcd.present.verdict import lead

SIMULATED = "blood_pressure ~ exercise + age + bmi + smoker"
ELECTION = "vote ~ party + ideology + age + education + income"
TRUE_EFFECT = -1.0
STUDIES = 20


def run(args: Namespace) -> None:
    if args.save is not None:
        _save(args.save, args.quiet)
        return
    _election()
    _simulated()
    _unseen()
    _say(
        "So a rejection is worth following up, and silence rules nothing out. Report the effect "
        "with its sensitivity, and look for a negative control. To try study 3:"
    )
    console.show("  krcd demo --save study.csv")
    for command in ("test", "sensitivity"):
        console.show(f'  krcd {command} study.csv "{SIMULATED}"')


def _election() -> None:
    from statsmodels.datasets import anes96

    _heading("1. Real data: does something unmeasured drive both party loyalty and the vote?")
    _say(
        "Party identification (7 points) and the expected vote (1 for Dole, 0 for Clinton) in the "
        "American National Election Studies of 1996. Public domain; shipped with statsmodels."
    )
    console.show(f"  {ELECTION}\n")
    names = {"PID": "party", "selfLR": "ideology", "educ": "education"}
    fit = krcd.test(anes96.load_pandas().data.rename(columns=names), ELECTION, progress=False)
    _say(*lead(fit))
    bound = fit.sensitivity("ideology", multiples=[1], progress=False).bounds.iloc[0]
    estimate, lower, upper = map(format_number, (bound.estimate, bound.lower, bound.upper))
    hidden = fit.leave_out(progress=False)
    _say(
        f"krcd sensitivity measures a confounder against the covariates. One as strong as "
        f"ideology could move the effect to {estimate} (95% interval {lower} to {upper}).",
        "krcd leave-out hides each covariate in turn, which makes it a real confounder. "
        + leave_out_reading(hidden, fit.reject),
    )


def _simulated() -> None:
    for confounded, heading, story in (
        (
            False,
            "2. A simulated study with no confounder",
            "Exercise lowers blood pressure, and everything that moves both is in the formula.",
        ),
        (
            True,
            "3. The same people, with a confounder that the test can see",
            "Three in ten now have an unrecorded illness that cuts their exercise and raises their "
            "blood pressure. It is strong and has two values, which is the test's best case.",
        ),
    ):
        _heading(heading)
        data = krcd.datasets.simulated_study(confounded=confounded)
        fit = krcd.test(data, SIMULATED, progress=False)
        _say(f"{story} The estimated effect of an hour a week is {fit.effect!r}.")
        _say(fit.conclusion)


def _unseen() -> None:
    _heading("4. A confounder that the test cannot see")
    # One study could show a false alarm, which every test raises now and then.
    checks: dict[str, Any] = {"negative_outcomes": "childhood_pressure", "instruments": "near_gym"}
    fits: list[Any] = [
        krcd.test(gaussian_study(seed), SIMULATED, progress=False, **checks)
        for seed in range(STUDIES)
    ]
    mean = format_number(np.mean([fit.effect.estimate for fit in fits]), 2)
    _say(
        "Unrecorded fitness is Gaussian and acts linearly, so it leaves no trace in the data. The "
        f"true effect is {TRUE_EFFECT:g}, and the mean estimate of {STUDIES} such studies is "
        f"{mean}. Only knowledge from outside the formula can expose it. Chance alone raises an "
        "alarm in one study of 20."
    )
    alarms = [
        sum(fit.reject for fit in fits),
        sum(fit.negative_controls.pvalue.iloc[0] < fit.alpha for fit in fits),
        sum(fit.hausman.reject for fit in fits),
    ]
    claims = {
        "KRCD": "",
        "Negative control": "exercise cannot affect childhood blood pressure",
        "Hausman": "a nearby gym acts only through exercise",
    }
    rows = [[*claim, str(count)] for claim, count in zip(claims.items(), alarms, strict=True)]
    table = table_text(Table(["Check", "Rests on knowing that", "Alarms"], rows))
    console.show(table.partition("\n")[2] + "\n")


def gaussian_study(seed: int) -> pd.DataFrame:
    """A cohort with a Gaussian confounder, a negative control outcome and an instrument."""
    rng = np.random.default_rng(seed)
    people = krcd.datasets.simulated_study(seed=rng)[["age", "bmi", "smoker"]]
    fitness, *noise = rng.normal(size=(4, len(people)))
    near_gym = rng.integers(0, 2, len(people))
    risk = 0.4 * (people.age - 50) + 0.8 * (people.bmi - 27) + 4 * people.smoker
    exercise = 9 - 0.2 * risk + near_gym + fitness + noise[0]
    return people.assign(
        blood_pressure=130 + TRUE_EFFECT * exercise + risk - 5 * fitness + 5 * noise[1],
        exercise=exercise,
        near_gym=near_gym,
        childhood_pressure=100 - 2 * fitness + 6 * noise[2],
    )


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
