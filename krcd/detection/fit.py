"""Run either method on a study."""

from __future__ import annotations

from dataclasses import dataclass, replace

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.detection.adaptive.log_mean import with_log_mean
from krcd.detection.adaptive.run import ALPHA_SHARES, TraceFit, choose_bases, run_adaptive
from krcd.detection.paper.kernel_fit import fit_kernel
from krcd.detection.paper.kernels import kernel_basis
from krcd.detection.paper.landmarks import first_rows, spread_rows
from krcd.detection.z_scores import ZScores
from krcd.effects.adjustment import Adjustment, adjust
from krcd.effects.corrections.correction import Correction
from krcd.effects.corrections.estimators import fit_corrections
from krcd.effects.negative_controls import ControlFit, fit_control
from krcd.effects.partialling import negative_weight_notes
from krcd.engine.notes import naming
from krcd.engine.prepare import prepare, screened
from krcd.errors import OptionError
from krcd.findings import Finding, option
from krcd.options import Options
from krcd.rows.threads import single_threaded_blas


@dataclass(frozen=True)
class Fit:
    """`search` is the directed test with all that comes of it; None for the paper's method.

    So is `adjustment`, which holds the effect.
    """

    contrast: ZScores
    search: TraceFit | None
    bandwidth: float | None
    effective_rows: float
    notes: tuple[str, ...]
    adjustment: Adjustment | None = None
    controls: tuple[ControlFit, ...] = ()
    corrections: tuple[Correction, ...] = ()

    @property
    def alpha_shares(self) -> dict[str, float]:
        return dict(ALPHA_SHARES) if self.search else {"krcd": 1.0}

    @property
    def pvalue(self) -> float:
        """The smallest level at which one of the tests rejects at its share."""
        pvalues = {"krcd": float(self.contrast.simultaneous.min())}
        if self.search:
            pvalues["directed"] = self.search.test.pvalue
        return min(1.0, *(pvalues[name] / share for name, share in self.alpha_shares.items()))


def fit_study(
    study: Study,
    options: Options,
    progress: bool | None,
    *,
    effect: bool = True,
    measures: bool = True,
) -> Fit:
    """`study` is on its own scale. Without `effect`, the test alone."""
    if options.method == "paper" and study.negative_controls:
        raise OptionError(
            "Negative controls need the adaptive method's adjustment for the covariates. "
            f"Leave out {option('method', 'paper')}, or the controls."
        )
    if options.kernel is not None:
        study.require_design("The paper's method, or a given kernel,", ("second_groups", "strata"))
    # Between passes the matrices are small, and BLAS threads only slow them.
    with single_threaded_blas(), naming(study.labels):
        prepared = prepare(study, options.cov_type, progress)
        rows, summary, sampling, _, notes = prepared

        def on_kernel(z: Floats, y: Floats, landmarks: Ints) -> tuple[ZScores, float | None]:
            basis = kernel_basis(options, z.take(landmarks, axis=1), z)
            table = fit_kernel(rows, summary, basis, (z, y), options, sampling, progress)
            return table, basis.bandwidth

        if options.method == "paper":
            table, bandwidth = on_kernel(*first_rows(rows, summary, options))
            return Fit(table, None, bandwidth, summary.effective_rows, notes)

        found = screened(prepared, study.labels, progress)
        tested = with_log_mean(found) if study.labels.family == "poisson" else found
        table, search = run_adaptive(choose_bases(tested), options, sampling)
        bandwidth = None
        if options.kernel is not None:
            table, bandwidth = on_kernel(*spread_rows(rows, summary, options, progress))
        elif not options.standardize:
            idle = f"{option('standardize', False)} has no effect, since no kernel was given."
            notes += (Finding("idle_option", idle, option="standardize"),)
        fit = Fit(table, search, bandwidth, found.space.effective_rows, notes + found.notes)
        if not effect:
            return fit
        asked = options.estimand, options.horizon
        adjustment = adjust(study, found, sampling, *asked, measures=measures)
    controls = (
        fit_control(control, options.cov_type, progress) for control in study.negative_controls
    )
    notes = fit.notes + negative_weight_notes(adjustment.flexible)
    fit = replace(fit, adjustment=adjustment, controls=tuple(controls), notes=notes)
    if study.labels.case_control:  # which has no difference to correct
        return fit
    return replace(fit, corrections=fit_corrections(study, options.cov_type, progress))
