"""The role of every term: outcome, treatment, covariate or instrument."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from krcd.data.formula.expressions import Expression
from krcd.data.formula.settings import Settings
from krcd.data.formula.syntax import TermAlgebra
from krcd.data.roles import NUMBER_OPTIONS
from krcd.data.scanner import QUOTED
from krcd.errors import FormulaError, OptionError, did_you_mean
from krcd.findings import Finding, named, option
from krcd.foreign_syntax import varying_slopes

Term = tuple[Expression, ...]

# Calls, in Python and in R, from whose result the argument can be recovered.
_ONE_TO_ONE = frozenset(
    {"I", "Q", "C", "Treatment", "factor", "relevel", "numeric", "integer", "astype", "exp", "sqrt"}
    | {"log", "log2", "log10", "log1p", "asinh", "arcsinh", "center", "scale", "standardize"}
)


_UNSET = Settings()


class Control(NamedTuple):
    kind: str  # "outcome" or "exposure"
    expression: Expression
    earlier: bool = False  # it is the outcome, measured before treatment
    # Any follow-up of its own: Surv(entry, time, expression), or expression + offset(...).
    time: Expression | None = None
    entry: Expression | None = None
    offsets: tuple[Expression, ...] = ()

    @property
    def parts(self) -> Term:
        return (*filter(None, (self.entry, self.time)), self.expression, *self.offsets)

    @property
    def text(self) -> str:
        if self.time:
            return f"Surv({', '.join(part.text for part in self.parts)})"
        return " + ".join([self.expression.text, *(f"offset({o.text})" for o in self.offsets)])

    def map(self, change: Callable[[Expression], Expression]) -> Control:
        return self._replace(
            expression=change(self.expression),
            time=self.time and change(self.time),
            entry=self.entry and change(self.entry),
            offsets=tuple(map(change, self.offsets)),
        )

    @property
    def role(self) -> str:
        """The option that named it."""
        return named("pre_outcome" if self.earlier else f"negative_{self.kind}s")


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
    endogenous: tuple[str, ...] = ()  # terms beside the treatment that the instruments are for
    absorbed: tuple[Term, ...] = ()  # the factors of the fixed effects
    controls: tuple[Control, ...] = ()  # which have no say in the rows used
    required: tuple[Expression, ...] = ()  # which have no other part than a say in them
    typed: tuple[str, ...] = ()  # every term of the right side and the instruments
    derived: tuple[str, ...] = ()  # the treatment terms that were known by their values
    salvaged: tuple[str, ...] = ()  # covariates that were only inside treatment terms
    # Of each column whose categories are a file's labels for codes: its labels, by code.
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time: Expression | None = None  # of Surv(time, event), whose event is the outcome
    entry: Expression | None = None  # of Surv(entry, time, event)
    status: Expression | None = None  # the column from which that event is computed
    hazard_strata: Term = ()  # the factors inside strata()
    failures: Expression | None = None  # of cbind(cases, controls), whose cases are the outcome
    offsets: tuple[Expression, ...] = ()
    settings: Settings = _UNSET
    as_levels: tuple[Expression, ...] = ()  # which are categories even if they hold numbers
    written: tuple[Term, ...] = ()  # the covariates, before any term is left out

    @property
    def beside_outcome(self) -> tuple[Expression, ...]:
        return (*filter(None, (self.time, self.entry, self.failures)), *self.offsets)

    @property
    def expressions(self) -> list[Expression]:
        """Those that are evaluated as numbers or categories."""
        parts = (part for term in self.covariates + self.instruments for part in term)
        parts_of_model = [self.outcome, self.treatment, *parts, *self.beside_outcome]
        return list(dict.fromkeys([*parts_of_model, *self.required]))

    @property
    def effect_parts(self) -> list[Expression]:
        """Those that are evaluated as labels."""
        return list(dict.fromkeys(sum(self.absorbed, self.hazard_strata)))

    @property
    def columns(self) -> list[str]:
        """Those that the main study reads."""
        parts = [*self.expressions, *self.effect_parts, *filter(None, [self.status])]
        used = (name for part in parts for name in part.columns)
        return list(dict.fromkeys([*used, *self.roles.values()]))

    @property
    def control_columns(self) -> list[str]:
        return [name for each in self.controls for part in each.parts for name in part.columns]

    def map(self, change: Callable[[Expression], Expression]) -> Plan:
        """The plan with `change` applied to every expression in it. Each still `reads` the same."""

        def one(part: Expression) -> Expression:
            return replace(change(part), reads=part.reads)

        def each(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(tuple(map(one, term)) for term in terms)

        return replace(
            self,
            outcome=one(self.outcome),
            treatment=one(self.treatment),
            covariates=each(self.covariates),
            instruments=each(self.instruments),
            absorbed=each(self.absorbed),
            controls=tuple(control.map(one) for control in self.controls),
            time=self.time and one(self.time),
            entry=self.entry and one(self.entry),
            status=self.status and one(self.status),
            hazard_strata=tuple(map(one, self.hazard_strata)),
            failures=self.failures and one(self.failures),
            offsets=tuple(map(one, self.offsets)),
            as_levels=tuple(map(one, self.as_levels)),
            written=each(self.written),
            required=tuple(map(one, self.required)),
        )

    def as_written(self) -> Plan:
        """With the terms that involve the treatment, on no more rows than this plan has."""
        return replace(
            self, covariates=self.written, required=tuple(self.expressions), caution=None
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
            fix = "After the | name each factor, as in firm + year or firm^year."
            raise FormulaError(f"Cannot absorb {token}. {varying_slopes(token) or fix}")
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
    endogenous: Sequence[Term] = (),
    absorbed: Sequence[Term] = (),
    negative_outcomes: Sequence[Term | Control] = (),
    negative_exposures: Sequence[Term] = (),
    pre_outcome: Sequence[Term | Control] = (),
    time: Expression | None = None,
    entry: Expression | None = None,
    status: Expression | None = None,
    hazard_strata: Sequence[Expression] = (),
    failures: Expression | None = None,
    offsets: Sequence[Expression] = (),
    settings: Settings = _UNSET,
) -> Plan:
    """Keep the outcome and the treatment out of the covariates and the instruments."""
    settings = settings.for_formula(
        censored=bool(time), trials=bool(failures), offset=bool(offsets), effects=len(absorbed)
    )
    if failures:
        _check_trials(settings, bool(negative_outcomes or pre_outcome))
    if outcome in (time, entry, failures):
        raise FormulaError(f"The left side names {outcome.text!r} twice. Name two columns.")
    response = (outcome, *filter(None, (time, failures)))
    for term in [(treatment,), *terms, *absorbed, *zip(offsets), *zip(hazard_strata)]:
        for own in response:
            if any(_reads_all(part, own) for part in term):
                raise FormulaError(
                    f"The outcome {own.text!r} is also on the right side, in {term_text(term)!r}. "
                    "Remove it there."
                )
    if within := [part.text for part in hazard_strata if _involves(part, treatment)]:
        raise FormulaError(
            f"The strata of {within[0]} are made from the treatment, and a hazard ratio compares "
            "rows of one stratum. Take it out of strata()."
        )
    if endogenous and (treatment,) not in endogenous:
        raise OptionError(
            f"The instruments are for {', '.join(map(term_text, endogenous))}, and the treatment "
            f"is {treatment.text!r}. Make one of those the treatment, or instrument it too."
        )
    for term in instruments:
        if term in endogenous:
            raise FormulaError(
                f"{term_text(term)!r} is its own instrument. If it needs none, write it among the "
                "covariates only."
            )
        if any(_reads_all(part, outcome) or _involves(part, treatment) for part in term):
            raise OptionError(
                f"The instrument {term_text(term)!r} involves the outcome or the treatment. "
                f"Remove it from {'the instruments' if endogenous else named('instruments')}."
            )
    left_out = [t for t in terms if t != (treatment,) and any(_involves(p, treatment) for p in t)]
    covariates = tuple(term for term in terms if term != (treatment,))
    as_levels = [
        (outcome, settings.binary and not failures),
        (treatment, settings.reference is not None),
    ]
    plan = Plan(
        outcome,
        treatment,
        covariates,
        tuple(dict.fromkeys(instruments)),
        roles,
        missing,
        formula,
        instrument_terms=tuple(dict.fromkeys(map(term_text, instruments))),
        endogenous=tuple(term_text(term) for term in endogenous if term != (treatment,)),
        absorbed=tuple(absorbed),
        controls=_controls(
            _earlier(pre_outcome, (*response, treatment), sum(absorbed, ())),
            {"outcome": negative_outcomes, "exposure": negative_exposures},
            sum([*terms, *absorbed], (*response, treatment, *offsets, *hazard_strata)),
        ),
        typed=tuple(map(term_text, [*terms, *instruments])),
        time=time,
        entry=entry,
        status=status,
        hazard_strata=tuple(hazard_strata),
        failures=failures,
        offsets=tuple(offsets),
        settings=settings,
        as_levels=tuple(part for part, wanted in as_levels if wanted),
        written=covariates,
    )
    return _leave_out(plan, left_out, lambda part: _involves(part, treatment))


def _check_trials(settings: Settings, control_outcomes: bool) -> None:
    if settings.event is not None:
        raise OptionError(
            f"In cbind(cases, controls) the first count is the event. Leave out {named('event')}."
        )
    if control_outcomes:
        raise OptionError(
            "A row of cbind(cases, controls) stands for several people, whose other outcomes it "
            f"does not give. Pass a row for each person, or a table with {named('frequencies')}."
        )


def without_stored(plan: Plan, texts: Collection[str]) -> Plan:
    """Leave out the terms `texts`, functions of the treatment, and the terms built on them."""
    stored = [term[0] for term in plan.covariates if len(term) == 1 and term[0].text in texts]

    def involved(part: Expression) -> bool:
        return any(
            part == own or (own.reads == {own.text} and _reads_all(part, own)) for own in stored
        )

    left_out = [t for t in plan.covariates if term_text(t) in texts or any(map(involved, t))]
    plan = replace(plan, derived=tuple(texts), required=tuple(plan.expressions))
    return _leave_out(plan, left_out, involved)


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
            candidates = [
                Expression.column(n) for n in part.columns if mixed and n in part.reads - own
            ]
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


def _earlier(terms: Sequence[Term | Control], compared: Term, absorbed: Term) -> list[Control]:
    """`compared` are the outcome and the treatment. It may be among the covariates."""
    if not terms:
        return []
    first, *others = terms
    control = first if isinstance(first, Control) else Control("outcome", first[0])
    part = control.expression
    if others or (first is not control and len(first) > 1):
        raise OptionError(
            f"{named('pre_outcome')} takes one column or term. Pass any other earlier measure in "
            f"{named('negative_outcomes')}."
        )
    for used in (*compared, *absorbed):
        if _reads_all(used, part):
            raise OptionError(
                f"{option('pre_outcome', part.text)} is also in {used.text}. It may be a "
                "covariate, but no part of the outcome, the treatment or the fixed effects. For a "
                "change from it, make the later measure alone the outcome."
            )
    return [control._replace(earlier=True)]


def _controls(
    earlier: list[Control], given: Mapping[str, Sequence[Term | Control]], formula: Term
) -> tuple[Control, ...]:
    controls = {control.expression: control for control in earlier}
    for kind, terms in given.items():
        for term in terms:
            control = term if isinstance(term, Control) else Control(kind, term[0])
            text = control.text if isinstance(term, Control) else term_text(term)
            part, where = control.expression, f"{text!r} in {control.role}"
            if term is not control and len(term) > 1:
                raise OptionError(f"{where} is an interaction. Write a product as I(a * b).")
            if part in controls and controls[part].kind == kind:
                if controls[part].parts != control.parts:
                    raise OptionError(f"{where} repeats {controls[part].text!r}. Keep one of them.")
                continue
            if part in formula or (part.reads and part.reads <= reads_of(formula)):
                raise OptionError(
                    f"{where} is also in the formula. A negative control must be a variable "
                    "that the formula does not use: remove it from one of them."
                )
            if controls.setdefault(part, control).kind != kind:
                raise OptionError(f"{where} is also in {controls[part].role}. Keep one of the two.")
    return tuple(controls.values())
