"""The classical part of a cost by itself: what it returns while its measurements are held fixed.

No circuit runs here, and no simulated value is used. The measurements are made up.
"""

import contextlib
import io
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity import circuit_digests, made_up_features
from pennylane_icans.tracing.readings import Estimates
from pennylane_icans.tracing.sampled import made_up_answers
from pennylane_icans.tracing.undifferentiated import Kind, placed_at, trace_at


class _Answer(NamedTuple):
    """What a call of the cost returned, and a description of the circuits that it asked for."""

    value: float
    circuits: object


class ClassicalPart:
    """A cost as a function of its parameters alone."""

    def __init__(
        self, cost: Callable[..., Any], arguments: Arguments, kwargs: dict[str, Any], kind: Kind
    ) -> None:
        self._cost = cost
        self._arguments = arguments
        self._kwargs = kwargs
        self._kind = kind

    def value(self, x: np.ndarray) -> float:
        """Return the cost at ``x`` for one fixed set of measurements; NaN outside its domain."""
        return self._call(x, pattern=0).value

    def separate_parameters(self, x: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Tell which candidates enter the cost only through a term of their own, or not at all."""
        if not candidates.any() or self._are_separate(x, candidates):
            return candidates
        alone = np.eye(x.size, dtype=bool)
        return np.array([candidates[k] and self._are_separate(x, alone[k]) for k in range(x.size)])

    def _are_separate(self, x: np.ndarray, which: np.ndarray) -> bool:
        """They are if their move changes no circuit, and adds the same whatever else changes."""
        move = 0.5 + 0.3 * np.sin(1.0 + 2.4 * np.arange(x.size))
        changes = []
        largest = 0.0
        for pattern, base in enumerate([x, x + move * ~which, x - move * ~which]):
            before = self._call(base, pattern)
            after = self._call(base + move * which, pattern)
            if before.circuits != after.circuits:
                return False
            changes.append(after.value - before.value)
            largest = max(largest, abs(before.value))
        return bool(np.ptp(changes) <= 1e-6 * np.abs(changes).max() + 1e-12 * largest)

    def _call(self, x: np.ndarray, pattern: int) -> _Answer:
        def look(_: object, size: int) -> Estimates:
            return Estimates(made_up_features(pattern, size), made_up_features(pattern, size))

        try:
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                if self._kind is Kind.SAMPLED:
                    with placed_at(self._cost, self._arguments, x) as args:
                        answers, value = made_up_answers(self._cost, args, self._kwargs, pattern)
                    return _Answer(value, [call.description for call, _ in answers])
                traced = trace_at(self._cost, self._arguments, self._kwargs, x, look)
                outer = traced.layout.outer
                value = outer.value(made_up_features(pattern, outer.n_features))
                return _Answer(
                    value, circuit_digests(list(zip(traced.layout.blocks, traced.angles)))
                )
        except ArithmeticError, ValueError, LookupError:
            return _Answer(math.nan, None)
