"""What the covariates leave of the treatment, the outcome and the columns in `Block.proxies`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krcd import _core
from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.effects.flexible_basis import flexible_basis
from krcd.engine.basis.column_summary import exact_treatment
from krcd.engine.basis.space import TREATMENT, Proxy, Space
from krcd.engine.basis.terms import Products, Terms
from krcd.engine.covariance import Sandwich
from krcd.engine.estimates import Estimates
from krcd.engine.estimator import BlockScores, infer
from krcd.engine.gram import INDEPENDENT, ROUND_OFF, sum_gram
from krcd.engine.notes import naming
from krcd.engine.prepare import prepare, screened
from krcd.engine.residuals import Residuals
from krcd.engine.selection.smooth import Lines
from krcd.rows.blocks import Block


@dataclass(frozen=True)
class ResidualColumns:
    """The residuals of T, Y and each proxy, in that order and in the data's units.

    A combination of them is a vector of coefficients, and `products` gives the inner product of
    any two. The fit's basis ends with T, so that leverage allows for it, but T is not taken out.
    """

    space: Space
    residuals: Residuals
    sandwich: Sandwich
    units: Floats
    products: Floats
    sizes: Floats  # each column's length before anything was taken out
    flexible: bool

    @classmethod
    def of(
        cls, study: Study, cov_type: str, flexible: bool, progress: bool | None
    ) -> ResidualColumns:
        """No proxy is missing. Lines stand in where curves would leave nothing of T."""
        with naming(study.labels):
            prepared = prepare(study, cov_type, progress)
            found, chosen = screened(prepared, study.labels, progress), None
            if flexible:
                space, also, scales = _with_proxies(found.space)
                chosen = flexible_basis(found._replace(space=space), also)
            if chosen:
                space, lines, gram, basis = chosen.space, chosen.lines, chosen.gram, chosen.basis
            else:
                space, also, scales = _with_proxies(found.whole)
                lines = Lines(space)
                gram = sum_gram(space, [*lines.every, *also], "Fitting a line")
                parts = [lines.constant, lines.covariates, lines.treatment]
                basis = gram.orthonormal(parts, tolerance=ROUND_OFF)
                if gram.columns([lines.treatment])[0] not in basis.columns:
                    raise exact_treatment()
        targets, coordinates = [*lines.targets, *also], space.coordinates
        fitted = gram.project(basis, targets)
        fitted[:, -1] = 0
        # Fixed effects absorb the intercept, which still counts.
        rank = len(basis) + (space.absorption is not None)
        sandwich = Sandwich(prepared.sampling, rank, corrected=bool(chosen))
        exact = (sandwich.is_exact(len(basis)) or None) if chosen else cov_type in ("HC2", "HC3")
        units = 1 / np.array([coordinates.scaling.factor[TREATMENT], coordinates.y_factor, *scales])
        return cls(
            space,
            Residuals.of(space, gram, basis, targets, fitted=fitted, leverage=exact),
            sandwich,
            units,
            products=(gram.between(targets, targets) - fitted @ fitted.T) * np.outer(units, units),
            sizes=np.sqrt(gram.squares[gram.columns(targets)]) * np.abs(units),
            flexible=bool(chosen),
        )

    def independent(self, columns: list[int]) -> Ints:
        """Those of the `columns` that add more than round-off to the ones before them."""
        sizes = np.where(self.sizes > 0, self.sizes, 1)[columns]
        scaled = self.products[np.ix_(columns, columns)] / np.outer(sizes, sizes)
        return np.array(columns)[_core.orthonormalizer(scaled, INDEPENDENT)[0]]

    def estimates(
        self,
        figures: Mapping[str, tuple[float, Floats]],
        error: Floats,
        *,
        fitted: int = 0,
        robust: bool = False,
        beside: tuple[Floats, Floats] | None = None,
    ) -> Estimates:
        """One pass. Each figure is a value and a combination q, whose influence is q * `error`.

        `fitted` counts the proxies' coefficients in `error`, and `robust` overrides a classical
        covariance. `beside` is the q and the error of one more influence, for its covariance.
        """
        values = {name: value for name, (value, _) in figures.items()}
        instruments = np.array([instrument for _, instrument in figures.values()])
        sandwich = replace(self.sandwich, df_model=self.sandwich.df_model + fitted)
        found = infer(
            values | ({"beside": 0.0} if beside else {}),
            partial(_scores, self.residuals, self.units, instruments, error, beside),
            np.eye(len(values) + bool(beside)),
            self.space.rows,
            sandwich,
            width=self.residuals.width + 4 * len(values),
            progress=self.space.progress,
            lower=None if self.residuals.orthonormal else self.residuals.basis.lower,
        ).estimates
        if robust or sandwich.sampling.cov_type != "nonrobust":
            return found
        noise = error @ self.products @ error / sandwich.rows_left
        return replace(found, covariance=noise * instruments @ self.products @ instruments.T)


def _with_proxies(space: Space) -> tuple[Space, list[Terms], Floats]:
    """Measured from the first row, a constant proxy is exactly zero and a large one is precise."""
    start = space.rows.head(32).proxies
    assert start is not None
    largest = np.abs(start).max(axis=0)
    factors, terms = 1 / np.where(largest > 0, largest, 1), []
    for column, (shift, factor) in enumerate(zip(start[0], factors, strict=True)):
        space, row = space.with_proxy(Proxy(column, shift, factor))
        terms.append(Products.linear([row]))
    return space, list(terms), factors


def _scores(
    residuals: Residuals,
    units: Floats,
    instruments: Floats,
    error: Floats,
    beside: tuple[Floats, Floats] | None,
    block: Block,
) -> BlockScores:
    fit = residuals(block)
    columns = fit.residuals * units[:, None]
    scores = np.zeros((len(instruments) + bool(beside), len(block)))
    if beside:
        scores[-1] = (beside[0] @ columns) * (beside[1] @ columns)
    return BlockScores(scores, fit._replace(residuals=error[None] @ columns), instruments @ columns)
