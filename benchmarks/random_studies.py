"""Whole studies at random: a frame, a formula and options, with features in every combination.

Each choice has a stream of its own, named by the seed and a word, so a feature that is added
leaves the other choices of every study as they were.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS = {20: 1, 40: 2, 80: 4, 150: 5, 300: 4, 700: 1}
TREATMENTS = {"continuous": 3, "coarse": 1, "binary": 5, "words": 1, "arms": 1}
OUTCOMES = {
    "continuous": 5,
    "coarse": 1,
    "binary": 4,
    "words": 1,
    "count": 1,
    "rate": 2,
    "censored": 4,
    "trials": 1,
    "case_control": 1,
    "matched": 1,
}
COVARIATES = {
    "": 1,
    "x": 3,
    "x + w": 2,
    "x + b + f": 3,
    "x + w + b + f + v": 3,
    "b + f": 1,
    "x * b": 1,
    "x * b + f": 1,
    "x * f": 1,
    "x * w + b": 1,
    "b * f + x": 1,
    "x + I(x**2) + w": 1,
    "(x + w + b)**2": 1,
    "x + log(years_in) + f": 1,
}
CONTROLS = {
    ("level",): 3,
    ("flu",): 3,
    ("level", "flu"): 3,
    ("Surv(followed, fell)",): 2,
    tuple(f"code{number}" for number in range(11)): 1,
}


class Draws:
    """The choices of one study."""

    def __init__(self, seed):
        self.seed = seed

    def stream(self, name):
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def chance(self, name, share):
        return bool(self.stream(name).random() < share)

    def one_of(self, name, weights):
        weights = weights if isinstance(weights, dict) else dict.fromkeys(weights, 1)
        shares = np.array(list(weights.values()), float)
        return list(weights)[self.stream(name).choice(len(shares), p=shares / shares.sum())]

    def feature(self, name, share, suits=True):
        """One that does not suit the study is drawn too, but seldom: it must be refused well."""
        return self.chance(name, share if suits else share / 15)


@dataclass
class Study:
    seed: int
    data: pd.DataFrame
    formula: str
    options: dict = field(default_factory=dict)
    outcome: str = "continuous"
    treatment: str = "continuous"

    def __str__(self):
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        about = f"{len(self.data)} rows, {self.treatment} treatment, {self.outcome} outcome"
        return f"seed {self.seed} ({about}): {self.formula!r}{options}"


def random_study(seed):
    draws = Draws(seed)
    data = _people(draws, draws.one_of("rows", ROWS))
    kinds = draws.one_of("outcome", OUTCOMES), draws.one_of("treatment", TREATMENTS)
    study = Study(seed, data, "", {}, *kinds)
    dose = _add_treatment(study, draws)
    left, more = _add_outcome(study, draws, dose)
    covariates = draws.one_of("covariates", COVARIATES)
    varying = ["t:x"] * ("x" in covariates and draws.chance("varying effect", 0.08))
    right = " + ".join(filter(None, ["t", covariates, *varying, *more]))
    study.formula = f"{left} ~ {right}{_fixed_effects(study, draws)}"
    _add_sampling(study, draws)
    _add_checks(study, draws)
    _add_settings(study, draws)
    _add_gaps(study, draws)
    return study


def _people(draws, n):
    rng = draws.stream("people")
    x = rng.normal(size=n)
    shapes = {"normal": x, "skewed": np.exp(0.7 * x) - 1, "coarse": x.round(), "tenths": x.round(1)}
    levels = np.array(list("pqrs"))[: draws.one_of("levels", [2, 3, 4])]
    f = rng.choice(levels, n).astype(object)
    f[: draws.one_of("rare level", {0: 6, 1: 1, 2: 2, 4: 1})] = "rare"
    clusters = min(draws.one_of("clusters", [4, 8, 15, 40]), n // 3)
    return pd.DataFrame(
        {
            "x": shapes[draws.one_of("shape", list(shapes))],
            "w": 0.3 * x + rng.normal(size=n),
            "v": rng.uniform(-1, 1, n),
            "b": 1 * (rng.random(n) < draws.one_of("prevalence", [0.5, 0.3, 0.05])),
            "f": f.tolist(),
            "years_in": rng.uniform(1, 9, n),
            "site": [f"site {i}" for i in rng.integers(clusters, size=n)],
            "wave": rng.integers(2000, 2004, n),
            "z": rng.integers(0, 2, n) if draws.chance("binary z", 0.5) else rng.normal(size=n),
            "hidden": rng.normal(size=n) * draws.chance("confounded", 0.4),
        }
    )


def _add_treatment(study, draws):
    """Returns it as a number, for the outcome."""
    d, rng = study.data, draws.stream("doses")
    pull = draws.one_of("overlap", {0: 1, 0.6: 5, 3: 1})
    score = pull * (d.x + 0.5 * d.b + 0.3 * d.w**2) + d.hidden + d.z + rng.logistic(size=len(d))
    treated = 1 * (score > score.quantile(draws.one_of("untreated", {0.5: 4, 0.9: 1})))
    arm = pd.qcut(score, 3, labels=False)
    dose, d["t"] = {
        "continuous": (score / 2, score),
        "coarse": (arm, (score / 2).round()),
        "binary": (treated, treated),
        "words": (treated, treated.map({0: "no", 1: "yes"})),
        "arms": (arm, arm.map({0: "arm 1", 1: "arm 2", 2: "arm 3"})),
    }[study.treatment]
    return dose - dose.mean()


def _add_outcome(study, draws, dose):
    """Returns the formula's left side, and the terms that it needs on the right."""
    d, rng, kind, n = study.data, draws.stream("events"), study.outcome, len(study.data)
    signal = 0.5 * dose + np.sin(d.x) + 0.3 * d.w * d.b + 0.5 * (d.f == "q") + 0.7 * d.hidden
    base = draws.one_of("rarity", {0: 3, -1.5: 2, -3.5: 1})
    risk, rate = expit(signal + base), np.exp(0.5 * signal.clip(-4, 4) + base)
    if kind in ("continuous", "coarse"):
        y = signal + rng.standard_t(5, n)
        d["y"] = y.round() if kind == "coarse" else y
    elif kind in ("binary", "words", "case_control"):
        y = 1 * (rng.random(n) < risk)
        d["y"] = y.map({0: "no", 1: "yes"}) if kind == "words" else y
    elif kind == "matched":
        d["set"] = np.arange(n) // draws.one_of("set size", [2, 4, 5])
        d["y"] = 1 * ((signal + rng.gumbel(size=n)).groupby(d.set).rank(ascending=False) == 1)
    elif kind == "trials":
        trials = rng.integers(1, 5, n)
        d["y"] = rng.binomial(trials, risk)
        d["spared"] = trials - d.y
        return "cbind(y, spared)", []
    elif kind in ("count", "rate"):
        d["years"] = rng.uniform(0.5, 3, n) if kind == "rate" else 1.0
        d["y"] = rng.poisson(rate * d.years)
        study.options |= {"family": "poisson"} if kind == "count" else {}
        return "y", ["offset(log(years))"] * (kind == "rate")
    else:
        return _add_follow_up(study, draws, rate)
    study.options |= {"case_control": True} if kind in ("case_control", "matched") else {}
    return "y", []


def _add_follow_up(study, draws, rate):
    d, rng = study.data, draws.stream("times")
    event, censoring = rng.exponential(3 / rate), rng.uniform(1, 8, len(d))
    d["time"], d["y"] = np.minimum(event, censoring), 1 * (event < censoring)
    if draws.chance("whole years", 0.3):
        d["time"] = np.ceil(d.time)
    if draws.chance("horizon", 0.4):
        study.options["horizon"] = draws.one_of("which horizon", [1, 2.5, 5])
    if draws.chance("competing", 0.25):
        other = rng.random(len(d)) < draws.one_of("other causes", [0.05, 0.4])
        d["y"], study.options["event"] = d.y * (1 + other), 1
    strata = ["strata(centre)"] * draws.chance("baseline hazards", 0.2)
    d["centre"] = rng.integers(0, 3, len(d))
    start = draws.one_of("start", {"at once": 5, "delayed": 1, "split": 1})
    if start == "at once":
        return "Surv(time, y)", strata
    d["start"] = (rng.random(len(d)) < 0.5) * rng.uniform(0, 0.9, len(d)) * d.time
    if start == "split":  # in two rows each, between which a covariate changes
        first = d[d.start > 0].assign(time=lambda own: own.start, start=0.0, y=0, w=-d.w)
        study.data = pd.concat([first, d]).rename_axis("person").reset_index()
        study.options["groups"] = "person"
        study.options.pop("horizon", None)
    return "Surv(start, time, y)", strata


def _fixed_effects(study, draws):
    if study.outcome == "matched":
        return " | set"
    if not draws.feature(
        "fixed effects", 0.25, study.outcome in ("continuous", "coarse", "binary")
    ):
        return ""
    return draws.one_of("which effects", [" | site", " | site + wave"])


def _add_sampling(study, draws):
    d, rng, options, n = study.data, draws.stream("sampling"), study.options, len(study.data)
    d["weight"], d["copies"] = rng.lognormal(0, 0.6, n), rng.integers(1, 4, n)
    d["stratum"] = d.site.str.removeprefix("site ").astype(int) % 2
    plain = study.outcome != "matched"
    if draws.feature("groups", 0.25, plain) and "groups" not in options:
        options["groups"] = ["site", "wave"] if draws.chance("two ways", 0.15) else "site"
    if draws.feature("weights", 0.2, plain):
        options["weights"] = "weight"
    if draws.feature("strata", 0.08, plain and options.get("groups", "site") == "site"):
        options["strata"] = "stratum"
    if draws.feature("frequencies", 0.12, plain and study.outcome != "trials"):
        options["frequencies"] = "copies"


def _add_checks(study, draws):
    d, rng, options, n = study.data, draws.stream("checks"), study.options, len(study.data)
    shared = 0.5 * d.x + d.hidden
    d["earlier"], d["exposure"] = shared + rng.normal(size=n), shared + rng.normal(size=n)
    d["level"] = shared + rng.normal(size=n)
    d["flu"] = 1 * (rng.random(n) < expit(shared + draws.one_of("flu rarity", [0, -2, -4])))
    people = study.outcome != "trials"
    onset, lost = rng.exponential(4 * np.exp(-shared / 2)), rng.uniform(1, 8, n)
    d["followed"], d["fell"] = np.minimum(onset, lost), 1 * (onset < lost)
    if draws.feature("control outcomes", 0.25, people):
        controls = draws.one_of("which", CONTROLS)
        options["negative_outcomes"] = list(controls)
        for name in (name for name in controls if name.startswith("code")):
            d[name] = 1 * (rng.random(n) < expit(rng.normal() * shared + rng.uniform(-4, 0)))
    if draws.chance("control exposure", 0.08):
        options["negative_exposures"] = "exposure"
    if draws.feature("earlier outcome", 0.1, study.outcome == "continuous"):
        options["pre_outcome"] = "earlier"
    if draws.feature("instruments", 0.2, "t:x" not in study.formula):
        instruments = ["z", "I(z * years_in)"][: 1 + (study.treatment == "arms")]
        if draws.chance("in the formula", 0.3):
            study.formula = study.formula.replace("~ t", f"~ [t ~ {' + '.join(instruments)}]")
        else:
            options["instruments"] = instruments


def _add_settings(study, draws):
    options = study.options
    has_arms = study.treatment in ("binary", "words", "arms")
    if draws.feature("estimand", 0.45, has_arms and "|" not in study.formula):
        options["estimand"] = draws.one_of("which estimand", ["ate", "att"])
    if draws.feature("covariance", 0.2, not {"groups", "strata"} & set(options)):
        options["cov_type"] = draws.one_of(
            "which errors", ["nonrobust", "HC0", "HC1", "HC2", "HC3"]
        )
    if draws.feature("paper", 0.06, study.outcome == "continuous" and "estimand" not in options):
        options["method"] = "paper"


def _add_gaps(study, draws):
    """Missing values, which are left out or imputed."""
    d, rng = study.data.drop(columns="hidden"), draws.stream("gaps")
    gaps = rng.random(len(d)) < 0.1
    if draws.chance("imputations", 0.08):
        copies = [d.assign(x=d.x.mask(gaps, rng.permutation(d.x)), copy=m) for m in (1, 2, 3)]
        d, study.options["imputation"] = pd.concat(copies, ignore_index=True), "copy"
    elif draws.chance("missing", 0.15):
        d = d.assign(x=d.x.mask(gaps), level=d.level.mask(rng.random(len(d)) < 0.2))
    study.data = d
