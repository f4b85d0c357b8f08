"""The role of every term: outcome, treatment, covariate or instrument."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from krcd.data.formula.expressions import Expression
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.roles import NUMBER_OPTIONS
from krcd.data.scanner import QUOTED
from krcd.errors import FormulaError, OptionError, did_you_mean
from krcd.findings import Finding, named, option

Term = tuple[Expression, ...]

# Calls, in Python and in R, from whose result the argument can be recovered.
_ONE_TO_ONE = frozenset(
    {"I", "Q", "C", "Treatment", "factor", "relevel", "numeric", "integer", "astype", "exp", "sqrt"}
    | {"log", "log2", "log10", "log1p", "asinh", "arcsinh", "center", "scale", "standardize"}
)


class Control(NamedTuple):
    kind: str  # "outcome" or "exposure"
    expression: Expression


@dataclass(frozen=True)
class Plan:
    """What to compute from a table. Holds none of its rows."""

    outcome: Expression
    treatment: Expression
    covariates: tuple[Term, ...]
    instruments: tuple[Term, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)  # the column behind each role given
    missing: str = "drop"
    formula: str | None = None
    treatment_terms: tuple[str, ...] = ()
    caution: str | None = None  # both a note and a warning
    instrument_terms: tuple[str, ...] = ()  # as the caller wrote them
    absorbed: tuple[Term, ...] = ()  # the factors of the fixed effects
    controls: tuple[Control, ...] = ()  # which have no say in the rows used
    required: tuple[Expression, ...] = ()  # which have no other part than a say in them
    typed: tuple[str, ...] = ()  # every term of the right side and the instruments
    derived: tuple[str, ...] = ()  # the treatment terms that were known by their values
    salvaged: tuple[str, ...] = ()  # covariates that were only inside treatment terms
    labelled: tuple[str, ...] = ()  # columns whose categories are a file's labels for codes
    notes: tuple[str, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        """Those that are evaluated as numbers or categories."""
        parts = (part for term in self.covariates + self.instruments for part in term)
        return list(dict.fromkeys([self.outcome, self.treatment, *parts, *self.required]))

    @property
    def effect_parts(self) -> list[Expression]:
        """Those that are evaluated as labels."""
        return list(dict.fromkeys(part for term in self.absorbed for part in term))

    @property
    def columns(self) -> list[str]:
        """Those that decide the rows used."""
        used = (name for part in self.expressions + self.effect_parts for name in part.columns)
        return list(dict.fromkeys([*used, *self.roles.values()]))

    @property
    def control_columns(self) -> list[str]:
        return [name for control in self.controls for name in control.expression.columns]

    def map(self, change: Callable[[Expression], Expression]) -> Plan:
        """The plan with `change` applied to every expression in it."""

        def each(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(tuple(map(change, term)) for term in terms)

        return replace(
            self,
            outcome=change(self.outcome),
            treatment=change(self.treatment),
            covariates=each(self.covariates),
            instruments=each(self.instruments),
            absorbed=each(self.absorbed),
            controls=tuple(Control(kind, change(part)) for kind, part in self.controls),
            required=tuple(map(change, self.required)),
        )

    @property
    def maybe_numeric(self) -> list[str]:
        """Columns that are to be read as numbers if they hold numbers as text."""
        used = [name for e in self.expressions if not e.verbatim for name in e.columns]
        used += [name for role, name in self.roles.items() if role in NUMBER_OPTIONS]
        return list(dict.fromkeys(used))


def term_text(term: Term) -> str:
    return ":".join(part.text for part in term)


def effect_text(term: Term) -> str:
    return "^".join(part.text for part in term)


def instrument_texts(instruments: Any, role: str = "instruments") -> list[str]:
    """The terms of an option that takes one or several."""
    if instruments is None:
        return []
    several = isinstance(instruments, Iterable) and not isinstance(instruments, str)
    texts = list(instruments) if several else [instruments]
    # Iterating over a frame gives its column names, which need not be those of the data.
    if getattr(instruments, "ndim", 1) != 1 or not all(isinstance(text, str) for text in texts):
        raise OptionError(
            f"With a formula, {named(role)} must be a column name or a list such as "
            '["z", "log(w)"].'
        )
    return texts


def effect_terms(tokens: list[str], operand: Callable[[str], Expression]) -> list[Term]:
    """The factors after a `|`. As in fixest, `firm^year` is one factor."""
    for token in tokens:
        if token == "." or (token.endswith("]") and token.partition("[")[0].isidentifier()):
            raise FormulaError(
                f"Cannot absorb {token}. After the | name each factor, as in firm + year or "
                "firm^year. Write slopes that vary by group before it, as C(firm):x."
            )
    crossing = [":" if token == "^" else token for token in tokens]
    return TermAlgebra(crossing, operand).expand() if tokens else []


def first_term(terms: list[Term], tokens: list[str]) -> Expression:
    if next(token for token in tokens if token not in ("0", "1", "+", "-", "(")) == ".":
        raise FormulaError(
            'A formula that starts with "." does not say which column is the treatment. '
            f'Write it first, as in "Y ~ T + .", or pass {option("treatment")}.'
        )
    if len(terms[0]) > 1:
        raise FormulaError(
            f"The treatment is the first term, and {term_text(terms[0])} is an interaction. "
            f"Write the treatment first and on its own, or pass {option('treatment')}. If the "
            f"product is the treatment, write I({' * '.join(part.text for part in terms[0])})."
        )
    return terms[0][0]


def named_term(terms: list[Term], name: str) -> Expression:
    def squeezed(text: str) -> str:
        return "".join(text.replace("`", "").split())

    singles = [term[0] for term in terms if len(term) == 1]
    for matches in (
        [part for part in singles if part.text == name],
        [part for part in singles if squeezed(part.text) == squeezed(name)],
        [part for part in singles if part.columns == [name]],
    ):
        if len(matches) == 1:
            return matches[0]
    if any(squeezed(term_text(term)) == squeezed(name) for term in terms):
        raise OptionError(f"{option('treatment', name)} is an interaction. Name a single term.")
    hint = did_you_mean(name, (part.text for part in singles)) or " Add it to the formula."
    raise OptionError(f"{option('treatment', name)} is not a term of the formula.{hint}")


def idle_notes(idle: list[Term], right: list[str]) -> tuple[str, ...]:
    """`idle` are the terms that the tokens `right` subtracted, though they were not there."""
    # A dot stands for no column that has another role, so subtracting one from it is no slip.
    texts = [term_text(term) for term in idle if "." not in right or len(term) > 1]
    words = (
        f"Subtracting {', '.join(texts)} changed nothing, as the formula had no such term. "
        "For a difference write I(a - b)."
    )
    return (Finding("idle_term", words, terms=texts),) if texts else ()


def reads_of(term: Term) -> set[str]:
    return {name for part in term for name in part.reads}


def _reads_all(part: Expression, other: Expression) -> bool:
    # Reading only some of its columns does not count: `before` may adjust I(after - before).
    return part == other or bool(other.reads and other.reads <= part.reads)


def _involves(part: Expression, treatment: Expression) -> bool:
    """Whether the spelling proves it. `age` is no function of I(age >= 65), so values decide."""
    if not _reads_all(part, treatment):
        return False
    if part == treatment or treatment.source is None:
        return True
    inner = re.sub(r"^I\((.*)\)$", r"\1", "".join(treatment.text.split()))
    repeats = re.search(rf"(?<![\w.]){re.escape(inner)}(?![\w.])", "".join(part.text.split()))
    return bool(repeats) or _is_one_to_one(treatment)


def _is_one_to_one(expression: Expression) -> bool:
    code = re.sub(QUOTED, "", expression.text)
    calls = re.findall(r"(\w+)\s*\(", code)
    coarsens = re.search(r"[<>%^&|~]|[=!]=|\*\*|//|\.(dt|str)\b", code)
    return len(expression.reads) == 1 and not coarsens and _ONE_TO_ONE.issuperset(calls)


def assign_roles(
    outcome: Expression,
    treatment: Expression,
    terms: list[Term],
    instruments: list[Term],
    *,
    roles: Mapping[str, str],
    missing: str,
    formula: str | None = None,
    absorbed: Sequence[Term] = (),
    negative_outcomes: Sequence[Term] = (),
    negative_exposures: Sequence[Term] = (),
) -> Plan:
    """Keep the outcome and the treatment out of the covariates and the instruments."""
    for term in [(treatment,), *terms, *absorbed]:
        if any(_reads_all(part, outcome) for part in term):
            raise FormulaError(
                f"The outcome {outcome.text!r} is also on the right side, in {term_text(term)!r}. "
                "Remove it there."
            )
    for term in instruments:
        if any(_reads_all(part, outcome) or _involves(part, treatment) for part in term):
            raise OptionError(
                f"The instrument {term_text(term)!r} involves the outcome or the treatment. "
                f"Remove it from {named('instruments')}."
            )
    left_out = [t for t in terms if t != (treatment,) and any(_involves(p, treatment) for p in t)]
    plan = Plan(
        outcome,
        treatment,
        tuple(term for term in terms if term != (treatment,)),
        tuple(dict.fromkeys(instruments)),
        roles,
        missing,
        formula,
        instrument_terms=tuple(dict.fromkeys(map(term_text, instruments))),
        absorbed=tuple(absorbed),
        controls=_controls(
            {"outcome": negative_outcomes, "exposure": negative_exposures},
            sum([*terms, *absorbed], (outcome, treatment)),
        ),
        typed=tuple(map(term_text, [*terms, *instruments])),
    )
    return _leave_out(plan, left_out, lambda part: _involves(part, treatment))


def without_derived(plan: Plan, texts: Collection[str]) -> Plan:
    """Leave out the terms `texts`, whose values are a function of the treatment's."""
    derived = {term[0] for term in plan.covariates if len(term) == 1 and term[0].text in texts}
    left_out = [t for t in plan.covariates if term_text(t) in texts or derived.intersection(t)]
    plan = replace(plan, derived=(*plan.derived, *texts))
    return _leave_out(plan, left_out, derived.__contains__)


def _leave_out(plan: Plan, left_out: list[Term], involved: Callable[[Expression], bool]) -> Plan:
    if not left_out:
        return plan
    covariates, own = [t for t in plan.covariates if t not in left_out], plan.treatment.reads
    # X in "T + T:X" was measured and named: dropping it would make it a hidden confounder.
    added = list(plan.salvaged)
    for part in (part for term in left_out for part in term):
        candidates = [part]
        if involved(part):
            # What is known by its values has no inside, as its stored column has none.
            mixed = part.reads != own and part.text not in plan.derived
            candidates = [Expression.column(n) for n in part.columns if mixed and n not in own]
        for candidate in candidates:
            known = candidate.reads and candidate.reads <= reads_of(sum(covariates, ()))
            if not known and (candidate,) not in covariates and candidate.text not in plan.derived:
                covariates.append((candidate,))
                added.append(candidate.text)

    texts = (*plan.treatment_terms, *map(term_text, left_out))
    added = [text for text in added if text not in texts]
    treatment = plan.treatment.text
    caution = (
        f"Terms that involve the treatment are not used as covariates: {', '.join(texts)}. "
        f"KRCD needs none, since it fits its own surface in {treatment} and the covariates."
    )
    if plan.derived:
        caution += f" The values of {', '.join(plan.derived)} show a function of {treatment}."
    if added:
        caution += f" Kept from those terms as covariates: {', '.join(added)}."
    return replace(
        plan,
        covariates=tuple(covariates),
        treatment_terms=texts,
        caution=Finding("treatment_terms", caution, terms=list(texts)),
        salvaged=tuple(added),
    )


def _controls(given: Mapping[str, Sequence[Term]], formula: Term) -> tuple[Control, ...]:
    controls: dict[Expression, Control] = {}
    for kind, terms in given.items():
        for term in terms:
            part, where = term[0], f"{term_text(term)!r} in {named(f'negative_{kind}s')}"
            if len(term) > 1:
                raise OptionError(f"{where} is an interaction. Write a product as I(a * b).")
            if part in formula or (part.reads and part.reads <= reads_of(formula)):
                raise OptionError(
                    f"{where} is also in the formula. A negative control must be a variable "
                    "that the formula does not use: remove it from one of them."
                )
            if controls.setdefault(part, Control(kind, part)).kind != kind:
                raise OptionError(
                    f"{where} is also in {named('negative_outcomes')}. Keep one of the two."
                )
    return tuple(controls.values())
