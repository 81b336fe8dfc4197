"""Recognises a cost by all that shapes it, without running a circuit.

The cost is traced at a few points around the start. Where it needs a measured number, it gets a
made-up one, so that the trace goes on past logs and through several branches.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.operators import describe
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.sampled import made_up_answers
from pennylane_icans.tracing.trace import TracedOnce, trace
from pennylane_icans.tracing.undifferentiated import Kind, kind_of, placed_at, trace_at

ASPECTS = ("gates", "observables", "angles or data", "classical terms")
#: The centre and the amplitude of the made-up features at each point. Probabilities are positive.
_PATTERNS = ((0.5, 0.4), (0.0, 0.9), (0.1, 0.08), (-0.5, 0.45), (0.8, 0.18), (0.0, 0.2))
#: A cost that differs from a checkpoint is called so often, in case it is random and can match.
_TRIES = 24
#: So many equal calls show that a cost is not random.
_REPEATS = 6


class Problem:
    """A cost with its arguments, around one point."""

    def __init__(
        self, cost: Callable[..., Any], arguments: Arguments, kwargs: dict, start: np.ndarray
    ) -> None:
        self._cost, self._arguments, self._kwargs, self._start = cost, arguments, kwargs, start
        self.kind = kind_of(cost, arguments, kwargs, start)
        tracer = trace_at if self.kind is Kind.NO_SHIFT_RULE else trace
        self._trace = partial(tracer, cost, arguments, kwargs)

    def digests(self) -> dict[str, list[str]]:
        """Return each aspect's digest at each point. They do not depend on process or device.

        An aspect that differs from call to call, such as a minibatch drawn inside, is left out.
        """
        first, second = ([self.probe(k) for k in range(len(_PATTERNS))] for _ in range(2))
        steady = (
            name for name in ASPECTS if all(a[name] == b[name] for a, b in zip(first, second))
        )
        return {name: [probe[name] for probe in first] for name in steady}

    def difference(self, digests: dict[str, list[str]]) -> str | None:
        """Name an aspect in which the cost differs from the one that gave ``digests``."""
        for k in range(len(_PATTERNS)):
            others = list(digests)
            for _ in range(_TRIES):
                probe = self.probe(k)
                if not (others := [name for name in others if probe[name] != digests[name][k]]):
                    break
            else:
                return others[0]
        return None

    def probe(self, k: int) -> dict[str, str]:
        """Return the digests at one of the points. The first is the start itself."""
        x = self._start + (k > 0) * 0.3 * np.sin(k + 2.4 * np.arange(self._start.size))

        def look(_: Any, size: int) -> Estimates:
            return Estimates(made_up_features(k, size), made_up_features(k, size))

        try:
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                if self.kind is not Kind.SAMPLED:
                    return digests_of(self._trace(x, look))
                with placed_at(self._cost, self._arguments, x) as args:
                    answers, value = made_up_answers(self._cost, args, self._kwargs, k)
            calls = [[call.shots, call.description] for call, _ in answers]
            return {**dict.fromkeys(ASPECTS, digest(calls)), ASPECTS[-1]: digest([value])}
        except (ArithmeticError, ValueError, LookupError):  # These numbers are outside its domain.
            return dict.fromkeys(ASPECTS, "undefined")

    def is_random(self) -> bool:
        """Tell whether calls of the cost differ. No made-up number reaches it here."""
        if isinstance(self._cost, TracedOnce) or self.kind is Kind.SAMPLED:
            return False  # The repeats of a cost on samples show all that is random in it.
        calls = (self._up_to_first_look() for _ in range(_REPEATS))
        first = next(calls)
        return any(other != first for other in calls)

    def _up_to_first_look(self) -> dict[str, str]:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return digests_of(self._trace(self._start))
        except NeedsValue as stopped:
            return circuit_digests(*stopped.args)


def digests_of(traced: Trace) -> dict[str, str]:
    """Return a digest of each aspect of one trace."""
    outer = traced.layout.outer
    with np.errstate(all="ignore"):
        features = [made_up_features(k, outer.n_features) for k in range(len(_PATTERNS))]
        classical = [list(map(outer.value, features)), *map(outer.gradient, features[:2])]
    circuits = circuit_digests(list(zip(traced.layout.blocks, traced.angles)))
    return {**circuits, ASPECTS[-1]: digest(classical)}


def made_up_features(k: int, size: int) -> np.ndarray:
    centre, amplitude = _PATTERNS[k]
    return centre + amplitude * np.sin(1.0 + k + 2.4 * np.arange(size))


def circuit_digests(recorded: Any) -> dict[str, str]:
    gates, observables = ([_of_circuit(b.circuit)[k] for b, _ in recorded] for k in range(2))
    return dict(zip(ASPECTS, map(digest, (gates, observables, [rows for _, rows in recorded]))))


@lru_cache(maxsize=64)
def _of_circuit(circuit: Circuit) -> tuple[str, str]:
    measured: dict[Any, int] = {}
    gates, readout = describe(circuit.operations, measured), circuit.readout
    groups = [
        [describe(group.measurement, measured), group.parities, group.diagonals, group.marginals]
        for group in readout.settings
    ]
    return digest([gates]), digest([readout.offsets, groups])


def digest(items: Iterable[Any]) -> str:
    """Hash nested values. Numbers count in single precision, since machines round differently."""
    found = hashlib.sha256()

    def add(item: Any) -> None:
        if isinstance(item, list | tuple):
            found.update(b"[%d" % len(item))
            for part in item:
                add(part)
        elif isinstance(item, float | complex | np.inexact | np.ndarray):
            numbers = np.nan_to_num(np.round(np.asarray(item, complex), 10), nan=1e30, posinf=2e30)
            found.update((numbers + 0.0).astype(np.complex64).tobytes())
        else:
            found.update(repr(item.item() if isinstance(item, np.generic) else item).encode())

    with np.errstate(all="ignore"):
        add(list(items))
    return found.hexdigest()[:16]
