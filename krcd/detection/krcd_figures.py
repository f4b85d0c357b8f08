"""A result holds a flat list of fits and their rows. Every figure and table derives from those."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd._version import __version__
from krcd.data.study import Labels, Study
from krcd.detection.fingerprint import fingerprint, require_unchanged
from krcd.detection.fit import Fit, SampleFacts
from krcd.detection.pooling import pool_fits
from krcd.detection.z_scores import JointTest
from krcd.effects.adjustment import Adjustment
from krcd.effects.arms import against_reference
from krcd.effects.controls.calibrated import calibrate_study
from krcd.effects.controls.tables import calibrated_row, controls_frame
from krcd.effects.corrections.calibration import AssumedK, Calibration
from krcd.effects.corrections.correction import bracket
from krcd.effects.effect import Effect
from krcd.effects.own_scale import on_own_scale
from krcd.effects.tables import (
    MEASURE_COLUMNS,
    arms_frame,
    balance_frame,
    curves_frame,
    measure_records,
    measures_of,
)
from krcd.errors import OptionError
from krcd.findings import Finding, call, option, phrase
from krcd.options import OPTION_NAMES, Options
from krcd.stored.state import stored_fields

_Figures = TypeVar("_Figures", bound="KRCDFigures")


def derived(read: Callable[[Any], Any]) -> Any:
    """An attribute that is read from the fits on first use, and is not stored."""
    return cached_property(read)


class KRCDFigures:
    """`KRCDResults` documents the attributes."""

    version = "0.1.0"  # which recorded none
    _fingerprints: tuple[Any, ...] = ()  # R's state guards its rows in another way
    _assumed_k: tuple[float, ...] | None = None  # the user's own, and its standard deviation

    def __init__(self, study: Study, options: Options, fit: Fit, hausman: Any) -> None:
        self._hold([study], options, [replace(fit, sample=SampleFacts.of(study))], hausman)

    def _hold(
        self, studies: Sequence[Study], options: Options, fits: Sequence[Fit], hausman: Any
    ) -> None:
        """This is all that is stored. `studies` has one for each imputation, with every arm."""
        self.fits, self.options, self.hausman = tuple(fits), options, hausman
        self._studies, self._fingerprints = tuple(studies), tuple(map(fingerprint, studies))
        self.version, self._all_arms = __version__, None
        if len({fit.level for fit in fits}) > 1:
            self._all_arms = SampleFacts.of(studies[0].for_covariance(options.cov_type))

    @classmethod
    def of_fits(
        cls: type[_Figures],
        studies: Sequence[Study],
        options: Options,
        fits: Sequence[Fit],
        hausman: Any = None,
    ) -> _Figures:
        """One result from a fit of each arm in each imputation."""
        results = cls.__new__(cls)
        results._hold(studies, options, fits, hausman)
        return results

    @classmethod
    def of_imputations(
        cls: type[_Figures],
        studies: Sequence[Study],
        options: Options,
        fits: Sequence[Fit],
        hausman: Any = None,
    ) -> _Figures:
        """One result from a fit of each imputation."""
        listed = [
            replace(fit, sample=SampleFacts.of(study), imputation=number)
            for number, (study, fit) in enumerate(zip(studies, fits, strict=True))
        ]
        return cls.of_fits(studies, options, listed, hausman)

    @classmethod
    def of_contrasts(cls, studies: Sequence[Study], pairs: Sequence[_Figures]) -> _Figures:
        """One result from that of each level against the reference."""
        fits = [replace(fit, level=k) for k, pair in enumerate(pairs, 1) for fit in pair.fits]
        return pairs[0].of_fits(studies, pairs[0].options, fits, pairs[0].hausman)

    def _with(self: _Figures, **changes: Any) -> _Figures:
        """The same stored fields, but for `changes`, with nothing yet derived from them."""
        twin = object.__new__(type(self))
        vars(twin).update(stored_fields(self) | changes)
        return twin

    @property
    def pairs(self: _Figures) -> tuple[_Figures, ...]:
        """The results in `contrasts`, or this one alone."""
        return self._contrasts or (self,)

    @cached_property
    def _contrasts(self) -> tuple[Any, ...]:
        if self._all_arms is None:
            return ()
        by_level = groupby(self.fits, key=lambda fit: fit.level)
        hausman = iter(self.hausman.contrasts.values() if self.hausman else ())
        return tuple(
            self._with(fits=tuple(fits), _all_arms=None, hausman=next(hausman, None))
            for _, fits in by_level
        )

    @cached_property
    def fit(self) -> Fit:
        """Pooled over any imputations. Of several arms, the test that is nearest to rejecting."""
        if self._all_arms is None:
            return pool_fits(self.fits)
        each = (pair.fit for pair in self.pairs)
        nearest = min(each, key=lambda fit: (fit.pvalue, not fit.z_scores.testable))
        return replace(nearest, adjustment=None, controls=(), corrections=())

    labels = derived(lambda self: (self._all_arms or self.fit.sample).labels)
    nobs = derived(lambda self: (self._all_arms or self.fit.sample).nobs)
    n_groups = derived(lambda self: (self._all_arms or self.fit.sample).n_groups)
    n_dropped = derived(lambda self: self.labels.n_dropped)
    method = derived(lambda self: self.options.method)
    cov_type = derived(lambda self: self.options.cov_type)
    alpha = derived(lambda self: self.options.alpha)
    n_basis = derived(lambda self: self.options.n_basis)
    bandwidth = derived(lambda self: self.fit.bandwidth)
    imputation_pvalues = derived(lambda self: self.fit.imputation_pvalues)
    params_kls = derived(lambda self: self.fit.z_scores.kls)
    params = derived(lambda self: self.fit.z_scores.difference)
    params_hkls = derived(lambda self: self.params_kls + self.params)
    bse = derived(lambda self: self.fit.z_scores.bse)
    zvalues = derived(lambda self: self.fit.z_scores.zvalues)
    pvalues = derived(lambda self: self.fit.z_scores.pvalues)
    pvalues_bonferroni = derived(lambda self: self.fit.z_scores.bonferroni)
    rank = derived(lambda self: self.fit.z_scores.rank)
    strength = derived(lambda self: self.fit.search and self.fit.search.strength)
    trace = derived(lambda self: self.fit.search and self.fit.search.trace)
    reject = derived(lambda self: self.pvalue < self.alpha)

    @cached_property
    def pvalue(self) -> float:
        """The overall p-value, after Bonferroni's correction for any pairs of arms."""
        return min(1.0, self.fit.pvalue * len(self.pairs))

    @cached_property
    def alpha_shares(self) -> dict[str, float]:
        """Each test's share of `alpha`, fixed in advance."""
        return {test: share / len(self.pairs) for test, share in self.fit.alpha_shares.items()}

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """How columns were coded, which were left out, and doubts about the measures."""
        fit = self.fit
        if self._all_arms is None:
            measured = measures_of(fit.adjustment).notes if fit.adjustment else ()
            return (*self.labels.notes, *fit.notes, *measured)
        assert fit.sample is not None
        said = (
            f"Each level of {self.labels.treatment} is tested against the reference, and the "
            f"p-value allows for the {len(self.pairs)} tests. The z-scores and the trace are those "
            f"of {' against '.join(fit.sample.labels.treatment_levels[::-1])}."
        )
        shared, own = by_arm(self, lambda pair: pair.notes)
        return (*shared, Finding("arms", said), *own)

    @cached_property
    def _tests(self) -> dict[str, Any]:
        largest, search = float(np.abs(self.zvalues).max()), self.fit.search
        tests = {"krcd": (largest, self.n_basis, float(self.pvalues_simultaneous.min()))}
        if search:
            tests["directed"] = (search.test.statistic, search.test.df, search.test.pvalue)
        if (joint := joint_test(self)) is not None:
            tests["joint"] = (joint.statistic, joint.df, joint.pvalue)
        if (hausman := self.hausman) is not None:
            df = hausman.df[0] if isinstance(hausman.df, tuple) else hausman.df
            tests["hausman"] = (hausman.statistic, df, hausman.pvalue)
        return tests

    @cached_property
    def _samples(self) -> tuple[Study, ...]:
        """The rows of each imputation that this result rests on; none if they were removed."""
        studies = (study.for_covariance(self.cov_type) for study in self._studies)
        level = 0 if self._all_arms else self.fit.level
        return tuple(against_reference(study, level) if level else study for study in studies)

    @property
    def effect(self) -> Effect | None:
        """The treatment's effect, adjusted flexibly for the measured covariates."""
        return self.fit.adjustment.effect(self.alpha) if self.fit.adjustment else None

    @property
    def contrasts(self: _Figures) -> dict[str, _Figures] | None:
        """With three or more arms, the result of each level against the reference; else None."""
        return _ByLevel({p.labels.treatment_levels[1]: p for p in self._contrasts}) or None

    @property
    def measures(self) -> pd.DataFrame | None:
        """A row for each measure that suits the outcome, by `model`: "flexible" or "formula".

        Each compares `level` with the reference or, where that is None, a rise of 1 in the dose.
        So do its E-values. None for the paper's method.
        """
        records = measure_rows(self)
        return pd.DataFrame(records, columns=MEASURE_COLUMNS) if records else None

    @property
    def arms(self) -> pd.DataFrame | None:
        """The rows, events and mean outcome of each arm, and what weighting makes of them.

        With three or more arms the reference is weighted anew for each: see `contrasts`.
        """
        frame = self._stacked(arms_frame)
        if frame is None or self._all_arms is None:
            return frame
        frame = frame.drop_duplicates("level", ignore_index=True)
        # A pair of arms with no competing event has no column for them.
        for name in frame.columns[frame.columns.str.startswith("competing")]:
            frame[name] = frame[name].fillna(0).astype(np.int64)
        return frame.loc[:, ~frame.columns.str.startswith(("adjusted", "effective"))]

    @property
    def curves(self) -> pd.DataFrame | None:
        """Each arm's adjusted `risk` by each `time`, with its limits and the rows `at_risk`.

        It ends at `arms.adjusted_risk`. None without a censored outcome, and for a dose.
        With three or more arms, `contrast` names the pair that a row was adjusted for.
        """
        return curves_at(self, self.alpha)

    @property
    def balance(self) -> pd.DataFrame | None:
        """Each covariate's standardised mean difference, before and after weighting.

        None for a dose, under fixed effects, and for the paper's method.
        """
        return self._stacked(balance_frame)

    @property
    def bracket(self) -> tuple[float, float] | None:
        """From adjusting for a negative control outcome to taking it as equally confounded.

        It spans the intervals of both. None if no control gives a correction.
        """
        return bracket(self.fit.corrections, self.alpha)

    def _stacked(self, make: Callable[[Adjustment, Labels], Any]) -> pd.DataFrame | None:
        each = [make(p.fit.adjustment, p.labels) for p in self.pairs if p.fit.adjustment]
        frames = [frame for frame in each if frame is not None]
        return pd.concat(frames, ignore_index=True) if frames else None

    @property
    def negative_controls(self) -> pd.DataFrame | None:
        """A row for each control: the effect that should be nil. None if there are none.

        `estimate` is a difference or, for a control with its own follow-up, a log ratio. `measure`
        is the study's own where the control has it. `ratio` and `pvalue` are in that measure.
        `pvalue_bonferroni` allows for the number of controls. None of them enters `pvalue`.
        """
        if self._all_arms is None:
            return controls_frame(self.fit.controls, self.alpha)
        pairs = (self.contrasts or {}).items()
        each = [(level, c) for level, p in pairs for c in p.fit.controls if c.kind == "outcome"]
        # An exposure's fit is on the rows of all the arms, so every pair has the same one.
        each += [("", c) for c in self.pairs[0].fit.controls if c.kind == "exposure"]
        frame = controls_frame([control for _, control in each], self.alpha)
        return None if frame is None else frame.assign(level=[level for level, _ in each])

    @cached_property
    def _calibration(self) -> Calibration | None:
        fit, assumed = self.fit, AssumedK(*self._assumed_k) if self._assumed_k else None
        if fit.adjustment is None:
            return None
        return calibrate_study(
            fit.adjustment, fit.controls, fit.corrections, self.options.estimand, assumed
        )

    @property
    def calibrated(self) -> pd.DataFrame | None:
        """The effect in the study's own measure, allowing for the bias that its controls show.

        From ten control outcomes `method` is "empirical": their bias is measured. With fewer it is
        "assumed_k", and rests on those `controls` that are clearly related to the outcome. None if
        there is no such control. With three or more arms there is a row for each `level`.
        """
        rows = [
            calibrated_row(pair._calibration, self.alpha) | ({"level": level} if level else {})
            for level, pair in (self.contrasts or {"": self}).items()
            if pair._calibration
        ]
        return pd.DataFrame(rows) if rows else None

    @property
    def pvalues_simultaneous(self) -> Floats:
        """For each z-score, the chance that any would be as large, given how they are correlated.

        It equals `pvalues_bonferroni` where the rows are a kernel's coefficients.
        """
        return self.fit.z_scores.simultaneous

    @property
    def positions(self) -> Floats | None:
        """How far the treatment is above what the covariates predict, at each row of the z table.

        None where the rows are a kernel's coefficients.
        """
        return self.fit.z_scores.positions

    @property
    def fit_id(self) -> str:
        """A digest of the options and the z table, which ties `power()` to this fit."""
        figures = " ".join(f"{x:.3g}" for x in (*np.abs(self.zvalues).round(3), *self.params_hkls))
        # At their defaults these leave the digests of stored results as they were.
        added = ("estimand", "overlap"), ("horizon", None)
        options = dict(item for item in options_dict(self).items() if item not in added)
        return f"{zlib.crc32(f'{options} {figures}'.encode()):08x}"

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test that was run, with its statistic, df and p-value.

        "krcd" is the largest |z| of `df` z-scores, with its simultaneous p-value. "directed"
        combines `directed_tests`; its statistic is the chi-square on `df` with the same p-value.
        "hausman" is `hausman.statistic`. "joint" is an F, which tests all the differences of the
        paper's method at once, and detects any lack of fit. Neither enters `pvalue`.
        """
        columns = ["statistic", "df", "pvalue"]
        return pd.DataFrame.from_dict(self._tests, orient="index", columns=columns)

    @property
    def directed_tests(self) -> pd.DataFrame:
        """The F test of each shape of trace that the directed test combines, with its weight."""
        columns = ["statistic", "df", "df_resid", "pvalue", "weight"]
        shapes = self.fit.search.test.shapes if self.fit.search else ()
        rows = [[getattr(shape, name) for name in columns] for shape in shapes]
        return pd.DataFrame(rows, index=[shape.name for shape in shapes], columns=columns)

    @property
    def rejected_by(self) -> tuple[str, ...]:
        """The tests that reject at their share of `alpha`."""
        shares = self.alpha_shares.items()
        return tuple(name for name, share in shares if self._tests[name][2] / share < self.alpha)

    @property
    def critical_value(self) -> float:
        """The |z| past which a z-score rejects, at the z table's share of `alpha`."""
        return self.fit.z_scores.critical_value(self.alpha * self.alpha_shares["krcd"])

    @property
    def study(self) -> Study:
        """The rows that were used."""
        if not self._studies:
            raise OptionError("remove_data() has dropped the rows. Run the test again.")
        return self._samples[0 if self._all_arms else self.fit.imputation]

    def remove_data(self) -> None:
        """Drop the rows, so that a pickle holds none of them. `power` and `leave_out` need them."""
        self._studies = ()
        for name in ("_samples", "_contrasts"):
            vars(self).pop(name, None)

    def summary_frame(self) -> pd.DataFrame:
        """The table of z-scores, numbered from 1."""
        names = ("params_kls", "params_hkls", "params", "bse", "zvalues", "pvalues")
        table = {
            name: getattr(self, name)
            for name in (*names, "pvalues_bonferroni", "pvalues_simultaneous")
        }
        return pd.DataFrame(table, index=pd.RangeIndex(1, self.n_basis + 1, name="basis"))


def by_arm(
    figures: _Figures, findings: Callable[[_Figures], Iterable[str]]
) -> tuple[list[str], list[str]]:
    """The `findings` that every pair of arms has; and the others, each with its level."""
    each = [(pair, list(findings(pair))) for pair in figures.pairs]
    shared = [note for note in each[0][1] if all(note in own for _, own in each)]
    return shared, [
        Finding("of_arm", f"For {level}: {note}", level=level, of=getattr(note, "kind", ""))
        for pair, own in each
        for level in pair.labels.treatment_levels[1:]
        for note in own
        if note not in shared
    ]


def standing_alone(figures: _Figures) -> _Figures:
    """A result that holds just the rows that it shows: for one of `contrasts`, its own two arms."""
    if figures._all_arms or not figures.fit.level:
        return figures
    fits, samples = tuple(replace(fit, level=0) for fit in figures.fits), figures._samples
    return figures._with(
        fits=fits, _studies=samples, _fingerprints=tuple(map(fingerprint, samples))
    )


class _ByLevel(dict[str, Any]):
    """Levels are text, and 2 finds "2"."""

    def __missing__(self, level: Any) -> Any:
        if str(level) not in self:
            raise KeyError(f"{level!r}: the levels besides the reference are {', '.join(self)}")
        return self[str(level)]


def curves_at(figures: KRCDFigures, alpha: float) -> pd.DataFrame | None:
    frames = []
    for pair in figures.pairs:
        found = pair.fit.adjustment
        frame = curves_frame(found, pair.labels, pair.options.horizon, alpha) if found else None
        if frame is not None:
            several = len(figures.pairs) > 1
            frames.append(frame.assign(contrast=frame.level.iloc[-1]) if several else frame)
    return pd.concat(frames, ignore_index=True) if frames else None


def measure_rows(figures: KRCDFigures) -> list[dict[str, Any]]:
    fitted = ((p.fit.adjustment, p.labels) for p in figures.pairs if p.fit.adjustment)
    return [row for each in fitted for row in measure_records(*each, figures.alpha)]


def require_one_contrast(figures: KRCDFigures, method: str) -> None:
    if figures.contrasts:
        level = next(iter(figures.contrasts))
        quoted = json.dumps(level, ensure_ascii=False)
        way = phrase(
            f"Call it on one of them, such as result.contrasts[{level!r}].",
            r=f"Call it on one of them, such as fit$contrasts[[{quoted}]].",
            shell=f"Choose one, such as {option('level', level)}.",
        )
        raise OptionError(
            f"{call(method)} is for one contrast, and {figures.labels.treatment} has "
            f"{len(figures.pairs)}. {way}"
        )


def options_dict(figures: KRCDFigures) -> dict[str, Any]:
    options = {name: getattr(figures.options, name) for name in OPTION_NAMES}
    kernel = "callable" if callable(figures.options.kernel) else figures.options.kernel
    return options | {"bandwidth": figures.bandwidth, "kernel": kernel}


def joint_test(figures: KRCDFigures) -> JointTest | None:
    """That of the paper's method. Of several arms the clearest, after Bonferroni's correction."""
    tests = [joint for pair in figures.pairs if (joint := pair.fit.z_scores.joint)]
    if not tests:
        return None
    clearest = min(tests, key=lambda joint: joint.pvalue)
    return clearest._replace(pvalue=min(1.0, clearest.pvalue * len(tests)))


def leading_test(figures: KRCDFigures) -> pd.Series:
    """Of the tests that the p-value combines, the one that is nearest to rejecting."""
    tests, shares = figures.tests, figures.alpha_shares
    return tests.loc[min(shares, key=lambda name: min(1, tests.pvalue[name] / shares[name]))]


def require_adjustment(figures: KRCDFigures, method: str) -> Adjustment:
    require_one_contrast(figures, method)
    if figures.fit.adjustment is None:
        paper = figures.method == "paper"
        fix = f"Leave out {option('method', 'paper')}." if paper else "Run the test again."
        raise OptionError(
            f"{call(method)} needs the effect, which this result does not have. {fix}"
        )
    return figures.fit.adjustment


def recorded_studies(figures: KRCDFigures) -> tuple[Study, ...]:
    """A study for each imputation, if its rows are still those that were tested."""
    for study, then in zip(figures._studies, figures._fingerprints, strict=False):
        require_unchanged(study, then)
    return figures._samples or (figures.study,)


def tested_studies(figures: KRCDFigures, *, required: bool = True) -> tuple[Study, ...]:
    """The same, each on its own scale."""
    studies = recorded_studies(figures) if required or figures._studies else ()
    return tuple(on_own_scale(study, figures.options.horizon, False) for study in studies)


def calibration_of(figures: KRCDFigures) -> Calibration | None:
    """Of one pair of arms, or of a dose."""
    return figures._calibration


def no_calibration(figures: KRCDFigures) -> OptionError:
    fit, needs = figures.pairs[0].fit, "Calibration needs a negative control outcome"
    if not any(control.kind == "outcome" for control in fit.controls):
        return OptionError(
            f"{needs}. Pass {option('negative_outcomes')} or {option('pre_outcome')}."
        )
    if not any(each.spreads for each in fit.corrections) and figures.version != __version__:
        return OptionError(f"krcd {figures.version} saved too little for that. Run the test again.")
    return OptionError(
        f"{needs} that is clearly related to {figures.labels.outcome}, for k to have a meaning. "
        f"None is. With ten or more controls, leave out {option('k')} and {option('k_sd')}."
    )


def under_k(figures: _Figures, assumed: AssumedK | None) -> _Figures:
    """The same result, whose every table and sentence is calibrated under this k."""
    return figures._with(_assumed_k=assumed and tuple(assumed))
