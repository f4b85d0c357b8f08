"""Say in words what a pattern of rejections can and cannot mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from krcd.number_format import format_level

# Each of these draws on information that KRCD does not use. The others use the same columns.
_DESIGN_BASED = {
    "hausman": "an invalid instrument",
    "panel_hausman": "a misspecified linear model",
    "me_icm": "curvature, which ME-ICM's linear test cannot adjust for, or mechanisms "
    "that change together",
}
_ALSO_REJECTS = {
    "rocd": "ROCD also rejects for curvature or noise of unequal variance",
    "copula": "The copula test also rejects for a curved effect of the treatment or a covariate",
}


def describe_agreement(
    rejects: Mapping[str, bool],
    names: Mapping[str, str],
    alpha: float,
    *,
    blind: bool = False,
    zscores_only: bool = False,
    weak: bool = False,
    flexible: bool | None = None,
    covariates_only: bool = False,
    rocd_blind: bool = False,
    copula_blind: bool = False,
    control_flagged: bool = False,
) -> str:
    """`rejects` has the verdict of each test that ran.

    `blind` and `zscores_only` are KRCD's, `weak` is Durbin-Wu-Hausman's, and `covariates_only` the
    panel test's. `control_flagged` is whether a negative control shows an effect. `flexible` is the
    verdict of the flexible Hausman test, which counts in place of the classical one.
    """
    if not rejects:
        return "No test with a p-value could run."
    yes = [names[key] for key, rejected in rejects.items() if rejected]
    no = [names[key] for key, rejected in rejects.items() if not rejected]
    sentences = [_tally(yes, no, alpha)]
    if covariates_only:
        sentences.append(
            "The panel test's rejection may concern only the covariates: it does not show that the "
            "treatment's own coefficient differs within and between entities."
        )
    counted = {**rejects, "panel_hausman": False} if covariates_only else rejects
    if flexible is not None and flexible != rejects["hausman"]:
        counted = {**counted, "hausman": flexible}
        sentences.append(
            "Once it allows for curves and for effects that vary, the Hausman test "
            f"{'rejects' if flexible else 'no longer rejects'}."
        )
    sentences.append(_beside_a_control(counted) if control_flagged else _reading(counted))
    if rocd_blind:
        sentences.append("ROCD is largely blind to a confounder of this treatment.")
    if copula_blind:
        sentences.append("The copula test is largely blind: the treatment's residuals look normal.")
    if blind and rejects.get("krcd") is False:
        sentences.append(
            "KRCD is partly or wholly blind on these data, so its silence says little."
        )
    if zscores_only:
        sentences.append("KRCD's rejection rests on its z-scores, which any lack of fit can move.")
    if weak:
        sentences.append(
            "The instruments are weak, so give the Durbin-Wu-Hausman row little weight."
        )
    if yes and len(rejects) > 1:
        sentences.append(f"The p-values are not adjusted for running {len(rejects)} tests.")
    return " ".join(sentences)


def listed(names: Sequence[str], word: str = "and") -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {word} {names[-1]}"


def _tally(yes: Sequence[str], no: Sequence[str], alpha: float) -> str:
    level = f"At the {format_level(alpha)} level"
    do_not = f"{listed(no)} {'does' if len(no) == 1 else 'do'} not" if no else ""
    if not yes:
        return f"{level}, {do_not} reject."
    rejecting = f"{level}, {listed(yes)} {'rejects' if len(yes) == 1 else 'reject'}"
    return f"{rejecting}; {do_not}." if no else f"{rejecting}."


def _beside_a_control(rejects: Mapping[str, bool]) -> str:
    """The other readings weigh the tests alone, and would talk a flagged control down."""
    if not any(rejects.values()):
        return (
            "But a negative control shows an effect, which is a sign of bias. The tests' silence "
            "does not outweigh it: each sees only some kinds of confounder."
        )
    return (
        "A negative control shows an effect too. A rejection can come from a model that fits "
        "badly, but the control is a separate sign of bias, and no test's silence outweighs it."
    )


def _reading(rejects: Mapping[str, bool]) -> str:
    krcd = rejects.get("krcd")
    others = [key for key in _DESIGN_BASED if key in rejects]
    excuses = [_DESIGN_BASED[key] for key in others if rejects[key]]
    if not any(rejects.values()):
        return (
            "That does not rule out confounding: each test sees only some kinds of confounder, and "
            "only in a large enough sample."
        )
    if krcd and excuses:
        return (
            "These tests rest on different assumptions, so their agreement strengthens the case "
            "for a hidden confounder, though curvature that their models miss can mislead them all."
        )
    if krcd and others:
        return (
            "There may be a confounder that the other tests lack the power or the design to "
            "see, or KRCD may be reacting to a shape in the outcome that its basis does not fit."
        )
    if krcd:
        return (
            "That is a sign of a hidden confounder, or of a shape in the outcome that the model "
            "does not fit. No test with an instrument, a panel or environments ran to check it."
        )
    if excuses:
        unseen = ", which KRCD cannot see if it is Gaussian and acts linearly"
        return (
            f"That could come from a hidden confounder{unseen if krcd is False else ''}. "
            f"It also fits {'; or '.join(excuses)}."
        )
    reading = " ".join(f"{words}." for key, words in _ALSO_REJECTS.items() if rejects.get(key))
    if krcd is None:
        return f"{reading} So alone that is weak evidence of a confounder."
    return f"{reading} So alone that points to a poor linear model as much as to a confounder."
