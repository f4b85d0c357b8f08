"""What a fit returns."""

from __future__ import annotations

from dataclasses import asdict
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from krcd._version import __version__
from krcd.base.result import SCHEMA_VERSION, sample_dict
from krcd.design.study import Study
from krcd.display.plain import plain
from krcd.display.text import wrap
from krcd.errors import OptionError
from krcd.inference.fit import Fit
from krcd.options import OPTION_NAMES, Options, refuse_unknown
from krcd.power.simulation import simulate_power
from krcd.results import reading
from krcd.results.plots import plot_results
from krcd.results.report import write_report
from krcd.results.summary import summarize

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from krcd.display.document import Document
    from krcd.exogeneity.durbin import HausmanResults
    from krcd.power.results import PowerResults


class KRCDResults:
    """The result of `krcd.test` or `KRCD.fit`.

    Attributes
    ----------
    pvalue : float
        The overall p-value: the smallest level at which one of the tests rejects at its share.
    reject : bool
        Whether `pvalue` is below `alpha`.
    alpha_shares : dict
        Each test's share of `alpha`, fixed in advance.
    nobs, n_dropped, n_groups : int
        Rows used, rows left out, and clusters (None without `groups`).
    params_kls, params_hkls, params : ndarray
        The plain fit, the weighted fit, and the second minus the first. With a kernel they are
        coefficients; otherwise fitted values at the landmarks, in the outcome's units.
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
    """

    def __init__(
        self, study: Study, options: Options, fit: Fit, hausman: HausmanResults | None
    ) -> None:
        self._study: Study | None = study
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
    def tests(self) -> pd.DataFrame:
        """A row for each test that was run, with its statistic, df and p-value.

        "krcd" is the largest |z| of `df` z-scores, with its Bonferroni p-value. "directed"
        combines `directed_tests`; its statistic is the chi-square on `df` with the same p-value.
        "hausman" is an F statistic.
        """
        import pandas as pd

        columns = ["statistic", "df", "pvalue"]
        return pd.DataFrame.from_dict(self._tests, orient="index", columns=columns)

    @property
    def directed_tests(self) -> pd.DataFrame:
        """The F test of each shape of trace that the directed test combines, with its weight."""
        import pandas as pd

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
        """Drop the rows, so that a pickle holds none of them. Only `power` needs them."""
        self._study = None

    def summary(self, top: int | None = 10) -> Document:
        """A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`.

        It shows the `top` largest |z|; None shows them all.
        """

        return summarize(self, top)

    def summary_frame(self) -> pd.DataFrame:
        """The table of z-scores, a row per landmark, numbered from 1."""
        import pandas as pd

        return pd.DataFrame(self._table(), index=pd.RangeIndex(1, self.n_basis + 1, name="basis"))

    def _table(self) -> dict[str, Any]:
        names = ("params_kls", "params_hkls", "params", "bse", "zvalues", "pvalues")
        return {name: getattr(self, name) for name in (*names, "pvalues_bonferroni")}

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types. It holds no row of the data."""

        options = {name: getattr(self.options, name) for name in OPTION_NAMES}
        options["bandwidth"] = self.bandwidth
        if callable(options["kernel"]):
            options["kernel"] = "callable"
        search = self.fit.search
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                "krcd_version": __version__,
                "test": "krcd",
                "method": self.method,
                **sample_dict(self.labels, self.nobs),
                "n_groups": self.n_groups,
                "pvalue": self.pvalue,
                "alpha": self.alpha,
                "reject": self.reject,
                "conclusion": self.conclusion,
                "blind": self.blind,
                "caveats": self.caveats,
                "notes": self.notes,
                "options": options,
                "rank": self.rank,
                "alpha_shares": self.alpha_shares,
                "critical_value": self.critical_value,
                "tests": self.tests.to_dict("index"),
                "directed_tests": self.directed_tests.to_dict("index"),
                **self._table(),
                "treatment_rsquared": search and search.treatment.adjusted_rsquared,
                "outcome_rsquared": search and search.rsquared,
                "strength": self.strength
                and asdict(self.strength) | {"reading": reading.strength(self)},
                "trace": self.trace and asdict(self.trace),
                "hausman": self.hausman and self.hausman.to_dict(),
            }
        )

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
        return simulate_power(
            self.study,
            self.options,
            strengths,
            shape=shape,
            noise=noise,
            runs=runs,
            seed=seed,
            progress=progress,
        )

    def plot(self, ax: Any = None) -> Figure:
        """Draw the z-scores against their limits and, for the adaptive method, the trace.

        `ax` is a pair of matplotlib axes, or one for the trace alone (for the z-scores, with the
        paper's method). Returns the figure.
        """

        return plot_results(self, ax)

    def report(
        self,
        path: str | PathLike[str],
        *,
        power: PowerResults | None = None,
        comparison: Any = None,
    ) -> None:
        """Write one self-contained HTML file that holds no row of the data.

        `power` and `comparison` add the results of `power()` and `krcd.compare`.
        """

        write_report(self, path, power=power, comparison=comparison)

    def __repr__(self) -> str:

        head = f"KRCD ({self.method}) of {self.labels.outcome} on {self.labels.treatment}"
        parts = (f"{head}, {self.nobs:,} rows.", self.conclusion, *self.caveats)
        return "\n".join(line for part in parts for line in wrap(part))

    def _repr_html_(self) -> str:
        return self.summary().as_html()
