import numpy as np
from numpy.testing import assert_allclose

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
