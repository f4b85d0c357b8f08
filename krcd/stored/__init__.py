"""Results as a versioned plain state, which names no class of the numerics and no module.

`state` turns a result into that state and back, `kinds` lists the records that it can hold,
`catalogue` finds the class of each, and `migrations` holds all that has changed between releases.
"""

from __future__ import annotations

from typing import Any, TypeVar

from krcd.stored.migrations import VERSION
from krcd.stored.state import from_state, migrated_fields, to_state

Self = TypeVar("Self")


def load(version: int, state: Any) -> Any:
    """Every pickle names this function, so it keeps this path and this signature for good."""
    return from_state(state, version)


class Stored:
    """The base of whatever a user pickles. The records inside it need no base."""

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (VERSION, to_state(self))

    def __copy__(self: Self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Only a pickle of 0.1.0 or 0.2.0 comes this way: today's classes, with the old fields."""
        vars(self).update(migrated_fields(type(self), load(VERSION, to_state(fields))))
