"""`krcd demo`: one real study, and a simulated one whose answer is known."""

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
from krcd.cli.commands import summary_text
from krcd.display.text import wrap
from krcd.errors import FileError

SIMULATED = "blood_pressure ~ exercise + age + bmi + smoker"
ELECTION = "vote ~ party + ideology + age + education + income"
_TOP = 3


def run(args: Namespace) -> None:
    if args.save is not None:
        _save(args.save, args.quiet)
        return
    from statsmodels.datasets import anes96

    names = {"PID": "party", "selfLR": "ideology", "educ": "education"}
    _show(
        "1. Real data: does something unmeasured drive both party loyalty and the vote?",
        "Party identification (7 points) and the expected vote (1 for Dole, 0 for Clinton) in the "
        "American National Election Studies of 1996. Public domain; shipped with statsmodels.",
        anes96.load_pandas().data.rename(columns=names),
        ELECTION,
    )
    _show(
        "2. A simulated study with no confounder",
        "Exercise lowers blood pressure, and everything that moves both is in the formula.",
        krcd.datasets.simulated_study(),
        SIMULATED,
    )
    _show(
        "3. The same people, with a confounder",
        "Three in ten now have an unrecorded illness that cuts their exercise and raises their "
        "blood pressure. No column shows it.",
        krcd.datasets.simulated_study(confounded=True),
        SIMULATED,
    )
    console.show("To try the last one yourself:\n\n  krcd demo --save study.csv")
    console.show(f'  krcd test study.csv "{SIMULATED}"')


def _show(heading: str, story: str, data: Any, formula: str) -> None:
    summary = summary_text(krcd.test(data, formula, progress=False), top=_TOP)
    # The demo takes no --top.
    summary = summary.replace("--top all shows", "krcd test --top all shows")
    console.show("\n".join([heading, "", *wrap(story), "", f"  {formula}", "", summary, "", ""]))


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
