"""What a fit returns."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krcd._typing import Floats
from krcd._version import __version__
from krcd.data.study import Study
from krcd.detection.fit import Fit, fit_study
from krcd.detection.pooling import pool_fits
from krcd.detection.power.simulation import simulate_power
from krcd.effects.adjustment import Adjustment
from krcd.effects.effect import Effect
from krcd.effects.sensitivity.analysis import analyse
from krcd.errors import OptionError
from krcd.options import Options, checked_call, refuse_unknown
from krcd.present import sentences as reading
from krcd.present.formats.text import wrap
from krcd.present.json_form import as_dict, options_dict
from krcd.present.negative_controls import controls_frame
from krcd.present.plots.trace import plot_results
from krcd.present.summary import summarize
from krcd.results.fingerprint import fingerprint, require_unchanged
from krcd.results.leave_out import leave_out
from krcd.results.report import write_report
from krcd.results.sensitivity import SensitivityResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from krcd.detection.hausman.durbin import HausmanResults
    from krcd.present.formats.document import Document
    from krcd.results.power import PowerResults


class KRCDResults:
    """The result of `krcd.test` or `KRCD.fit`.

    Attributes
    ----------
    pvalue : float
        The overall p-value: the smallest level at which one of the tests rejects at its share.
    reject : bool
        Whether `pvalue` is below `alpha`.
    effect : Effect or None
        The treatment's effect with flexible adjustment, and OLS beside it. None for the paper's
        method.
    alpha_shares : dict
        Each test's share of `alpha`, fixed in advance.
    nobs, n_dropped, n_groups : int
        Rows used, rows left out, and clusters (None without `groups`).
    params_kls, params_hkls, params : ndarray
        The plain fit, the weighted fit, and the second minus the first. With a kernel they are
        coefficients; otherwise means of the outcome near each of `positions`.
    bse, zvalues, pvalues, pvalues_bonferroni : ndarray
        For each difference. Where the two fits must coincide, the z-score is 0.
    rank : int
        Of the basis behind the z-scores.
    strength : Strength or None
        A floor on the confounder's strength. None for the paper's method.
    trace : Trace or None
        The binned residuals that `plot` draws. None for the paper's method.
    hausman : HausmanResults or None
        If `instruments` were given.
    method, cov_type, alpha, n_basis, bandwidth
        The options in force; `options` has them all.
    notes : tuple of str
        How columns were coded, and which were left out.
    imputation_pvalues : tuple of float
        For multiply imputed data, the p-value of each. `pvalue` is their median, and the tables and
        the trace are those of the imputation that gave it.

    References
    ----------
    Chen et al. (2026). Detecting unobserved confounders: a kernelized regression approach. AAAI.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(confounded=True)
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + bmi + smoker")
    >>> result.reject, result.effect.estimate < 0
    (True, True)
    >>> list(result.tests.index)
    ['krcd', 'directed']
    """

    # What a pickle of release 0.1.0 lacks.
    version = "0.1.0"
    imputation_pvalues: tuple[float, ...] = ()
    _imputations: tuple[Study, ...] = ()
    _fingerprints: tuple[Any, ...] = ()

    def __init__(
        self, study: Study, options: Options, fit: Fit, hausman: HausmanResults | None
    ) -> None:
        self._study: Study | None = study
        self._fingerprints, self.version = (fingerprint(study),), __version__
        self.labels, self.options, self.fit, self.hausman = study.labels, options, fit, hausman
        self.method, self.cov_type, self.alpha = options.method, options.cov_type, options.alpha
        self.n_basis, self.bandwidth = options.n_basis, fit.bandwidth
        self.nobs, self.n_groups = study.rows.nobs, study.rows.n_groups
        self.n_dropped = study.labels.n_dropped
        self.notes = (*study.labels.notes, *fit.notes)

        contrast, search = fit.contrast, fit.search
        self.params_kls, self.params = contrast.kls, contrast.difference
        self.params_hkls = contrast.kls + contrast.difference
        self.bse, self.zvalues, self.pvalues = contrast.bse, contrast.zvalues, contrast.pvalues
        self.pvalues_bonferroni, self.rank = contrast.bonferroni, contrast.rank
        self.strength = search.strength if search else None
        self.trace = search.trace if search else None

        largest = float(np.abs(self.zvalues).max())
        self._tests = {"krcd": (largest, self.n_basis, float(self.pvalues_bonferroni.min()))}
        self.alpha_shares = fit.alpha_shares
        if search:
            self._tests["directed"] = (search.test.statistic, search.test.df, search.test.pvalue)
        self.pvalue = fit.pvalue
        self.reject = self.pvalue < self.alpha
        if hausman is not None:
            df = hausman.df[0] if isinstance(hausman.df, tuple) else hausman.df
            self._tests["hausman"] = (hausman.statistic, df, hausman.pvalue)  # type: ignore[assignment]

    @property
    def effect(self) -> Effect | None:
        """The treatment's effect, adjusted flexibly for the measured covariates."""
        return self.fit.adjustment.effect(self.alpha) if self.fit.adjustment else None

    @property
    def negative_controls(self) -> pd.DataFrame | None:
        """A row for each control: the effect that should be nil. None if there are none.

        `pvalue_bonferroni` allows for the number of controls. None of them enters `pvalue`.
        """
        return controls_frame(self.fit.controls, self.alpha)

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
        return f"{zlib.crc32(f'{options_dict(self)} {figures}'.encode()):08x}"

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test that was run, with its statistic, df and p-value.

        "krcd" is the largest |z| of `df` z-scores, with its Bonferroni p-value. "directed"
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
        """The |z| past which a z-score rejects, after Bonferroni, at its share of `alpha`."""
        return self.fit.contrast.critical_value(self.alpha * self.alpha_shares["krcd"])

    @property
    def conclusion(self) -> str:
        """The result in words."""
        return reading.conclusion(self)

    @property
    def blind(self) -> tuple[str, ...]:
        """The reasons, if any, why the test can see little or nothing in these data."""
        return reading.blind_spots(self)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences that qualify the conclusion on these data."""
        return reading.caveats(self)

    @property
    def study(self) -> Study:
        """The rows that were used."""
        if self._study is None:
            raise OptionError("remove_data() has dropped the rows. Run the test again.")
        return self._study

    def remove_data(self) -> None:
        """Drop the rows, so that a pickle holds none of them. `power` and `leave_out` need them."""
        self._study, self._imputations = None, ()

    @checked_call
    def summary(self, top: int | None = 10) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`.

        It shows the `top` largest |z|; None shows them all.
        """
        return summarize(self, top)

    def summary_frame(self) -> pd.DataFrame:
        """The table of z-scores, numbered from 1."""
        return pd.DataFrame(self._table(), index=pd.RangeIndex(1, self.n_basis + 1, name="basis"))

    def _table(self) -> dict[str, Any]:
        names = ("params_kls", "params_hkls", "params", "bse", "zvalues", "pvalues")
        return {name: getattr(self, name) for name in (*names, "pvalues_bonferroni")}

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types. It holds no row of the data."""
        return as_dict(self)

    @checked_call
    def power(
        self,
        strengths: Any = None,
        *,
        shape: str = "skewed",
        noise: str = "gaussian",
        runs: int = 100,
        seed: int = 0,
        progress: bool | None = None,
        **unknown: Any,
    ) -> PowerResults:
        """How often this test, on this study, finds a confounder of a given strength.

        Each run keeps the covariates and the fitted surfaces, plants a confounder, and repeats the
        whole test with the same options.

        Parameters
        ----------
        strengths : sequence, optional
            The confounder's partial R-squared with the treatment and with the outcome: each item
            is one share for both, or a pair. Strength 0 is always added. By default 0.2 to 0.9.
        shape : {"skewed", "binary", "uniform", "gaussian"}
            The confounder's distribution. Skewed is exponential; binary has a prevalence of 30%.
        noise : {"gaussian", "residuals"}
            The rest of the treatment's noise: Gaussian, or drawn from the study's residuals, which
            hold any confounder that is already there.
        runs : int
            Simulations for each strength.
        seed : int
            The same seed gives the same result, on any number of threads.
        progress : bool, optional
            Whether to draw a progress bar.
        """
        refuse_unknown(unknown, ("strengths", "shape", "noise", "runs", "seed", "progress"))
        if self.imputation_pvalues:
            raise OptionError("power() cannot take multiple imputations. Test one of them.")
        return simulate_power(
            self._rows()[0],
            self.options,
            strengths,
            shape=shape,
            noise=noise,
            runs=runs,
            seed=seed,
            fit_id=self.fit_id,
            progress=progress,
        )

    @checked_call
    def sensitivity(
        self,
        benchmarks: Any = None,
        multiples: Any = (1, 2, 3),
        model: str = "flexible",
        *,
        reduce: bool = True,
        r_max: float | None = None,
        progress: bool | None = None,
    ) -> SensitivityResults:
        """How strong an unmeasured confounder would have to be to overturn the effect.

        Parameters
        ----------
        benchmarks : str, list or dict, optional
            Covariates to measure a confounder against; by default the strongest and, if no
            confounder can be that strong, the next. A factor counts as one. So does a list within
            the list, or each item of a dict from names to lists.
        multiples : sequence of float
            How many times as strong as each benchmark the confounder is taken to be.
        model : {"flexible", "linear"}
            The effect in `effect`, or the formula's linear model, which adds Oster's delta.
        reduce : bool
            Whether the confounder is taken to have moved the estimate away from zero.
        r_max : float, optional
            For Oster's delta: by default 1.3 times the linear model's R-squared, and at most 1.
        progress : bool, optional
            Whether to draw a progress bar. A flexible benchmark costs one more fit of the effect.
        """
        needs_rows = self._study is not None and str(model).lower() != "linear"
        return analyse(
            self._adjustment("sensitivity()"),
            self.labels,
            self.options,
            self._rows() if needs_rows else (),
            nobs=self.nobs,
            fit_id=self.fit_id,
            benchmarks=benchmarks,
            multiples=multiples,
            model=model,
            reduce=reduce,
            r_max=r_max,
            progress=progress,
        )

    @checked_call
    def leave_out(
        self, covariates: Any = None, *, top: int | None = 10, progress: bool | None = None
    ) -> pd.DataFrame:
        """Hide each covariate in turn, and see how far the effect moves and if the test notices.

        A hidden covariate is a real confounder of known strength, so this shows what the test is
        worth on these data.

        Parameters
        ----------
        covariates : str, list or dict, optional
            Named as the benchmarks of `sensitivity` are. By default the `top` strongest.
        top : int or None
            None for all.
        progress : bool, optional
            Whether to draw a progress bar. Each covariate costs one more run of the test.

        Returns
        -------
        pandas.DataFrame
            A row per covariate: its partial R-squareds `r2_treatment` and `r2_outcome`; without it,
            the `estimate`, its `shift`, that in standard errors, and the `ols_estimate`; and the
            test's `pvalue`, whether it would `reject`, and whether it calls itself `blind`.
        """
        adjustment = self._adjustment("leave_out()")

        def refit(studies: list[Study]) -> KRCDResults:
            fits = [fit_study(study, self.options, False) for study in studies]
            return KRCDResults.of_imputations(studies, self.options, fits)

        return leave_out(self, adjustment, self._rows(), refit, covariates, top, progress)

    @classmethod
    def of_imputations(
        cls, studies: Sequence[Study], options: Options, fits: Sequence[Fit]
    ) -> KRCDResults:
        """One result from a fit of each imputation."""
        if len(fits) == 1:
            return cls(studies[0], options, fits[0], None)
        median, fit = pool_fits(fits)
        results = cls(studies[median], options, fit, None)
        results.imputation_pvalues = tuple(one.pvalue for one in fits)
        results._imputations, results._fingerprints = (
            tuple(studies),
            tuple(map(fingerprint, studies)),
        )
        return results

    def _adjustment(self, purpose: str) -> Adjustment:
        if self.fit.adjustment is None:
            fix = "Leave out method='paper'." if self.method == "paper" else "Run the test again."
            raise OptionError(f"{purpose} needs the effect, which this result does not have. {fix}")
        return self.fit.adjustment

    def _rows(self) -> tuple[Study, ...]:
        """A study for each imputation, once its rows are known to be those that were tested."""
        studies = self._imputations or (self.study,)
        for study, then in zip(studies, self._fingerprints, strict=False):
            require_unchanged(study, then)
        return studies

    @checked_call
    def plot(self, ax: Any = None) -> Figure:
        """Draw the z-scores against their limits and, for the adaptive method, the trace.

        `ax` is a pair of matplotlib axes, or one for the trace alone (for the z-scores, with the
        paper's method). Returns the figure.
        """
        return plot_results(self, ax)

    @checked_call
    def report(
        self,
        path: str | PathLike[str],
        *,
        power: PowerResults | None = None,
        comparison: Any = None,
        sensitivity: SensitivityResults | None = None,
        leave_out: pd.DataFrame | None = None,
    ) -> None:
        """Write one self-contained HTML file that holds no row of the data.

        `power`, `leave_out` and `comparison` add what those methods and `krcd.compare` return.
        `sensitivity` replaces the default `sensitivity()`.
        """
        write_report(
            self,
            path,
            power=power,
            comparison=comparison,
            sensitivity=sensitivity,
            leave_out=leave_out,
        )

    def __repr__(self) -> str:
        head = f"KRCD ({self.method}) of {self.labels.outcome} on {self.labels.treatment}"
        parts = (f"{head}, {self.nobs:,} rows.", *reading.lead(self), *self.caveats)
        return "\n".join(line for part in parts for line in wrap(part))

    def _repr_html_(self) -> str:
        return self.summary().as_html()
