"""All that has changed since a result was stored. A new field with a default needs no entry.

The pickles of 0.1.0 and 0.2.0 count as version 0. They name modules, which `krcd._released` serves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from krcd.findings import Finding

Fields = dict[str, Any]
Record = Callable[..., Any]

# Raise it in the first release that stores anything in another way.
VERSION = 1

# The old name of a class or function, the last version that had it, and the name that followed.
RENAMED = (
    ("Search", 0, "TraceFit"),
    ("Contrast", 0, "ZScores"),
    ("Moments", 0, "CovariateMoments"),
)

# Released notes were bare sentences. Those that code must know have these words, which are final.
_KINDS = {
    "the first fixed effect. Pass groups": "default_groups",
    "The rows were removed, so": "rows_removed",
    "that of a latent push": "latent_share",
    **{f"Needs {name}=": "needs_input" for name in ("instruments", "entity", "environment")},
}


def _with_kind(note: str) -> str:
    kinds = (kind for words, kind in _KINDS.items() if type(note) is str and words in note)
    return next((Finding(kind, note) for kind in kinds), note)


def _notes(fields: Fields, record: Record) -> Fields:
    return fields | {"notes": tuple(map(_with_kind, fields["notes"]))}


def _reasons(fields: Fields, record: Record) -> Fields:
    return fields | {"reasons": {key: _with_kind(why) for key, why in fields["reasons"].items()}}


def _estimates(fields: Fields, record: Record) -> Fields:
    import numpy as np  # `import krcd` does not wait for it

    values = np.array([fields.pop(name) for name in ("estimate", "noise", "spread")])
    own = {name: fields.pop(name) for name in ("covariance", "df")}
    names = ("effect", "noise", "spread")
    return fields | {"estimates": record("Estimates", names=names, values=values, **own)}


# By today's class and a field that it once had: the field's new name, None if it is gone, or a
# function from the old fields to the new, which may make a record with `record(tag, **fields)`.
CHANGED: dict[tuple[str, str], str | Callable[[Fields, Record], Fields] | None] = {
    ("Adjustment", "stands_in"): "linear_only",
    ("Partialled", "covariance"): _estimates,
    ("Labels", "notes"): _notes,
    ("Plan", "labelled"): None,
    ("PowerResults", "notes"): _notes,
    ("SensitivityResults", "notes"): _notes,
    ("Comparison", "reasons"): _reasons,
}


def current_name(name: Any, version: int) -> Any:
    for old, until, new in RENAMED:
        if name == old and version <= until:
            name, version = new, until
    return name


def current_fields(tag: str, fields: Fields, record: Record) -> Fields:
    """The fields' own values are already today's."""
    for (owner, old), change in CHANGED.items():
        if owner != tag or old not in fields:
            continue
        if callable(change):
            fields = change(dict(fields), record)
        else:
            kept = {name: value for name, value in fields.items() if name != old}
            fields = kept if change is None else kept | {change: fields[old]}
    return fields
