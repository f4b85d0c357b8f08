"""Our spelling of the options that people bring from statsmodels, fixest, survey and Stata."""

from __future__ import annotations

import re
from collections.abc import Collection

from krcd.findings import option, phrase

_CLUSTERS = "For clustered errors pass {groups}."
_SERIAL = (
    "For rows that are correlated over time, pass {groups=} with the unit that is followed, or "
    "with long stretches of a single series."
)
_RANDOM = "krcd fits no random effect. " + _CLUSTERS
# Stata's and fixest's operators go by the time variable, and pandas' by the rows.
_PANEL = "With the rows sorted by time, and one for every period of a unit, "
_EXPOSURE = (
    "Did you mean 'treatment'? Person-time goes in the formula: "
    '"events ~ T + X + offset(log(years))".'
)
# The foreign names, the option of ours that the advice needs, and the advice.
_OPTIONS = (
    ("cluster clusters cluster_by group id ids psu", "groups", "Did you mean 'groups'?"),
    ("cov_kwds", "groups", _CLUSTERS),
    (
        "vcov vce se se_type robust cov covariance",
        "cov_type",
        "For robust errors pass {cov_type=HC1}. " + _CLUSTERS,
    ),
    ("maxlags", "groups", _SERIAL),
    (
        "data df formula",
        "treatment",
        "For a frame and a formula call krcd.test(data, formula).",
    ),
    (
        "subset where query",
        "missing",
        'Select the rows first, and pass those: data.query("age > 40").',
    ),
    (
        "absorb fe fixef fixed_effects entity_effects time_effects",
        "treatment",
        'Write fixed effects in the formula, after a bar: "Y ~ T + X | firm + year".',
    ),
    (
        "covariates controls confounders common_causes outcome",
        "treatment",
        'Write them in the formula: "outcome ~ treatment + covariates".',
    ),
    (
        "sample_weight weight pweight pweights aweight aweights var_weights",
        "weights",
        "Did you mean 'weights'? They are sampling weights.",
    ),
    (
        "freq_weights fweight fweights freq frequency counts",
        "frequencies",
        "Did you mean 'frequencies'? Each row is then counted that many times.",
    ),
    (
        "design stratum",
        "strata",
        "Give a survey's design as {groups=psu}, {strata=} and {weights=}.",
    ),
    ("na_action dropna", "missing", "Pass {missing=drop} or {missing=raise}."),
    ("level conf_level", "alpha", "Pass the significance level, as in {alpha=0.05}."),
    (
        "link dist distribution",
        "family",
        'Pass {family=binomial}, "poisson" or "gaussian", which are the logit, the log and the '
        "identity. krcd fits no other link.",
    ),
    (
        "offset person_time",
        "family",
        'Write it in the formula: "events ~ T + X + offset(log(years))". That is a model of rates: '
        "for a linear one pass {family=gaussian} too.",
    ),
    ("exposure", "family", _EXPOSURE),
    ("status duration_col event_col durations time", "event", 'Write "Surv(time, event) ~ T + X".'),
    (
        "entry entry_col start start_col stop_col",
        "event",
        'Write "Surv(start, stop, event) ~ T + X".',
    ),
    ("cause event_of_interest", "event", "Did you mean 'event'?"),
    ("ties", "event", "Ties are handled by Efron's method, so leave it out."),
    (
        "ref base baseline_level reference_level control_value",
        "reference",
        "Did you mean 'reference'?",
    ),
    ("event_level positive pos_label", "event", "Did you mean 'event'?"),
    (
        "matched matched_sets",
        "case_control",
        'Pass {case_control=True}, and write "Y ~ T + X | set".',
    ),
    ("baseline pretest pre lagged_outcome", "pre_outcome", "Did you mean 'pre_outcome'?"),
    ("target_units target", "estimand", 'Pass {estimand=ate}, "att" or "overlap".'),
    ("tau times t_max", "horizon", "Did you mean 'horizon'?"),
    (
        "negative_controls",
        "negative_outcomes",
        "Pass {negative_outcomes=} or {negative_exposures=}.",
    ),
    ("random_state", "seed", "Did you mean 'seed'?"),
    ("random_state seed", "method", "The test draws no random numbers, so leave it out."),
)
_COV_TYPES = {
    "hac|hacpanel|hacgroupsum|nw|neweywest|dk|driscollkraay|kernel": _SERIAL,
    "crv?1|clustered|twoway": _CLUSTERS,
    "crv?[023]": _CLUSTERS + " The formula's least squares then has the usual CR1 errors.",
    "hetero|heteroskedastic|white|stata": "Did you mean 'HC1'?",
    "iid|classical|unadjusted|homoskedastic|const|ols": "Did you mean 'nonrobust'?",
}
_TERMS = {
    r"i\(([^,]+),ref\s*=\s*(.+)\)": r"For categories write C(\1, Treatment(\2)).",
    r"relevel\((?:factor\()?([^,)]+)\)?,(?:ref\s*=\s*)?(.+)\)": r"Write C(\1, Treatment(\2)).",
    r"i\(([^,]+),([^,=]+)\)": r"For a slope in each category write C(\1):\2.",
    r"i\(([^,]+),([^,=]+),.*\)": (
        r"For a slope in every category, with none left out as the reference, write C(\1):\2."
    ),
    r"(?:i|(?:as[._])?(?:factor|character))\(([^,]+)\)": r"For categories write C(\1).",
    r"(?:i|(?:as[._])?(?:factor|character))\(([^,]+),.*\)": (
        r"For all of its categories, without the other arguments, write C(\1)."
    ),
    r"i\.(.+)": r"For categories write C(\1).",
    r"ib(\d+)\.(.+)": r"For categories write C(\2, Treatment(\1)).",
    r"c\.(.+)": r"Write \1 alone.",
    r"as\.(?:numeric|double)\((.+)\)": r"Write I((\1).astype(float)).",
    r"as\.integer\((.+)\)": r"Write np.trunc((\1).astype(float)).",
    r"[lL](\d+)\.(.+)": r"For a lag write \2.groupby(unit).shift(\1).",
    r"[lL]\(([^,]+),(?:k\s*=\s*)?(-?\d+)\)": r"For a lag write \1.groupby(unit).shift(\2).",
    r"[lL]\(([^,]+),.*\)": r"For each lag k write \1.groupby(unit).shift(k).",
    r"[lL](?:\.(.+)|\((.+)\))": r"For a lag write \1\2.groupby(unit).shift(1).",
    r"F\.(\w+)|(?:f|lead)\((\w+)\)": r"For a lead write \1\2.groupby(unit).shift(-1).",
    r"D\.(\w+)|(?:d|diff)\((\w+)\)": r"For a change write \1\2.groupby(unit).diff().",
    r"(?:ns|rcs)\(([^,]+)(,.*)?\)": r"For a natural spline with other knots write cr(\1, df=4).",
    r"s\((\w+),.*bs\s*=\s*.re.*\)": _RANDOM,
    r"cluster\((.+)\)": _CLUSTERS,
    r"frailty\((.+)\)": _RANDOM,
    r"strata\((.+)\)": (
        r"For matched sets write | \1 and pass {case_control=True}. For fixed effects write | \1 "
        "alone, and for a survey pass {strata}."
    ),
    r"(?:Entity|Time|Fixed)Effects": 'Write fixed effects after a bar: "Y ~ T + X | firm + year".',
    r"ln\((.+)\)": r"Write log(\1).",
    r"asinh\((.+)\)": r"Write np.arcsinh(\1).",
    r"p(max|min)\((.+)\)": r"Write np.\1imum(\2).",
    r"ifelse\(.*\)": "Write np.where(condition, a, b).",
    r"Surv\(.*\)|cbind\(.*\)": "It can only be the whole left side of the formula.",
    r"offset\(.*\)": "It can only be a term of its own, before any |.",
}
# Survival models that krcd does not fit: the options and families that ask for each, and advice.
_UNBUILT = {
    "censoring": (
        "interval intervalcensored intervalcensoring lowerboundcol upperboundcol",
        "left or interval censoring, which krcd does not fit. It takes times that are censored on "
        "the right alone, with or without delayed entry.",
    ),
    "frailty": (
        "frailty shared",
        "a frailty, which krcd does not fit. For errors that allow for clusters pass {groups=}. "
        "For a baseline hazard in each cluster add strata(name).",
    ),
    "fine_gray": (
        "finegray subdistribution crr failcode cencode",
        "Fine and Gray's model, which krcd does not fit. Write Surv(time, cause) on the original "
        "rows and pass {event=}: the ratio of the cumulative incidences answers its question.",
    ),
    "marginal_structural": (
        "msm marginalstructural marginalstructuralmodel",
        "a marginal structural model, which krcd does not fit. It adjusts for covariates as they "
        "stand on each row, which is biased if earlier treatment has changed them.",
    ),
    "time_transform": (
        "tt",
        "a function of time, which krcd does not fit. Split the follow-up into rows, compute the "
        "term on each, and write Surv(start, stop, event).",
    ),
}


def unbuilt_model(model: str) -> str:
    """What follows "asks for" in the refusal of one of `_UNBUILT`."""
    return _spelt(_UNBUILT[model][1])


def unbuilt_named(name: object) -> str:
    """A sentence, with a leading space, for an option or a family that names one of them; or ""."""
    spelt = re.sub(r"[\W_]|\band\b", "", str(name).lower())
    found = (model for model, (names, _) in _UNBUILT.items() if spelt in names.split())
    return next((f" That asks for {unbuilt_model(model)}" for model in found), "")


def foreign_option(name: str, known: Collection[str]) -> str:
    """A sentence, with a leading space, for another package's keyword; or ""."""
    spelt = name.lower().replace(".", "_")
    fits = (advice for names, ours, advice in _OPTIONS if spelt in names.split() and ours in known)
    return next((f" {_spelt(advice)}" for advice in fits), unbuilt_named(name))


def foreign_choice(option: str, value: object) -> str:
    """The same for another package's value of one of our options."""
    if option != "cov_type":
        return ""
    if isinstance(value, dict):  # as in pyfixest's {"CRV1": "firm"}
        return f" {_spelt(_CLUSTERS)}"
    spelt = re.sub(r"[-_ ]", "", str(value).lower())
    return next(
        (f" {_spelt(fix)}" for names, fix in _COV_TYPES.items() if re.fullmatch(names, spelt)), ""
    )


def foreign_term(text: str) -> str:
    """How to write a term of R, fixest, Stata or linearmodels here; or ""."""
    spelt = re.sub(r"\s*([(),])\s*", r"\1", text)
    if slopes := varying_slopes(text):
        return slopes
    for pattern, advice in _TERMS.items():
        if match := re.fullmatch(pattern, spelt):
            if "groupby" in advice:
                advice = _PANEL + advice[0].lower() + advice[1:]
            return _spelt(match.expand(advice), match[1]) if "{" in advice else match.expand(advice)
    if smooth := re.fullmatch(r"(?:s|te|ti|t2|lo|pspline)\((.+)\)", spelt):
        # Its variables come first, and `by` names one more. Other keywords tune the smooth.
        arguments = re.split(r",(?![^()]*\))", smooth[1])
        names = [re.sub(r"^by\s*=\s*", "", argument) for argument in arguments]
        product = "*".join(name for name in names if "=" not in name and not name.isdigit())
        return f"Write {product} alone: the test fits its own curves."
    return ""


def varying_slopes(text: str) -> str:
    """How to write fixest's `g[x]`, an intercept and a slope in each group, or `g[[x]]`; or ""."""
    match = re.fullmatch(r"([\w.]+)\[(\[)?([^][]+)\]\]?", text)
    names = [name.strip() for name in match[3].split(",")] if match else []
    if not match or not all(re.fullmatch(r"[^\W\d][\w.]*", name) for name in names):
        return ""
    slope = names[0] if len(names) == 1 else f"({' + '.join(names)})"
    return _slopes(f"{_factor(match[1])}:{slope}", "" if match[2] else match[1])


def stata_interaction(term: str, absorbed: bool) -> str:
    """How to write `a#b` or `a##c.x`, in which a name without `c.` is a factor."""
    parts = re.split("##?", term)
    names = [re.sub(r"^(c|i|ib\w+)\.", "", part) for part in parts]
    numbers = [name for name, part in zip(names, parts, strict=True) if part.startswith("c.")]
    factors = "^".join(name for name in names if name not in numbers)
    spelt = [name if name in numbers else _factor(name) for name in names]
    if len(set(names)) == 1 and numbers:
        power = f"I({names[0]}**{len(names)})"
        return f"Write {names[0]} + {power}." if "##" in term else f"Write {power}."
    if not absorbed:
        return f"Write {('*' if '##' in term else ':').join(spelt)}."
    return _slopes(":".join(spelt), factors * ("##" in term)) if numbers else f"Write {factors}."


def _slopes(term: str, intercepts: str) -> str:
    after = f", and {intercepts} after it" if intercepts else ""
    return f"For a slope in each group write {term} before the |{after}."


def _factor(name: str) -> str:
    return f"{phrase('C', r='factor')}({name})"


def _spelt(advice: str, column: str = "firm") -> str:
    """Each `{option=value}` or `{option=}` as the user types it. `{option}` takes the column."""

    def spell(found: re.Match[str]) -> str:
        value = column if found[2] is None else found[2]
        return option(found[1], {"": ..., "True": True, "0.05": 0.05}.get(value, value))

    return re.sub(r"{(\w+)(?:=([\w.]*))?}", spell, advice)
