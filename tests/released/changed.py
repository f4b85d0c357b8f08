"""The released figures that later code moves on purpose. CHANGELOG.md explains each to users.

A key is a shell pattern for a kind of result in `promises.py` and a path in its JSON, such as
"*censored*/measures/e_value", and its value is the reason. All below that path may differ.
"""

# A new fit of the same data gives another figure than the latest release gave.
REFITTED: dict[str, str] = {
    "*comparison/tests": "the copula test is a further row; the others are checked under results",
}

_WITH_EVENTS = """
    binary arms risks *rates counts collapsed *case_control matched *products instrumented
    dask_fixed_effects imputed_arms fitted_logit risk_sensitivity rate_sensitivity odds_sensitivity
"""
_FROM_ERRORS = "std_err conf_int lower upper pvalue* e_value_limit robustness_value_alpha"
REFITTED |= {
    f"{kind}/{table}{figure}": "an outcome with events has mid-P intervals"
    for kind in _WITH_EVENTS.split()
    for table in (("",) if "sensitivity" in kind else ("*effect/", "*measures/", "*controls/"))
    for figure in (f"*{name}" for name in _FROM_ERRORS.split())
}
REFITTED |= {
    f"{kind}/*{part}": "few events support fewer curves, and a ratio is that of the pooled risks"
    for kind in ("risks", "*products", "imputed_arms")
    for part in ("effect", "measures", "arms/adjusted_risk")
}
REFITTED |= {"risk_sensitivity/*": "it is that of the result risks"}
REFITTED |= {
    f"{kind}/*": "the weights for censoring are product limits, so risks move in the third digit"
    for kind in ("*censored*", "fitted_cox", "one_contrast", "ratio_sensitivity")
}

REFITTED |= dict.fromkeys(
    ("*hausman/flexible/*", "flexible_hausman/*"),
    "the flexible Hausman test allows for a curved or varying effect, and is robust by default",
)

# An argument has another default, under which every call that ran still means the same.
DEFAULTS = {("krcd.hausman", "model"): 'it is still "linear" wherever that form ran'}

# A stored result shows another figure than it did, since that one is worked out on opening.
# "KIND/printed" stands for the figures of its text.
REOPENED: dict[str, str] = {}

REFITTED |= {"dask_fixed_effects/*": "a control shares the study's basis, now chosen as in pandas"}

_BINARY = "arms binary *case_control *products fitted_logit imputed_arms instrumented risks"
_OF_THE_TEST = """
    pvalue* reject rank critical_value *tests params* bse zvalues positions outcome_rsquared
    treatment_rsquared strength trace
"""
REFITTED |= {
    f"{kind}/{within}{part}": "a binary outcome's logistic curve is fitted before the test"
    for kind in _BINARY.split()
    for within in ("", "contrasts/*/")
    for part in (*_OF_THE_TEST.split(), "imputation_pvalues")
}
