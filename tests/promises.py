"""What a release is held to: a result of each kind, the public names, and the paper's numbers."""

import importlib
import inspect
import re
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


def cohort():
    """With counts, censored times, a control of them, and matched sets of one case in four."""
    data, rng = with_controls(), np.random.RandomState(10)
    n, rate = len(data), np.exp(0.5 * data.high + 0.4 * data.x)
    onset, lost = rng.exponential(2 / rate), rng.uniform(1, 6, n)
    years, matched = np.minimum(onset, lost).round(2) + 0.01, np.arange(n) // 4
    liability = data.high + 0.5 * data.x + rng.gumbel(size=n)
    return data.assign(
        years=years,
        died=(onset < lost) * 1,
        visits=rng.poisson(rate * years),
        others=rng.randint(1, 4, n),
        flu=(rng.random_sample(n) < 0.2 + 0.3 * data.high) * 1,
        earlier=(data.y + 3 * data.after).round(4),
        matched=matched,
        case=(liability == liability.groupby(matched).transform("max")) * 1,
    )


def imputed_cohort():
    return (
        cohort().drop(columns="x").join(imputed()[["x", "imp"]]).sort_values("imp", kind="stable")
    )


SURV, RATE = "Surv(years, died) ~ high + x", "visits ~ high + x + offset(log(years))"
CONTROLS = {"negative_outcomes": ["before", "flu"], "negative_exposures": "after"}
# A formula and its options, for `cohort()`.
STUDIES = {
    "risks": ("died ~ high + x + kind", {"estimand": "ate", "groups": "site", "weights": "w"}),
    "rates": (RATE, {"negative_outcomes": "flu"}),
    "counts": ("visits ~ t + x", {"family": "poisson"}),
    "collapsed": ("cbind(visits, others) ~ high + kind", {}),
    "case_control": ("case ~ high + x", {"case_control": True}),
    "matched": ("case ~ high + x | matched", {"case_control": True}),
    "censored_controls": (SURV, {"horizon": 2, "groups": "site", **CONTROLS}),
    "censored_dose": ("Surv(years, died) ~ t + x", {}),
    "censored_arms": ("Surv(years, died) ~ kind + x", {"estimand": "ate"}),
    "products": ("died ~ high * x + z", {"estimand": "att"}),
    "proximal": ("y ~ high + x + earlier", {"pre_outcome": "earlier", "negative_exposures": "t"}),
    "instrumented": ("died ~ high + x", {"instruments": ["z", "after"], "frequencies": "others"}),
}
# Those that are run on Dask too.
ON_DASK = ("rates", "case_control", "censored_controls", "censored_arms", "products", "proximal")


def of_the_cohort():
    import dask.dataframe as dd
    import statsmodels.formula.api as smf

    data, stacked = cohort(), imputed_cohort()
    parts = dd.from_pandas(data, npartitions=2)
    made = {kind: krcd.test(data, formula, **given) for kind, (formula, given) in STUDIES.items()}
    for kind in ON_DASK:
        made[f"dask_{kind}"] = krcd.test(parts, STUDIES[kind][0], **STUDIES[kind][1])
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.site}}
    return made | {
        "dask_fixed_effects": krcd.test(parts, "y ~ t + x | site", cov_type="HC1", **CONTROLS),
        "imputed_arms": krcd.test(
            stacked, "died ~ kind + x", imputation="imp", negative_outcomes="flu"
        ),
        "imputed_censored": krcd.test(stacked, SURV, imputation="imp"),
        "fitted_ols": krcd.test(smf.ols(FORMULA, data).fit(**clustered)),
        "fitted_logit": krcd.test(smf.logit("died ~ high + x", data).fit(disp=False)),
        "fitted_cox": krcd.test(smf.phreg("years ~ high + x", data, status="died").fit()),
        "one_contrast": made["censored_arms"].contrasts["b"],
        "risk_sensitivity": made["risks"].sensitivity("x"),
        "rate_sensitivity": made["rates"].sensitivity("x"),
        "odds_sensitivity": made["case_control"].sensitivity("x"),
        "censored_comparison": krcd.compare(data, SURV, negative_outcomes="flu"),
    }


def models():
    """Not yet fitted, each by the kind of result that its `fit()` gives."""
    import dask.dataframe as dd

    data, build = cohort(), krcd.KRCD.from_formula
    return {
        "arrays": krcd.KRCD(*data[["y", "t", "x"]].to_numpy().T),
        "rates": build(RATE, data, negative_outcomes="flu"),
        "dask_rates": build(RATE, dd.from_pandas(data, npartitions=2), negative_outcomes="flu"),
        "imputed_censored": build(SURV, imputed_cohort(), imputation="imp"),
    }


def printed(result):
    """All that a result prints, with every table."""
    known = inspect.signature(result.summary).parameters
    whole = {name: value for name, value in {"top": None, "full": True}.items() if name in known}
    return f"{result!r}\n{result.summary(**whole).as_text()}"


def figures(text):
    """The decimal numbers of a text, but for 0 and 1, which stand in for those that are absent."""
    found = re.findall(r"(?<![\d.])-?\d+\.\d+(?:e[-+]?\d+)?(?!\.?\d)", text)
    return {figure for figure in found if float(figure) not in (0, 1)}


FOLLOW_UPS = {
    "sensitivity": lambda fit: fit.sensitivity(fit.labels.covariates[-1:]).estimate,
    "leave_out": lambda fit: fit.leave_out(top=1).estimate.iloc[0],
    "power": lambda fit: fit.power([0.8], runs=1).detection[-1],
    "refit": lambda fit: refitted(fit).pvalue,
}
PLOTS = ("measures", "overlap", "balance", "survival", "correction")


def refitted(fit):
    kept = ("method", "n_basis", "cov_type", "estimand", "horizon")
    options = {name: getattr(fit.options, name) for name in kept}
    return krcd.KRCD.from_study(fit.study).fit(**options)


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
            "copula": baselines.copula(data, FORMULA, groups="site"),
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
            **of_the_cohort(),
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


def interface(made):
    paths = [f"{module}.{name}" for module, names in PUBLIC.items() for name in names]
    return {
        "names": {path: describe(resolve(path)) for path in paths},
        "attributes": {
            kind: [name for name in dir(result) if not name.startswith("_")]
            for kind, result in made.items()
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
