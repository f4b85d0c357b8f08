"""Hide real covariates, one at a time, as confounders whose strength is known."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from krcd._version import __version__
from krcd.detection.fit import run_test
from krcd.detection.krcd_figures import require_adjustment, tested_studies
from krcd.effects.adjustment import adjust
from krcd.effects.sensitivity.analysis import gain, refitted
from krcd.effects.sensitivity.covariates import chosen_covariates, hiding, named_groups
from krcd.effects.sensitivity.ranking import strongest
from krcd.engine.prepare import PreparedStudy
from krcd.errors import OptionError
from krcd.findings import call
from krcd.limits import MAX_COLUMNS
from krcd.options import check_count
from krcd.present.sentences import KRCDFindings
from krcd.progress import progress_bar

COLUMNS = [
    *("r2_treatment", "r2_outcome", "estimate", "shift", "shift_in_std_errs", "ols_estimate"),
    *("pvalue", "reject", "blind"),
]


def leave_out(
    results: KRCDFindings, covariates: Any, top: int | None, progress: bool | None
) -> pd.DataFrame:
    adjustment, studies = require_adjustment(results, "leave_out"), tested_studies(results)
    top = None if top is None else check_count("top", top, MAX_COLUMNS)
    members = None if covariates is None else named_groups(covariates, "covariates")
    moments = adjustment.additive_moments
    units = chosen_covariates(results.labels, members, "covariates", moments[0].twins, whole=True)
    if members is None:
        units = strongest(moments, units, top)
        members = {name: [name] for name in units}
    if not units:
        raise OptionError(f"{call('leave_out')} has no covariate to hide. Add some to the formula.")
    if results.version != __version__:
        adjustment = refitted(adjustment, studies, results.options)
    full, options, rows = adjustment.effect(results.alpha), results.options, []
    with progress_bar(len(units), "Hiding covariates", unit="fits", show=progress) as advance:
        for columns in units.values():
            fewer = [
                hiding(study, columns, adjustment.redundant, results.labels) for study in studies
            ]
            samples = (PreparedStudy(study, options.cov_type) for study in fewer)
            fits = [
                replace(run_test(sample, options), adjustment=adjust(sample, options.estimand))
                for sample in samples
            ]
            hidden = KRCDFindings.of_imputations(fewer, options, fits)
            without = hidden.fit.adjustment
            assert without is not None
            estimate, shift = without.flexible.estimate, without.flexible.estimate - full.estimate
            moved = estimate, shift, shift / full.std_err, without.linear.estimate
            verdict = hidden.pvalue, hidden.reject, bool(hidden.blind)
            rows.append((*gain(adjustment, columns, [without.flexible])[:2], *moved, *verdict))
            advance(1)
    frame = pd.DataFrame(rows, pd.Index(list(units), name="covariate"), COLUMNS)
    frame.attrs.update(fit_id=results.fit_id, members=members)
    return frame
