"""The two ways in: `test` for a frame and a formula, `KRCD` for arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from krcd.design.study import Study
from krcd.entry.inputs import array_study, formula_study
from krcd.errors import DataError
from krcd.exogeneity.durbin import hausman_on
from krcd.inference.fit import fit_study
from krcd.options import OPTION_NAMES, KernelFunction, refuse_unknown, resolve
from krcd.results.krcd_results import KRCDResults

DATA_OPTIONS = ("groups", "weights", "instruments", "missing")


def test(
    data: Any,
    formula: str,
    *,
    treatment: str | None = None,
    method: str = "adaptive",
    kernel: str | KernelFunction | None = None,
    degree: int | None = None,
    coef0: float | None = None,
    bandwidth: float | None = None,
    n_basis: int | None = None,
    ridge: float | None = None,
    standardize: bool | None = None,
    cov_type: str | None = None,
    groups: Any = None,
    weights: Any = None,
    instruments: Any = None,
    alpha: float = 0.05,
    missing: str = "drop",
    progress: bool | None = None,
    **unknown: Any,
) -> KRCDResults:
    """Test for signs of an unmeasured confounder of a treatment and an outcome.

    An option left at None takes the method's preset.

    Parameters
    ----------
    data : frame, dict of columns or path
        A pandas, polars, pyarrow, Dask or R data frame, or a file that `krcd.read` opens.
    formula : str
        `"outcome ~ treatment + covariates"`. A formula is code: take none from a stranger.
    treatment : str, optional
        The term that is the treatment, if not the first. It is numeric or has two levels.
    method : {"adaptive", "paper"}
        "adaptive" chooses its basis from the data and adds the directed test. "paper" is the
        published Algorithm 1, which also rejects on ordinary curvature.
    kernel : {"linear", "polynomial", "gaussian", "laplacian"} or callable, optional
        The basis of the z-scores. The paper's is polynomial. A callable takes two arrays with a row
        per observation and returns the `len(A)` by `len(B)` kernel matrix.
    degree, coef0 : optional
        Of the polynomial kernel `(a.b + coef0) ** degree`: 2, and 0 (paper) or 1 (adaptive).
    bandwidth : float, optional
        Of the Gaussian kernel `exp(-|a - b|**2 / (2 * bandwidth**2))` or the Laplacian
        `exp(-sum(abs(a - b)) / bandwidth)`. By default the median distance between rows.
    n_basis : int, optional
        P, the number of landmark rows and so of z-scores: 40, and at most 5,000.
    ridge : float, optional
        The penalty on the coefficients: 1e-8 with a kernel, otherwise 0.
    standardize : bool, optional
        Whether the kernel and the weights `|Z|**2` see standardised columns: yes, except for the
        paper's method.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        "cluster" with `groups`, "nonrobust" for the paper's method without weights, else "HC2".
    groups : str or array-like, optional
        The cluster of each row.
    weights : str or array-like, optional
        Sampling weights, the inverse of each row's chance of selection. Their scale is immaterial.
    instruments : str or list of str, optional
        Adds a Durbin-Wu-Hausman test on the same rows. It does not enter `pvalue`.
    alpha : float
        The significance level.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    progress : bool, optional
        Whether to draw a progress bar. By default long work does, on a terminal or in a notebook.

    Returns
    -------
    KRCDResults

    Raises
    ------
    KRCDError
        For any bad input. The message names the column or option, and the fix.
    """
    refuse_unknown(unknown, ("treatment", *OPTION_NAMES, *DATA_OPTIONS, "progress"))
    model = KRCD.from_formula(
        formula,
        data,
        treatment=treatment,
        groups=groups,
        weights=weights,
        instruments=instruments,
        missing=missing,
        progress=progress,
    )
    return model.fit(
        method=method,
        kernel=kernel,
        degree=degree,
        coef0=coef0,
        bandwidth=bandwidth,
        n_basis=n_basis,
        ridge=ridge,
        standardize=standardize,
        cov_type=cov_type,
        alpha=alpha,
        progress=progress,
    )


# Or pytest would collect it from any test file that imports it.
test.__test__ = False  # type: ignore[attr-defined]


class KRCD:
    """A study to be tested, in the manner of a statsmodels model.

    Parameters
    ----------
    endog, treatment : array-like
        The outcome and the treatment, a value per row.
    exog : array-like, optional
        The covariates, rows by columns. No constant is needed.
    **options
        `groups`, `weights`, `instruments` and `missing`, as in `krcd.test` but given as arrays.
        `fit` takes them too.
    """

    def __init__(self, endog: Any, treatment: Any, exog: Any = None, **options: Any) -> None:
        refuse_unknown(options, DATA_OPTIONS)
        self._prepare(partial(array_study, endog, treatment, exog, **options), DATA_OPTIONS)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> KRCD:
        """A model from a formula and a frame. `options` may also name the `treatment`."""

        names = ("treatment", *DATA_OPTIONS)
        refuse_unknown(options, (*names, "progress"))
        if isinstance(data, str) and "~" in data and not isinstance(formula, str):
            raise DataError(
                "The data and the formula are swapped. Call krcd.test(data, formula) or "
                "krcd.KRCD.from_formula(formula, data)."
            )
        model = cls.__new__(cls)
        model._prepare(partial(formula_study, data, formula, **options), names)
        return model

    @classmethod
    def from_study(cls, study: Study) -> KRCD:
        """A model on rows that are already prepared, such as those of `results.study`."""
        model = cls.__new__(cls)
        model.study, model._rebuild, model._data_options = study, None, ()
        return model

    def _prepare(self, build: Callable[..., Study], data_options: tuple[str, ...]) -> None:
        self.study = build()
        self._rebuild: Callable[..., Study] | None = build
        self._data_options = data_options

    def fit(
        self, method: str = "adaptive", *, progress: bool | None = None, **options: Any
    ) -> KRCDResults:
        """Run the test. The options are those of `krcd.test`."""
        refuse_unknown(options, (*OPTION_NAMES, *self._data_options, "progress"))
        changes = {name: options.pop(name) for name in self._data_options if name in options}
        changes = {name: value for name, value in changes.items() if value is not None}
        study = self._rebuild(**changes) if changes and self._rebuild else self.study
        chosen = resolve(study.rows, method=method, **options)
        hausman = None
        if study.instruments is not None:
            hausman = hausman_on(study, cov_type=chosen.cov_type, alpha=chosen.alpha)
        study.labels.warn_of_treatment_terms()
        return KRCDResults(study, chosen, fit_study(study, chosen, progress), hausman)
