"""The rows that a result keeps in R, from which a later session repeats the fit."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from krcd.design.study import Columns, Factor, Labels, Study
from krcd.entry.r.wire import scalar
from krcd.errors import OptionError
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows

_GROUPINGS = ("entity", "environment")


def store(study: Study) -> dict[str, Any] | None:
    """None for rows that are not in memory."""
    if not isinstance(study.rows, MemoryRows):
        return None
    stored = {field.name: getattr(study.rows.data, field.name) for field in fields(Block)}
    stored["labels"] = asdict(study.labels)
    stored["instruments"] = study.instruments and dict(vars(study.instruments))
    for role in _GROUPINGS:
        factor = getattr(study, role)
        stored[role] = factor and {"name": factor.name, "codes": factor.codes}
    return stored


def restore(stored: dict[str, Any] | None) -> Study:
    if stored is None:
        raise OptionError(
            "This result holds no rows. Run the test again in R, with keep_data = TRUE."
        )
    groups, n_groups = (None, None) if stored["groups"] is None else _codes(stored["groups"])
    block = Block(stored["y"], stored["t"], stored["x"], stored["weights"], groups)
    instruments = stored["instruments"]
    entity, environment = (
        stored[role] and Factor(scalar(stored[role]["name"]), *_codes(stored[role]["codes"]))
        for role in _GROUPINGS
    )
    return Study(
        MemoryRows(block, n_groups),
        _labels(stored["labels"]),
        instruments and Columns(tuple(instruments["names"]), instruments["values"]),
        entity,
        environment,
    )


def _codes(values: np.ndarray) -> tuple[np.ndarray, int]:
    return values.astype(np.int64), int(values.max()) + 1


def _labels(stored: dict[str, Any]) -> Labels:
    several = [field.name for field in fields(Labels) if str(field.type).startswith("tuple")]
    values: dict[str, Any] = {k: tuple(v) if k in several else scalar(v) for k, v in stored.items()}
    return Labels(**values)
