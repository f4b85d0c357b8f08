"""Small simulated studies, and rows that are cut into blocks of a chosen size."""

from dataclasses import dataclass, replace

import numpy as np

import krcd
from krcd.rows.memory import MemoryRows


def curved(n=400, seed=0, confounded=False, d=3):
    """(y, t, x) with curved surfaces, and a binary confounder if asked for."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    u = 2.0 * (rng.random(n) < 0.3) * confounded
    t = np.sin(1.5 * x[:, 0]) + 0.6 * x[:, -1] + u + 0.5 * rng.normal(size=n)
    y = t + 0.2 * t * x[:, 0] + np.abs(x[:, -1]) + u + 0.5 * rng.normal(size=n)
    return y, t, x


@dataclass(frozen=True)
class CutRows(MemoryRows):
    size: int = 1

    def total(self, work, *, block_rows, label, progress):
        return super().total(work, block_rows=self.size, label=label, progress=progress)


def in_blocks(model, size):
    rows = CutRows(model.study.rows.data, model.study.rows.n_groups, size)
    return krcd.KRCD.from_study(replace(model.study, rows=rows))
