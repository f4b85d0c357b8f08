"""A power, sensitivity or leave-out result that R saved, as Python's again, beside its own fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from krcd.data.r.wire import scalar
from krcd.effects.sensitivity.oster import Oster
from krcd.errors import OptionError
from krcd.results.krcd_results import KRCDResults
from krcd.results.leave_out import COLUMNS
from krcd.results.power import PowerResults
from krcd.results.sensitivity import SensitivityResults
from krcd.results.single_test import sample_dict

Saved = dict[str, Any]


def saved_power(saved: Saved, fit: KRCDResults) -> PowerResults:
    _require(_same_sample(saved, fit), "power")
    table = saved["table"]
    return PowerResults(
        shares=np.c_[table["treatment_share"], table["outcome_share"]],
        detection=table["detection"],
        labels=fit.labels,
        notes=tuple(saved["notes"]),
        fit_id=scalar(saved.get("fit_id")),
        **{k: scalar(saved[k]) for k in ("shape", "noise", "runs", "seed", "alpha", "nobs")},
    )


def saved_sensitivity(saved: Saved, fit: KRCDResults) -> SensitivityResults:
    """The benchmarks keep their saved strengths, since each costs a fit."""
    _require(_same_sample(saved, fit) and scalar(saved["fit_id"]) == fit.fit_id, "sensitivity")
    options = {name: scalar(saved[name]) for name in ("multiples", "model", "reduce")}
    bare = fit.sensitivity([], progress=False, **options)
    _require(
        _near(saved["estimate"], bare.estimate, bare.fit.noise / bare.fit.spread), "sensitivity"
    )
    oster = [saved[f"oster_{name}"] for name in ("delta", "sign_change", "r_max")]
    return replace(
        bare,
        benchmarks=_frame(saved["benchmarks"], "benchmark", ["r2_treatment", "r2_outcome"]),
        oster=None if oster[0] is None else Oster(*(float(value[0]) for value in oster)),
        notes=tuple(saved["notes"]),
        members=saved.get("members"),
    )


def saved_leave_out(saved: Saved, fit: KRCDResults) -> pd.DataFrame:
    """The report checks this one against `fit` itself."""
    frame = _frame(saved, "covariate", COLUMNS)
    frame.attrs.update(fit_id=scalar(saved["fit_id"]), members=saved["members"])
    return frame


def _frame(saved: Saved, index: str, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: saved[name] for name in columns}, pd.Index(saved[index], name=index))


def _same_sample(saved: Saved, fit: KRCDResults) -> bool:
    own = sample_dict(fit.labels, fit.nobs)
    listed = {name: [*value] if isinstance(value, tuple) else value for name, value in own.items()}
    return all(scalar(saved.get(name)) == scalar(value) for name, value in listed.items())


def _near(saved: Any, estimate: float, variance: float) -> bool:
    """`fit_id` is blind to the outcome's units, and an estimate is not."""
    return bool(np.allclose(saved, estimate, rtol=1e-5, atol=1e-7 * variance**0.5))


def _require(same: bool, name: str) -> None:
    if not same:
        raise OptionError(
            f"{name} comes from another study, method or options. "
            f"Pass krcd_{name}() of this result."
        )
