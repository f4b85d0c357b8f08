import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import krcd

RATIOS = {"binomial": "odds_ratio", "poisson": "rate_ratio", "cox": "hazard_ratio"}


def said(result):
    """The notes on the fitted model."""
    return " ".join(note for note in result.notes if getattr(note, "kind", "").startswith("model_"))


def formulas_coefficient(result, family):
    if family == "gaussian":
        return result.effect.ols.estimate
    own = result.measures.query(f"model == 'formula' and measure == '{RATIOS[family]}'")
    return np.log(own.estimate.item())


def assert_same_model(result, coefficient):
    model = result.labels.fitted
    assert_allclose(model.coefficients, [coefficient])
    assert_allclose(formulas_coefficient(result, model.family), coefficient, rtol=1e-3)
    assert "coefficient" not in said(result)


def on_std_err(result):
    """The notes on a standard error that is not the model's."""
    return [note for note in result.notes if getattr(note, "kind", "").startswith("std_err_")]


def followed(model, data):
    """The result of the call that the model's refusal proposes, and the refusal's words."""
    with pytest.raises(krcd.KRCDError) as refusal:
        krcd.test(model)
    words = str(refusal.value)
    call = re.search(r'call (krcd\.test\(data, ".*?\))\.(?: |$)', words)[1]
    return eval(call, {"krcd": krcd, "data": data}), words
