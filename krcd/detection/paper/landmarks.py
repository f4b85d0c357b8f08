"""The landmarks c_1, ..., c_P at which a given kernel is centred, as in the Nystroem method.

The paper takes the first P rows. The adaptive method takes the rows of the pilot sample at the
quantiles (p - 1/2) / P of |Z|^2, with Z standardised, so that row order does not matter. Each
function also returns the larger sample that sets the bandwidth and preconditions the fit.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from krcd._typing import Floats, Ints
from krcd.detection.paper.kernels import BANDWIDTH_ROWS
from krcd.engine.basis.column_summary import ColumnSummary
from krcd.engine.basis.pilot import MIN_PILOT_ROWS, draw_pilot, keys_of
from krcd.engine.basis.space import oriented, ranks_by
from krcd.errors import DataError
from krcd.findings import option
from krcd.options import Options
from krcd.rows.blocks import Rows, rows_per_block


def first_rows(rows: Rows, summary: ColumnSummary, options: Options) -> tuple[Floats, Floats, Ints]:
    """Z and Y at the paper's landmarks and at enough more to precondition; and which those are."""
    if rows.nobs < options.n_basis:  # as two of several arms may have
        raise DataError(
            f"There are {rows.nobs} rows for {options.n_basis} basis functions, each of which sits "
            f"at a row. Pass {option('n_basis', rows.nobs - 1)}, or fewer."
        )
    head = rows.head(max(min(10 * options.n_basis, 5000), options.n_basis, BANDWIDTH_ROWS))
    return summary.scaling(options.standardize)(head), head.y, np.arange(options.n_basis)


def spread_rows(
    rows: Rows, summary: ColumnSummary, options: Options, progress: bool | None
) -> tuple[Floats, Floats, Ints]:
    """The same whatever the rows' order, with landmarks from the centre of the data outwards."""
    coordinates, wanted = oriented(summary), summary.scaling(options.standardize)
    own, count = coordinates.scaling, options.n_basis
    keys = partial(keys_of, ranks_by(summary.correlation[-1], range(own.size)))
    limit = max(MIN_PILOT_ROWS, count)
    values = draw_pilot(rows, coordinates, keys, limit, rows_per_block(own.size), progress).values
    z = values[: own.size]
    # Rounded, so that rows at one distance keep the pilot's order whatever the units.
    order = np.argsort(np.round(np.einsum("ij,ij->j", z, z), 7), kind="stable")
    landmarks = order[((np.arange(count) + 0.5) * len(order) / count).astype(np.int64)]
    z = z * (wanted.factor / own.factor)[:, None]
    z += ((own.shift - wanted.shift) * wanted.factor)[:, None]
    return z, values[coordinates.outcome] / coordinates.y_factor + coordinates.y_shift, landmarks
