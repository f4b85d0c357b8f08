"""A lifelines model keeps its times and events, and no covariate. So it gets the call to make."""

from __future__ import annotations

from typing import Any

import numpy as np

from krcd.data.fitted.advice import directly, not_taken
from krcd.data.fitted.held import quoted
from krcd.errors import OptionError


def lifelines_refusal(fitted: Any) -> OptionError:
    kind = type(fitted).__name__
    if not kind.startswith("Cox"):
        way_out = "Write the outcome as Surv(time, event), for a Cox model"
        return not_taken(kind, "krcd fits no parametric hazard", way_out, "distribution of times")

    def held(name: str) -> Any:
        return getattr(fitted, name, None)

    # The coefficients of a spline or piecewise baseline are named by their parameter too.
    every = (name[-1] if isinstance(name, tuple) else name for name in fitted.params_.index)
    names = [name for name in every if name != "Intercept"]
    right = held("formula") or " + ".join(quoted(str(name)) for name in names)
    strata = held("strata")
    strata = [] if strata is None else strata if isinstance(strata, list | tuple) else [strata]
    right += "".join(f" + strata({quoted(str(name))})" for name in strata)
    times = [held(name) for name in ("entry_col", "start_col", "duration_col", "stop_col")]
    left = [quoted(str(name)) for name in times if name is not None]
    # With no column of events, every time is one.
    event = f"{left[-1]} >= 0" if fitted.event_col is None else quoted(str(fitted.event_col))
    robust = held("robust") or held("cluster_col")
    groups = held("cluster_col") or (held("id_col") if robust else None)
    options = {"groups": groups, "cov_type": "HC0" if robust and not groups else None}
    options["weights"] = None if held("weights_col") == "__weights" else held("weights_col")
    without = ["penalty"] * bool(np.any(held("penalizer")))
    without += ["reading of its weights as counts"] * bool(options["weights"] and not robust)
    without += ["smooth baseline"] * (held("baseline_estimation_method") not in (None, "breslow"))
    call = directly(f"Surv({', '.join([*left, event])}) ~ {right}", options, without)
    return OptionError(
        f"The {kind} model does not hold its rows. Instead {call}. Write the treatment first."
    )
