"""A study's calibrated effect: in a sentence, and as plain values."""

from __future__ import annotations

from typing import Any

from krcd.detection.krcd_figures import KRCDFigures, calibration_of
from krcd.effects.corrections.calibration import Calibration
from krcd.effects.tables import measures_of
from krcd.number_format import format_number
from krcd.present.calibration import assumption, basis_dict, in_words, on_its_scale
from krcd.present.measures import measure_name
from krcd.present.negative_controls import some_of


def calibrated_sentence(pair: KRCDFigures, digits: int = 4, arm: bool = False) -> str:
    """Of one pair of arms, which it names if `arm`, or of a dose. Empty if there is no estimate."""
    found, adjustment = calibration_of(pair), pair.fit.adjustment
    if found is None or adjustment is None:
        return ""
    main = measures_of(adjustment).best(found.measure)
    assert main is not None
    before = format_number(on_its_scale(found, main.at_level(pair.alpha).estimate), digits)
    what, labels = measure_name(found.measure, pair), pair.labels
    what += f" in {labels.outcome}" * (what == "difference")
    what += f" for {labels.treatment_levels[1]}" if arm else ""
    what += f" for each unit of {labels.treatment}" * (adjustment.treatment.values is None)
    return (
        f"Allowing for the bias that {_controls(found)}, the {what} is "
        f"{in_words(found, pair.alpha, digits)}, against {before} without."
    )


def calibrated_reading(pair: KRCDFigures, arm: bool = False) -> str:
    """That sentence, and what it assumes."""
    found = calibration_of(pair)
    return f"{calibrated_sentence(pair, arm=arm)} {assumption(found, pair.alpha)}" if found else ""


def calibration_dict(results: KRCDFigures) -> dict[str, Any]:
    """With three or more arms, each of `contrasts` has its own "calibration"."""
    found = calibration_of(results)
    basis = found and basis_dict(found, results.alpha) | {"controls": found.controls}
    return {
        "calibrated": results.calibrated,
        "calibration": basis and basis | {"reading": calibrated_reading(results)},
    }


def _controls(found: Calibration) -> str:
    names = found.controls
    if len(names) > 2:
        return f"{len(names)} negative controls show"
    return f"{some_of(names)} show{'s' * (len(names) == 1)}"
