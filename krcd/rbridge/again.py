"""What R saved, as Python's result again: from its state, or from an earlier release's figures."""

from __future__ import annotations

from typing import Any

import pandas as pd

from krcd.data.r.wire import scalar
from krcd.rbridge.earlier import follow_ups, tests
from krcd.rbridge.earlier.values import table
from krcd.rbridge.state import Saved, unpacked
from krcd.results.krcd_results import KRCDResults


def fit(saved: Saved, kernel: Any = None, *, with_effect: bool = True) -> KRCDResults:
    if "state" not in saved:
        return tests.EarlierResults(saved, kernel, with_effect=with_effect)
    result: KRCDResults = unpacked(saved, kernel)
    if not has_rows(saved):
        result.remove_data()
    return result


def has_rows(saved: Saved) -> bool:
    return bool(saved.get("study") or saved.get("studies"))


def comparison(saved: Saved) -> Any:
    return unpacked(saved) if "state" in saved else tests.comparison(saved)


def power(saved: Saved, beside: Any = None) -> Any:
    return unpacked(saved) if "state" in saved else follow_ups.power(saved, beside)


def sensitivity(saved: Saved, beside: Any = None) -> Any:
    return unpacked(saved) if "state" in saved else follow_ups.sensitivity(saved, beside)


def leave_out(saved: Saved) -> pd.DataFrame:
    """A plain data frame, of which the user may have chosen some rows."""
    attrs = {"fit_id": scalar(saved["fit_id"]), "members": saved["members"]}
    frame = table({name: saved[name] for name in saved if name not in attrs}, "covariate")
    frame.attrs.update(attrs)
    return frame
