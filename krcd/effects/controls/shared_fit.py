"""The residuals of T, Y and many controls on one basis, and one pass for all their scores.

V is the treatment's residual. Every other column is also net of V, and so is the residual of a
regression on the treatment and the basis. A control with its own follow-up enters as its events
less those expected if all rows had one hazard: for a censored time, its martingale residual. It
brings two more columns, after all the controls: those expected events, and T times them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.effects.controls.kinds import ControlOutcome
from krcd.effects.flexible_basis import FlexibleBasis, flexible_basis
from krcd.effects.negative_controls import control_values
from krcd.engine.basis.space import TREATMENT, BlockColumn, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.covariance import Sandwich
from krcd.engine.estimates import Estimates
from krcd.engine.gram import INDEPENDENT, sum_gram
from krcd.engine.likelihood.cox import RiskSets
from krcd.engine.notes import naming
from krcd.engine.prepare import PreparedStudy
from krcd.engine.product_scores import ProductSums, Variance, product_sums, variances
from krcd.engine.residualiser import Residualiser, linear_basis
from krcd.engine.residuals import BlockFit, Residuals
from krcd.rows.blocks import Block, add, rows_per_block
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows

T, Y, FIRST_CONTROL = range(3)  # the order of the residual columns
# The products of a batch's scores are summed, at a cost that grows with the square of this.
MOST_SCORES = 256


class BlockColumns(NamedTuple):
    block: Block
    fit: BlockFit
    residuals: Floats  # in the data's units, and times the root of the weights


Task = Callable[[BlockColumns], Any]


class Equations(NamedTuple):
    """Estimates whose influences are q * error, for combinations of a few residual `columns`.

    The first column is V. `fitted` counts the further coefficients in the errors.
    """

    values: Mapping[str, float]
    columns: Sequence[int]
    q: Floats
    errors: Floats
    fitted: int = 0
    robust: bool = False  # even where a classical covariance was asked for


class Solved(NamedTuple):
    estimates: Estimates
    variance: Variance


@dataclass(frozen=True)
class SharedFit:
    model: Residualiser
    chosen: FlexibleBasis | None  # None where the basis is linear
    controls: Sequence[ControlOutcome]
    units: Floats
    effects: Floats  # each column's slope on V
    products: Floats  # of the residuals
    sizes: Floats  # each column's length before anything was taken out
    spreads: Floats  # each column's sum of squares about its mean

    @classmethod
    def of(
        cls,
        sample: PreparedStudy,
        controls: Sequence[ControlOutcome],
        known: FlexibleBasis | None = None,
        flexible: bool = True,
    ) -> SharedFit:
        """On a `known` basis, or else on one that is chosen for T, Y and these controls."""
        found, chosen = sample.screened, None
        with naming(sample.study.labels):
            if flexible:
                space, also, scales = _with_controls((known or found).space, controls)
                chosen = known or flexible_basis(found._replace(space=space), also)
            if chosen:
                lines, gram, basis = chosen.lines, chosen.gram, chosen.basis
                if known:
                    parts = [lines.covariates, lines.constant, *known.nonlinear, lines.treatment]
                    gram = sum_gram(space, [*parts, lines.outcome, *also], "Adjusting the controls")
                    basis = gram.orthonormal(parts)
            else:
                space, also, scales = _with_controls(found.whole, controls)
                lines, gram, basis = linear_basis(space, also)
        targets, coordinates = [*lines.targets, *also], space.coordinates
        units = 1 / np.array([coordinates.scaling.factor[TREATMENT], coordinates.y_factor, *scales])
        fitted, whole = gram.project(basis, targets), gram.between(targets, targets)
        effects = fitted[:, -1] * units / (fitted[T, -1] * units[T])
        products, length = whole - fitted @ fitted.T, fitted[T, -1]
        products[T], products[:, T], products[T, T], fitted[T, -1] = 0, 0, length**2, 0
        totals, sampling = gram.between([lines.constant], targets)[0], sample.prepared.sampling
        return cls(
            Residualiser.of(space, gram, basis, targets, fitted, sampling, flexible=bool(chosen)),
            chosen,
            controls,
            units,
            effects,
            products * np.outer(units, units),
            np.sqrt(gram.squares[gram.columns(targets)]) * np.abs(units),
            (whole.diagonal() - totals**2 / space.rows.nobs) * units**2,
        )

    @property
    def nobs(self) -> int:
        return self.model.space.rows.nobs

    def independent(self, columns: Sequence[int]) -> Ints:
        """The positions of those `columns` that add more than round-off to the ones before."""
        sizes = np.where(self.sizes > 0, self.sizes, 1)[list(columns)]
        scaled = self.products[np.ix_(columns, columns)] / np.outer(sizes, sizes)
        return _core.orthonormalizer(scaled, INDEPENDENT)[0]

    def solve(
        self, equations: Sequence[Equations], tasks: Sequence[Task] = ()
    ) -> tuple[list[Solved], list[Any]]:
        """One pass: the estimates of `equations`, and the total of each task over the blocks."""
        model, batches = self.model, [list[Equations]()]
        for each in equations:
            if sum(len(own.q) for own in batches[-1]) >= MOST_SCORES:
                batches.append([])
            batches[-1].append(each)
        scoring = [partial(_batch_sums, model.sandwich, batch) for batch in batches if batch]
        totals = model.space.rows.total(
            partial(_block_sums, model.residuals, self.units, [*scoring, *tasks]),
            block_rows=rows_per_block(model.residuals.width + min(len(equations), MOST_SCORES)),
            label="Testing the controls",
            progress=model.space.progress,
        ).results
        solved = list[Solved]()
        for batch, sums in zip(batches, totals[: len(scoring)], strict=False):
            sizes, fitted = [len(own.q) for own in batch], [own.fitted for own in batch]
            solved += map(self._solved, batch, self.variances(sums, sizes, fitted))
        return solved, totals[len(scoring) :]

    def variances(self, sums: ProductSums, sizes: list[int], fitted: list[int]) -> list[Variance]:
        residuals = self.model.residuals
        lower = None if residuals.orthonormal else residuals.basis.lower
        return variances(self.model.sandwich, sums, lower, sizes, fitted)

    def classical(self, equations: Equations) -> Floats:
        """Their covariance under constant noise."""
        products = self.products[np.ix_(equations.columns, equations.columns)]
        noise, spread = (own @ products @ own.T for own in (equations.errors, equations.q))
        return noise * spread / (self.model.sandwich.rows_left - equations.fitted)

    def _solved(self, equations: Equations, variance: Variance) -> Solved:
        covariance, values = variance.covariance, equations.values
        if self.model.sandwich.sampling.cov_type == "nonrobust" and not equations.robust:
            covariance = self.classical(equations)
        found = Estimates(tuple(values), np.array([*values.values()]), covariance, variance.df)
        return Solved(found, variance)


def exposure_column(controls: Sequence[ControlOutcome], column: int) -> int:
    """That of the expected events of the control at this `column`. Their product with T is next."""
    before = controls[: column - FIRST_CONTROL]
    return FIRST_CONTROL + len(controls) + 2 * sum(each.has_own_time for each in before)


def _with_controls(
    space: Space, controls: Sequence[ControlOutcome]
) -> tuple[Space, list[Terms], list[float]]:
    """In a block, derived columns follow all the others, and are counted from the end."""
    derived = [each for each in controls if each.has_own_time or each.kind == "rate"]
    exposures = 2 * sum(each.has_own_time for each in derived)
    if any(control.kind == "censored" for control in derived):
        rows = space.rows
        space = replace(space, rows=MemoryRows(rows.head(rows.nobs), rows.n_groups))
    if derived:
        change = partial(_with_derived, derived, space.summary.mean[0], space.summary.sd[0])
        space = replace(space, rows=map_rows(space.rows, change))
    columns, following = [], iter(range(-len(derived) - exposures, 0))
    for each in controls:
        place, shift = (next(following), 0.0) if each in derived else (each.place, each.low)
        columns.append(BlockColumn("controls", place, shift, 1 / (each.high - each.low or 1)))
    columns += [BlockColumn("controls", place, 0.0, 1.0) for place in following]
    terms = list[Terms]()
    for column in columns:
        space, row = space.with_column(column)
        terms.append(Products.linear([row]))
    return space, terms, [column.factor for column in columns]


def _with_derived(derived: Sequence[ControlOutcome], mean: float, sd: float, block: Block) -> Block:
    """`mean` and `sd` are the treatment's."""
    values, own, exposures = control_values(block), list[Floats](), list[Floats]()
    for each in derived:
        events, control = values[:, each.place], each.control
        if control.time is not None:
            entry = None if control.entry is None else values[:, control.entry]
            sets = RiskSets(values[:, control.time], events > 0, entry, block.hazard_strata)
            expected = sets.expected_events(block.weights)
        elif control.offset is not None:
            expected = each.mean_rate * np.exp(values[:, control.offset])
        else:
            assert block.offset is not None
            own.append(events / np.exp(block.offset))
            continue
        own.append(events - expected)
        exposures += [expected, expected * (block.t - mean) / sd]
    return replace(block, controls=np.vstack([values.T, *own, *exposures]).T)


@dataclass(frozen=True)
class _Totals:
    results: list[Any]

    def __add__(self, other: _Totals) -> _Totals:
        return _Totals(list(map(add, self.results, other.results)))


def _block_sums(residuals: Residuals, units: Floats, tasks: list[Task], block: Block) -> _Totals:
    fit = residuals(block)
    columns = BlockColumns(block, fit, fit.residuals * units[:, None])
    return _Totals([task(columns) for task in tasks])


def _batch_sums(sandwich: Sandwich, batch: Sequence[Equations], given: BlockColumns) -> ProductSums:
    block, fit, residuals = given
    *firsts, size = accumulate((len(each.q) for each in batch), initial=0)
    errors, rest = np.empty((2, size, len(block)))
    for first, each in zip(firsts, batch, strict=True):
        own, rows = residuals[list(each.columns)], slice(first, first + len(each.q))
        np.matmul(each.errors, own, out=errors[rows])
        np.matmul(each.q[:, 1:], own[1:], out=rest[rows])
    v_coefficients = np.concatenate([each.q[:, 0] for each in batch])
    return product_sums(sandwich, fit, block, residuals[T], errors, v_coefficients, rest, firsts)
