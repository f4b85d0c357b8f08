"""The options of a fit: checked, and completed from the method's presets."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from krcd._typing import Floats
from krcd.errors import LimitError, OptionError, did_you_mean
from krcd.findings import named, option, phrase
from krcd.foreign_syntax import foreign_choice, foreign_option
from krcd.limits import MAX_BASIS, MAX_DEGREE
from krcd.rows.blocks import Rows

KernelFunction = Callable[[Floats, Floats], Floats]
Public = TypeVar("Public", bound=Callable[..., Any])

_ANY_KEYWORD = inspect.Parameter.VAR_KEYWORD

METHODS = ("adaptive", "paper")
ESTIMANDS = ("overlap", "ate", "att")
KERNELS = ("linear", "polynomial", "gaussian", "laplacian")
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
DEFAULT_BASIS, DEFAULT_RIDGE = 40, 1e-8  # the paper's
HUGE = 1e100  # its square, times a row count, still fits in a float
FILE_OPTIONS = (
    "sep",
    "decimal",
    "thousands",
    "encoding",
    "header",
    "sheet",
    "na_values",
    "format",
    "dayfirst",
    "codes",
)


@dataclass(frozen=True)
class Options:
    """Every option with its final value. `kernel` is None for the basis chosen from the data."""

    method: str
    kernel: str | KernelFunction | None
    degree: int | None
    coef0: float | None
    bandwidth: float | None
    n_basis: int
    ridge: float
    standardize: bool
    cov_type: str
    alpha: float
    estimand: str = "overlap"
    horizon: float | None = None


OPTION_NAMES = tuple(field.name for field in fields(Options))


def resolve(
    rows: Rows,
    *,
    method: Any = "adaptive",
    kernel: Any = None,
    degree: Any = None,
    coef0: Any = None,
    bandwidth: Any = None,
    n_basis: Any = None,
    ridge: Any = None,
    standardize: Any = None,
    cov_type: Any = None,
    alpha: Any = 0.05,
    estimand: Any = "overlap",
    horizon: Any = None,
    stratified: bool = False,
) -> Options:
    """Check each option, and give those left at None the method's preset."""
    method = check_choice("method", method, METHODS)
    paper = method == "paper"
    kernel = _kernel(kernel, paper, degree=degree, coef0=coef0, bandwidth=bandwidth)
    if kernel == "polynomial":
        degree = check_count("degree", 2 if degree is None else degree, MAX_DEGREE)
        coef0 = check_number("coef0", (0 if paper else 1) if coef0 is None else coef0)
    if bandwidth is not None:
        bandwidth = check_number("bandwidth", bandwidth, least=1 / HUGE)
    if ridge is None:
        ridge = 0 if kernel is None else DEFAULT_RIDGE
    if standardize is not None and not isinstance(standardize, bool | np.bool_):
        either = phrase("True or False", r="TRUE or FALSE")
        raise OptionError(f"{named('standardize')} must be {either}, not {standardize!r}.")
    alpha = check_alpha(alpha)
    estimand = check_choice(
        "estimand", "overlap" if str(estimand).lower() == "ato" else estimand, ESTIMANDS
    )
    if paper and estimand != "overlap":
        raise OptionError(
            f"The paper's method has no effect, and so no {named('estimand')}. Leave one out."
        )
    return Options(
        method=method,
        kernel=kernel,
        degree=degree,
        coef0=coef0,
        bandwidth=bandwidth,
        n_basis=_basis_size(n_basis, rows.nobs),
        ridge=check_number("ridge", ridge),
        standardize=not paper if standardize is None else bool(standardize),
        cov_type=_by_design(cov_type) if stratified else _covariance(cov_type, paper, rows),
        alpha=alpha,
        estimand=estimand,
        horizon=None if horizon is None else check_number("horizon", horizon, least=1 / HUGE),
    )


def refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    """Raise for the first name in `given` that is not an option, with our spelling of it."""
    for name in given:
        if name in known:
            continue
        if name in FILE_OPTIONS:
            raise OptionError(
                f"{name} is an option for files. Pass krcd.read(path, {name}=...) as the data."
            )
        fix = foreign_option(name, known) or did_you_mean(name, known)
        listed = f" The options are {', '.join(known)}." if known else " It takes none."
        raise OptionError(f"There is no option {name!r}.{fix or listed}")


def checked_call(function: Public) -> Public:
    """Meet arguments that do not fit the signature with an `OptionError`, not a `TypeError`."""
    signature = inspect.signature(function)
    kinds = {name: parameter.kind for name, parameter in signature.parameters.items()}
    listed = [
        n for n, kind in kinds.items() if kind is not _ANY_KEYWORD and n not in ("self", "cls")
    ]

    def check(args: tuple[Any, ...], options: dict[str, Any]) -> None:
        try:
            signature.bind(*args, **options)
        except TypeError as error:
            foreign = [name for name in options if name in ("data", "df", "formula")]
            refuse_unknown(foreign if _ANY_KEYWORD in kinds.values() else options, listed)
            name = function.__qualname__.removesuffix(".__init__")
            raise OptionError(
                f"Cannot call {name}: {error}. Its arguments begin {', '.join(listed[:3])}."
            ) from None

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        try:
            return function(*args, **options)
        except TypeError:
            check(args, options)  # only now, since binding is slow beside a small fit
            raise

    return cast(Public, checked)


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(f"{named('alpha')} must be between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(alpha)


def check_choice(name: str, value: Any, known: Collection[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    for candidate in known:
        if isinstance(value, str) and value.lower() == candidate.lower():
            return candidate
    listed = ", ".join(map(repr, known))
    fix = foreign_choice(name, value) or did_you_mean(value, known)
    raise OptionError(f"{named(name)} must be one of {listed}, not {value!r}.{fix}")


def check_number(name: str, value: Any, *, least: float = 0) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= HUGE:
        raise OptionError(
            f"{named(name)} must be a number from {least:g} to {HUGE:g}, not {value!r}."
        )
    return number


def check_count(name: str, value: Any, limit: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or int(value) < 1:
        raise OptionError(f"{named(name)} must be a whole number of at least 1, not {value!r}.")
    if int(value) > limit:
        raise LimitError(f"{option(name, int(value))} is past the limit of {limit}. Lower it.")
    return int(value)


def _basis_size(n_basis: Any, nobs: int) -> int:
    if n_basis is None:
        return min(DEFAULT_BASIS, nobs - 1)
    size = check_count("n_basis", n_basis, MAX_BASIS)
    if size > nobs:
        raise OptionError(
            f"{option('n_basis', size)} is more than the {nobs} rows used, and each basis "
            f"function sits at a row. Lower {named('n_basis')}."
        )
    return size


def _kernel(kernel: Any, paper: bool, **parameters: Any) -> str | KernelFunction | None:
    owners = {
        "degree": ("polynomial",),
        "coef0": ("polynomial",),
        "bandwidth": ("gaussian", "laplacian"),
    }
    given = [name for name, value in parameters.items() if value is not None]
    if kernel is None and given:
        kernel = owners[given[0]][0]
    elif kernel is None:
        return "polynomial" if paper else None
    elif not callable(kernel):
        aliases = {"rbf": "gaussian", "poly": "polynomial"}
        kernel = check_choice("kernel", aliases.get(str(kernel), kernel), KERNELS)
    for name in given:
        if kernel not in owners[name]:
            raise OptionError(
                f"{named(name)} has no meaning with {option('kernel', kernel)}. "
                f"Leave it out, or pass {option('kernel', owners[name][0])}."
            )
    return kernel


def _by_design(cov_type: Any) -> str:
    if cov_type is not None and check_choice("cov_type", cov_type, COV_TYPES) != "cluster":
        raise _ignoring(cov_type, "strata")
    return "cluster"


def _covariance(cov_type: Any, paper: bool, rows: Rows) -> str:
    clustered = rows.n_groups is not None
    if cov_type is None:
        if clustered:
            return "cluster"
        return "nonrobust" if paper and not rows.weighted else "HC2"
    chosen = check_choice("cov_type", cov_type, COV_TYPES)
    if chosen == "cluster" and not clustered:
        raise OptionError(
            f"{option('cov_type', 'cluster')} needs {named('groups')}, the column that names each "
            "cluster."
        )
    if chosen != "cluster" and clustered:
        raise _ignoring(chosen, "groups")
    return chosen


def _ignoring(cov_type: str, role: str) -> OptionError:
    return OptionError(
        f"{option('cov_type', cov_type)} would ignore {named(role)}. "
        f"Leave out one of {named('cov_type')} and {named(role)}."
    )
