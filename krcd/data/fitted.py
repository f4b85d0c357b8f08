"""A fitted statsmodels model in place of the data and the formula."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from krcd._typing import Flags
from krcd.data.coding.moments import Moments
from krcd.data.frames.table import open_table
from krcd.data.from_formula import study_from_formula
from krcd.data.study import Study
from krcd.errors import DataError, FormulaError, OptionError
from krcd.rows.memory import MemoryRows

_LINEAR = ("OLS", "WLS")
_LINKED = ("GLM", "Logit", "Probit", "Poisson", "NegativeBinomial")
_LEVEL = r"\[T\.[^][]*\]"
_DIRECTLY = "call krcd.test(data, formula)"
_CLUSTERED = f"{_DIRECTLY} with groups= for the units whose rows are correlated"
_WAYS_OUT = {
    "MixedLM": f'{_DIRECTLY} with groups="g", or with fixed effects as in "Y ~ T + X | g"',
    **dict.fromkeys(("GEE", "GLS", "GLSAR"), _CLUSTERED),
}


def is_fitted(value: Any) -> bool:
    """Whether `value` is a statsmodels model, or the result of fitting one."""
    return any(kind.__module__.startswith("statsmodels.") for kind in type(value).__mro__)


def study_from_fitted(fitted: Any, given: dict[str, Any]) -> Study:
    """`given` are options of `study_from_formula`. Groups or weights replace the model's own."""
    model = getattr(fitted, "model", fitted)
    _check_model(model)
    table = open_table(model.data.frame)
    length = len(table[table.names[0]]) if table.length is None else table.length
    used = np.ones(length, dtype=bool)
    used[list(getattr(model.data, "missing_row_idx", ()))] = False
    if used.sum() != len(model.endog):
        raise _other_values("rows")
    carried = _Carried(used)
    own = {"groups": carried.clusters, "weights": carried.weights}
    lent = {role: own[role](fitted) for role in own if given.get(role) is None}
    given, weights = given | lent, lent.get("weights")
    if type(model).__name__ in _LINKED:
        carried.notes.append(
            f"The {type(model).__name__} model lends its formula and rows, but not its link: "
            "the outcome is taken on its own scale."
        )
    if not used.all():
        # Marked and not removed, so that lags see them and the count of rows left out has them.
        given["fitted_rows"] = used
    study = study_from_formula(model.data.frame, model.formula, **given)
    # The model's own rows with a weight of zero are left out of the study.
    rows = np.ones(used.sum(), bool) if weights is None else weights[used] != 0
    if study.rows.nobs == rows.sum():
        _check_values(study, model, rows)
    else:
        carried.notes.append(
            f"The model was fitted on {len(rows):,} rows, and the test can use {study.rows.nobs:,}."
        )
    ours, theirs = 1 + len(study.labels.covariates), len({*model.data.xnames} - {"Intercept"})
    if ours > theirs:  # as after drop_cols=, of which the model keeps no record
        carried.notes.append(
            f"The model has {theirs} columns besides its intercept, and the test uses all {ours} "
            "that its formula gives."
        )
    return study.with_notes(*carried.notes)


def _check_model(model: Any) -> None:
    kind = type(model).__name__
    if kind not in _LINEAR + _LINKED:
        raise OptionError(
            f"A {kind} model cannot be carried over, as {', '.join(_LINEAR + _LINKED)} can. "
            f"Instead {_WAYS_OUT.get(kind, _DIRECTLY)}."
        )
    if not isinstance(getattr(model, "formula", None), str):
        raise FormulaError(
            "The model was not made from a formula in text, so it does not say which column is "
            "the treatment. Call krcd.KRCD(endog, treatment, exog).fit(), or fit it with "
            "statsmodels.formula.api."
        )
    if model.endog is None or getattr(model.data, "frame", None) is None:
        raise DataError(f"The model no longer holds its data. Instead {_DIRECTLY}.")
    for name in ("offset", "exposure"):
        if getattr(model, name, None) is not None and np.any(getattr(model, name)):
            raise OptionError(
                f"The model has an {name}, and the test takes none. Instead {_DIRECTLY} with it "
                "as a covariate, or taken into the outcome as in I(events / years)."
            )
    if np.any(getattr(model, "freq_weights", 1) != 1):
        raise OptionError(
            "The model has freq_weights, and the test's weights are not frequencies. Repeat the "
            f"rows with data.loc[data.index.repeat(counts)], and {_DIRECTLY}."
        )
    if np.any(getattr(model, "n_trials", 1) != 1):
        raise OptionError(
            "The model's outcome is successes and failures. Give each trial a row, "
            f"and {_DIRECTLY}."
        )


@dataclass
class _Carried:
    """A model's clusters and weights, with a value for each row of its data."""

    used: Flags
    notes: list[str] = field(default_factory=list)

    def clusters(self, fitted: Any) -> Any:
        cov_type = getattr(fitted, "cov_type", "nonrobust")
        if cov_type.lower() == "cluster":
            labels = np.asarray(fitted.cov_kwds["groups"])
            if len(labels) != self.used.sum():
                raise DataError(
                    f"The model has {len(labels):,} cluster labels for {self.used.sum():,} rows. "
                    "Pass groups= with the name of their column."
                )
            ways = [self._spread(way) for way in labels.reshape(len(labels), -1).T]
            return ways[0] if len(ways) == 1 else ways
        if cov_type.upper() in ("HC0", "HC1", "HC2", "HC3"):
            self.notes.append(f"The errors follow cov_type, and not the model's {cov_type}.")
        elif cov_type != "nonrobust":
            raise OptionError(
                f"The model's {cov_type} errors cannot be carried over. Pass groups= for the "
                "units, or the long stretches of time, within which rows are correlated."
            )
        return None

    def weights(self, fitted: Any) -> Any:
        model = getattr(fitted, "model", fitted)
        # A GLM's `weights` are those of its last iteration.
        weights = getattr(model, "weights" if type(model).__name__ == "WLS" else "var_weights", 1)
        if np.all(weights == 1):
            return None
        self.notes.append("The model's weights are taken as sampling weights.")
        return self._spread(np.asarray(weights))

    def _spread(self, values: Any) -> Any:
        # The rows that the model left out borrow a value, which is never used.
        return values[np.maximum(np.cumsum(self.used) - 1, 0)]


def _check_values(study: Study, model: Any, rows: Flags) -> None:
    """The formula is evaluated afresh, on a frame that may have been edited since the fit."""
    assert isinstance(study.rows, MemoryRows)
    block, labels = study.rows.data, study.labels
    theirs = dict(zip(model.data.xnames, model.exog.T, strict=False))
    # The model names a treatment with two levels by the second.
    levels = [
        name for name in theirs if re.fullmatch(rf"{re.escape(labels.treatment)}{_LEVEL}", name)
    ]
    if len(levels) == 1:
        theirs[labels.treatment] = theirs[levels[0]]
    pairs = [(labels.outcome, block.y, model.endog)]
    for name, column in zip(
        (labels.treatment, *labels.covariates), (block.t, *block.x.T), strict=True
    ):
        # The two libraries build splines differently.
        if name in theirs and "[" not in re.sub(_LEVEL, "", name):
            pairs.append((name, column, theirs[name]))
    for name, mine, fitted in pairs:
        moments = Moments.of(mine, [np.asarray(fitted, np.float64)[rows]])
        if moments.squares.any() and not moments.copies():
            raise _other_values(f"values of {name}")


def _other_values(what: str) -> DataError:
    return DataError(
        f"The model's data no longer gives the {what} that it was fitted on: it was edited, or "
        f"statsmodels read the term another way. Fit it again, or {_DIRECTLY}."
    )
