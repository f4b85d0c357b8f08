"""The control function, or two-stage residual inclusion (Terza, Basu and Rathouz 2008).

The first stage is least squares, V = W - pi'(1, X, Z) for each endogenous regressor W. In a
case-control study it is fitted on the controls. The formula's own logistic, Poisson or Cox model
then gains those residuals:

    linear predictor = b T + X'c + V'g.

Wald's test of g = 0 needs no allowance for the first stage, since V drops out under the null. The
interval of b does, and has the sandwich of the two stages' stacked equations. A row's influence on
b is d'(s + D u): s is its score, d the row of the inverse information for b, u its influence on pi,
and D the slope of the total score in pi.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krcd._typing import Floats, Ints
from krcd.data.study import Labels, Study
from krcd.detection.figures import estimates_frame
from krcd.detection.hausman.durbin import one_way_notes
from krcd.detection.hausman.figures import InstrumentFit, wald_test
from krcd.detection.hausman.first_stage import FirstStage, first_stage
from krcd.detection.hausman.likelihoods import Family, FormulaResponse, NoFiniteFit, scores_along
from krcd.detection.hausman.linear_study import LinearStudy, columns_of, endogenous_columns
from krcd.detection.hausman.streamed import StreamedRegressions
from krcd.effects.measures.measure import Measure
from krcd.effects.residual_columns import block_columns
from krcd.effects.time_scales import in_memory
from krcd.engine.algebra import inverse_root
from krcd.engine.basis.terms import Products
from krcd.engine.budgets import SEPARATED_STD_ERR
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.estimator import BlockScores, Inference, infer
from krcd.engine.least_squares import is_covariance, length, residual, span
from krcd.engine.likelihood.cox import Cox, recorded_follow_up
from krcd.engine.likelihood.glm import GeneralisedLinear
from krcd.engine.likelihood.newton import Likelihood, flat_start, maximise
from krcd.engine.likelihood.predictors import Predictors
from krcd.engine.prepare import Prepared, PreparedStudy
from krcd.engine.residuals import BlockFit
from krcd.errors import DataError
from krcd.findings import Finding, option
from krcd.rows.blocks import Block, Rows
from krcd.rows.mapped import map_rows

RESIDUAL = "First-stage residual"


@dataclass(frozen=True)
class _FirstStageRows:
    """The columns (1, X, T, Z) times the roots of their weights in the first stage."""

    predictors: Predictors
    cases_above: float | None  # of a case-control study, whose cases get no weight

    def __call__(self, block: Block) -> BlockFit:
        features, root = self.predictors(block), self.predictors.coordinates.root_weights(block)
        if root is not None:
            features *= root
        if self.cases_above is not None:
            features *= block.y <= self.cases_above
        return BlockFit(features[:0], features[:0], features, root, features[:0], None)

    def factor(self, block: Block) -> _Factor:
        features = self(block).residuals
        return _Factor(_upper(features.T), int(np.count_nonzero(features[0])))


@dataclass(frozen=True)
class _Factor:
    """R of the QR decomposition of some rows, which adds up over blocks."""

    upper: Floats
    nobs: int

    def __add__(self, other: _Factor) -> _Factor:
        upper = _upper(np.vstack([self.upper, other.upper]))
        return _Factor(upper, self.nobs + other.nobs)


def _upper(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, "r"))


class _Stage(NamedTuple):
    """`residuals` has a row of coefficients on the features for each V."""

    found: FirstStage
    rows: _FirstStageRows
    upper: Floats
    regressors: Ints  # the features that are (1, X, Z)
    residuals: Floats
    instrumented: Ints  # for each V, the feature that is its W


class _Model(NamedTuple):
    """A fitted likelihood. `rows` @ the features are its regressors, with these `coefficients`."""

    likelihood: Likelihood
    rows: Floats
    coefficients: Floats
    covariance: Floats  # the inverse of their information
    gradient: Floats  # in the features
    information: Floats


def fit_control_function(
    study: Study, family: Family, cov_type: str, alpha: float, progress: bool | None
) -> InstrumentFit:
    """`study` is as it was given, with no horizon and no person-time in its weights."""
    written, censored = study.as_written or study, family.measure == "hazard_ratio"
    if censored:
        written = _for_cox(written)
    labels, rows = written.labels, written.rows
    # A summary needs an outcome that varies, and every row may have the event.
    summarised = replace(written, rows=map_rows(rows, _time_as_outcome) if censored else rows)
    prepared = PreparedStudy(summarised, cov_type, progress).prepared
    sampling = replace(prepared.sampling, cov_type=_cov_type_of(family, cov_type, rows))
    linear = Predictors.linear(prepared.summary)
    size, names = len(linear), written.instrument_names or ()
    predictors = _with_instruments(linear, rows, len(names))
    prepared = prepared._replace(rows=rows, sampling=sampling)
    stage = _first_stage(labels, study, prepared, predictors, family)

    def fitted(added: Floats) -> _Model:
        return _fit(predictors, added, stage, family, prepared, progress)

    def estimates(model: _Model, places: list[int], first_stage: bool = False) -> Inference:
        own = _first_stage_scores(model, stage, places[0]) if first_stage else None
        return _infer(model, places, own, sampling, predictors, progress)

    ordinary, model = fitted(stage.residuals[:0]), fitted(stage.residuals)
    count, factors = len(stage.residuals), predictors.coordinates.scaling.factor
    unit = prepared.summary.sd[-1] if family.measure == "difference" else 1
    inference = estimates(model, list(range(size, size + count)))
    # Feature j is the covariate in row j of the coordinates, but the last is T, in row 0.
    tested = inference.estimates.scaled(unit * factors[stage.instrumented % (size - 1)])
    if not is_covariance(inference.estimates.covariance, 0):
        raise DataError("The instruments vary in too few clusters for the control function's test.")
    effects = [
        replace(found.estimates, names=("effect",)).scaled(unit * factors[:1])
        for found in (estimates(ordinary, [size - 1]), estimates(model, [size - 1], True))
    ]
    table = {
        name: (own["effect"], own.std_err("effect"))
        for name, own in zip(("Ordinary", "Instrumental"), effects, strict=True)
    }
    table[RESIDUAL] = float(tested.values[0]), tested.std_err(tested.names[0])
    return InstrumentFit(
        **wald_test(tested),
        **stage.found.fields,
        model="control_function",
        estimates=estimates_frame(table),
        effects=tuple(map(partial(Measure, family.measure), ("formula", "instrumental"), effects)),
        alpha=alpha,
        nobs=rows.nobs,
        labels=labels,
        cov_type=sampling.cov_type,
        notes=(
            *stage.found.notes,
            *one_way_notes(inference.one_way),
            *_approximate(family, rows),
        ),
    )


def _for_cox(study: Study) -> Study:
    """Columns for the strata stay, for the first stage: in Cox's model they have no effect."""
    held, labels = in_memory(study), study.labels
    assert held is not None
    of_entry = [term for term in labels.follow_up_terms if not term.startswith("strata(")]
    return held.without_covariates(columns_of(labels, of_entry))


def _time_as_outcome(block: Block) -> Block:
    assert block.time is not None
    return replace(block, y=block.time)


def _cov_type_of(family: Family, cov_type: str, rows: Rows) -> str:
    """A likelihood has no HC2 or HC3, so those become the nearest that it has.

    Under the default, HC2, an unweighted logistic or Cox model gets its inverse information.
    """
    normal = family.measure == "difference"  # its variance is not estimated, so always a sandwich
    if cov_type not in ("HC2", "HC3") and not (normal and cov_type == "nonrobust"):
        return cov_type
    if cov_type == "HC3" or rows.weighted or normal:
        return "HC1"
    return "HC0" if family.measure == "rate_ratio" else "nonrobust"  # counts are overdispersed


def _with_instruments(linear: Predictors, rows: Rows, count: int) -> Predictors:
    """Its features are (1, X, T, Z), and its functions still those of the formula."""
    coordinates, columns = linear.coordinates, block_columns(rows, "instruments", range(count))
    instruments = Products.linear(range(coordinates.size, coordinates.size + count))
    return replace(
        linear,
        coordinates=replace(coordinates, derived=(*coordinates.derived, *columns)),
        parts=(*linear.parts, instruments),
        lower=np.pad(linear.lower, ((0, 0), (0, count))),
    )


def _first_stage(
    labels: Labels, study: Study, prepared: Prepared, predictors: Predictors, family: Family
) -> _Stage:
    """`labels` are those of the model. Terms that are functions of the treatment stay out."""
    size = len(predictors)
    rows = _FirstStageRows(predictors, family.cut if labels.case_control else None)
    factor = prepared.rows.total(
        rows.factor, block_rows=predictors.block_rows, label="First stage", progress=False
    )
    upper, kept = factor.upper, prepared.summary.columns
    is_endogenous = np.isin(kept, endogenous_columns(labels))
    of_treatment = np.isin(kept, columns_of(labels, study.labels.treatment_terms))
    exogenous = np.r_[0, 1 + np.flatnonzero(~is_endogenous & ~of_treatment)]
    instrumented = np.r_[size - 1, 1 + np.flatnonzero(is_endogenous)]
    regressions = StreamedRegressions(
        rows=prepared.rows,
        sampling=replace(prepared.sampling, nobs=factor.nobs),
        columns=rows,
        to_rows=np.asarray(np.linalg.pinv(upper, 1e-12).T, np.float64),
        n_basis=0,
        width=upper.shape[1],
        progress=False,
    )
    t, others = upper[:, size - 1], upper[:, instrumented[1:]]
    names = tuple(labels.covariates[j] for j in kept[is_endogenous])
    controls, independent = span(upper[:, exogenous])
    model = LinearStudy(t, t, controls, upper[:, size:], regressions, (), None, others, names)
    found = first_stage(model, study.instrument_names or (), labels)
    regressors = np.r_[exogenous[independent], size + found.used]
    residuals = np.eye(upper.shape[1])[instrumented]
    slopes = np.linalg.lstsq(upper[:, regressors], upper[:, instrumented], rcond=None)[0]
    residuals[:, regressors] = -slopes.T
    distinct = span(upper @ residuals.T, length(upper[:, instrumented]))[1]
    return _Stage(found, rows, upper, regressors, residuals[distinct], instrumented[distinct])


def _fit(
    predictors: Predictors,
    added: Floats,
    stage: _Stage,
    family: Family,
    prepared: Prepared,
    progress: bool | None,
) -> _Model:
    """The formula with the `added` combinations of the features."""
    rows, size = prepared.rows, len(predictors)
    regressors = np.vstack([np.eye(size, added.shape[1]), added])
    # A weak instrument leaves V all but collinear with T, so Newton's method gets what V adds.
    own = residual(span(stage.upper[:, :size])[0], stage.upper @ added.T)
    fit_of = np.linalg.lstsq(stage.upper[:, :size], stage.upper @ added.T - own, rcond=None)[0]
    mixing = np.eye(len(regressors))
    mixing[:size, :size] = predictors.lower[:, :size]
    if len(added):
        root = inverse_root(own.T @ own / stage.upper[0, 0] ** 2)
        mixing[size:] = root @ np.c_[-fit_of.T, np.eye(len(added))]
    functions = replace(predictors, lower=mixing @ regressors, groups=np.ones(len(mixing), int))
    likelihood, level = _likelihood(functions, family, prepared, progress)
    start = flat_start(functions, level, range(len(mixing)))
    fit = maximise(lambda _: likelihood, functions, start, rows, None)
    coefficients = fit.coefficients @ mixing
    sums = likelihood.at(coefficients @ regressors, True)
    assert sums.information is not None
    fit = replace(fit, information=functions.lower @ sums.information @ functions.lower.T)
    covariance = fit.covariance
    if not covariance.diagonal()[size - 1 :].max() < SEPARATED_STD_ERR**2:
        raise NoFiniteFit(
            "The treatment or an instrument separates the rows with an event from the rest, so the "
            f"control function has no finite fit. Use {option('model', 'flexible')}."
        )
    covariance = mixing.T @ covariance @ mixing
    return _Model(likelihood, regressors, coefficients, covariance, sums.gradient, sums.information)


def _likelihood(
    functions: Predictors, family: Family, prepared: Prepared, progress: bool | None
) -> tuple[Likelihood, float]:
    """The family's likelihood, and the intercept to start from."""
    rows, summary = prepared.rows, prepared.summary
    if family.measure == "hazard_ratio":
        return Cox(functions, recorded_follow_up, rows), 0
    sd = summary.sd[-1] if family.measure == "difference" else None
    logistic = family.measure == "odds_ratio"
    response = FormulaResponse(logistic, summary.mean_weight, family.cut, sd=sd)
    likelihood, level = GeneralisedLinear(functions, response, progress, rows), 0.0
    if family.measure == "rate_ratio":
        offset = rows.head(1000).offset
        level = math.log(summary.mean[-1]) - (0 if offset is None else float(offset.max()))
    return likelihood, level


def _first_stage_scores(model: _Model, stage: _Stage, place: int) -> Callable[[Block], Floats]:
    """Each row's influence, through pi, on the coefficient at `place`."""
    direction, count = model.covariance[place], len(stage.residuals)
    slopes = np.outer(model.coefficients[-count:], model.information @ (direction @ model.rows))
    slopes -= np.outer(direction[-count:], model.gradient)
    inverse = np.linalg.pinv(stage.upper[:, stage.regressors])
    weights = np.zeros_like(stage.residuals)
    weights[:, stage.regressors] = slopes[:, stage.regressors] @ inverse @ inverse.T
    return partial(_bilinear_form, stage.rows, weights, stage.residuals)


def _bilinear_form(rows: _FirstStageRows, left: Floats, right: Floats, block: Block) -> Floats:
    features = rows(block).residuals
    return ((left @ features) * (right @ features)).sum(axis=0)


def _infer(
    model: _Model,
    places: list[int],
    first_stage: Callable[[Block], Floats] | None,
    sampling: Sampling,
    predictors: Predictors,
    progress: bool | None,
) -> Inference:
    """The coefficients at `places`. With a `first_stage` the errors are always a sandwich's."""
    directions, kind = model.covariance[places] @ model.rows, sampling.cov_type
    rows, scores = scores_along(model.likelihood, model.coefficients @ model.rows, directions)
    used = len(model.rows) if kind == "HC1" else 1
    found = infer(
        {str(place): float(model.coefficients[place]) for place in places},
        partial(_scores, scores, first_stage),
        np.eye(len(places)),
        rows,
        Sandwich(replace(sampling, cov_type="HC0" if kind == "nonrobust" else kind), used),
        width=predictors.lower.shape[1] + 8,
        progress=progress,
    )
    covariance, df = found.estimates.covariance, found.estimates.df
    if kind == "nonrobust":
        own = model.covariance[np.ix_(places, places)]
        covariance = own if first_stage is None else np.maximum(own, covariance)
    df = df if kind == "cluster" else math.inf
    return found._replace(estimates=replace(found.estimates, covariance=covariance, df=df))


def _scores(
    outcome: Callable[[Block], Floats], first_stage: Callable[[Block], Floats] | None, block: Block
) -> BlockScores:
    return BlockScores(outcome(block) + (0 if first_stage is None else first_stage(block)))


def _approximate(family: Family, rows: Rows) -> tuple[str, ...]:
    """A rate ratio is exact if the confounder is linear in V, plus noise independent of V and Z."""
    reasons = {"odds_ratio": "odds", "hazard_ratio": "hazards"}
    why = [f"for {reasons[family.measure]}"] if family.measure in reasons else []
    if family.measure != "difference" and len(np.unique(rows.head(5000).t)) <= 2:
        why.append("for a treatment with two values")
    name = family.measure.replace("_", " ")
    words = f"The instrumental {name} is approximate, as a control function is {' and '.join(why)}."
    return (Finding("approximate_ratio", words),) * bool(why)
