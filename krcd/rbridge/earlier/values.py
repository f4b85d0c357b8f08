"""The parts of a saved list: its figures, its tables and its rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.r.wire import scalar
from krcd.rbridge.state import Saved
from krcd.stored.state import record

_CODES = ("groups", "second_groups", "strata", "effects")
_SAMPLE = ("formula", "outcome", "treatment", "covariates", "groups", "weights", "n_dropped")
# R does not tell one name from a vector of one.
_SEVERAL = ("covariates", "notes", "absorbed", "blind", "instruments")


def scalars(saved: Saved, names: Iterable[str]) -> Saved:
    """Those of `names` that the release saved. A vector becomes a tuple."""
    found = {name: scalar(saved[name]) for name in names if name in saved}
    several = [name for name in found if name in _SEVERAL or name.endswith("_terms")]
    found |= {name: saved[name] for name in several}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in found.items()}


def numbers(saved: Saved, *names: str) -> dict[str, float]:
    """A figure that could not be computed was saved as NULL."""
    return {name: math.nan if saved[name] is None else float(saved[name][0]) for name in names}


def table(saved: Saved, index: str = "row.names") -> pd.DataFrame:
    columns = {name: column for name, column in saved.items() if name not in (index, "row.names")}
    return pd.DataFrame(
        columns, pd.Index(saved[index], name=None if index == "row.names" else index)
    )


def labels(saved: Saved) -> Any:
    """A result without rows has only those that it prints."""
    if rows := saved.get("study") or (saved.get("studies") or [None])[0]:
        return record("Labels", **scalars(rows["labels"], rows["labels"]))
    return record("Labels", **scalars(saved, (*_SAMPLE, "absorbed", "second_groups", "strata")))


def same_sample(saved: Saved, fit: Any) -> bool:
    own = all(value == getattr(fit.labels, name) for name, value in scalars(saved, _SAMPLE).items())
    return own and scalar(saved["nobs"]) == fit.nobs


def study(saved: Saved) -> Any:
    codes = {name: _whole(saved.get(name)) for name in _CODES}
    block = record("Block", **{name: saved[name] for name in ("y", "t", "x", "weights")}, **codes)
    instruments = saved["instruments"]
    controls = (
        record("NegativeControl", **scalars(own, ("name", "kind")), study=study(own["study"]))
        for own in saved.get("negative_controls") or ()
    )
    return record(
        "Study",
        rows=record("MemoryRows", data=block, n_groups=_count(codes["groups"])),
        labels=labels({"study": saved}),
        instruments=instruments
        and record("Columns", names=tuple(instruments["names"]), values=instruments["values"]),
        **{role: saved[role] and _factor(saved[role]) for role in ("entity", "environment")},
        negative_controls=tuple(controls),
        stratum_clusters=_whole(saved.get("stratum_clusters")),
        as_written=saved.get("as_written") and study(saved["as_written"]),
        n_second_groups=_count(codes["second_groups"]),
        effect_levels=() if codes["effects"] is None else tuple(map(_count, codes["effects"].T)),
    )


def _factor(saved: Saved) -> Any:
    codes = _whole(saved["codes"])
    return record("Factor", name=scalar(saved["name"]), codes=codes, n_levels=_count(codes))


def _whole(values: Any) -> Any:
    return None if values is None else values.astype(np.int64)


def _count(codes: Any) -> int | None:
    return None if codes is None else int(codes.max()) + 1
