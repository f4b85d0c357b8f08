"""Every option that describes a study, declared once for each route and front end to read."""

from __future__ import annotations

from typing import Literal, NamedTuple


class Role(NamedTuple):
    # A column of "labels" or "numbers", by name or as values; "terms" of a formula; a "setting".
    takes: Literal["labels", "numbers", "terms", "setting"]
    feature: str = ""  # what a test that lacks it says that it cannot take
    of_test: bool = True  # `krcd.test` has it, and not only the tests that it is compared with
    of_arrays: bool = True  # so has `KRCD`
    on_dask: bool = True


ROLES = {
    "treatment": Role("setting", of_arrays=False),
    "groups": Role("labels", "clusters"),  # a second column of them is filed as "second_groups"
    "weights": Role("numbers", "weights"),
    "frequencies": Role("numbers", "a collapsed table"),
    "strata": Role("labels", "strata"),
    "entity": Role("labels", "panels", of_test=False, of_arrays=False, on_dask=False),
    "environment": Role("labels", "environments", of_test=False, of_arrays=False, on_dask=False),
    "instruments": Role("terms", "instruments"),
    "negative_outcomes": Role("terms", "negative controls"),
    "negative_exposures": Role("terms", "negative controls"),
    "pre_outcome": Role("terms", "an earlier outcome"),
    "event": Role("setting", "a chosen event"),
    "reference": Role("setting", "a chosen reference level"),
    "family": Role("setting", "a likelihood"),
    "case_control": Role("setting", "a case-control design"),
    "missing": Role("setting"),
}


def is_grouping(role: str) -> bool:
    """Whether the column filed under `role` sorts the rows into groups."""
    return role.removeprefix("second_") in _taking("labels")


def _taking(*kinds: str) -> tuple[str, ...]:
    return tuple(name for name, role in ROLES.items() if role.takes in kinds)


COLUMN_OPTIONS = _taking("labels", "numbers")
NUMBER_OPTIONS = _taking("numbers")
TERM_OPTIONS = _taking("terms")
SETTINGS = _taking("setting")
TEST_OPTIONS = tuple(name for name, role in ROLES.items() if role.of_test)
ARRAY_OPTIONS = tuple(name for name, role in ROLES.items() if role.of_arrays)
