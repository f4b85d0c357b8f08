"""What every result says of itself: which test it is, and on which sample."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from krcd.data.study import Labels
from krcd.detection.baselines.mechanisms import FEWEST_ENVIRONMENTS
from krcd.present.formats.plain import plain
from krcd.present.formats.text import Fact

SCHEMA_VERSION = 1


@dataclass(frozen=True)
class About:
    """A test as a table of tests describes it."""

    key: str
    name: str
    null: str
    needs: str


_TESTS = (
    About(
        "krcd",
        "KRCD",
        "the outcome's mean is a smooth surface, with no trace of a confounder",
        "covariates that predict the treatment; non-Gaussian or nonlinear confounding",
    ),
    About(
        "hausman",
        "Durbin-Wu-Hausman",
        "the treatment is exogenous",
        "a valid, strong instrument; a linear outcome",
    ),
    About(
        "panel_hausman",
        "Panel Hausman",
        "each entity's own level is unrelated to the regressors",
        "repeated rows for each entity; a linear outcome",
    ),
    About(
        "rocd",
        "ROCD",
        "OLS and higher-order least squares estimate the same coefficients",
        "a linear outcome; constant noise; non-Gaussian data",
    ),
    About(
        "me_icm",
        "ME-ICM",
        "there is no confounder, and mechanisms vary independently",
        f"{FEWEST_ENVIRONMENTS} or more environments that differ",
    ),
    About("cnf1", "CNF-1", "", "experiments on the treatment and on the outcome"),
    About("cnf2", "CNF-2", "", "environments that shift the confounder alone"),
    About("cnf3", "CNF-3", "", "environments that leave the outcome's mechanism alone"),
    About(
        "copula",
        "Copula",
        "the outcome is unrelated to the normal score of the treatment's residual",
        "a linear outcome; a continuous treatment whose residual is not normal",
    ),
)
TESTS = {about.key: about for about in _TESTS}


def analysed_outcome(labels: Labels) -> str:
    """What the test and the difference are of."""
    if labels.several_rows:
        return f"{labels.outcome} per unit of person-time"
    if labels.time is not None:
        return f"{labels.outcome} by the horizon"
    return labels.outcome if labels.offset is None else f"{labels.outcome} per unit of person-time"


def sample_facts(labels: Labels, nobs: int) -> list[Fact]:
    facts = [
        ("Outcome", labels.outcome),
        ("Treatment", labels.treatment),
        ("Covariate columns", str(len(labels.covariates))),
        ("Rows used", f"{nobs:,}"),
        ("Rows dropped", f"{labels.n_dropped:,}"),
    ]
    design = {
        "Weights": labels.weights,
        "Fixed effects": ", ".join(labels.absorbed),
        "Strata": labels.strata,
    }
    return facts + [(name, value) for name, value in design.items() if value]


def sample_dict(labels: Labels, nobs: int) -> dict[str, Any]:
    named = ("formula", "outcome", "treatment", "covariates", "groups", "weights", "n_dropped")
    # Only where they apply, so that the keys of a plain study are those of its saved results.
    design = [name for name in ("absorbed", "second_groups", "strata") if getattr(labels, name)]
    return {name: getattr(labels, name) for name in (*named, *design)} | {"nobs": nobs}


def result_dict(test: str, result: Any, names: Iterable[str], **more: Any) -> dict[str, Any]:
    """The keys that every result opens with, its attributes of these `names`, and `more`."""
    opening = {"schema_version": SCHEMA_VERSION, "test": test}
    own = {name: getattr(result, name) for name in names}
    return plain(opening | sample_dict(result.labels, result.nobs) | own | more)
