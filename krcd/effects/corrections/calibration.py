"""Calibration of an estimate b, with standard error s, by the bias that negative controls show.

Empirical calibration (Schuemie and others 2014). The estimate of control j is c_j ~ N(mu, tau^2 +
s_j^2), and the bias of b is one more draw from N(mu, tau^2). Under flat priors on mu and tau, with
w_j = 1 / (tau^2 + s_j^2), W = sum(w_j) and m = sum(w_j c_j) / W,

    effect | tau ~ N(b - m, s^2 + tau^2 + 1 / W),
    p(tau) is proportional to sqrt(prod(w_j) / W) exp(-sum(w_j (c_j - m)^2) / 2).

This integrates over mu and tau, where Schuemie plugs in their estimates. It takes the sampling
errors of b and of the c_j for independent, even where they come from the same rows.

Assumed k, for a few controls. The bias of b is k times a control's, where k ~ N(k0, k_sd^2):

    effect ~ N(b - k0 c, var(b - k0 c) + (k_sd c)^2).

On log ratios, k = 1 gives the prior event rate ratio (Tannen, Weiner and Xie 2008).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from krcd._typing import Flags, Floats
from krcd.engine.budgets import LARGEST_LOG
from krcd.engine.estimates import Estimates
from krcd.options import HUGE, check_number

EMPIRICAL_FROM = 10  # controls. Fewer say too little of the spread for a useful interval
FEWEST_CONTROLS = 4  # the posterior of tau needs three, and each is left out in turn
K, K_SD = 1.0, 0.5  # chosen on the studies of benchmarks/known_truth.py, among others
GRID_POINTS = 600
LINEARISATIONS = 8
FARTHEST_LOG_RATIO = 20
# A variance this many times that of its counts is not theirs, as when few matched sets differ.
MOST_DISPERSION = 10


class AssumedK(NamedTuple):
    k: float = K
    k_sd: float = K_SD

    @classmethod
    def given(cls, k: Any, k_sd: Any) -> AssumedK | None:
        """From the user's options. None if neither was given."""
        if k is None and k_sd is None:
            return None
        return cls(
            K if k is None else check_number("k", k, least=-HUGE),
            K_SD if k_sd is None else check_number("k_sd", k_sd),
        )


@dataclass(frozen=True)
class Mixture:
    """A mixture of scaled t distributions: what is known of an effect, given the controls."""

    weights: Floats
    centres: Floats
    scales: Floats
    df: Floats

    def tail(self, at: float, side: int = -1) -> float:
        """The probability below `at`, or with a `side` of 1 above it."""
        z = side * (self.centres - at) / np.maximum(self.scales, 1e-300)
        return float(self.weights @ special.stdtr(self.df, z))

    def quantile(self, share: float) -> float:
        each = self.centres + self.scales * special.stdtrit(self.df, share)
        low, high = float(each.min()), float(each.max())
        if not self.tail(low) < share < self.tail(high):  # the components agree to round-off
            return (low + high) / 2
        precision = 1e-12 * float(self.scales.min()) + 1e-300
        return float(optimize.brentq(lambda at: self.tail(at) - share, low, high, xtol=precision))

    def interval(self, alpha: float) -> tuple[float, float]:
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    @property
    def pvalue(self) -> float:
        """Two-sided, of no effect."""
        return min(2 * self.tail(0), 2 * self.tail(0, 1), 1.0)


class _Posterior(NamedTuple):
    """On a grid of tau."""

    weights: Floats
    tau: Floats
    mean: Floats  # of mu
    variance: Floats  # of the next estimate's bias


@dataclass(frozen=True)
class EmpiricalNull:
    """The distribution of bias, as measured by controls with these estimates and errors."""

    estimates: Floats
    std_errs: Floats

    @classmethod
    def of_counts(
        cls, estimates: Floats, std_errs: Floats, events: Floats, offsets: Floats, step: float = 1.0
    ) -> EmpiricalNull:
        """For log ratios from few events, whose errors depend on how the events happened to fall.

        `events` has a row for each control: its events in the reference arm and in the other, or
        NaN. Given their total, the second is binomial, with log odds of an offset plus `step` times
        the log ratio. `offsets` are needed where an arm has no event. Each such likelihood is
        replaced by its normal approximation at the control's shrunken estimate, and not at its own
        (penalised quasi-likelihood; Breslow and Clayton 1993).
        """
        # For weights, clusters and common events. The errors have half an event added to each arm.
        dispersion = std_errs**2 / (1 / (events + 0.5)).sum(axis=1)
        counted = (events.sum(axis=1) > 0) & (step**2 * dispersion < MOST_DISPERSION)
        found = cls(estimates, std_errs)
        if not counted.any():
            return found
        reference, treated = events[counted].T
        total, offset, both = reference + treated, offsets[counted], reference * treated > 0
        offset[both] = np.log(treated[both] / reference[both]) - step * estimates[counted][both]
        dispersion = dispersion[counted]
        for _ in range(LINEARISATIONS):
            # The shrunken estimate is the posterior mode. Bisection cannot overshoot it.
            mean, variance = found.mean, found.spread**2
            at, reach = np.full(len(total), mean), FARTHEST_LOG_RATIO / step
            while (reach := reach / 2) > 1e-9 / step:
                score = (treated - total * special.expit(step * at + offset)) / (step * dispersion)
                at += reach * np.sign(score * variance - (at - mean))
            share = special.expit(step * at + offset).clip(1e-9, 1 - 1e-9)
            information = total * share * (1 - share)
            working, errors = estimates.copy(), std_errs.copy()
            working[counted] = at + (treated - total * share) / (step * information)
            errors[counted] = np.sqrt(dispersion / information)
            found = cls(working, errors)
        return found

    @cached_property
    def _posterior(self) -> _Posterior:
        # Even steps in tau while it is below the errors, and even steps in its logarithm above.
        unit = float((self.std_errs**-2.0).sum()) ** -0.5
        largest_tau = 1e4 * (np.ptp(self.estimates) + np.sort(self.std_errs)[1])
        steps = (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS * np.arcsinh(largest_tau / unit)
        tau = unit * np.sinh(steps)
        log_density, mean, precision = self._profile(tau)
        log_density += np.log(np.cosh(steps)) - np.log(precision) / 2
        weights = np.exp(log_density - log_density.max())
        kept = weights > 1e-300
        parts = weights / weights.sum(), tau, mean, tau**2 + 1 / precision
        return _Posterior(*(part[kept] for part in parts))

    def _profile(self, tau: Floats) -> tuple[Floats, Floats, Floats]:
        """At each tau: the log likelihood at the best mu, that mu, and its precision."""
        weights = 1 / (tau[:, None] ** 2 + self.std_errs**2)
        precision = weights.sum(axis=1)
        mean = weights @ self.estimates / precision
        misfit = weights * (self.estimates - mean[:, None]) ** 2
        return (np.log(weights) - misfit).sum(axis=1) / 2, mean, precision

    @property
    def mean(self) -> float:
        """The posterior mean of mu."""
        return float(self._posterior.weights @ self._posterior.mean)

    @property
    def spread(self) -> float:
        """The posterior median of tau."""
        weights, tau, *_ = self._posterior
        return float(np.interp(0.5, weights.cumsum() - weights / 2, tau))

    def maximum_likelihood(self) -> tuple[float, float]:
        """The mu and tau that OHDSI's EmpiricalCalibration plugs in."""
        grid = np.r_[0, self._posterior.tau]
        best = int(self._profile(grid)[0].argmax())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        tau = optimize.minimize_scalar(
            lambda tau: -self._profile(np.array([tau]))[0][0],
            bounds=(low, high),
            method="bounded",
            options={"xatol": 1e-8 * high},
        ).x
        return float(self._profile(np.array([tau]))[1][0]), float(tau)

    def effect(self, estimate: float, std_err: float, df: float = np.inf) -> Mixture:
        weights, _, mean, variance = self._posterior
        total = variance + std_err**2
        return Mixture(weights, estimate - mean, np.sqrt(total), _df(df, std_err**2, total))

    @cached_property
    def left_out_pvalues(self) -> Floats:
        """Each control's calibrated p-value, by the others alone."""

        def of(j: int) -> float:
            others = EmpiricalNull(np.delete(self.estimates, j), np.delete(self.std_errs, j))
            return others.effect(self.estimates[j], self.std_errs[j]).pvalue

        return np.array([of(j) for j in range(len(self.estimates))])

    def held(self, alpha: float) -> Flags:
        """Whether each control lies within the interval that the others give it."""
        return self.left_out_pvalues >= alpha


@dataclass(frozen=True)
class Calibration:
    """An effect before and after. On a `ratio` scale every figure is a logarithm."""

    uncalibrated: Estimates  # of the "effect"
    effect: Mixture
    ratio: bool
    controls: tuple[str, ...]
    estimates: Floats  # of the controls, on the effect's scale
    std_errs: Floats
    bias: EmpiricalNull | AssumedK
    measure: str = ""  # of a study's effect

    @property
    def method(self) -> str:
        return "assumed_k" if isinstance(self.bias, AssumedK) else "empirical"

    def shown(self, alpha: float) -> tuple[float, float, float]:
        """The median and the limits, as ratios if the effect is one."""
        found = np.array([self.effect.quantile(0.5), *self.effect.interval(alpha)])
        if self.ratio:
            found = np.exp(found.clip(-LARGEST_LOG, LARGEST_LOG))
        estimate, lower, upper = found.tolist()
        return estimate, lower, upper


def under_assumed_k(pairs: Sequence[Estimates], assumed: AssumedK) -> Mixture:
    """Each pair has the "effect" b and one control's "bias" c, with their covariance.

    Several controls give the mean and variance of a mixture of their answers, weighted by
    precision. So the interval widens where they disagree, and does not narrow as if they were
    independent.
    """
    contrast = np.array([1, -assumed.k])
    centres = np.array([pair.values @ contrast for pair in pairs])
    sampling = np.array([max(contrast @ pair.covariance @ contrast, 1e-300) for pair in pairs])
    from_k = (assumed.k_sd * np.array([pair["bias"] for pair in pairs])) ** 2
    weights = sampling.min() / sampling
    weights /= weights.sum()
    centre = weights @ centres
    total = np.array([weights @ (sampling + from_k + (centres - centre) ** 2)])
    df = _df(min(pair.df for pair in pairs), float(weights @ sampling), total)
    return Mixture(np.ones(1), np.array([centre]), np.sqrt(total), df)


def _df(df: float, estimated: float, total: Floats) -> Floats:
    """Satterthwaite's, for a variance of which only the part `estimated` has `df`."""
    return df / np.maximum(estimated / total, 1e-9) ** 2
