"""A study's effect in its own measure, calibrated by its negative control outcomes.

Each control's effect is first put on the effect's scale. A log ratio serves for any log ratio. A
difference is taken in its own residual standard deviations, which serve for the outcome's. Between
the two scales, one standard deviation is pi / sqrt(3) on the log odds (Chinn 2000).

So a control's difference c is a bias of c sd(Y) / sd(control) in a difference, and of
c (pi / sqrt(3)) / sd(control) in a log odds ratio. `corrections/calibration.py` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krcd._typing import Floats
from krcd.effects.adjustment import Adjustment
from krcd.effects.corrections.calibration import (
    EMPIRICAL_FROM,
    FEWEST_CONTROLS,
    AssumedK,
    Calibration,
    EmpiricalNull,
    under_assumed_k,
)
from krcd.effects.corrections.correction import Correction
from krcd.effects.measures.measure import Measure
from krcd.effects.negative_controls import ControlFit
from krcd.effects.outcome import Outcome
from krcd.effects.tables import measures_of
from krcd.engine.estimates import Estimates

LOG_ODDS_PER_SD = math.pi / math.sqrt(3)
# A skewed interval counts as a normal one of the same width at this level.
REFERENCE_ALPHA = 0.05


def calibrate_study(
    adjustment: Adjustment,
    controls: Sequence[ControlFit],
    corrections: Sequence[Correction],
    estimand: str,
    assumed: AssumedK | None = None,
) -> Calibration | None:
    """Empirical from ten controls, unless a k is `assumed`. None if no control can serve."""
    measures, by_name = measures_of(adjustment), {each.control: each for each in corrections}
    main = measures.best(measures.lead)
    pairs = [
        (control, by_name[control.name])
        for control in controls
        if control.kind == "outcome" and control.name in by_name
    ]
    if main is None or not pairs:
        return None
    values = adjustment.treatment.values
    step = values[1] - values[0] if values else 1.0
    scale = _Scale(main, _per_sd(main.name, measures.outcome), estimand == "overlap", step)
    enough = assumed is None and len(pairs) >= EMPIRICAL_FROM
    return (scale.empirical(pairs) if enough else None) or scale.under(assumed or AssumedK(), pairs)


@dataclass(frozen=True)
class _Scale:
    main: Measure
    per_sd: float  # of a ratio: its logarithm when the outcome moves by one standard deviation
    overlap: bool  # the effect is weighted as the corrections are
    step: float  # between the values of a treatment that has two

    def empirical(self, pairs: Sequence[tuple[ControlFit, Correction]]) -> Calibration | None:
        names, rows = [], []
        for control, correction in pairs:
            found, unit = control.at_level(REFERENCE_ALPHA), self._unit(control, correction)
            # A control that is among the covariates measures the bias of another estimate.
            if found is None or not (unit and found.std_err) or correction.left_out:
                continue
            if not (self.main.is_ratio and control.ratio) and correction.related:
                unit *= _sign(correction)  # for a measure's direction is a matter of its coding
            names.append(control.name)
            rows.append([unit * found.estimate, abs(unit) * found.std_err, *self._events(control)])
        if len(rows) < FEWEST_CONTROLS:
            return None
        estimates, std_errs, *events, offsets = np.array(rows).T
        bias = EmpiricalNull.of_counts(estimates, std_errs, np.array(events).T, offsets, self.step)
        main = _as_normal(self.main)
        effect = bias.effect(main["effect"], main.std_err("effect"), main.df)
        figures = tuple(names), estimates, std_errs, bias
        return Calibration(main, effect, self.main.is_ratio, *figures, self.main.name)

    def under(
        self, assumed: AssumedK, pairs: Sequence[tuple[ControlFit, Correction]]
    ) -> Calibration | None:
        """By the earlier outcome if it is related to the outcome, else by each control that is."""
        usable = [(own, pair) for fit, own in pairs if (pair := self._with_bias(fit, own))]
        usable = [(own, pair) for own, pair in usable if own.earlier] or usable
        if not usable:
            return None
        found = [pair for _, pair in usable]
        return Calibration(
            found[0].only("effect") if len(found) == 1 else _as_normal(self.main),
            under_assumed_k(found, assumed),
            self.main.is_ratio,
            tuple(own.control for own, _ in usable),
            np.array([pair["bias"] for pair in found]),
            np.array([pair.std_err("bias") for pair in found]),
            assumed,
            self.main.name,
        )

    def _with_bias(self, control: ControlFit, correction: Correction) -> Estimates | None:
        """The "effect" and the control's "bias" of it, which takes the sign of their relation."""
        if not correction.related:
            return None
        ends, to_bias = correction.ends(), np.array([[1, 0], [1, -1]])
        linear = Estimates(
            ("effect", "bias"),
            to_bias @ ends.values,
            to_bias @ ends.covariance @ to_bias.T,
            ends.df,
        )
        if not self.main.is_ratio and self.overlap and correction.as_differences:
            return linear
        main = correction.effect if correction.left_out else self.main
        found, unit = control.at_level(REFERENCE_ALPHA), self._unit(control, correction)
        if main is None or found is None or not unit:
            return None
        effect = _as_normal(main)
        error = _as_normal(control.ratio).std_err("effect") if control.ratio else found.std_err
        errors = np.array([effect.std_err("effect"), unit * error])
        # Estimates from the same rows are correlated as their linear counterparts are.
        r = np.clip(
            linear.covariance[0, 1] / max(math.prod(map(linear.std_err, linear.names)), 1e-300),
            -1,
            1,
        )
        values = np.array([effect["effect"], _sign(correction) * unit * found.estimate])
        covariance = np.array([[1, r], [r, 1]]) * np.outer(errors, errors)
        return Estimates(linear.names, values, covariance, min(effect.df, found.df))

    def _unit(self, control: ControlFit, correction: Correction) -> float | None:
        """What puts the control's measure on the effect's scale, if that is known."""
        if self.main.is_ratio and control.ratio:
            return 1.0
        if correction.spreads is None:
            return None
        of_outcome, of_control = correction.spreads
        in_sds = 1 / (LOG_ODDS_PER_SD if control.ratio else of_control)
        return in_sds * (self.per_sd if self.main.is_ratio else of_outcome)

    def _events(self, control: ControlFit) -> Floats:
        """Those of `EmpiricalNull.of_counts`: each arm's in effect, and then the offset."""
        ratio = control.ratio if self.main.is_ratio else None
        if ratio is None or ratio.means is None:
            return np.full(3, math.nan)
        weights = ratio.means.event_weights
        events = ratio.means.estimates.values / weights
        return np.array([*events, math.log(weights[0] / weights[1])])


def _sign(correction: Correction) -> float:
    return math.copysign(1, correction.figures["relation"]["relation"])


def _as_normal(measure: Measure) -> Estimates:
    found = measure.at_level(REFERENCE_ALPHA)
    low, high = found.conf_int
    error = (high - low) / (2 * found.critical_value) if found.mid_p else found.std_err
    error = max(found.std_err, error) if math.isfinite(error) else found.std_err
    return Estimates(("effect",), np.array([found.estimate]), np.array([[error**2]]), found.df)


def _per_sd(measure: str, outcome: Outcome) -> float:
    """For each unit of log odds, log p moves by 1 - p, and the log hazard by p / -log(1 - p)."""
    if measure not in ("risk_ratio", "hazard_ratio"):
        return LOG_ODDS_PER_SD
    risk = (
        min(max(outcome.mean, 1e-9), 1 - 1e-9) if outcome.kind in ("binary", "censored") else 1e-9
    )
    return LOG_ODDS_PER_SD * (1 - risk if measure == "risk_ratio" else -risk / math.log1p(-risk))
