"""Run either method on a study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats, Ints
from krcd.basis.column_summary import ColumnSummary, summarize_columns
from krcd.basis.kernels import BANDWIDTH_ROWS, kernel_basis
from krcd.basis.outliers import split_outliers
from krcd.basis.space import Space
from krcd.design.study import Study
from krcd.inference.adaptive import ALPHA_SHARES, Search, run_adaptive
from krcd.inference.contrast import Contrast
from krcd.inference.kernel_fit import fit_kernel
from krcd.inference.landmarks import landmark_positions
from krcd.inference.wording import naming, outlier_notes, redundancy_notes
from krcd.options import Options
from krcd.rows.threads import single_threaded_blas


@dataclass(frozen=True)
class Fit:
    """`search` is the directed test with all that comes of it; None for the paper's method."""

    contrast: Contrast
    search: Search | None
    bandwidth: float | None
    effective_rows: float
    notes: tuple[str, ...]

    @property
    def alpha_shares(self) -> dict[str, float]:
        return dict(ALPHA_SHARES) if self.search else {"krcd": 1.0}

    @property
    def pvalue(self) -> float:
        """The smallest level at which one of the tests rejects at its share."""
        pvalues = {"krcd": float(self.contrast.bonferroni.min())}
        if self.search:
            pvalues["directed"] = self.search.test.pvalue
        return min(1.0, *(pvalues[name] / share for name, share in self.alpha_shares.items()))


def fit_study(study: Study, options: Options, progress: bool | None) -> Fit:
    study.require_design("The test")
    # Between passes the matrices are small, and BLAS threads only slow them.
    with single_threaded_blas(), naming(study.labels):
        columns = summarize_columns(study.rows, progress)
        notes = redundancy_notes(study.labels, columns.columns)

        def on_kernel(z: Floats, y: Floats, landmarks: Ints) -> tuple[Contrast, float | None]:
            basis = kernel_basis(options, z.take(landmarks, axis=1), z)
            return fit_kernel(
                study.rows, columns, basis, (z, y), options, progress
            ), basis.bandwidth

        if options.method == "paper":
            sample = _first_rows(study, columns, options)
            table, bandwidth = on_kernel(*sample, np.arange(options.n_basis))
            return Fit(table, None, bandwidth, columns.effective_rows, notes)

        space = Space.of(study.rows, columns, options.n_basis, progress)
        split_space, ruled = split_outliers(space)
        notes += outlier_notes(study.labels, ruled)
        contrast, search = run_adaptive(split_space, options)
        bandwidth = None
        if contrast is None:
            sample = _pilot_rows(space, options)
            contrast, bandwidth = on_kernel(*sample, landmark_positions(space, options.n_basis))
        return Fit(contrast, search, bandwidth, columns.effective_rows, notes)


def _first_rows(study: Study, columns: ColumnSummary, options: Options) -> tuple[Floats, Floats]:
    """Z and Y at the paper's landmarks, and at enough rows after them to precondition."""
    head = study.rows.head(max(min(10 * options.n_basis, 5000), options.n_basis, BANDWIDTH_ROWS))
    return columns.scaling(options.standardize)(head), head.y


def _pilot_rows(space: Space, options: Options) -> tuple[Floats, Floats]:
    """The pilot sample, in the units that the kernel sees."""
    coordinates, wanted = space.coordinates, space.summary.scaling(options.standardize)
    own, values = coordinates.scaling, space.pilot.values
    z = values[: own.size] * (wanted.factor / own.factor)[:, None]
    z += ((own.shift - wanted.shift) * wanted.factor)[:, None]
    return z, values[coordinates.outcome] / coordinates.y_factor + coordinates.y_shift
