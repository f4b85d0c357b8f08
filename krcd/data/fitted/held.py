"""What a fitted model holds, in the same form whichever library fitted it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from krcd._typing import Flags, Floats
from krcd.data.fitted.advice import not_taken, offset_not_taken
from krcd.data.fitted.agreement import is_whole
from krcd.findings import option


@dataclass
class HeldModel:
    """The arrays have a value for each row that the model used."""

    kind: str
    data: pd.DataFrame
    formula: str
    used: Flags
    family: str = "gaussian"
    link: str = "identity"
    options: dict[str, Any] = field(default_factory=dict)  # of `study_from_formula`
    coefficients: Mapping[str, float] = field(default_factory=dict)  # none before it is fitted
    covariance: Floats | None = None  # of the coefficients, in their order
    # These four are as in `FittedModel`.
    differences: list[str] = field(default_factory=list)
    cov_type: str = "nonrobust"
    estimator: str = ""
    variance_ratio: float | None = None
    weights: Floats | None = None
    people: Floats | None = None  # how many each row stands for
    # To check against, where `data` is the user's own frame and may have been edited since.
    outcome: Floats | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)

    def spread(self, values: Any) -> Any:
        """A value for each row of `data`. Those that the model left out borrow one, unused."""
        return np.asarray(values)[np.maximum(np.cumsum(self.used) - 1, 0)]

    def name_of(self, values: Any, through: Callable[[Any], Any] | None = None) -> str | None:
        """The column that has these values, or gives them `through` a function."""
        numbers = np.asarray(values).dtype.kind in "iufb"
        for name, column in self.data.items():
            if isinstance(name, str) and (column.dtype.kind in "iufb") == numbers:
                found = column.to_numpy(float if numbers else object, na_value=np.nan)
                with np.errstate(all="ignore"):
                    found = through(found[self.used]) if through else found[self.used]
                if np.array_equal(found, values):
                    return name
        return None

    def column(self, values: Any, name: str) -> str:
        """The name of a column with these values. If need be it is added to a copy of `data`."""
        if found := self.name_of(values):
            return found
        while name in self.data:
            name += "_"
        self.data = self.data.copy(deep=False)
        self.data[name] = self.spread(values)
        return name

    def lend_clusters(self, labels: Any) -> None:
        labels = np.asarray(labels)
        if len(labels) != self.used.sum():
            cause = f"it has {len(labels):,} cluster labels for {self.used.sum():,} rows"
            raise not_taken(self.kind, cause, f"Name the clusters' column in {option('groups')}")
        ways = [self.spread(way) for way in labels.reshape(len(labels), -1).T]
        self.options["groups"] = ways[0] if len(ways) == 1 else ways
        self.cov_type = "cluster"

    def lend_weights(self, values: Any, *, frequencies: bool = False) -> None:
        """Fractions cannot count people, and as sampling weights give the same coefficients."""
        values = np.ravel(values).astype(float)
        if np.all(values == 1):
            return
        if frequencies and is_whole(values):
            self.people = np.round(values)
            self.options["frequencies"] = self.column(self.people, "frequencies")
        else:
            self.weights = values if self.weights is None else values * self.weights
            self.options["weights"] = self.spread(self.weights)

    def lend_instruments(self, endogenous: list[str], instruments: list[str]) -> None:
        """As terms of a formula. The user's replace those of one regressor, and join several's."""
        self.estimator = "2SLS"
        if len(endogenous) > 1:
            self.formula += f" + [{' + '.join(endogenous)} ~ {' + '.join(instruments)}]"
        else:
            self.options["treatment"] = endogenous[0].strip("`")
            self.options["instruments"] = [term.strip("`") for term in instruments]

    def lend_offset(self, values: Any) -> None:
        if (self.family, self.link) == ("gaussian", "identity"):
            self.options["family"] = "gaussian"  # or an offset would ask for a rate
            self.outcome = None if self.outcome is None else self.outcome - values
        elif (self.options.get("family"), self.link) != ("poisson", "log"):
            raise offset_not_taken(self.kind, absorbed_rate=False)
        exposure = self.name_of(values, np.log)
        term = (
            f"log({quoted(exposure)})" if exposure else quoted(self.column(values, "offset_values"))
        )
        self.formula += f" + offset({term})"


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
