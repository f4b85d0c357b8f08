"""The figures of one test, with the rows that it was run on."""

from __future__ import annotations

import copy
import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd._version import __version__
from krcd.data.study import Labels, Study
from krcd.detection.fingerprint import fingerprint, require_unchanged
from krcd.detection.fit import Fit
from krcd.detection.pooling import pool_fits
from krcd.effects.adjustment import Adjustment
from krcd.effects.corrections.correction import bracket
from krcd.effects.effect import Effect
from krcd.effects.negative_controls import ControlFit
from krcd.effects.own_scale import on_own_scale
from krcd.effects.tables import (
    MEASURE_COLUMNS,
    arms_frame,
    balance_frame,
    measure_records,
    measures_of,
)
from krcd.errors import OptionError
from krcd.findings import Finding, call, option, phrase
from krcd.options import OPTION_NAMES, Options

_Figures = TypeVar("_Figures", bound="KRCDFigures")


class KRCDFigures:
    """`KRCDResults` documents the attributes."""

    # What a pickle of release 0.1.0 lacks.
    version = "0.1.0"
    imputation_pvalues: tuple[float, ...] = ()
    _imputations: tuple[Study, ...] = ()
    _fingerprints: tuple[Any, ...] = ()
    _contrasts: tuple[Any, ...] = ()

    def __init__(self, study: Study, options: Options, fit: Fit, hausman: Any) -> None:
        self._study: Study | None = study
        self._fingerprints, self.version = (fingerprint(study),), __version__
        self.labels, self.options, self.fit, self.hausman = study.labels, options, fit, hausman
        self.method, self.cov_type, self.alpha = options.method, options.cov_type, options.alpha
        self.n_basis, self.bandwidth = options.n_basis, fit.bandwidth
        self.nobs, self.n_groups = study.rows.nobs, study.rows.n_groups
        self.n_dropped = study.labels.n_dropped
        measured = measures_of(fit.adjustment).notes if fit.adjustment else ()
        self.notes = (*study.labels.notes, *fit.notes, *measured)

        contrast, search = fit.contrast, fit.search
        self.params_kls, self.params = contrast.kls, contrast.difference
        self.params_hkls = contrast.kls + contrast.difference
        self.bse, self.zvalues, self.pvalues = contrast.bse, contrast.zvalues, contrast.pvalues
        self.pvalues_bonferroni, self.rank = contrast.bonferroni, contrast.rank
        self.strength = search.strength if search else None
        self.trace = search.trace if search else None

        largest = float(np.abs(self.zvalues).max())
        self._tests: dict[str, Any] = {
            "krcd": (largest, self.n_basis, float(self.pvalues_simultaneous.min()))
        }
        self.alpha_shares = fit.alpha_shares
        if search:
            self._tests["directed"] = (search.test.statistic, search.test.df, search.test.pvalue)
        self.pvalue = fit.pvalue
        self.reject = self.pvalue < self.alpha
        if hausman is not None:
            df = hausman.df[0] if isinstance(hausman.df, tuple) else hausman.df
            self._tests["hausman"] = (hausman.statistic, df, hausman.pvalue)

    @property
    def effect(self) -> Effect | None:
        """The treatment's effect, adjusted flexibly for the measured covariates."""
        return self.fit.adjustment.effect(self.alpha) if self.fit.adjustment else None

    @property
    def contrasts(self: _Figures) -> dict[str, _Figures] | None:
        """With three or more arms, the result of each level against the reference; else None."""
        return _ByLevel({p.labels.treatment_levels[1]: p for p in self._contrasts}) or None

    @property
    def pairs(self: _Figures) -> tuple[_Figures, ...]:
        """The results in `contrasts`, or this one alone."""
        return self._contrasts or (self,)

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
        if frame is None or not self._contrasts:
            return frame
        frame = frame.drop_duplicates("level", ignore_index=True)
        return frame.loc[:, ~frame.columns.str.startswith(("adjusted", "effective"))]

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

        `pvalue_bonferroni` allows for the number of controls. None of them enters `pvalue`.
        """
        if not self._contrasts:
            return _controls_frame(self.fit.controls, self.alpha)
        pairs = (self.contrasts or {}).items()
        each = [(level, c) for level, p in pairs for c in p.fit.controls if c.kind == "outcome"]
        # An exposure's fit is on the rows of all the arms, so every pair has the same one.
        each += [("", c) for c in self._contrasts[0].fit.controls if c.kind == "exposure"]
        frame = _controls_frame([control for _, control in each], self.alpha)
        return None if frame is None else frame.assign(level=[level for level, _ in each])

    @property
    def pvalues_simultaneous(self) -> Floats:
        """For each z-score, the chance that any would be as large, given how they are correlated.

        It equals `pvalues_bonferroni` where the rows are a kernel's coefficients.
        """
        return self.fit.contrast.simultaneous

    @property
    def positions(self) -> Floats | None:
        """How far the treatment is above what the covariates predict, at each row of the z table.

        None where the rows are a kernel's coefficients.
        """
        return self.fit.contrast.positions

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
        "hausman" is an F statistic.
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
        return self.fit.contrast.critical_value(self.alpha * self.alpha_shares["krcd"])

    @property
    def study(self) -> Study:
        """The rows that were used."""
        if self._study is None:
            raise OptionError("remove_data() has dropped the rows. Run the test again.")
        return self._study

    def remove_data(self) -> None:
        """Drop the rows, so that a pickle holds none of them. `power` and `leave_out` need them."""
        self._study, self._imputations = None, ()
        self._contrasts = tuple(map(copy.copy, self._contrasts))
        for pair in self._contrasts:
            pair.remove_data()

    def summary_frame(self) -> pd.DataFrame:
        """The table of z-scores, numbered from 1."""
        names = ("params_kls", "params_hkls", "params", "bse", "zvalues", "pvalues")
        table = {
            name: getattr(self, name)
            for name in (*names, "pvalues_bonferroni", "pvalues_simultaneous")
        }
        return pd.DataFrame(table, index=pd.RangeIndex(1, self.n_basis + 1, name="basis"))

    @classmethod
    def of_imputations(
        cls: type[_Figures],
        studies: Sequence[Study],
        options: Options,
        fits: Sequence[Fit],
        hausman: Any = None,
    ) -> _Figures:
        """One result from a fit of each imputation."""
        if len(fits) == 1:
            return cls(studies[0], options, fits[0], hausman)
        median, fit = pool_fits(fits, [study.labels for study in studies])
        results = cls(studies[median], options, fit, None)
        results.imputation_pvalues = tuple(one.pvalue for one in fits)
        results._imputations = tuple(studies)
        results._fingerprints = tuple(map(fingerprint, studies))
        return results

    @classmethod
    def of_contrasts(cls, studies: Sequence[Study], pairs: Sequence[_Figures]) -> _Figures:
        """The test of the pair that is nearest to rejecting, after Bonferroni over the pairs."""
        whole, study = copy.copy(min(pairs, key=lambda pair: pair.pvalue)), studies[0]
        said = (
            f"Each level of {study.labels.treatment} is tested against the reference, and the "
            f"p-value allows for the {len(pairs)} tests. The z-scores and the trace are those of "
            f"{' against '.join(whole.labels.treatment_levels[::-1])}."
        )
        shared = (note for note in pairs[0].notes if all(note in pair.notes for pair in pairs))
        whole.notes = (*shared, Finding("arms", said))
        for pair in pairs:
            level, own = (
                pair.labels.treatment_levels[1],
                (n for n in pair.notes if n not in whole.notes),
            )
            whole.notes += tuple(
                Finding("of_arm", f"For {level}: {note}", level=level) for note in own
            )
        whole._contrasts, whole._study, whole.labels = tuple(pairs), study, study.labels
        whole._imputations = tuple(studies) if studies[1:] else ()
        whole._fingerprints = tuple(map(fingerprint, studies))
        whole.nobs, whole.n_groups = study.rows.nobs, study.rows.n_groups
        whole.fit = replace(whole.fit, adjustment=None, controls=(), corrections=())
        whole.alpha_shares = {
            test: share / len(pairs) for test, share in whole.alpha_shares.items()
        }
        whole.pvalue = min(1.0, whole.pvalue * len(pairs))
        whole.reject = whole.pvalue < whole.alpha
        return whole


class _ByLevel(dict[str, Any]):
    """Levels are text, and 2 finds "2"."""

    def __missing__(self, level: Any) -> Any:
        if str(level) not in self:
            raise KeyError(f"{level!r}: the levels besides the reference are {', '.join(self)}")
        return self[str(level)]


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


def tested_studies(figures: KRCDFigures, *, required: bool = True) -> tuple[Study, ...]:
    """A study for each imputation, on its own scale, if its rows are those that were tested."""
    if figures._study is None and not required:
        return ()
    studies = figures._imputations or (figures.study,)
    for study, then in zip(studies, figures._fingerprints, strict=False):
        require_unchanged(study, then)
    return tuple(on_own_scale(study, figures.options.horizon, False) for study in studies)


def _controls_frame(controls: Sequence[ControlFit], alpha: float) -> pd.DataFrame | None:
    if not controls:
        return None
    rows = []
    for control in controls:
        found = control.fit.at_level(alpha)
        pvalues = found.pvalue, min(found.pvalue * len(controls), 1.0)
        figures = found.estimate, found.std_err, *found.conf_int, *pvalues
        rows.append((control.kind, *figures, control.fit.rows))
    columns = ["kind", "estimate", "std_err", "lower", "upper", "pvalue", "pvalue_bonferroni"]
    index = pd.Index([control.name for control in controls], name="control")
    return pd.DataFrame(rows, index, [*columns, "nobs"])
