"""A saved test, alone or in a comparison."""

from __future__ import annotations

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from krcd._version import __version__
from krcd.data.r.wire import scalar
from krcd.present.about import TESTS
from krcd.rbridge.earlier import effect, values
from krcd.rbridge.earlier.values import numbers, scalars, table
from krcd.rbridge.state import Saved, edited, lost_kernel
from krcd.results.krcd_results import KRCDResults
from krcd.stored.state import record


def own(name: str, read: Any = scalar) -> Any:
    """A property that gives what was saved, where today's would work it out."""
    return property(lambda self: read(self.saved[name]))


class EarlierResults(KRCDResults):
    """It keeps its own sentences, which rest on some figures that were not saved.

    A plot needs no effect, and is drawn without the rows.
    """

    conclusion, blind, caveats = own("conclusion"), own("blind", tuple), own("caveats", tuple)

    def __init__(self, saved: Saved, kernel: Any = None, *, with_effect: bool = True) -> None:
        self.saved, version = saved, scalar(saved["krcd_version"])
        options = scalars(saved["options"], saved["options"])
        if options["kernel"] == "callable":
            options["kernel"] = kernel or lost_kernel
        studies = [
            values.study(rows) for rows in saved.get("studies") or [saved.get("study")] if rows
        ]
        labels = studies[0].labels if studies else values.labels(saved)
        origin = (
            f"These are the figures of krcd {version}. "
            f"On the same rows krcd {__version__} may give others."
        )
        estimated = with_effect and studies and saved.get("effect")
        fit = record(
            "Fit",
            z_scores=_z_scores(saved),
            search=saved["strength"] and _trace_fit(saved),
            bandwidth=options["bandwidth"],
            effective_rows=math.nan,
            notes=(*(note for note in saved["notes"] if note not in labels.notes), origin),
            adjustment=effect.adjustment(saved, studies) if estimated else None,
            controls=effect.controls(saved) if saved.get("negative_controls") else (),
        )
        counts = SimpleNamespace(**scalars(saved, ("nobs", "n_groups")))
        super().__init__(
            studies[0] if studies else record("Study", rows=counts, labels=labels),
            record("Options", **options),
            fit,
            saved["hausman"] and _other_test(saved["hausman"], labels),
        )
        # A later release may split alpha, or combine the tests, in another way.
        tests = table(saved["tests"])
        self._tests = {name: (value, int(df), p) for name, value, df, p in tests.itertuples()}
        self.alpha_shares = dict(zip(tests.index, saved["alpha_shares"].tolist(), strict=False))
        self.pvalue, self.version = float(saved["p.value"][0]), version
        self.reject = self.pvalue < self.alpha
        least = min(1, *(tests.pvalue[name] / share for name, share in self.alpha_shares.items()))
        if not math.isclose(self.pvalue, least, rel_tol=1e-4, abs_tol=1e-12):
            raise edited(f"p = {self.pvalue:.4g}, where its tests give {least:.4g}")
        self.imputation_pvalues = tuple(saved.get("imputation_pvalues", ()))
        self._studies, self._fingerprints = tuple(studies), ()

    @property
    def fit_id(self) -> str:
        return scalar(self.saved.get("fit_id")) or super().fit_id

    @property
    def directed_tests(self) -> pd.DataFrame:
        listed = self.saved["directed_tests"]
        return table(listed).astype({"df": int}) if listed else super().directed_tests


def _z_scores(saved: Saved) -> Any:
    # The degrees of freedom were not saved, but the critical value gives them.
    tail = scalar(saved["alpha"]) * saved["alpha_shares"][0] / (2 * len(saved["zvalues"]))
    limit = scalar(saved["critical_value"])
    normal = limit is None or math.isclose(limit, -special.ndtri(tail), rel_tol=1e-9)
    return record(
        "ZScores",
        kls=saved["params_kls"],
        difference=saved["params"],
        **{name: saved.get(name) for name in ("bse", "zvalues", "pvalues", "positions")},
        df=math.inf if normal else float(special.stdtridf(tail, -limit)),
        rank=scalar(saved["rank"]),
    )


def _trace_fit(saved: Saved) -> Any:
    """What only the sentences read is left at a value that says nothing."""
    listed = table(saved["directed_tests"]).iterrows() if saved["directed_tests"] else ()
    shapes = tuple(
        record(
            "ShapeTest",
            name=name,
            weight=row["weight"],
            axes=np.eye(int(row["df"])),
            scores=np.full(int(row["df"]), math.sqrt(row["statistic"])),
            variances=np.ones(int(row["df"])),
            df_resid=row["df_resid"],
        )
        for name, row in listed
    )
    adjusted, rsquared = numbers(saved, "treatment_rsquared", "outcome_rsquared").values()
    unsaved = {"residual": 0, "scale": math.nan, "pvalue": math.nan, "continuous": True}
    return record(
        "TraceFit",
        test=record("DirectedTest", shapes=shapes, pvalue=table(saved["tests"]).pvalue["directed"]),
        strength=record("Strength", **numbers(saved["strength"], "estimate", "lower", "level")),
        trace=record("Trace", **{k: v for k, v in saved["trace"].items() if k != "row.names"}),
        treatment=record("TreatmentFit", rsquared=adjusted, adjusted_rsquared=adjusted, **unsaved),
        rsquared=rsquared,
        capped=False,
        noisy_rows=math.nan,
    )


# Each test's class, and the fields that were saved under their own names: scalars, then figures.
_OTHERS = {
    "hausman": (
        "HausmanResults",
        "cov_type n_groups instruments first_stage_df",
        "durbin durbin_pvalue first_stage_f first_stage_pvalue",
    ),
    "panel_hausman": (
        "PanelHausmanResults",
        "cov_type n_groups entity n_entities plm_statistic treatment_statistic treatment_pvalue "
        "covariates_only",
        "entity_variance noise_variance",
    ),
    "rocd": ("ROCDResults", "blind", ""),
    "me_icm": ("MEICMResults", "environment n_environments n_paired combine seed", ""),
}


def _other_test(saved: Saved, labels: Any, caveat: str = "") -> Any:
    key = scalar(saved["test"])
    tag, plain, figures = _OTHERS.get(key, ("CNFResults", "", ""))
    fields = scalars(saved, ["df", "alpha", "nobs", *plain.split()])
    fields |= numbers(saved, "statistic", *figures.split())
    if key == "rocd":
        rows = {scalar(r["name"]): numbers(r, "ols", "hols", "std_err") for r in saved["columns"]}
        found = pd.DataFrame.from_dict(rows, orient="index")
        fields |= {"params_ols": found.ols, "params": found.hols - found.ols, "bse": found.std_err}
    elif key == "me_icm":
        fields |= {"pvalues": saved["pvalues"], "test": scalar(saved["independence_test"])}
    elif key in _OTHERS:
        fields["estimates"] = table(saved["estimates"])
    else:
        fields |= {"measure": TESTS[key], "caveat": caveat}
        fields["counts"] = scalars(saved, ["environments"])
    notes = tuple(note for note in saved["notes"] if note not in labels.notes)
    pvalue = scalar(saved.get("p.value", saved.get("pvalue")))
    return record(tag, **fields, pvalue=pvalue, labels=labels, notes=notes)


def comparison(saved: Saved) -> Any:
    # Given an entity, the tests may have taken it as their clusters.
    labels = replace(values.labels(saved), groups=scalar(saved["groups"]))
    tests = table(saved["tests"], "test")
    # A test's own notes are filed under its name, and are made again from its result.
    keys = {name: key for key, name in tests["name"].items()}
    filed = {note: note.partition(": ") for note in saved["notes"] if note not in labels.notes}
    caveats = {keys[name]: text for name, _, text in filed.values() if name in keys}
    return record(
        "Comparison",
        results={
            key: EarlierResults(one)
            if key == "krcd"
            else _other_test(one, labels, caveats.get(key, ""))
            for key, one in saved["results"].items()
        },
        reasons=tests.reason.dropna().to_dict(),
        **scalars(saved, ("alpha", "nobs")),
        labels=labels,
        notes=tuple(note for note, (name, _, _) in filed.items() if name not in keys),
    )
