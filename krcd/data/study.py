"""A study ready for statistics: complete numeric rows, and the names that describe them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from krcd._typing import Floats, Ints
from krcd.errors import OptionError, warn
from krcd.findings import call, named, of_kind, phrase
from krcd.rows.blocks import Block, Rows
from krcd.rows.mapped import map_rows
from krcd.rows.memory import MemoryRows
from krcd.stored import Stored


class FittedModel(NamedTuple):
    """What a model that came in fitted says of the treatment."""

    kind: str  # as its user calls it: "Logit", "feols", "glm", "coxph"
    family: str = "gaussian"  # as in `Labels`, or any other in words
    link: str = "identity"
    coefficients: tuple[float, ...] = ()  # one for each level of the treatment but our reference
    std_errs: tuple[float, ...] = ()  # which also set the tolerance for an iterative fit
    differences: tuple[str, ...] = ()  # known causes of another coefficient, such as "penalty"
    cov_type: str = ""  # of its errors: one of krcd's, or another in words
    estimator: str = ""  # its row in a Hausman test's estimates, such as "2SLS"
    variance_ratio: float | None = None  # of its random effects to its noise
    ties: str = ""  # the rule by which it approximates a conditional likelihood
    partner: Any = None  # the `FittedModel` of fixed effects that came with one of random effects


@dataclass(frozen=True)
class Labels:
    """What a summary says about the data. Holds none of its rows."""

    outcome: str
    treatment: str
    covariates: tuple[str, ...]  # one name per column of x
    formula: str | None = None
    groups: str | None = None
    weights: str | None = None
    n_dropped: int = 0  # rows left out for a missing value or a zero weight
    notes: tuple[str, ...] = ()  # whole sentences: how a text treatment was coded, and the like
    treatment_terms: tuple[str, ...] = ()  # terms such as T:X, which are not columns of x
    caution: str | None = None  # the note that says so
    # As the caller wrote them. They do not enter KRCD's fit, so two fits may differ in them.
    instrument_terms: tuple[str, ...] = field(default=(), compare=False)
    # The term behind each column of x. Empty where each column is a term of its own.
    column_terms: tuple[str, ...] = field(default=(), compare=False)
    # Those terms that are one factor, and those that cross a factor with something else.
    factor_terms: tuple[str, ...] = field(default=(), compare=False)
    slope_terms: tuple[str, ...] = field(default=(), compare=False)
    # Each product or power of numeric terms, followed by its lower-order terms.
    product_terms: tuple[tuple[str, ...], ...] = field(default=(), compare=False)
    second_groups: str | None = None
    strata: str | None = None
    absorbed: tuple[str, ...] = ()  # the factors of the fixed effects
    # Doubts about the covariates that could blind the test, each a clause to follow "because".
    blind: tuple[str, ...] = ()
    # No groups were given, so the first fixed effect serves. See `Study.for_covariance`.
    default_groups: bool = False
    # The reference first, so that `t` is a position here. Empty for a plain number.
    treatment_levels: tuple[str, ...] = ()
    event: str | None = None  # the level of the outcome that counts as 1
    # "binomial", "poisson", "cox" or "gaussian", if the formula, a model or the user said so.
    family: str | None = None
    case_control: bool = False
    time: str | None = None  # the follow-up in Surv(time, event)
    offset: str | None = None  # what is inside the offset() terms
    frequencies: str | None = None  # the column by which the rows were repeated
    pre_outcome: str | None = None  # the outcome as measured before treatment
    fitted: FittedModel | None = field(default=None, compare=False)
    entry: str | None = None  # the start in Surv(start, stop, event)
    competing: tuple[str, ...] = ()  # the levels of its status that are competing events
    hazard_strata: str | None = None  # what is inside its strata() terms
    # Those of `column_terms` that were added for it: see `data/follow_up.py`.
    follow_up_terms: tuple[str, ...] = ()
    # Where a person has several rows, the times at which one period of follow-up meets the next.
    period_cuts: tuple[float, ...] | None = field(default=None, compare=False)

    @property
    def several_rows(self) -> bool:
        return self.period_cuts is not None

    @property
    def risk_time(self) -> str | None:
        """The time on which a censored outcome has risks, if it has any."""
        if self.time is None or self.several_rows:
            return None
        return self.time if self.entry is None else f"time since {self.entry}"

    # The terms beside the treatment that the instruments are for.
    endogenous: tuple[str, ...] = field(default=(), compare=False)

    def warn_of_treatment_terms(self) -> None:
        """For a test that goes on without those terms. The others refuse them."""
        if self.caution:
            warn(self.caution)


@dataclass(frozen=True)
class Columns:
    """Further numeric columns on the study's rows."""

    names: tuple[str, ...]
    values: Floats  # rows by len(names)


@dataclass(frozen=True)
class Factor:
    """A grouping of the study's rows, with no empty level."""

    name: str
    codes: Ints
    n_levels: int


@dataclass(frozen=True)
class NegativeControl:
    """An outcome that the treatment cannot affect, or an exposure that cannot affect the outcome.

    Its values are the column of `Block.controls` at its place among the study's controls.
    """

    name: str
    kind: str  # "outcome" or "exposure"
    earlier: bool = False  # it is the outcome, measured before treatment
    columns: tuple[int, ...] = ()  # those of the study's x that read it
    from_levels: bool = False  # it was text, a factor or a condition, and so is no count
    # The further columns of `Block.controls` that hold any follow-up of its own.
    time: int | None = None
    entry: int | None = None
    offset: int | None = None


class Written(NamedTuple):
    """The formula exactly as written, where the flexible fit leaves some of its terms out.

    Its `labels.treatment_terms` are among its columns, and are those that spell out the treatment.
    """

    rows: Rows
    labels: Labels
    n_second_groups: int | None = None


@dataclass(frozen=True)
class Study(Stored):
    """One common sample: every member has the same rows in the same order."""

    rows: Rows
    labels: Labels
    instrument_names: tuple[str, ...] | None = None  # one per column of `Block.instruments`
    entity: Factor | None = None
    environment: Factor | None = None
    negative_controls: tuple[NegativeControl, ...] = ()
    # The clusters that the design drew in each stratum, those with no row in use included.
    stratum_clusters: Ints | None = None
    n_second_groups: int | None = None
    effect_levels: tuple[int, ...] = ()  # of each factor of the fixed effects
    written: Written | None = None
    risks: object = None  # what made a censored outcome the event by a horizon, once it is that

    @property
    def instruments(self) -> Columns | None:
        """With their values, which must be in memory."""
        if self.instrument_names is None:
            return None
        if not isinstance(self.rows, MemoryRows):
            raise needs_memory("instruments")
        values = self.rows.data.instruments
        return Columns(self.instrument_names, self.rows.data.x[:, :0] if values is None else values)

    @property
    def as_written(self) -> Study | None:
        """The same design with the formula's own columns, if they differ."""
        if self.written is None:
            return None
        return replace(self, **self.written._asdict(), negative_controls=(), written=None)

    def with_written(self, other: Study | None) -> Study:
        written = Written(other.rows, other.labels, other.n_second_groups) if other else None
        return replace(self, written=written)

    def changed(self, change: Callable[[Study], Study]) -> Study:
        """With one change made to the flexible fit's columns and to those as written."""
        written = self.as_written
        return change(self).with_written(written and change(written))

    def without_covariates(self, columns: Collection[int]) -> Study:
        labels = self.labels
        kept = [j for j in range(len(labels.covariates)) if j not in columns]
        if len(kept) == len(labels.covariates):
            return self
        labels = replace(
            labels,
            covariates=tuple(labels.covariates[j] for j in kept),
            column_terms=tuple(labels.column_terms[j] for j in kept if labels.column_terms),
        )
        return replace(self, rows=map_rows(self.rows, partial(_covariates, kept)), labels=labels)

    def without_follow_up_columns(self) -> Study:
        """With the covariates of Cox's model as it was written."""
        terms, added = self.labels.column_terms, self.labels.follow_up_terms
        return self.without_covariates([j for j, term in enumerate(terms) if term in added])

    def with_notes(self, *notes: str) -> Study:
        if not notes:
            return self
        return replace(self, labels=replace(self.labels, notes=(*self.labels.notes, *notes)))

    def for_covariance(self, cov_type: object) -> Study:
        """Without the clusters that fixed effects bring, if `cov_type` asks for other errors."""
        if not self.labels.default_groups or cov_type is None or str(cov_type).lower() == "cluster":
            return self
        return self.changed(_without_default_groups)

    def require_design(self, purpose: str, takes: Collection[str] = ()) -> None:
        """Refuse fixed effects, two-way clusters and strata, but for those that `purpose` takes."""
        factor = phrase("C", r="factor")
        wider = "which usually errs towards wider intervals"
        for name, feature, fix in (
            (
                "absorbed",
                "fixed effects after |",
                f"Write a factor with few levels as + {factor}(name).",
            ),
            ("second_groups", "two-way clusters", f"Give {named('groups')} one column."),
            ("strata", "strata", f"Use a design without {named('strata')}, {wider}."),
        ):
            if getattr(self.labels, name) and name not in takes:
                raise OptionError(f"{purpose} cannot take {feature}. {fix}")

    def arrays(self, purpose: str, takes: Collection[str] = ()) -> Block:
        """All the rows, for work that needs them in memory. `takes` is as in `require_design`.

        It also names "time", "offset" and "arms", for work that reads those.
        """
        self.require_design(purpose, takes)
        if not isinstance(self.rows, MemoryRows):
            raise needs_memory(purpose)
        block, levels = self.rows.data, self.labels.treatment_levels
        for name, present, feature in (
            ("time", block.time is not None, "a censored outcome"),
            ("offset", block.offset is not None, "an offset"),
            ("arms", len(levels) > 2, f"a treatment with {len(levels)} levels"),
        ):
            if present and name not in takes:
                fix = " Keep the rows of two levels." * (name == "arms")
                raise OptionError(f"{purpose} cannot take {feature}. {call('test')} can.{fix}")
        return block


def needs_memory(purpose: str) -> OptionError:
    return OptionError(
        f"{purpose} needs the data in memory, and this is a Dask frame. "
        "Pass data.compute(), or a sample such as data.sample(frac=0.01).compute()."
    )


def _without_default_groups(study: Study) -> Study:
    clustering = of_kind(study.labels.notes, "default_groups")
    notes = tuple(note for note in study.labels.notes if note not in clustering)
    return replace(
        study,
        rows=map_rows(study.rows, without_clusters, n_groups=None),
        labels=replace(study.labels, groups=None, default_groups=False, notes=notes),
    )


def without_clusters(block: Block) -> Block:
    return replace(block, groups=None)


def _covariates(columns: list[int], block: Block) -> Block:
    return replace(block, x=block.x[:, columns])
