"""Simulated studies with a valid instrument z. `hidden` is the confounder's effect on y."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

LOG_RATIO = {"odds": 0.8, "rate": 0.5, "hazard": 0.5}  # for a unit of t, given x and u


class Design(NamedTuple):
    draw: Callable[[np.random.Generator, int, float], pd.DataFrame]
    formula: str = "y ~ t + x"
    options: dict[str, Any] | None = None


def dose(rng: np.random.Generator, n: int, strength: float = 1.5) -> pd.DataFrame:
    """The instrument is on in 15% of the rows, and u is half of the dose's own variance."""
    x, u, own, noise = rng.normal(size=(4, n))
    z = 1.0 * (rng.random(n) < 0.15)
    t = strength * z + 0.5 * x + (u + own) / 2**0.5
    return pd.DataFrame({"t": t, "x": x, "z": z, "u": u, "noise": noise})


def linear(rng, n, hidden):
    d = dose(rng, n, 0.75)
    return d.assign(y=d.t + d.x + 0.5 * hidden * d.u + d.noise)


def logistic(rng, n, hidden, strength=1.5):
    d = dose(rng, n, strength)
    risk = expit(-2.5 + LOG_RATIO["odds"] * d.t + 0.4 * d.x + 1.5 * hidden * d.u)
    return d.assign(y=1.0 * (rng.random(n) < risk))


def count(rng, n, hidden):
    d = dose(rng, n)
    log_mean = -0.5 + LOG_RATIO["rate"] * d.t + 0.4 * d.x + 0.7 * hidden * d.u
    return d.assign(y=rng.poisson(np.exp(log_mean)))


def rate(rng, n, hidden):
    """Overdispersed, with person-time that the instrument lengthens."""
    d = dose(rng, n)
    years = rng.uniform(0.2, 2, n) * (1 + d.z)
    mean = years * np.exp(-1 + LOG_RATIO["rate"] * d.t + 0.4 * d.x + 0.7 * hidden * d.u)
    return d.assign(years=years, y=rng.poisson(mean * rng.gamma(2, 0.5, n)))


def curved(rng, n, hidden):
    d = dose(rng, n)
    return d.assign(y=d.t + 0.2 * d.t**2 + d.x + 0.5 * hidden * d.u + d.noise)


def curved_covariates(rng, n, hidden):
    a, b, c, u, in_z, in_t, in_y = rng.normal(size=(7, n))
    measured, z = np.abs(a) + 0.5 * b * c, in_z + 0.3 * a
    t = 0.5 * z + measured + 0.5 * u + in_t
    y = t + measured + 0.5 * hidden * u + in_y
    return pd.DataFrame({"y": y, "t": t, "z": z, "a": a, "b": b, "c": c})


def varying(rng, n, hidden):
    """The instrument moves only those in whom the effect is large."""
    x, u, noise = rng.normal(size=(3, n))
    z = 1.0 * (rng.random(n) < 0.5)
    t = 1.0 * (2.5 * z * (x > 0) + u > 0.6)
    return pd.DataFrame({"y": t * (1 + x) + x + 0.2 * hidden * u + noise, "t": t, "x": x, "z": z})


def censored(rng, n, hidden, by_instrument=False):
    """`by_instrument` ends follow-up early where z is on, as if z were a calendar period."""
    d = dose(rng, n)
    hazard = np.exp(-1.5 + LOG_RATIO["hazard"] * d.t + 0.4 * d.x + 0.7 * hidden * d.u)
    event = (rng.exponential(size=n) / hazard) ** (1 / 1.5)
    end = rng.uniform(0, 5, n) * (1 - 0.65 * by_instrument * d.z)
    return d.assign(time=np.minimum(event, end), y=1.0 * (event <= end))


def waning(rng, n, hidden):
    """A binary treatment whose hazard ratio falls with time, and censoring by the instrument."""
    x, u = rng.normal(size=(2, n))
    z = 1.0 * (rng.random(n) < 0.5)
    t = 1.0 * (1.5 * z + 0.5 * x + u > 0.75)
    hazard = np.exp(-1 + 0.5 * t + 0.4 * x + 0.3 * x**2 + 0.5 * hidden * u)
    event = (rng.exponential(size=n) / hazard) ** np.where(t, 1.4, 0.7)
    end = rng.uniform(0, 4, n) * (1 - 0.65 * z)
    columns = {"time": np.minimum(event, end), "y": 1.0 * (event <= end)}
    return pd.DataFrame(columns | {"t": t, "x": x, "z": z})


def case_control(rng, n, hidden):
    d = dose(rng, 12 * n)
    ill = rng.random(len(d)) < expit(-3.6 + 0.8 * d.t + 0.4 * d.x + 0.7 * hidden * d.u)
    return pd.concat([d[ill][: n // 2].assign(y=1.0), d[~ill][: n // 2].assign(y=0.0)])


def clustered(rng, n, hidden):
    """Forty practices, each with its own outcomes and its preference as the instrument."""
    site = rng.integers(40, size=n)
    z, level = rng.normal(size=(2, 40))[:, site]
    x, u = rng.normal(size=(2, n))
    t = 1.0 * (z + 0.5 * x + u > 0)
    y = rng.random(n) < expit(-1.5 + 0.8 * t + 0.4 * x + 0.3 * level + hidden * u)
    return pd.DataFrame({"y": 1.0 * y, "t": t, "x": x, "z": z, "site": site})


SURVIVAL = "Surv(time, y) ~ t + x"
DESIGNS = {
    "Linear": Design(linear),
    "Logistic": Design(logistic),
    "Count": Design(count, options={"family": "poisson"}),
    "Curved dose-response": Design(curved),
    "Curved covariates": Design(curved_covariates, "y ~ t + a + b + c"),
    "Effect that varies": Design(varying),
    "Overdispersed rate": Design(rate, "y ~ t + x + offset(log(years))"),
    "Case-control": Design(case_control, options={"case_control": True}),
    "Censored": Design(censored, SURVIVAL),
    "Censored by the instrument": Design(partial(censored, by_instrument=True), SURVIVAL),
    "The same, waning effect": Design(waning, SURVIVAL),
    "Logistic, weak instrument": Design(partial(logistic, strength=0.05)),
    "Logistic, 40 clusters": Design(clustered, options={"groups": "site"}),
}
