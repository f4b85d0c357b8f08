"""Our spelling of the options that people bring from statsmodels, fixest, survey and Stata."""

from __future__ import annotations

import re
from collections.abc import Collection

_CLUSTERS = 'For clustered errors pass groups="firm".'
_SERIAL = (
    "For rows that are correlated over time, pass groups= with the unit that is followed, or with "
    "long stretches of a single series."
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
        "instruments",
        "For a frame and a formula call krcd.test(data, formula), as krcd.KRCD takes arrays.",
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


def foreign_option(name: str, known: Collection[str]) -> str:
    """A sentence, with a leading space, for another package's keyword; or ""."""
    spelt = name.lower().replace(".", "_")
    fits = (advice for names, ours, advice in _OPTIONS if spelt in names.split() and ours in known)
    return next((f" {advice}" for advice in fits), "")


def foreign_choice(option: str, value: object) -> str:
    """The same for another package's value of one of our options."""
    if option != "cov_type":
        return ""
    if isinstance(value, dict):  # as in pyfixest's {"CRV1": "firm"}
        return f" {_CLUSTERS}"
    spelt = re.sub(r"[-_ ]", "", str(value).lower())
    return next((f" {fix}" for names, fix in _COV_TYPES.items() if re.fullmatch(names, spelt)), "")
