"""Labels that a reader or a merge has spoilt get a warning."""

import warnings

import numpy as np
import pytest

from krcd.data.arrays import study_from_arrays
from krcd.data.from_formula import study_from_formula
from krcd.errors import DataError, KRCDWarning

IDS = np.arange(60) // 2
SPOILT = {
    "both the number 0 and the text '0'": [str(k) if i % 2 else k for i, k in enumerate(IDS)],
    "16 digits or more as floats": (10**17 + IDS).astype(float),
}
USES = [("Y ~ T", {"groups": "id"}), ("Y ~ T | id", {}), ("Y ~ T + C(id)", {})]


@pytest.mark.parametrize("message", SPOILT)
@pytest.mark.parametrize(("formula", "options"), USES)
def test_spoilt_labels(frame, message, formula, options):
    frame["id"] = SPOILT[message]
    frame.loc[[57, 59], "id"] = frame["id"][0]
    with pytest.warns(KRCDWarning, match=message):
        study = study_from_formula(frame, formula, **options)
    assert sum(message in note for note in study.labels.notes) == 1


def test_rounded_ids_in_an_array(frame):
    y, t = frame.Y.to_numpy(), frame["T"].to_numpy()
    with pytest.warns(KRCDWarning, match="as floats"):
        study_from_arrays(y, t, groups=(10**17 + IDS).astype(float))


@pytest.mark.parametrize("ids", [10**17 + IDS, IDS * 1.0, [k or "none yet" for k in IDS]])
def test_sound_labels(frame, ids):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert study_from_formula(frame.assign(id=ids), "Y ~ T", groups="id").rows.n_groups == 30


@pytest.mark.parametrize(
    "other", ["north west", "North-West", "NorthWest", "North West. ", "\uff2eorth\u3000West"]
)
@pytest.mark.parametrize(
    ("formula", "options"),
    [*USES, ("Y ~ T", {"strata": "id"}), ("Y ~ id", {}), ("Y ~ T | k^id", {})],
)
def test_labels_typed_in_two_ways_are_named(frame, other, formula, options):
    frame["id"] = np.resize(["North West", "South", other], 60)
    with pytest.warns(KRCDWarning, match="differ only in case") as caught:
        study_from_formula(frame, formula, **options)
    (message,) = (str(warning.message) for warning in caught)
    assert all(repr(label) in message for label in ("North West", other))


def test_an_outcome_typed_in_two_ways_is_refused_for_that(frame, hold):
    with pytest.raises(DataError, match="'Yes' and 'yes'"):
        study_from_formula(hold(frame.assign(v=np.repeat(["Yes", "No", "yes"], 20))), "v ~ T")


def test_signs_and_numbers_tell_labels_apart(frame):
    labels = ["A+", "A-", "A", "<5", ">5", "5", "-5", ".5", "1.12", "11.2", "112", "का", "कि"]
    study = study_from_formula(frame.assign(id=np.resize(labels, 60)), "Y ~ T", groups="id")
    assert not study.labels.notes
