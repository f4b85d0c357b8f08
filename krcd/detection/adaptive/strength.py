"""The trace's partial R-squared with the outcome, and a lower confidence bound for it.

For scores U on orthonormal directions, with covariance C, the estimate is (U'U - tr C) / RSS. The
bound inverts the noncentral F distribution of the Wald statistic U' C^-1 U.
"""

from __future__ import annotations

from dataclasses import dataclass

from scipy import special

from krcd.detection.adaptive.directed import DirectedTest


@dataclass(frozen=True)
class Strength:
    """The directions' partial R-squared with the outcome, given the basis.

    The directions can explain only a part of what a confounder does, so this is a floor on the
    share of the outcome's unexplained variance that is due to it, and may be far below that share.
    It is never a ceiling, and it is not the bias of the treatment effect.

    Attributes
    ----------
    estimate : float
        Corrected for the share that the directions would explain by chance; at least 0.
    lower : float
        A one-sided lower confidence bound, with the test's own covariance. It is 0 unless the
        directed test rejects.
    level : float
        The confidence level of `lower`, 1 - alpha.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(confounded=True)
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> 0 < result.strength.lower < result.strength.estimate
    True
    """

    estimate: float
    lower: float
    level: float


def measure_strength(test: DirectedTest, rss: float, alpha: float, rejected: bool) -> Strength:
    """Read the strength off the most flexible shape."""
    if not test.shapes:
        return Strength(0.0, 0.0, 1 - alpha)
    shape = test.shapes[0]
    explained = float(shape.scores @ shape.scores)
    estimate = max(explained - float(shape.variances.sum()), 0) / rss
    lower = 0.0
    if rejected and shape.pvalue < alpha:
        wald = shape.statistic * shape.df
        lower = explained / rss * _least_noncentrality(wald, shape.df, shape.df_resid, alpha) / wald
    return Strength(estimate, min(lower, estimate), 1 - alpha)


def _least_noncentrality(wald: float, df: int, df_resid: float, alpha: float) -> float:
    """The noncentrality under which the F statistic would be this large with probability alpha."""
    if wald > 1e4:
        # Past where SciPy's search is reliable, the root of the statistic is normal.
        spread = (1 + wald / (2 * df_resid)) ** 0.5
        return max(wald**0.5 + float(special.ndtri(alpha)) * spread, 0) ** 2
    least = float(special.ncfdtrinc(df, df_resid, 1 - alpha, wald / df))
    return least if least > 0 else 0.0
