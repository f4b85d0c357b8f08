"""What a fit returns."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from krcd.detection.krcd_figures import (
    no_calibration,
    require_one_contrast,
    tested_studies,
    under_k,
)
from krcd.detection.power.simulation import simulate_power
from krcd.effects.corrections.calibration import AssumedK
from krcd.effects.sensitivity.analysis import MULTIPLES
from krcd.errors import OptionError
from krcd.findings import call
from krcd.options import checked_call, refuse_unknown
from krcd.present.checks import checks_frame
from krcd.present.formats.document import Document
from krcd.present.formats.text import wrap
from krcd.present.json_form import as_dict
from krcd.present.plots import render
from krcd.present.plots.choice import PLOTS, chosen_plot
from krcd.present.plots.trace import trace, zscores
from krcd.present.summary import TOP, summarize
from krcd.present.verdict import lead
from krcd.results.hausman import HausmanResults
from krcd.results.leave_out import leave_out
from krcd.results.maketables import ForMaketables
from krcd.results.power import PowerResults
from krcd.results.report import write_report
from krcd.results.sensitivity import SensitivityResults, sensitivity_of
from krcd.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KRCDResults(ForMaketables, Stored):
    """The result of `krcd.test` or `KRCD.fit`.

    Attributes
    ----------
    pvalue : float
        The overall p-value: the smallest level at which one of the tests rejects at its share.
    reject : bool
        Whether `pvalue` is below `alpha`.
    effect : Effect or None
        The difference on the outcome's own scale, with flexible adjustment, and OLS beside it. None
        for the paper's method, and for three or more arms, where each of `contrasts` has one.
    alpha_shares : dict
        Each test's share of `alpha`, fixed in advance.
    nobs, n_dropped, n_groups : int
        Rows used, rows left out, and clusters (None without `groups`).
    params_kls, params_hkls, params : ndarray
        The plain fit, the weighted fit, and the second minus the first. With a kernel they are
        coefficients; otherwise means of the outcome near each of `positions`.
    bse, zvalues, pvalues, pvalues_bonferroni, pvalues_simultaneous : ndarray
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

    hausman: HausmanResults | None

    @checked_call
    def summary(self, top: int | None = TOP, *, full: bool = False) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`.

        It gives the verdict, the checks, the effect, the largest z-scores and the arms.

        Parameters
        ----------
        top : int or None
            How many z-scores to show: by default 5, or 10 with `full`. None shows all of them, in
            the full summary.
        full : bool
            Whether to show every table and note.
        """
        return summarize(self, top, full)

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each check for confounding that ran, with its `pvalue` and its `reading`.

        That of the negative controls is their smallest, after Bonferroni's correction.
        """
        return checks_frame(self)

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
        require_one_contrast(self, "power")
        if self.imputation_pvalues:
            raise OptionError(
                f"{call('power')} cannot take multiple imputations. Test one of them."
            )
        figures = simulate_power(
            tested_studies(self)[0],
            self.options,
            strengths,
            shape=shape,
            noise=noise,
            runs=runs,
            seed=seed,
            fit_id=self.fit_id,
            progress=progress,
        )
        return PowerResults(**vars(figures))

    @checked_call
    def sensitivity(
        self,
        benchmarks: Any = None,
        multiples: Any = MULTIPLES,
        model: str = "flexible",
        *,
        reduce: bool = True,
        r_max: float | None = None,
        rho: float = 1.0,
        progress: bool | None = None,
    ) -> SensitivityResults:
        """How strong an unmeasured confounder would have to be to overturn the effect.

        Parameters
        ----------
        benchmarks : str, list or dict, optional
            Covariates to measure a confounder against; by default the strongest, with any near
            duplicates of it. A factor counts as one. So does a list within the list, or each item
            of a dict from names to lists.
        multiples : sequence of float, optional
            How many times as strong as each benchmark the confounder is taken to be. By default 1,
            2 and 3, or smaller ones if no confounder can be that strong beside the default one.
        model : {"flexible", "linear"}
            The effect in `effect`, or the formula's linear model, which adds Oster's delta.
        reduce : bool
            Whether the confounder is taken to have moved the estimate away from zero.
        r_max : float, optional
            For Oster's delta: by default 1.3 times the linear model's R-squared, and at most 1.
        rho : float
            How closely the confounder's parts in the treatment and in the outcome line up. The
            bias is proportional to its size, so 1 is the worst case. The result's `benchmark_rho`
            has the benchmarks' own.
        progress : bool, optional
            Whether to draw a progress bar. A flexible benchmark costs one more fit of the effect.
        """
        return sensitivity_of(
            self,
            use_rows=str(model).lower() != "linear",
            benchmarks=benchmarks,
            multiples=multiples,
            model=model,
            reduce=reduce,
            r_max=r_max,
            rho=rho,
            progress=progress,
        )

    @checked_call
    def calibrate(self, k: float | None = None, k_sd: float | None = None) -> pd.DataFrame:
        """The table of `calibrated`, under your own assumption about the outcome's bias.

        Parameters
        ----------
        k, k_sd : float, optional
            The outcome's bias is `k` times a control's (1), give or take `k_sd` (0.5). Either asks
            for the method "assumed_k", however many controls there are.
        """
        found = under_k(self, AssumedK.given(k, k_sd)).calibrated
        if found is None:
            raise no_calibration(self)
        return found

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
        return leave_out(self, covariates, top, progress)

    @checked_call
    def plot(self, ax: Any = None, *, which: str | None = None) -> Figure:
        """Draw the z-scores against their limits and, for the adaptive method, the trace.

        `ax` is a pair of matplotlib axes, or one for the trace alone (for the z-scores, with the
        paper's method). Returns the figure.

        `which` asks for another plot: "measures" (a forest plot), "overlap", "balance", "survival",
        "correction" (the estimate against k), "controls" (ten or more, with the calibrated
        limits), "zscores" or "trace".
        """
        if which is None and isinstance(ax, str) and ax in PLOTS:
            ax, which = None, ax
        if which is not None:
            return render.plot(ax, *chosen_plot(self, which))
        pair = zscores(self), trace(self)
        if self.trace is None and ax is None:
            return render.plot(None, pair[0])
        return render.plot(ax, *pair, alone=pair[self.trace is not None])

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
        parts = (f"{head}, {self.nobs:,} rows.", *lead(self), *self.caveats)
        return "\n\n".join("\n".join(wrap(part)) for part in parts)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
