"""Partialling out (Frisch, Waugh and Lovell), with inference for what is made of the residuals.

On an orthonormal basis B whose last function is the treatment, a target column a has the residual

    a - B c,  where c = B'a, or some of those coefficients, or a shrunken form of them.

An estimator is a set of estimating equations in such residuals. Its covariance allows for the
leverage of B, and for the degrees of freedom that B and any fixed effects use.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from krcd._typing import Floats
from krcd.engine.basis.column_summary import exact_treatment
from krcd.engine.basis.space import Space
from krcd.engine.basis.terms import Terms
from krcd.engine.covariance import Sampling, Sandwich
from krcd.engine.estimator import BlockScores, Inference, infer
from krcd.engine.gram import ROUND_OFF, Gram, Orthonormal, sum_gram
from krcd.engine.residuals import Residuals
from krcd.engine.selection.smooth import LinearTerms
from krcd.rows.blocks import Block


@dataclass(frozen=True)
class Residualiser:
    space: Space
    residuals: Residuals
    sandwich: Sandwich

    @classmethod
    def of(
        cls,
        space: Space,
        gram: Gram,
        basis: Orthonormal,
        targets: Sequence[Terms],
        coefficients: Floats,
        sampling: Sampling,
        *,
        flexible: bool,
        df_model: float | None = None,
    ) -> Residualiser:
        """`coefficients` are c, a row for each target. `df_model` is for a shrunken fit.

        A linear fit gets the textbook small-sample factors, so that it agrees with other packages.
        """
        if df_model is None:  # fixed effects absorb the intercept, which still counts
            df_model = len(basis) + (space.absorption is not None)
        sandwich = Sandwich(sampling, df_model, corrected=flexible)
        leverage: bool | None = sampling.cov_type in ("HC2", "HC3")
        if flexible:
            leverage = sandwich.is_exact(len(basis)) or None
        residuals = Residuals.of(
            space, gram, basis, targets, fitted=coefficients, leverage=leverage
        )
        return cls(space, residuals, sandwich)

    def infer(
        self,
        values: Mapping[str, float],
        scores: Callable[[Block], BlockScores],
        jacobian: Floats,
        *,
        width: int,
        classical: Floats | None = None,
        further_df: int = 0,
    ) -> Inference:
        """As `estimator.infer`. `further_df` counts the coefficients fitted beside the basis."""
        residuals, sandwich = self.residuals, self.sandwich
        return infer(
            values,
            scores,
            jacobian,
            self.space.rows,
            replace(sandwich, df_model=sandwich.df_model + further_df),
            width=residuals.width + width,
            progress=self.space.progress,
            lower=None if residuals.orthonormal else residuals.basis.lower,
            classical=classical,
        )


def linear_basis(
    space: Space, also: Sequence[Terms] = (), known: tuple[LinearTerms, Gram] | None = None
) -> tuple[LinearTerms, Gram, Orthonormal]:
    """A constant, the covariates and then T. The Gram matrix holds the outcomes in `also` too."""
    lines = known[0] if known else LinearTerms(space)
    gram = known[1] if known else sum_gram(space, [*lines.every, *also], "Fitting a line")
    parts = [lines.constant, lines.covariates, lines.treatment]
    basis = gram.orthonormal(parts, tolerance=ROUND_OFF)
    if gram.columns([lines.treatment])[0] not in basis.columns:
        raise exact_treatment()
    return lines, gram, basis
