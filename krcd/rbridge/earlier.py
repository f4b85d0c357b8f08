"""A result that an earlier release saved in R, rebuilt from its own figures.

Today's method may give other figures on the same rows, so nothing here is fitted again.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from krcd._version import __version__
from krcd.data.r.wire import scalar
from krcd.data.study import Labels
from krcd.detection.adaptive.directed import DirectedTest, ShapeTest
from krcd.detection.adaptive.run import TraceFit
from krcd.detection.adaptive.strength import Strength
from krcd.detection.adaptive.trace import Trace
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.detection.baselines.hols import ROCDResults
from krcd.detection.baselines.mechanisms import MEICMResults
from krcd.detection.baselines.score import CNFResults
from krcd.detection.fit import Fit
from krcd.detection.hausman.durbin import HausmanResults
from krcd.detection.hausman.panel import PanelHausmanResults
from krcd.detection.z_scores import ZScores
from krcd.options import Options
from krcd.present.about import TESTS
from krcd.rbridge.stored import restore
from krcd.results.comparison import Comparison
from krcd.results.krcd_results import KRCDResults

Saved = dict[str, Any]


def is_earlier(saved: Saved) -> bool:
    """Release 0.1.0 gave a comparison no version."""
    return bool(scalar(saved.get("krcd_version")) != __version__)


class EarlierResults(KRCDResults):
    """It keeps its own sentences, which rest on some figures that were not saved."""

    def __init__(self, saved: Saved, kernel: Any = None) -> None:
        study = restore(saved.get("study"))
        options = _scalars(saved["options"], saved["options"])
        if options["kernel"] == "callable":
            options["kernel"] = kernel or _lost_kernel
        self._saved = saved
        version = scalar(saved["krcd_version"])
        origin = (
            f"These are the figures of krcd {version}. "
            f"On the same rows krcd {__version__} may give others."
        )
        fit = Fit(
            contrast=_contrast(saved),
            search=saved["strength"] and _search(saved),
            bandwidth=options["bandwidth"],
            effective_rows=math.nan,
            notes=(*saved["notes"][len(study.labels.notes) :], origin),
        )
        hausman = saved["hausman"] and _hausman(saved["hausman"], study.labels)
        super().__init__(study, Options(**options), fit, hausman)
        self.version = version

    @property
    def conclusion(self) -> str:
        return str(scalar(self._saved["conclusion"]))

    @property
    def blind(self) -> tuple[str, ...]:
        return tuple(self._saved["blind"])

    @property
    def caveats(self) -> tuple[str, ...]:
        return tuple(self._saved["caveats"])


def _lost_kernel(a: Any, b: Any) -> Any:
    raise ValueError("it was a Python function, and R did not save it")


def _scalars(saved: Saved, names: Iterable[str]) -> Saved:
    return {name: scalar(saved[name]) for name in names}


def _numbers(saved: Saved, *names: str) -> Saved:
    """A figure that could not be computed was saved as NULL."""
    return {name: math.nan if saved[name] is None else float(saved[name][0]) for name in names}


def _table(saved: Saved) -> pd.DataFrame:
    return pd.DataFrame(saved).set_index("row.names").rename_axis(None)


def _contrast(saved: Saved) -> ZScores:
    # The degrees of freedom were not saved, but the critical value gives them.
    tail = scalar(saved["alpha"]) * saved["alpha_shares"][0] / (2 * len(saved["zvalues"]))
    limit = scalar(saved["critical_value"])
    normal = limit is None or math.isclose(limit, -special.ndtri(tail), rel_tol=1e-9)
    return ZScores(
        kls=saved["params_kls"],
        difference=saved["params"],
        bse=saved["bse"],
        zvalues=saved["zvalues"],
        pvalues=saved["pvalues"],
        df=math.inf if normal else round(float(special.stdtridf(tail, -limit))),
        rank=scalar(saved["rank"]),
    )


def _search(saved: Saved) -> TraceFit:
    listed = _table(saved["directed_tests"]).iterrows() if saved["directed_tests"] else ()
    shapes = tuple(
        ShapeTest(
            name=name,
            weight=row["weight"],
            axes=np.eye(int(row["df"])),
            scores=np.full(int(row["df"]), math.sqrt(row["statistic"])),
            variances=np.ones(int(row["df"])),
            df_resid=row["df_resid"],
        )
        for name, row in listed
    )
    said = " ".join([*saved["conclusion"], *saved["caveats"], *saved["blind"]])
    unpredicted = "do not predict" in said or "no covariates" in said
    adjusted, rsquared = _numbers(saved, "treatment_rsquared", "outcome_rsquared").values()
    return TraceFit(
        test=DirectedTest(shapes=shapes, pvalue=_table(saved["tests"]).pvalue["directed"]),
        strength=Strength(**_numbers(saved["strength"], "estimate", "lower", "level")),
        trace=Trace(**{k: v for k, v in saved["trace"].items() if k != "row.names"}),
        treatment=TreatmentFit(
            residual=0,
            scale=math.nan,
            rsquared=adjusted,
            adjusted_rsquared=adjusted,
            pvalue=float(unpredicted),
            continuous="takes few values" not in said,
        ),
        rsquared=rsquared,
        capped="hit its cap" in said,
        noisy_rows=math.nan,
    )


def _shared(saved: Saved, labels: Labels) -> Saved:
    """The fields of every `Result`. Its saved notes end with those of the labels."""
    df = scalar(saved["df"])
    return {
        **_numbers(saved, "statistic"),
        **_scalars(saved, ("alpha", "nobs")),
        "df": tuple(df) if isinstance(df, list) else df,
        "pvalue": scalar(saved.get("p.value", saved.get("pvalue"))),
        "labels": labels,
        "notes": tuple(note for note in saved["notes"] if note not in labels.notes),
    }


def _hausman(saved: Saved, labels: Labels) -> HausmanResults:
    return HausmanResults(
        **_shared(saved, labels),
        **_scalars(saved, ("cov_type", "n_groups")),
        **_numbers(saved, "durbin", "durbin_pvalue", "first_stage_f", "first_stage_pvalue"),
        instruments=tuple(saved["instruments"]),
        first_stage_df=tuple(scalar(saved["first_stage_df"])),
        estimates=_table(saved["estimates"]),
    )


def _panel(saved: Saved, labels: Labels) -> PanelHausmanResults:
    return PanelHausmanResults(
        **_shared(saved, labels),
        **_scalars(saved, ("entity", "n_entities", "cov_type", "n_groups", "plm_statistic")),
        **_numbers(saved, "entity_variance", "noise_variance"),
        estimates=_table(saved["estimates"]),
    )


def _rocd(saved: Saved, labels: Labels) -> ROCDResults:
    table = pd.DataFrame(
        [_numbers(row, "ols", "hols", "std_err") for row in saved["columns"]],
        index=[scalar(row["name"]) for row in saved["columns"]],
    )
    return ROCDResults(
        **_shared(saved, labels),
        params_ols=table.ols,
        params=table.hols - table.ols,
        bse=table.std_err,
    )


def _me_icm(saved: Saved, labels: Labels) -> MEICMResults:
    return MEICMResults(
        **_shared(saved, labels),
        **_scalars(saved, ("environment", "n_environments", "n_paired", "combine", "seed")),
        pvalues=saved["pvalues"],
        test=scalar(saved["independence_test"]),
    )


def _cnf(saved: Saved, labels: Labels) -> CNFResults:
    return CNFResults(
        **_shared(saved, labels),
        measure=TESTS[scalar(saved["test"])],
        caveat=scalar(saved["conclusion"]).partition("lifts it above 0. ")[2],
        counts=_scalars(saved, ["environments"]),
    )


_OTHERS = {"hausman": _hausman, "panel_hausman": _panel, "rocd": _rocd, "me_icm": _me_icm}


def earlier_comparison(saved: Saved, kernel: Any = None) -> Comparison:
    labels = restore(saved.get("study")).labels
    # Given an entity, the tests may have taken it as their clusters.
    labels = replace(labels, groups=scalar(saved["groups"]))
    results: dict[str, Any] = {
        key: EarlierResults(own, kernel) if key == "krcd" else _OTHERS.get(key, _cnf)(own, labels)
        for key, own in saved["results"].items()
    }
    tests = saved["tests"]
    # The notes that begin with a test's name are made again from its result.
    named = tuple(f"{about.name}: " for about in TESTS.values())
    return Comparison(
        results=results,
        reasons={key: why for key, why in zip(tests["test"], tests["reason"], strict=True) if why},
        **_scalars(saved, ("alpha", "nobs")),
        labels=labels,
        notes=tuple(n for n in saved["notes"] if not n.startswith(named) and n not in labels.notes),
    )
