"""Numbers as a reader wants them."""

from __future__ import annotations

import math

MISSING = "n/a"


def format_pvalue(pvalue: float | None) -> str:
    """Four decimals, or two significant digits below 0.001. Never a bare zero."""
    if pvalue is None or math.isnan(pvalue):
        return MISSING
    if pvalue < 1e-300:
        return "<1e-300"
    return f"{pvalue:.1e}" if pvalue < 0.001 else f"{pvalue:.4f}"


def format_number(value: float | None, digits: int = 4) -> str:
    """`digits` significant digits, or all those before the point; an exponent at the extremes."""
    if value is None or math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    if math.isinf(value):
        return str(float(value))
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if not -4 < exponent < 7:
        return scientific
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def format_interval(estimate: float, lower: float, upper: float, digits: int = 4) -> list[str]:
    """With more digits where the limits would look alike, as a ratio's do for a small unit."""
    if 0 < upper - lower < abs(estimate):
        digits = max(digits, min(math.ceil(math.log10(abs(estimate) / (upper - lower)) + 1.5), 12))
    return [format_number(value, digits) for value in (estimate, lower, upper)]


def format_df(df: float | tuple[float, ...] | None) -> str:
    """Degrees of freedom: one number, or the pair of an F distribution."""
    if isinstance(df, tuple):
        return ", ".join(map(format_df, df))
    if df is None or math.isnan(df):
        return ""
    return f"{df:.1f}".removesuffix(".0")


def format_level(alpha: float) -> str:
    """A significance level as a percentage: 0.05 gives 5%."""
    return f"{100 * alpha:g}%"


def pvalue_in_prose(pvalue: float | None) -> str:
    text = format_pvalue(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def format_share(share: float) -> str:
    """A share of a variance as a percentage, with two decimals below 1%."""
    if math.isnan(share):
        return MISSING
    if share <= 0:
        return "0%"
    return "<0.01%" if share < 1e-4 else f"{100 * share:.{2 if share < 0.01 else 1}f}%"
