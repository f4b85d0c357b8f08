"""The exceptions and warnings that krcd raises, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

# What other packages call the same thing. By spelling alone, "normal" is nearest to "uniform".
_SYNONYMS = {
    "normal": "gaussian",
    "rbf": "gaussian",
    "exponential": "skewed",
    "cluster": "groups",
    "clusters": "groups",
    "exposure": "treatment",
    "iv": "instruments",
    "robust": "hc1",
}


class KRCDError(ValueError):
    """Base of every error that bad input causes. The message names the cause and the fix."""


class DataError(KRCDError):
    """The values in a column cannot be used."""


class FormulaError(KRCDError):
    """The formula cannot be understood, or does not fit the data."""


class OptionError(KRCDError):
    """An option is unknown, out of range, or conflicts with another."""


class LimitError(KRCDError):
    """The input is past a stated limit."""


class FileError(KRCDError):
    """A file cannot be read or written, or its contents are ambiguous."""


class MissingDependencyError(KRCDError, ImportError):
    """An optional package is needed. The message gives the install command."""


class KRCDWarning(UserWarning):
    """Base of every warning. Silence with `warnings.simplefilter("ignore", KRCDWarning)`."""


def outside_caller() -> tuple[FrameType | None, int]:
    """The first frame outside krcd, and how many calls lie between it and this one."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[KRCDWarning] = KRCDWarning) -> None:
    warnings.warn(message, category, stacklevel=outside_caller()[1])


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest known name; or ""."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    folded = str(name).casefold()
    word = folded.lstrip("-")  # a flag keeps its dashes
    meant = folded.removesuffix(word) + _SYNONYMS.get(word, word)
    nearest = [meant] if meant in by_folded else difflib.get_close_matches(folded, by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        wanted = '"dask[dataframe,distributed]"' if extra == "dask" else package
        raise MissingDependencyError(
            f"{purpose} needs {package}, which could not be imported ({error}). "
            f'Run: pip install {wanted}  (or, in a clone of krcd: pip install ".[{extra}]")'
        ) from error
