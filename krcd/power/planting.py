"""Copies of a study with its own covariates and fitted surfaces, and a confounder planted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from krcd._typing import Floats, Ints
from krcd.basis.space import TREATMENT, Coordinates, Derived, Space
from krcd.basis.survey import survey
from krcd.design.study import Study
from krcd.inference.adaptive import choose_bases
from krcd.inference.treatment import TreatmentFit
from krcd.rows.blocks import Block, rows_per_block

# Each has mean 0 and variance 1.
SHAPES: dict[str, Callable[[Generator, int], Floats]] = {
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "binary": lambda rng, n: ((rng.random(n) < 0.3) - 0.3) / 0.21**0.5,
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
    "gaussian": lambda rng, n: rng.standard_normal(n),
}
NOISES = ("gaussian", "residuals")
STRATA = 40
LEAST_STRATUM = 20


@dataclass(frozen=True)
class Surfaces:
    """The fitted means of T given X, and of Y given T and X, in the data's units."""

    coordinates: Coordinates
    treatment: TreatmentFit
    outcome: Derived

    def __call__(self, data: Block) -> tuple[Floats, Floats]:
        """V, the treatment's residual, and the outcome's mean."""
        coordinates = self.coordinates
        v_per_t = self.treatment.scale * coordinates.scaling.factor[TREATMENT]
        v, mean = [], []
        for block in data.split(rows_per_block(len(self.outcome.coefficients))):
            z = coordinates(block)
            v.append(z[self.treatment.residual] / v_per_t)
            mean.append(self.outcome(z) / coordinates.y_factor + coordinates.y_shift)
        return np.concatenate(v), np.concatenate(mean)


class Planter:
    """Draws the copies. The residual variances of T and Y stay as they are in the study."""

    def __init__(self, study: Study, shape: str, noise: str) -> None:
        self._data = data = study.arrays("power()")
        self._confounder, self._noise = SHAPES[shape], noise
        space = Space.of(study.rows, survey(study.rows, study.labels, False), 0, False)
        space, treatment, _, outcome = choose_bases(space, study.labels)
        basis = outcome.best_guess(len(data))
        coefficients = outcome.gram.project(basis, [outcome.outcome])[0] @ basis.lower
        surface = Derived(basis.parts, coefficients)
        self._surfaces = Surfaces(space.coordinates, treatment, surface)

        v, mean = self._surfaces(data)
        self._v = v - v.mean()
        self._t_mean = data.t - self._v
        self._y_noise = (data.y - mean) * np.sqrt(len(v) / max(len(v) - len(basis), 1))
        self._shared = 0.0 if data.groups is None else _intraclass(self._v, data.groups)
        self.latent = not treatment.continuous
        self.discrete_outcome = len(space.marginal(space.coordinates.outcome).values) <= 20

    def draw(self, rng: Generator, treatment_share: float, outcome_share: float) -> Block:
        data, n = self._data, len(self._data)
        u = self._confounder(rng, n)
        push = np.sqrt(treatment_share) * u + np.sqrt(1 - treatment_share) * self._t_noise(rng)
        t = self._reassigned(rng, push) if self.latent else self._t_mean + self._v.std() * push
        v, mean = self._surfaces(replace(data, t=t))
        # The fitted surface already holds the part of U that is linear in V: that is the bias.
        v -= v.mean()
        hidden = u - u.mean() - v * (u @ v) / (v @ v)
        hidden *= np.sqrt(outcome_share) * self._y_noise.std() / max(hidden.std(), 1e-12)
        units = np.arange(n) if data.groups is None else data.groups
        signs = rng.choice([-1.0, 1.0], units.max() + 1)[units]
        y = mean + hidden + np.sqrt(1 - outcome_share) * signs * self._y_noise
        return replace(data, y=y, t=t)

    def _t_noise(self, rng: Generator) -> Floats:
        n, groups = len(self._v), self._data.groups
        resampled = self._noise == "residuals" and not self.latent
        own = rng.choice(self._v, n) / self._v.std() if resampled else rng.standard_normal(n)
        if groups is None:
            return own
        shared = rng.standard_normal(groups.max() + 1)[groups]
        return np.sqrt(self._shared) * shared + np.sqrt(1 - self._shared) * own

    def _reassigned(self, rng: Generator, push: Floats) -> Floats:
        """Among rows of like propensity, hand out the treatments they got in order of `push`."""
        n = len(push)
        ranks = np.empty(n, dtype=np.int64)
        ranks[np.lexsort((rng.random(n), self._t_mean))] = np.arange(n)
        strata = ranks * max(min(n // LEAST_STRATUM, STRATA), 1) // n
        t = np.empty(n)
        t[np.lexsort((push, strata))] = self._data.t[np.lexsort((self._data.t, strata))]
        return t


def _intraclass(values: Floats, groups: Ints) -> float:
    """The correlation of two centred values from one cluster."""
    sizes, totals = np.bincount(groups), np.bincount(groups, values)
    pairs = float(sizes @ (sizes - 1))
    shared = (totals @ totals - values @ values) / max(pairs, 1)
    return float(np.clip(shared / values.var(), 0, 1))
