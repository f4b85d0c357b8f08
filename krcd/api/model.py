"""The two ways in: `test` for a frame and a formula, `KRCD` for arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from krcd.api.fitting import fit_studies
from krcd.data.imputations import imputed_studies
from krcd.data.inputs import array_study, formula_first, formula_study, is_list_of_frames
from krcd.data.r.conversion import as_imputations
from krcd.data.roles import ARRAY_OPTIONS, TEST_OPTIONS
from krcd.data.study import Study
from krcd.options import OPTION_NAMES, KernelFunction, checked_call, refuse_unknown
from krcd.results.krcd_results import KRCDResults
from krcd.stored import Stored

FORMULA_OPTIONS = (*TEST_OPTIONS, "imputation")


@formula_first
def test(
    data: Any,
    formula: str | None = None,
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
    strata: Any = None,
    instruments: Any = None,
    negative_outcomes: Any = None,
    negative_exposures: Any = None,
    pre_outcome: Any = None,
    event: Any = None,
    reference: Any = None,
    frequencies: Any = None,
    family: Any = None,
    case_control: bool = False,
    imputation: str | None = None,
    estimand: str = "overlap",
    horizon: float | None = None,
    alpha: float = 0.05,
    missing: str = "drop",
    progress: bool | None = None,
    **unknown: Any,
) -> KRCDResults:
    """Test for signs of an unmeasured confounder of a treatment and an outcome.

    An option left at None takes the method's preset.

    Parameters
    ----------
    data : frame, dict of columns, path, list of them, or fitted model
        A pandas, polars, pyarrow, Dask or R data frame, or a file that `krcd.read` opens. A list
        holds multiple imputations. A fitted model needs no `formula`.
    formula : str
        `"outcome ~ treatment + covariates"`, then any fixed effects as in `"| firm + year"`.
        The outcome may be `cbind(cases, controls)`, or `Surv(time, event)` or
        `Surv(start, stop, event)` with any `strata(...)` among the terms. A rate adds
        `offset(log(years))`. A formula is code: take none from a stranger.
    treatment : str, optional
        The term that is the treatment, if not the first. A number is a dose. Text or categories
        may have up to 20 levels, each of which is compared with the reference.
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
        P, the number of z-scores, and of a kernel's landmark rows: 40, and at most 5,000.
    ridge : float, optional
        The penalty on the coefficients: 1e-8 with a kernel, otherwise 0.
    standardize : bool, optional
        Whether a kernel and its weights `|Z|**2` see standardised columns: yes, except for the
        paper's method.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        "cluster" with `groups`, `strata` or fixed effects, "nonrobust" for the paper's method
        without weights, else "HC2".
    groups : str or array-like, or a list of two, optional
        The cluster of each row. By default the first fixed effect, if there is one.
    weights : str or array-like, optional
        Sampling weights, the inverse of each row's chance of selection. Their scale is immaterial.
    strata : str or array-like, optional
        A survey's strata, within which `groups` are the primary sampling units.
    instruments : str or list of str, optional
        Adds each form of Hausman's test that suits the outcome, on the same rows. It does not enter
        `pvalue`. They may be written in the formula instead, as in `"Y ~ X + [T ~ Z]"`.
    negative_outcomes, negative_exposures : str or list of str, optional
        Outcomes that the treatment cannot affect, and exposures that cannot affect the outcome.
        Each is tested on the rows that have it, and none enters `pvalue`. An outcome may be
        `"Surv(time, event)"` or `"falls + offset(log(years))"`. Outcomes give `calibrated`.
    pre_outcome : str, optional
        The outcome as measured before treatment. It is a negative control that also calibrates the
        estimate, and it may be in the formula.
    event, reference : optional
        The outcome's level that counts as 1, and the treatment's level that the others are compared
        with. Plain pairs, such as yes and no, need neither. Otherwise the first level is 0.
        In `Surv`, levels other than the event and the censored one are competing events.
    frequencies : str or array-like, optional
        How many rows each row of a collapsed table stands for.
    family : {"binomial", "poisson", "gaussian"}, optional
        The model of the outcome. Counts need "poisson", unless the formula has an offset.
    case_control : bool
        Whether rows were sampled by their outcome. Matched sets follow a bar: `"| set"`.
    imputation : str, optional
        The column that numbers the imputations in a stacked frame, such as mice's ".imp".
    estimand : {"overlap", "ate", "att"}
        Whom a binary treatment's effect is averaged over: those who could have had either arm,
        everyone, or the treated. Odds, rate and hazard ratios are conditional, and ignore it.
    horizon : float, optional
        For `Surv(time, event)`, the time by which risks and restricted means are taken. By default
        the latest at which a quarter of each arm is still followed.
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

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(n=500)
    >>> result = krcd.test(data, "blood_pressure ~ exercise + age + log(bmi) + smoker")
    >>> result.nobs, result.labels.treatment
    (500, 'exercise')
    """
    given = dict(locals())
    refuse_unknown(unknown, (*FORMULA_OPTIONS, *OPTION_NAMES, "progress"))
    of_data, of_fit = ({n: given[n] for n in names} for names in (FORMULA_OPTIONS, OPTION_NAMES))
    model = KRCD.from_formula(formula, data, progress=progress, **of_data)
    return model.fit(progress=progress, **of_fit)


# Or pytest would collect it from any test file that imports it.
test.__test__ = False  # type: ignore[attr-defined]


class KRCD(Stored):
    """A study to be tested, in the manner of a statsmodels model.

    Parameters
    ----------
    endog, treatment : array-like
        The outcome and the treatment, a value per row.
    exog : array-like, optional
        The covariates, rows by columns. No constant is needed.
    **options
        `groups`, `weights`, `frequencies`, `strata`, `instruments`, `negative_outcomes`,
        `negative_exposures` and `pre_outcome`, as in `krcd.test` but given as arrays, and `event`,
        `reference`, `family`, `case_control` and `missing`. `fit` takes them too.

    Examples
    --------
    >>> import krcd
    >>> data = krcd.datasets.simulated_study(n=500)
    >>> model = krcd.KRCD(data["blood_pressure"], data["exercise"], data[["age", "bmi"]])
    >>> model.fit(cov_type="HC1").labels.covariates
    ('age', 'bmi')
    """

    _imputations: Sequence[Study] = ()  # if there are any, `study` is the first
    _inputs: dict[str, Any] | None = None  # as they were given, for `fit` to add to

    @checked_call
    def __init__(self, endog: Any, treatment: Any, exog: Any = None, **options: Any) -> None:
        refuse_unknown(options, ARRAY_OPTIONS)
        self._prepare({"endog": endog, "treatment": treatment, "exog": exog, **options})

    @classmethod
    @checked_call
    def from_formula(cls, formula: str | None, data: Any = None, **options: Any) -> KRCD:
        """A model from a formula and a frame. `options` may add `treatment` and `imputation`."""
        refuse_unknown(options, (*FORMULA_OPTIONS, "progress"))
        model = cls.__new__(cls)
        model._prepare({"data": data, "formula": formula, **options})
        return model

    @classmethod
    @checked_call
    def from_study(cls, study: Study | Sequence[Study]) -> KRCD:
        """A model on rows that are already prepared, such as those of `results.study`.

        A list holds a study for each imputation.
        """
        model = cls.__new__(cls)
        model._hold([study] if isinstance(study, Study) else study)
        return model

    def _prepare(self, inputs: dict[str, Any]) -> None:
        self._hold(studies_of(inputs))
        self._inputs = inputs

    def _hold(self, studies: Sequence[Study]) -> None:
        self.study, self._imputations = studies[0], studies if len(studies) > 1 else ()

    @checked_call
    def fit(
        self, method: str = "adaptive", *, progress: bool | None = None, **options: Any
    ) -> KRCDResults:
        """Run the test. The options are those of `krcd.test`."""
        inputs = self._inputs or {}
        of_data = FORMULA_OPTIONS if "formula" in inputs else ARRAY_OPTIONS if inputs else ()
        refuse_unknown(options, (*OPTION_NAMES, *of_data, "progress"))
        changes = {name: options.pop(name) for name in of_data if name in options}
        changes = {name: value for name, value in changes.items() if value is not None}
        studies = studies_of(inputs | changes) if changes else self._imputations or [self.study]
        return fit_studies(studies, options | {"method": method}, progress)


def studies_of(inputs: dict[str, Any]) -> list[Study]:
    """One study, or one for each imputation."""
    if "formula" not in inputs:
        return [array_study(**inputs)]
    given = dict(inputs)
    data, formula = as_imputations(given.pop("data")), given.pop("formula")
    if isinstance(formula, list) and formula and isinstance(formula[0], Study):  # from R
        return formula
    if (imputation := given.pop("imputation", None)) is not None or is_list_of_frames(data):
        return imputed_studies(data, formula, imputation, **given)
    return [formula_study(data, formula, **given)]
