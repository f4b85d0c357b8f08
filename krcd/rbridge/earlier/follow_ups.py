"""A saved power or sensitivity analysis. A report has the `fit` beside it, and a plot does not."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krcd.data.r.wire import scalar
from krcd.rbridge.earlier import values
from krcd.rbridge.earlier.effect import bare_fit
from krcd.rbridge.earlier.tests import own
from krcd.rbridge.earlier.values import numbers, scalars, table
from krcd.rbridge.state import Saved
from krcd.results.sensitivity import SensitivityResults
from krcd.stored.state import record


def power(saved: Saved, fit: Any = None) -> Any:
    rates = saved["table"]
    return record(
        "PowerResults",
        shares=np.c_[rates["treatment_share"], rates["outcome_share"]],
        detection=rates["detection"],
        labels=_labels(saved, fit),
        **scalars(saved, ("shape", "noise", "runs", "seed", "alpha", "nobs", "notes", "fit_id")),
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EarlierSensitivity(SensitivityResults):
    saved: Saved

    conclusion = own("conclusion")
    robustness_value_alpha, risk_ratio = own("robustness_value_alpha"), own("risk_ratio")
    e_value, e_value_limit = own("e_value"), own("e_value_limit")
    bounds = own("bounds", lambda saved: table(saved, "benchmark").reset_index())


def sensitivity(saved: Saved, fit: Any = None) -> EarlierSensitivity:
    given = scalars(saved, ("model", "alpha", "cov_type", "nobs", "reduce", "fit_id", "notes"))
    estimate, std_err, scale = numbers(saved, "estimate", "std_err", "bias_scale").values()
    upper, unknown = saved["conf_int"][1], record("Scale", sd=math.nan, values=None)
    parts = {
        "fit": bare_fit(estimate, std_err, upper, given["alpha"], given["nobs"], scale),
        "treatment_scale": unknown,
        "outcome_scale": unknown,
    }
    if getattr(fit, "effect", None):
        # It knows the units, and any doubts. The report refuses the analysis of another fit.
        again = fit.sensitivity([], model=given["model"], progress=False)
        if math.isclose(again.estimate, estimate, abs_tol=1e-6 * std_err):
            parts = {name: getattr(again, name) for name in parts}
            if fit.labels.weights and not fit.labels.absorbed and fit._studies:
                # The saved E-value is for a standard deviation that ignored the weights.
                sd = float(fit.study.rows.data.t.std())
                parts["treatment_scale"] = replace(again.treatment_scale, sd=sd)
    oster = {name: scalar(saved[f"oster_{name}"]) for name in ("delta", "sign_change", "r_max")}
    found = record(
        "SensitivityResults",
        **given,
        **parts,
        labels=_labels(saved, fit),
        benchmarks=table(saved["benchmarks"], "benchmark"),
        multiples=tuple(saved["multiples"].tolist()),
        oster=None if oster["delta"] is None else record("Oster", **oster),
        members=saved.get("members"),
    )
    return EarlierSensitivity(**vars(found), saved=saved)


def _labels(saved: Saved, fit: Any) -> Any:
    return fit.labels if fit and values.same_sample(saved, fit) else values.labels(saved)
