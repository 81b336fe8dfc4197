"""Exceptions, and the checks that every layer shares."""

import importlib
import math
import os
import warnings
from numbers import Integral, Real
from types import ModuleType
from typing import Any


class ShotBudgetExhausted(RuntimeError):
    """Raised by ``step`` when not even the smallest step fits in what is left of a budget."""


class NoShiftRule(ValueError):
    """A trained gate or observable has no parameter-shift rule, so the cost has only values."""


class ReturnsSamples(ValueError):
    """A QNode returns samples or counts, so the cost has only values."""


class MissingExtra(ImportError):
    """An optional dependency is needed and is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the '{extra}' extra. "
            f'In a clone of pennylane-icans, run: pip install ".[{extra}]" '
            f'(or, where it is installed already: pip install "pennylane-icans[{extra}]")'
        ) from error


def whole_number(name: str, value: Any, least: int, why: str = "") -> int:
    """Return ``value`` as an int of at least ``least``. A whole float such as 1e5 is accepted."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name}={value!r} must be a whole number of at least {least}{why}.")
    return int(value)


def shot_count(name: str, value: Any) -> int:
    """Return ``value`` as the shots of one circuit."""
    return whole_number(name, value, 2, ", since a variance needs two samples")


def number_between(
    name: str, value: Any, low: float, high: float = math.inf, *, low_allowed: bool = False
) -> float:
    """Return ``value`` as a float above ``low`` and below ``high``."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except TypeError, ValueError:
        number = math.nan
    if not (low < number < high or (low_allowed and number == low)):
        lower = f"of at least {low:g}" if low_allowed else f"above {low:g}"
        upper = f" and below {high:g}" if high < math.inf else ""
        raise ValueError(f"{name}={value!r} must be a finite number {lower}{upper}.")
    return number


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return the member of ``choices`` that equals ``value``."""
    if value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Use {' or '.join(map(repr, choices))}.")
    return choices[choices.index(value)]


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into this package."""
    warnings.warn(message, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))
