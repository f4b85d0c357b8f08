"""krcd and the R that rpy2 embeds, both ways. Importing this neither needs nor starts R.

`krcd.test` and the other tests take rpy2's data frames, formulas and vectors as they are.
"""

from __future__ import annotations

from typing import Any

__all__ = ["register", "to_r"]


def register() -> None:
    """Make `krcd_test` and the other R functions available in the embedded R.

    R code and `%%R` notebook cells can then call them, and print and plot their results. They run
    in this Python, so neither the R package nor reticulate is needed.

    Raises
    ------
    MissingDependencyError
        If rpy2 or R is absent, or they do not work together.
    """
    from krcd.rbridge.embedded import namespace

    namespace()["attach_functions"]()


def to_r(result: Any, *, keep_data: bool = True) -> Any:
    """A result as the plain R list that the R package returns for it.

    Parameters
    ----------
    result
        Of `krcd.test`, `krcd.hausman`, `krcd.compare` or `power()`.
    keep_data : bool
        Whether the list holds the rows used, which `krcd_power` and `krcd_report` need.

    Returns
    -------
    rpy2.robjects.ListVector
        For `krcd.test`, of class `c("krcd", "htest")`. Its methods are registered in R.
    """
    from krcd.rbridge.embedded import namespace, send
    from krcd.rbridge.objects import r_object

    described = r_object(result, keep_data)
    namespace()["register_methods"]()
    from rpy2.robjects import ListVector

    return ListVector(send(described))


def is_r(value: Any) -> bool:
    """Whether `value` is one of rpy2's R objects."""
    return type(value).__module__.startswith("rpy2.") and hasattr(value, "rclass")


def from_r(data: Any, formula: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The inputs of a test with their R objects converted. Other inputs come back unchanged.

    An R formula or fitted model comes back as the `Study` that R's rules make of it.
    """
    columns = data.values() if isinstance(data, dict) else ()
    if not any(map(is_r, (data, formula, *options.values(), *columns))):
        return data, formula, options
    from krcd.rbridge.inputs import convert

    return convert(data, formula, options)


def arrays_from_r(**arrays: Any) -> list[Any]:
    """The arrays in order, with R's converted: NumPy alone reads an integer NA as -2147483648."""
    if not any(map(is_r, arrays.values())):
        return list(arrays.values())
    from krcd.rbridge.inputs import to_array

    return [to_array(value, name) if is_r(value) else value for name, value in arrays.items()]
