"""Our spelling of the options that people bring from statsmodels, fixest, survey and Stata."""

from __future__ import annotations

import re
from collections.abc import Collection

from krcd.findings import option

_CLUSTERS = "For clustered errors pass {groups}."
_SERIAL = (
    "For rows that are correlated over time, pass {groups=} with the unit that is followed, or "
    "with long stretches of a single series."
)
# The foreign names, the option of ours that the advice needs, and the advice.
_OPTIONS = (
    ("cluster clusters cluster_by group id ids psu", "groups", "Did you mean 'groups'?"),
    ("cov_kwds", "groups", _CLUSTERS),
    (
        "vcov vce se se_type robust cov covariance",
        "cov_type",
        f'For robust errors pass cov_type="HC1". {_CLUSTERS}',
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
        "freq_weights fweight fweights",
        "weights",
        "Weights here are not frequencies. Repeat the rows: data.loc[data.index.repeat(counts)].",
    ),
    ("design stratum", "strata", 'Give a survey\'s design as groups="psu", strata= and weights=.'),
    ("na_action dropna", "missing", 'Pass missing="drop" or missing="raise".'),
    ("level conf_level", "alpha", "Pass the significance level, as in alpha=0.05."),
    ("family link", "method", "The outcome is taken on its own scale, so leave it out."),
    ("offset", "method", "The test takes no offset: write it as a covariate."),
    ("negative_controls", "negative_outcomes", "Pass negative_outcomes= or negative_exposures=."),
    ("random_state", "seed", "Did you mean 'seed'?"),
    ("random_state seed", "method", "The test draws no random numbers, so leave it out."),
)
_COV_TYPES = {
    "hac|hacpanel|hacgroupsum|nw|neweywest|dk|driscollkraay|kernel": _SERIAL,
    "crv?[0-3]|clustered|twoway": _CLUSTERS,
    "hetero|heteroskedastic|white|stata": "Did you mean 'HC1'?",
    "iid|classical|unadjusted|homoskedastic|const|ols": "Did you mean 'nonrobust'?",
}
_TERMS = {
    r"i\(([^,]+),ref\s*=\s*(.+)\)": r"For categories write C(\1, Treatment(\2)).",
    r"relevel\((?:factor\()?([^,)]+)\)?,(?:ref\s*=\s*)?(.+)\)": r"Write C(\1, Treatment(\2)).",
    r"i\(([^,]+),([^,=]+)(,.*)?\)": r"For a slope in each category write C(\1):\2.",
    r"(?:i|(?:as[._])?(?:factor|character))\(([^,]+)(,.*)?\)": r"For categories write C(\1).",
    r"i\.(.+)": r"For categories write C(\1).",
    r"ib(\d+)\.(.+)": r"For categories write C(\2, Treatment(\1)).",
    r"c\.(.+)": r"Write \1 alone.",
    r"as\.(?:numeric|integer|double)\((.+)\)": r"Write \1.astype(float).",
    r"[lL](\d+)\.(.+)": r"For a lag write \2.groupby(unit).shift(\1).",
    r"[lL]\(([^,]+),(?:k\s*=\s*)?(-?\d+)\)": r"For a lag write \1.groupby(unit).shift(\2).",
    r"[lL]\(([^,]+),.*\)": r"For each lag k write \1.groupby(unit).shift(k).",
    r"[lL](?:\.(.+)|\((.+)\))": r"For a lag write \1\2.groupby(unit).shift(1).",
    r"F\.(\w+)|(?:f|lead)\((\w+)\)": r"For a lead write \1\2.groupby(unit).shift(-1).",
    r"D\.(\w+)|(?:d|diff)\((\w+)\)": r"For a change write \1\2.groupby(unit).diff().",
    r"(?:ns|rcs)\(([^,]+)(,.*)?\)": r"For a natural spline write cr(\1, df=4).",
    r"(?:s|te|lo)\(([^,]+)(,.*)?\)": r"Write \1 alone: the test fits its own curves.",
    r"(?:cluster|frailty)\((.+)\)": "For clustered errors pass {groups}.",
    r"strata\((.+)\)": r"For fixed effects write | \1, and for a survey pass {strata}.",
    r"(?:Entity|Time|Fixed)Effects": 'Write fixed effects after a bar: "Y ~ T + X | firm + year".',
    r"ln\((.+)\)": r"Write log(\1).",
    r"asinh\((.+)\)": r"Write np.arcsinh(\1).",
    r"p(max|min)\((.+)\)": r"Write np.\1imum(\2).",
    r"ifelse\(.*\)": "Write np.where(condition, a, b).",
    r"offset\((.*)\)": r"The test takes no offset: write \1 as a covariate.",
    r"Surv\(.*\)": "The test has no form for censored outcomes.",
}


def foreign_option(name: str, known: Collection[str]) -> str:
    """A sentence, with a leading space, for another package's keyword; or ""."""
    spelt = name.lower().replace(".", "_")
    fits = (advice for names, ours, advice in _OPTIONS if spelt in names.split() and ours in known)
    return next((f" {_spelt(advice)}" for advice in fits), "")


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
    for pattern, advice in _TERMS.items():
        if match := re.fullmatch(pattern, spelt):
            return _spelt(match.expand(advice), match[match.re.groups] or "")
    return ""


def _spelt(advice: str, column: str = "firm") -> str:
    """`{groups}` becomes the option with the column as its value, and `{groups=}` with none."""
    return re.sub(r"{(groups|strata)(=?)}", lambda m: option(m[1], ... if m[2] else column), advice)
