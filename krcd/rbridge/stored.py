"""The rows that a result keeps in R, from which a later session repeats the fit."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from krcd.data.r.wire import scalar
from krcd.data.study import Columns, Factor, Labels, NegativeControl, Study
from krcd.errors import OptionError
from krcd.rows.blocks import Block
from krcd.rows.memory import MemoryRows

_GROUPINGS = ("entity", "environment")
_CODES = ("groups", "second_groups", "strata", "effects")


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
    stored["stratum_clusters"] = study.stratum_clusters
    stored["as_written"] = study.as_written and store(study.as_written)
    stored["negative_controls"] = [
        {"name": control.name, "kind": control.kind, "study": store(control.study)}
        for control in study.negative_controls
    ] or None
    return stored


def restore(stored: dict[str, Any] | None) -> Study:
    if stored is None:
        raise OptionError(
            "This result holds no rows. Run the test again in R, with keep_data = TRUE."
        )
    # An earlier release saved fewer parts, and R holds every code as a double.
    parts: dict[str, Any] = {field.name: stored.get(field.name) for field in fields(Block)}
    parts |= {name: _whole(parts[name]) for name in _CODES}
    block = Block(**parts)
    instruments = stored["instruments"]
    entity, environment = (
        stored[role] and Factor(scalar(stored[role]["name"]), *_codes(stored[role]["codes"]))
        for role in _GROUPINGS
    )
    controls = (
        NegativeControl(scalar(saved["name"]), scalar(saved["kind"]), restore(saved["study"]))
        for saved in stored.get("negative_controls") or ()
    )
    effects = () if block.effects is None else block.effects.max(axis=0)
    return Study(
        MemoryRows(block, _count(block.groups)),
        _labels(stored["labels"]),
        instruments and Columns(tuple(instruments["names"]), instruments["values"]),
        entity,
        environment,
        negative_controls=tuple(controls),
        stratum_clusters=_whole(stored.get("stratum_clusters")),
        as_written=restore(stored["as_written"]) if stored.get("as_written") else None,
        n_second_groups=_count(block.second_groups),
        effect_levels=tuple(int(last) + 1 for last in effects),
    )


def _whole(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values.astype(np.int64)


def _count(codes: np.ndarray | None) -> int | None:
    return None if codes is None else int(codes.max()) + 1


def _codes(values: np.ndarray) -> tuple[np.ndarray, int]:
    return values.astype(np.int64), int(values.max()) + 1


def _labels(stored: dict[str, Any]) -> Labels:
    several = [field.name for field in fields(Labels) if str(field.type).startswith("tuple")]
    values: dict[str, Any] = {k: tuple(v) if k in several else scalar(v) for k, v in stored.items()}
    return Labels(**values)
