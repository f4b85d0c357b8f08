"""From studies with instruments to Hausman's test alone, over their arms and imputations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from itertools import product

from krcd.data.study import Study
from krcd.detection.adaptive.run import Bases
from krcd.detection.fit import bases_of
from krcd.detection.hausman.forms import Forms, combined
from krcd.effects.arms import against_reference
from krcd.effects.horizon import default_horizon
from krcd.effects.own_scale import on_own_scale
from krcd.effects.time_scales import since_entry
from krcd.engine.prepare import PreparedStudy
from krcd.options import check_alpha, resolve
from krcd.results.hausman import HausmanResults, hausman_results


def hausman_on(
    studies: Sequence[Study],
    model: str | None,
    cov_type: str | None,
    alpha: float,
    likelihood: bool = False,
) -> HausmanResults:
    """`model` is a form, "every" for all that the study can take, or None for the default one.

    `likelihood` says that the user named one, which the default then prefers.
    """
    studies, alpha = [study.for_covariance(cov_type) for study in studies], check_alpha(alpha)
    first, fits = studies[0], []
    count = len(first.labels.treatment_levels)

    @cache
    def horizon() -> float | None:
        """It only serves to choose the basis of a censored outcome."""
        if first.labels.time is None or first.labels.several_rows:
            return None
        return min(default_horizon(since_entry(each), False) for each in studies)

    def tested(study: Study) -> tuple[PreparedStudy, Bases]:
        stratified = study.labels.strata is not None
        kind = resolve(study.rows, cov_type=cov_type, stratified=stratified).cov_type
        sample = PreparedStudy(on_own_scale(study, horizon(), False), kind)
        return sample, bases_of(sample)

    for level, study in product(range(1, count) if count > 2 else [0], studies):
        pair = against_reference(study, level) if level else study
        forms = Forms(pair, cov_type, alpha, False, partial(tested, pair), bool(level))
        if model is None:
            fits.append((level, forms.default(likelihood)))
        else:
            fits.append((level, forms.every() if model == "every" else forms.fit(model)))
    return hausman_results(combined(fits, first), with_others=model == "every")
