"""Plasmode simulation: copies of a study with its own covariates, and a confounder U planted.

Let m(X) and g(T, X) be the study's fitted means of T and Y, and s_T and s_Y their residuals'
standard deviations. For a confounder with the partial R-squareds a and b,

    T* = m(X) + s_T (sqrt(a) U + sqrt(1 - a) v),
    Y* = g(T*, X) + sqrt(b) s_Y U' + sqrt(1 - b) e.

The noise v is normal or resampled, and e is the study's own residual with a random sign (the wild
bootstrap). U' is the standardised residual of U on T* - m(X), since g already holds the linear
part. A variable with few values or many ties keeps its observed values, which are reassigned by the
rank of such a latent sum within strata of the fitted mean. Clusters keep their correlation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from krcd._typing import Floats, Ints
from krcd.data.study import Study
from krcd.detection.adaptive.run import choose_bases
from krcd.detection.adaptive.treatment import TreatmentFit
from krcd.engine.basis.space import ATOM, TREATMENT, Coordinates, Derived
from krcd.engine.prepare import prepare, screened
from krcd.findings import call
from krcd.rows.blocks import Block, rows_per_block

# Each has mean 0 and variance 1.
SHAPES: dict[str, Callable[[Generator, int], Floats]] = {
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "binary": lambda rng, n: ((rng.random(n) < 0.3) - 0.3) / 0.21**0.5,
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
    "gaussian": lambda rng, n: rng.standard_normal(n),
}
NOISES = ("gaussian", "residuals")
# Tied values are reassigned within strata of their fitted mean, so that it is kept.
STRATA, LEAST_STRATUM = 40, 20


@dataclass(frozen=True)
class Surfaces:
    """The fitted means of T given X, and of Y given T and X, in the data's units."""

    coordinates: Coordinates
    treatment: TreatmentFit
    outcome: Derived

    def __call__(self, data: Block) -> tuple[Floats, Floats]:
        """V, the treatment's residual, centred; and the outcome's mean."""
        coordinates = self.coordinates
        v_per_t = self.treatment.scale * coordinates.scaling.factor[TREATMENT]
        residuals, means = [], []
        for block in data.split(rows_per_block(len(self.outcome.coefficients))):
            z = coordinates(block)
            residuals.append(z[self.treatment.residual] / v_per_t)
            means.append(self.outcome(z) / coordinates.y_factor + coordinates.y_shift)
        v = np.concatenate(residuals)
        return v - v.mean(), np.concatenate(means)


class Planter:
    """Draws the copies. The residual variances of T and Y stay as they are in the study."""

    def __init__(self, study: Study, shape: str, noise: str) -> None:
        self._covariates = study.arrays(call("power"), ("time", "offset")).x
        self._confounder, self._noise = SHAPES[shape], noise
        found = screened(prepare(study, "HC1", False), study.labels, False)
        self._data = data = found.space.rows.head(study.rows.nobs)
        space, _, treatment, *_, outcome = choose_bases(found)
        basis = outcome.simulation_basis(len(data))
        coefficients = outcome.gram.project(basis, [outcome.outcome])[0] @ basis.lower
        self._surfaces = Surfaces(space.coordinates, treatment, Derived(basis.parts, coefficients))

        v, self._y_mean = self._surfaces(data)
        self._y_noise = (data.y - self._y_mean) * np.sqrt(len(v) / max(len(v) - len(basis), 1))
        self._y_shared = _intraclass(self._y_noise, data.groups)
        # The units that are assigned a treatment: whole clusters if the study did so, else rows.
        self._units = _assignment_units(data)
        self.by_cluster = self._units is data.groups
        self._t_shared = 0.0 if self.by_cluster else _intraclass(v, data.groups)
        self._t = np.empty(self._units.max() + 1)
        self._t[self._units] = data.t
        self._v = np.bincount(self._units, v) / np.bincount(self._units)
        self.latent_treatment, self.latent_outcome = _has_atom(data.t), _has_atom(data.y)

    def draw(self, rng: Generator, treatment_share: float, outcome_share: float) -> Block:
        data, t_mean = self._data, self._t - self._v
        u = self._confounder(rng, len(t_mean))
        resampled = self._noise == "residuals"
        own = rng.choice(self._v, len(u)) / self._v.std() if resampled else rng.normal(size=len(u))
        latent = _mixed(treatment_share, u, self._clustered(rng, own, self._t_shared))
        if self.latent_treatment:
            t = _reassigned(rng, self._t, t_mean, t_mean, latent)
        else:
            t = t_mean + self._v.std() * latent
        t, u = t[self._units], u[self._units]

        v, mean = self._surfaces(replace(data, t=t))
        # The fitted surface already holds the part of U that is linear in V: that is the bias.
        hidden = u - u.mean() - v * (u @ v) / (v @ v)
        hidden /= max(hidden.std(), 1e-12)
        if self.latent_outcome:
            noise = self._clustered(rng, rng.normal(size=len(t)), self._y_shared)
            y = _reassigned(rng, data.y, self._y_mean, mean, _mixed(outcome_share, hidden, noise))
        else:
            flipped = np.arange(len(t)) if data.groups is None else data.groups
            noise = rng.choice([-1.0, 1.0], flipped.max() + 1)[flipped] * self._y_noise
            y = mean + _mixed(outcome_share, hidden * self._y_noise.std(), noise)
        return replace(data, y=y, t=t, x=self._covariates)

    def _clustered(self, rng: Generator, own: Floats, share: float) -> Floats:
        groups = self._data.groups
        if groups is None or not share:
            return own
        return _mixed(share, rng.normal(size=groups.max() + 1)[groups], own)


def _mixed(share: float, first: Floats, second: Floats) -> Floats:
    return np.sqrt(share) * first + np.sqrt(1 - share) * second


def _has_atom(values: Floats) -> bool:
    return bool(np.unique(values, return_counts=True)[1].max() >= max(ATOM * len(values), 3))


def _assignment_units(data: Block) -> Ints:
    if data.groups is not None:
        of_cluster = np.empty(data.groups.max() + 1)
        of_cluster[data.groups] = data.t
        if (of_cluster[data.groups] == data.t).all():
            return data.groups
    return np.arange(len(data))


def _reassigned(
    rng: Generator, values: Floats, old_mean: Floats, new_mean: Floats, latent: Floats
) -> Floats:
    """Reassign `values` by the rank of `latent`, within strata of their fitted mean.

    `old_mean` is that mean in the study, and `new_mean` in the copy.
    """
    n = len(values)
    layout = np.arange(n) * max(min(n // LEAST_STRATUM, STRATA), 1) // n
    old, new = np.empty((2, n), dtype=np.int64)
    ties = rng.random(n)
    old[np.lexsort((ties, old_mean))] = new[np.lexsort((ties, new_mean))] = layout
    reassigned = np.empty(n)
    reassigned[np.lexsort((latent, new))] = values[np.lexsort((values, old))]
    return reassigned


def _intraclass(values: Floats, groups: Ints | None) -> float:
    """The correlation of two centred values from one cluster."""
    if groups is None:
        return 0.0
    sizes, totals = np.bincount(groups), np.bincount(groups, values)
    pairs = float(sizes @ (sizes - 1))
    shared = (totals @ totals - values @ values) / max(pairs, 1)
    return float(np.clip(shared / values.var(), 0, 1))
