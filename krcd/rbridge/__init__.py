"""krcd and the R that rpy2 embeds, both ways. Importing this neither needs nor starts R.

`krcd.test` and the other tests take rpy2's data frames, formulas and vectors as they are.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from krcd.data.r.session import answer_with, namespace, send
from krcd.findings import speaking
from krcd.rbridge.dialect import R
from krcd.rbridge.objects import r_object
from krcd.rbridge.service import answer

__all__ = ["register", "to_r"]


def register() -> None:
    """Make `krcd_test` and the other R functions available in the embedded R.

    R code and `%%R` notebook cells can then call them, and print and plot their results. They run
    in this Python, so neither the R package nor reticulate is needed.

    Raises
    ------
    MissingDependencyError
        If rpy2 or R is absent, or they do not work together.

    Examples
    --------
    >>> import krcd
    >>> krcd.rbridge.register()
    >>> from rpy2.robjects import r
    >>> r("nrow(krcd_simulated_study(50))")[0]
    50
    """
    _namespace()["attach_functions"]()


def to_r(result: Any, *, keep_data: bool = True) -> Any:
    """A result as the plain R list that the R package returns for it.

    Parameters
    ----------
    result
        Of `krcd.test`, `krcd.hausman`, `krcd.compare`, `power()`, `sensitivity()` or
        `leave_out()`; or a result's `effect` or `negative_controls`.
    keep_data : bool
        Whether the list holds the rows used, which `krcd_sensitivity`, `krcd_leave_out`,
        `krcd_power` and `krcd_report` need.

    Returns
    -------
    rpy2.robjects.ListVector
        For `krcd.test`, of class `c("krcd", "htest")`. Its methods are registered in R. A table
        becomes a data frame.

    Examples
    --------
    >>> import krcd, rpy2
    >>> data = krcd.datasets.simulated_study(n=500)
    >>> list(krcd.rbridge.to_r(krcd.test(data, "blood_pressure ~ exercise + age")).rclass)
    ['krcd', 'htest']
    """
    with speaking(R):
        described = r_object(result, keep_data)
    _namespace()["register_methods"]()
    from rpy2.robjects import ListVector

    return ListVector(send(described))


@cache
def _namespace() -> Any:
    answer_with(namespace(), answer)
    return namespace()
