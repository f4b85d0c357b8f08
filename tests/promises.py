"""What a release is held to: a result of each kind, the public names, and the paper's numbers."""

import importlib
import inspect
import warnings

import numpy as np
import pandas as pd

import krcd
from krcd.cli.arguments import COMMANDS
from krcd.cli.arguments import _flags_of as flags_of

FORMULA = "y ~ t + x + kind"
# Every name in the API reference, at the path that it gives.
PUBLIC = {
    "krcd": krcd.__all__,
    "krcd.baselines": krcd.baselines.__all__,
    "krcd.datasets": krcd.datasets.__all__,
    "krcd.rbridge": ["register", "to_r"],
    "krcd.errors": [name for name in krcd.__all__ if name.endswith(("Error", "Warning"))],
    "krcd.inference.strength": ["Strength"],
    "krcd.inference.trace": ["Trace"],
    "krcd.power.results": ["PowerResults"],
    "krcd.io": ["read", "read_for"],
    "krcd.cli": ["main"],
}
PAPER_OPTIONS = {
    "preset": {},
    "robust": {"cov_type": "HC1", "n_basis": 12},
    "gaussian": {"kernel": "gaussian", "standardize": True, "n_basis": 10, "ridge": 1e-4},
    "clustered": {"groups": "site", "weights": "w", "n_basis": 12},
    "adaptive_kernel": {"method": "adaptive", "kernel": "linear", "n_basis": 6},
}


def study(n=240):
    rng = np.random.RandomState(7)  # its stream is frozen, unlike a Generator's
    site = np.arange(n) % 30
    x, z, level = rng.normal(size=n), rng.normal(size=n), rng.normal(size=30)[site]
    hidden = 2.0 * (rng.random_sample(n) < 0.3)
    t = 1.5 * np.sin(x) + 0.6 * z + 0.3 * level + hidden + 0.3 * rng.normal(size=n)
    y = t + x + 0.3 * level + 2 * hidden + 0.5 * rng.normal(size=n)
    numbers = pd.DataFrame({"y": y, "t": t, "x": x, "z": z, "w": rng.uniform(1, 2, n)}).round(4)
    marks = {"set_t": np.arange(n) % 3 == 1, "set_y": np.arange(n) % 3 == 2}
    return numbers.assign(site=site, kind=rng.choice(list("abc"), n), **marks)


def with_controls():
    data = study()
    rng = np.random.RandomState(8)
    return data.assign(
        before=(data.t + rng.normal(size=len(data))).round(4),
        after=rng.normal(size=len(data)).round(4),
        year=np.arange(len(data)) // 30,
        region=data.site // 6,
        ill=(data.y > data.y.median()) * 1,
        high=(data.t + rng.normal(size=len(data)) > 1) * 1,
    )


def imputed():
    """Three imputations of a fifth of x, stacked."""
    data, rng = study(), np.random.RandomState(9)
    draws = (data.x.mask(data.index % 5 == 0, rng.normal(size=len(data))) for _ in range(3))
    return pd.concat([data.assign(x=x.round(4), imp=k) for k, x in enumerate(draws, 1)])


def results():
    import dask.dataframe as dd

    data, baselines = study(), krcd.baselines
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", krcd.KRCDWarning)
        test = krcd.test(data, FORMULA, instruments="z", groups="site", weights="w")
        no_rows = krcd.test(data, FORMULA + " + t:x")
        no_rows.remove_data()
        more, controls = with_controls(), {"negative_outcomes": "before"}
        controlled = krcd.test(more, FORMULA, negative_exposures="after", **controls)
        return {
            "test": test,
            "no_rows": no_rows,
            "paper": krcd.test(data, FORMULA, method="paper", n_basis=8),
            "arrays": krcd.KRCD(*data[["y", "t", "x"]].to_numpy().T).fit(),
            "dask": krcd.test(dd.from_pandas(data, npartitions=2), "y ~ t + I(x**3) + C(kind)"),
            "power": test.power([0.8], runs=4),
            "hausman": krcd.hausman(data, FORMULA, "z"),
            "panel_hausman": krcd.hausman(data, FORMULA, entity="site"),
            "comparison": krcd.compare(data, FORMULA, "z", environment="site"),
            "rocd": baselines.rocd(data, FORMULA),
            "me_icm": baselines.me_icm(data, FORMULA, "site"),
            "cnf1": baselines.cnf1(data, FORMULA, "set_t", "set_y"),
            "cnf2": baselines.cnf2(data, FORMULA, "site"),
            "cnf3": baselines.cnf3(data, FORMULA, "site"),
            "controls": controlled,
            "sensitivity": controlled.sensitivity(["x", "kind"], (0.5, 1)),
            "linear_sensitivity": test.sensitivity("kind", model="linear"),
            "binary": krcd.test(more, "ill ~ high + x + z"),
            "fixed_effects": krcd.test(more, FORMULA + " | site + year", groups=["site", "year"]),
            "survey": krcd.test(more, FORMULA, groups="site", strata="region", weights="w"),
            "imputations": krcd.test(imputed(), FORMULA, imputation="imp"),
            "controls_comparison": krcd.compare(more, FORMULA, "z", **controls),
            "arms": krcd.test(more, "ill ~ kind + x", reference="b", **controls),
            "censored": (censored := krcd.test(more, "Surv(w, ill) ~ high + x", estimand="att")),
            "ratio_sensitivity": censored.sensitivity("x"),
            "corrected": krcd.test(more, FORMULA, pre_outcome="I(y + 3 * after)"),
            "flexible_hausman": krcd.hausman(more, FORMULA, ["z", "after"], model="flexible"),
        }


def parameters(function):
    """[name, kind, default] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        return {"parameters": parameters(value)}
    if not inspect.isclass(value):
        return {}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__]}
    members = [name for name in dir(value) if not name.startswith("_")]
    return {
        "parameters": parameters(value),
        "members": {name: describe(getattr(value, name)) for name in members},
    }


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def interface():
    paths = [f"{module}.{name}" for module, names in PUBLIC.items() for name in names]
    return {
        "names": {path: describe(resolve(path)) for path in paths},
        "attributes": {
            kind: [name for name in dir(result) if not name.startswith("_")]
            for kind, result in results().items()
        },
        "flags": {command: flags_of(command) for command in COMMANDS},
    }


def paper_numbers():
    names = ("params_kls", "params_hkls", "bse", "zvalues")
    fits = {
        key: krcd.test(study(), "y ~ t + x + z", **{"method": "paper", **options})
        for key, options in PAPER_OPTIONS.items()
    }
    return {key: {name: getattr(fit, name).tolist() for name in names} for key, fit in fits.items()}
