"""Run the Python of the README and the tutorials. With --write, put in their output and plots.

A `text` block that directly follows a `python` block is what that block prints.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from tables import DOCS

PAGES = {
    "readme": DOCS.parent / "README.md",
    "card": DOCS / "tutorial.md",
    "cohort": DOCS / "tutorial-cohort.md",
    "claims": DOCS / "claims.md",
}
_STEP = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?", re.S | re.M)


def rerun(page: str) -> tuple[str, dict[str, Any]]:
    """The page with fresh output, and its variables. Files go to the working folder."""
    variables: dict[str, Any] = {}

    def run(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step["code"], variables)
        shown = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{step['code']}```\n" + (f"\n```text\n{shown}```\n" if shown else "")

    return _STEP.sub(run, page), variables


def images(page: str) -> list[str]:
    return re.findall(r"!\[[^]]*\]\(([^)]+)\)", page)


def refresh(path: Path, write: bool) -> None:
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            page, _ = rerun(path.read_text(encoding="utf-8"))
        finally:
            os.chdir(start)
        if write:
            path.write_text(page, encoding="utf-8")
            for name in images(page):
                shutil.copyfile(Path(folder, name), path.parent / name)
        else:
            print(page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the pages and their plots")
    parser.add_argument("--only", choices=PAGES, help="one page")
    args = parser.parse_args()
    os.environ["MPLBACKEND"] = "Agg"
    for name in [args.only] if args.only else PAGES:
        refresh(PAGES[name], args.write)


if __name__ == "__main__":
    main()
