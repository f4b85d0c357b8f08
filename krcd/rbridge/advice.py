"""Python's advice as it is typed in R: `sensitivity()` becomes `krcd_sensitivity()`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

_IN_R = {
    "sensitivity()": "krcd_sensitivity()",
    "leave_out()": "krcd_leave_out()",
    "power()": "krcd_power()",
    "report()": "krcd_report()",
    "krcd.test": "krcd_test",
    "krcd.compare": "krcd_compare",
    "krcd.hausman": "krcd_hausman",
    "instruments=[...]": "instruments = ~ z",
    "True or False": "TRUE or FALSE",
    "or None for all": "or NULL for all",
    "such as (1, 2, 3)": "such as c(1, 2, 3)",
    "a pair such as (0.5, 0.2)": "a pair such as cbind(0.5, 0.2)",
    "as C(...)": "as factor(...)",
    "+ C(name)": "+ factor(name)",
}
_ADVICE = rf"(?<![\w.])(?:{'|'.join(map(re.escape, _IN_R))})(?!\w)"
_QUOTED = r"""(?<!\w)(?:"[^"]*"|'[^']*')"""


def in_r(text: str, names: Iterable[str] = ()) -> str:
    """The user's own words stay: those in quotes, and the `names` of columns."""
    own = sorted((name for name in names if re.search(_ADVICE, name)), key=len, reverse=True)
    pattern = "|".join([*map(re.escape, own), _QUOTED, f"(?P<advice>{_ADVICE})"])
    return re.sub(pattern, lambda found: _IN_R.get(found["advice"], found[0]), text)


def summary_text(result: Any, **options: Any) -> str:
    """Its paragraphs are respelt before they are wrapped."""
    document, labels = result.summary(**options), result.labels
    names = (labels.outcome, labels.treatment, *labels.covariates)
    document.lead[:] = [in_r(paragraph, names) for paragraph in document.lead]
    if document.extra_txt:
        paragraphs = document.extra_txt.split("\n")
        document.extra_txt = "\n".join(in_r(paragraph, names) for paragraph in paragraphs)
    text: str = document.as_text()
    return text.replace("summary(top=None)", "summary(top=NULL)")
