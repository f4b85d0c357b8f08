"""The flexible Hausman test: whether the instruments predict Y once T and X are known.

With valid instruments Z and no confounder, Y is independent of Z given T and X (de Luna and
Johansson 2014), whatever the shape of E[Y | T, X]. Let I be the first stage's index of Z, and B the
basis in (T, X) that the KRCD test chose for the outcome. The test is that g = 0 in

    Y = B'c + g I + e,                         by least squares, or
    hazard(s) = baseline(s) exp(B'c + g I),    by Cox's score test, for a censored time.

For two arms, each has its own baseline. Without clusters, the sandwich variance of g is never taken
below the model's own.

Cox's model needs no model of the censoring, which may therefore depend on Z. I is a function of
(T, X, Z) alone, so the test's size does not depend on the instruments' strength.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.detection.adaptive.run import Bases
from krcd.detection.figures import estimates_frame
from krcd.detection.hausman import durbin
from krcd.detection.hausman.figures import InstrumentFit
from krcd.detection.hausman.first_stage import FirstStage, first_stage
from krcd.detection.hausman.likelihoods import scores_along
from krcd.detection.hausman.linear_study import LinearStudy
from krcd.detection.hausman.streamed import streamed_study
from krcd.effects.residual_columns import with_columns
from krcd.engine.algebra import inverse_root
from krcd.engine.basis.column_summary import exact_outcome
from krcd.engine.basis.space import DETERMINED, TREATMENT, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.estimator import BlockScores, infer
from krcd.engine.gram import ADDS_TO_SPAN, ROUND_OFF, Gram, Orthonormal, sum_gram
from krcd.engine.least_squares import CovarianceWithDf, length, residual
from krcd.engine.likelihood.cox import Cox, recorded_follow_up
from krcd.engine.likelihood.newton import flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors, sample_of
from krcd.engine.prepare import PreparedStudy
from krcd.engine.residualiser import Residualiser
from krcd.engine.residuals import Residuals
from krcd.errors import DataError
from krcd.findings import Finding
from krcd.rows.blocks import Block, Rows
from krcd.rows.memory import MemoryRows

EVENTS_PER_COX_FUNCTION = 5  # with fewer, Cox's model can pass through every event


class _Directions(NamedTuple):
    """`weights` @ `instruments` are indices whose residuals on `basis` are orthonormal."""

    space: Space
    gram: Gram
    basis: Orthonormal
    instruments: Terms
    outcome: Terms
    weights: Floats


class _Test(NamedTuple):
    """`noise` is each coefficient's variance under the model's own assumptions."""

    coefficients: Floats
    spread: CovarianceWithDf
    noise: float
    classical: float  # the chi-square under those assumptions


def fit_flexible(
    sample: PreparedStudy, bases: Bases, alpha: float, linear: Callable[[], LinearStudy]
) -> InstrumentFit:
    """`linear` gives the columns of the formula as written."""
    study, sampling = sample.study, sample.prepared.sampling
    labels, names = study.labels, study.instrument_names or ()
    if labels.endogenous:  # the flexible basis would hold them, as it does the covariates
        model, used = linear(), np.arange(len(names))
        first = first_stage(model, names, labels)
    else:
        model, used, first = _flexible_first_stage(sample)
    directions = _directions(bases, used[first.used], first.slopes(model), study)
    test, notes = _censored_test(directions, sampling) if labels.time else None, first.notes
    if test is None:
        test = _least_squares_test(directions, sampling)
        notes += (_censoring_note(),) * bool(labels.time)
    spread = test.spread
    if sampling.fewest_groups is None:
        spread = spread._replace(covariance=_floored(spread.covariance, test.noise))
    fields: dict[str, Any] = {"estimates": estimates_frame({})}
    if _has_slope(study):
        fields = durbin.two_stage_fields(model, first, alpha, "flexible")
    return InstrumentFit(
        **durbin.tested_fields(test.coefficients, spread, test.noise, sampling.cov_type),
        **durbin.durbin_fields(test.classical, len(test.coefficients)),
        **fields,
        **first.fields,
        model="flexible",
        alpha=alpha,
        nobs=study.rows.nobs,
        labels=labels,
        cov_type=sampling.cov_type,
        notes=(*notes, *durbin.one_way_notes(spread.one_way)),
    )


def _has_slope(study: Study) -> bool:
    """Whether 2SLS means anything. Keeping two arms of several selects rows on the treatment."""
    labels, written = study.labels, study.as_written or study
    linear = labels.time is None and labels.offset is None and not labels.case_control
    return linear and not written.labels.endogenous


def _flexible_first_stage(sample: PreparedStudy) -> tuple[LinearStudy, Ints, FirstStage]:
    """On the instruments of which curves in the covariates leave something; and their places."""
    study = sample.study
    labels, names = study.labels, study.instrument_names or ()
    model, columns = streamed_study(sample, flexible=True)
    left = length(residual(model.controls, model.instruments)) ** 2
    # If splines of the covariates all but determine an instrument, its residual is their misfit.
    lines = columns.beyond_lines[2:]
    curved = (left <= DETERMINED * lines) & (lines > ROUND_OFF * columns.sizes[2:] ** 2)
    lost = ", ".join(repr(name) for name, gone in zip(names, curved, strict=True) if gone)
    if curved.all():
        raise DataError(
            f"The instruments ({lost}) are all but functions of the covariates, so there is no "
            "flexible Hausman test. The other forms then rest on the formula's straight lines."
        )
    words = f"Left out of the flexible test, as all but functions of the covariates: {lost}."
    used, notes = np.flatnonzero(~curved), (Finding("curved_instruments", words),) * bool(lost)
    model = replace(model, instruments=model.instruments[:, used], notes=notes)
    return model, used, first_stage(model, tuple(names[j] for j in used), labels)


def _directions(bases: Bases, used: Ints, slopes: Floats, study: Study) -> _Directions:
    space, columns, scales = with_columns(bases.space, "instruments", used.tolist())
    size, outcome = space.coordinates.size, bases.outcome.outcome
    instruments = Products.linear(range(size - len(columns), size))
    lines = Products.linear([space.coordinates.constant, TREATMENT, *space.covariates])
    parts = [lines, *bases.outcome.basis.parts]
    gram = sum_gram(space, [*parts, instruments, outcome], "Hausman's test")
    basis = gram.orthonormal(parts)
    beyond_lines, left = (
        gram.residual_products(own, [instruments]) for own in (gram.orthonormal([lines]), basis)
    )
    weights, raw = np.empty((0, len(used))), gram.squares[gram.columns([instruments])]
    for index in slopes / scales:
        own = index - (weights @ left @ index) @ weights
        least = DETERMINED * (index @ beyond_lines @ index) + ROUND_OFF * (index**2 @ raw)
        if (squares := own @ left @ own) > least:
            weights = np.vstack([weights, own / np.sqrt(squares)])
    if not len(weights):
        raise DataError(
            f"The instruments are all but functions of {study.labels.treatment!r} and the "
            "covariates, so there is no flexible Hausman test."
        )
    return _Directions(space, gram, basis, instruments, outcome, weights)


def _least_squares_test(directions: _Directions, sampling: Sampling) -> _Test:
    space, gram, basis, instruments, outcome, weights = directions
    targets, count = [instruments, outcome], len(weights)
    products = gram.residual_products(basis, targets)
    values, total = weights @ products[:-1, -1], products[-1, -1]
    fitted = gram.project(basis, targets)
    model = Residualiser.of(space, gram, basis, targets, fitted, sampling, flexible=True)
    rss = total - values @ values
    if rss <= ROUND_OFF * space.rows.nobs:
        raise exact_outcome()
    found = model.infer(
        dict(zip(map(str, range(count)), values, strict=True)),
        partial(_scores, model.residuals, weights, values),
        np.eye(count),
        width=3 * count,
        classical=rss * np.eye(count),
        further_df=count,
    )
    unit, left = space.summary.sd[-1], model.sandwich.rows_left - count
    # Without clusters the variance gets a floor, which serves in place of Satterthwaite's df.
    df = found.estimates.df if sampling.cov_type == "cluster" else left
    spread = CovarianceWithDf(found.estimates.covariance * unit**2, df, found.one_way)
    return _Test(values * unit, spread, rss / left * unit**2, left * (values @ values) / total)


def _scores(residuals: Residuals, weights: Floats, values: Floats, block: Block) -> BlockScores:
    fit = residuals(block)
    indices = weights @ fit.residuals[:-1]
    basis = np.vstack([fit.basis, indices]) if fit.lower is None else fit.basis
    fit = fit._replace(residuals=fit.residuals[-1:] - values @ indices, basis=basis)
    return BlockScores(np.zeros_like(indices), fit, indices)


def _censored_test(directions: _Directions, sampling: Sampling) -> _Test | None:
    """None on a Dask frame that is too large for Cox's model."""
    space, _, basis, instruments, _, weights = directions
    rows: Rows = space.rows
    sample = sample_of(rows, space.summary, space.progress)
    if sample is not None and len(sample) == rows.nobs:
        rows = MemoryRows(sample, rows.n_groups)
    if not isinstance(rows, MemoryRows):
        return None
    null = Predictors.on(space.coordinates, basis, rows.nobs)
    size, count = len(null), len(weights)
    lower = np.zeros((size + count, size + len(instruments)))
    lower[:size, :size], lower[size:, size:] = null.lower, weights * np.sqrt(rows.nobs)
    # Few events get the first functions only. The indices are still taken net of them all.
    events = np.count_nonzero(recorded_follow_up(rows.data)[1])
    most = min(max(events // EVENTS_PER_COX_FUNCTION, len(basis.parts[0])), size)
    null = Predictors(
        space.coordinates, (*null.parts, instruments), lower[:most], null.groups[:most]
    )
    # Each of two arms has its own baseline, so their hazards need not be proportional.
    arms = np.unique(rows.data.t)
    family = partial(Cox, null, partial(_stratified, arms.mean() if len(arms) == 2 else np.inf))
    fit = maximise(family, null, flat_start(null, 0, free=()), rows, sample)
    likelihood, coefficients = family(rows), fit.coefficients @ null.lower
    sums = likelihood.at(coefficients, True)
    assert sums.information is not None
    information = lower @ sums.information @ lower.T
    # The indices' residuals on the whole basis, so that its penalty does not bias their scores.
    ridge = ADDS_TO_SPAN * information.diagonal()[:size].max() * np.eye(size)
    fitted = np.linalg.solve(information[:size, :size] + ridge, information[:size, size:])
    axes = np.c_[-fitted.T, np.eye(count)]
    left = axes @ information @ axes.T
    if np.linalg.eigvalsh(left)[0] <= ridge[0, 0]:
        raise DataError("The instruments do not vary among the rows at risk of any event.")
    axes = inverse_root(left) @ axes @ lower
    values = axes @ sums.gradient
    scored, scores = scores_along(likelihood, coefficients, axes)
    kind = sampling.cov_type if sampling.cov_type == "cluster" else "HC0"
    found = infer(
        dict(zip(map(str, range(count)), values, strict=True)),
        lambda block: BlockScores(scores(block)),
        np.eye(count),
        scored,
        Sandwich(replace(sampling, cov_type=kind), 1),
        width=3 * count,
        progress=space.progress,
    )
    covariance = np.eye(count) if sampling.cov_type == "nonrobust" else found.estimates.covariance
    return _Test(
        values, CovarianceWithDf(covariance, found.estimates.df, found.one_way), 1, values @ values
    )


def _stratified(split: float, block: Block) -> tuple[Any, ...]:
    time, event, entry, strata = recorded_follow_up(block)
    codes = (block.t > split) + 2 * np.asarray(0 if strata is None else strata, np.int64)
    return time, event, entry, codes


def _floored(covariance: Floats, noise: float) -> Floats:
    """A sandwich that is small by chance, as with few events, would raise false alarms."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(variances, noise)) @ axes.T


def _censoring_note() -> Finding:
    words = (
        "Cox's model needs the rows in memory, so the flexible Hausman test is of the risk by a "
        "horizon. It then assumes that censoring does not depend on the instruments."
    )
    return Finding("hausman_by_horizon", words)
