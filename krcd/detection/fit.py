"""The KRCD test by either method, and the record of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from krcd._typing import Floats, Ints
from krcd.data.study import Labels, Study
from krcd.detection.adaptive.log_mean import with_log_mean
from krcd.detection.adaptive.run import ALPHA_SHARES, Bases, TraceFit, choose_bases, run_adaptive
from krcd.detection.paper.kernel_fit import fit_kernel
from krcd.detection.paper.kernels import kernel_basis
from krcd.detection.paper.landmarks import first_rows, spread_rows
from krcd.detection.z_scores import ZScores
from krcd.effects.adjustment import Adjustment
from krcd.effects.corrections.correction import Correction
from krcd.effects.negative_controls import ControlFit
from krcd.engine.notes import naming
from krcd.engine.prepare import PreparedStudy
from krcd.findings import Finding, option
from krcd.options import Options
from krcd.rows.threads import single_threaded_blas


class SampleFacts(NamedTuple):
    """What a result says of a sample, even once its rows are removed."""

    labels: Labels
    nobs: int
    n_groups: int | None

    @classmethod
    def of(cls, study: Study) -> SampleFacts:
        return cls(study.labels, study.rows.nobs, study.rows.n_groups)


@dataclass(frozen=True)
class Fit:
    """All that was found in one sample: one arm against the reference, in one imputation.

    `search` is the directed test with all that comes of it; None for the paper's method. So is
    `adjustment`, which holds the effect.
    """

    z_scores: ZScores
    search: TraceFit | None
    bandwidth: float | None
    effective_rows: float
    notes: tuple[str, ...]
    adjustment: Adjustment | None = None
    controls: tuple[ControlFit, ...] = ()
    corrections: tuple[Correction, ...] = ()
    sample: SampleFacts | None = None
    level: int = 0  # of three or more arms, the one that is compared with the reference
    imputation: int = 0
    imputation_pvalues: tuple[float, ...] = ()  # once pooled

    @property
    def contrast(self) -> ZScores:
        """The released name of `z_scores`."""
        return self.z_scores

    @property
    def alpha_shares(self) -> dict[str, float]:
        return dict(ALPHA_SHARES) if self.search else {"krcd": 1.0}

    @property
    def pvalue(self) -> float:
        """The smallest level at which one of the tests rejects at its share."""
        pvalues = {"krcd": float(self.z_scores.simultaneous.min())}
        if self.search:
            pvalues["directed"] = self.search.test.pvalue
        return min(1.0, *(pvalues[name] / share for name, share in self.alpha_shares.items()))


def bases_of(sample: PreparedStudy) -> Bases:
    """The adaptive method's bases, which the flexible Hausman test shares."""
    with single_threaded_blas(), naming(sample.study.labels):
        return choose_bases(with_log_mean(sample.screened, sample.study.labels.family))


def run_test(
    sample: PreparedStudy, options: Options, bases: Callable[[PreparedStudy], Bases] = bases_of
) -> Fit:
    """The test alone, with no effect."""
    study, progress = sample.study, sample.progress
    if options.kernel is not None:
        study.require_design("The paper's method, or a given kernel,", ("second_groups", "strata"))
    # Between passes the matrices are small, and BLAS threads only slow them.
    with single_threaded_blas(), naming(study.labels):
        rows, summary, sampling, _, notes = sample.prepared

        def on_kernel(z: Floats, y: Floats, landmarks: Ints) -> tuple[ZScores, float | None]:
            basis = kernel_basis(options, z.take(landmarks, axis=1), z)
            table = fit_kernel(rows, summary, basis, (z, y), options, sampling, progress)
            return table, basis.bandwidth

        if options.method == "paper":
            table, bandwidth = on_kernel(*first_rows(rows, summary, options))
            return Fit(table, None, bandwidth, summary.effective_rows, notes)

        found = sample.screened
        table, search = run_adaptive(bases(sample), options, sampling)
        bandwidth = None
        if options.kernel is not None:
            table, bandwidth = on_kernel(*spread_rows(rows, summary, options, progress))
        elif not options.standardize:
            idle = f"{option('standardize', False)} has no effect, since no kernel was given."
            notes += (Finding("idle_option", idle, option="standardize"),)
        return Fit(table, search, bandwidth, found.space.effective_rows, notes + found.notes)
