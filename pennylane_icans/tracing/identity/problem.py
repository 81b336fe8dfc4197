"""Tells whether a cost is the same as an earlier one, and whether it is random.

The cost is traced at a few *probes*, which are points around the start. Where it needs a measured
number it gets a made-up one, so that the trace goes on past logs and through several branches. No
circuit runs. Each trace gives a digest of each *aspect* of the cost, such as its gates.
"""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from pennylane.devices import Device

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity.digests import (
    ASPECTS,
    CLASSICAL_TERMS,
    PROBES,
    Digests,
    circuit_digests,
    digest,
    digests_of,
    irregular_numbers,
    made_up_features,
)
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.recording import Look, Recorded
from pennylane_icans.tracing.sampled import first_call, made_up_answers
from pennylane_icans.tracing.trace import TracedOnce, trace
from pennylane_icans.tracing.undifferentiated import Kind, kind_of, placed_at, trace_at

#: A probe moves each parameter from the start by at most this. Stored digests depend on it.
_PROBE_DISTANCE = 0.3
#: A cost that differs from a checkpoint is called so often, in case it is random and can match.
_TRIES = 24
#: So many equal calls show that a cost is not random.
_REPEATS = 6


class Problem:
    """A cost with its arguments, around the flat parameters ``start``.

    Attributes:
        kind: what can be measured of the cost
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
        start: np.ndarray,
    ) -> None:
        self._cost = cost
        self._arguments = arguments
        self._kwargs = kwargs
        self._start = start
        self.kind = kind_of(cost, arguments, kwargs, start)

    def digests(self) -> dict[str, list[str]]:
        """Return each aspect's digest at each probe. They do not depend on process or device.

        An aspect that differs from call to call, such as a minibatch drawn inside, is left out.
        """
        first = self._at_all_probes()
        second = self._at_all_probes()
        return {aspect: first[aspect] for aspect in ASPECTS if first[aspect] == second[aspect]}

    def difference(self, digests: dict[str, list[str]]) -> str | None:
        """Name an aspect in which the cost differs from the one that gave ``digests``."""
        for index in range(PROBES):
            expected = {aspect: of_probes[index] for aspect, of_probes in digests.items()}
            unmatched = self._unmatched_aspects(index, expected)
            if unmatched:
                return unmatched[0]
        return None

    def probe(self, index: int) -> Digests:
        """Return the digests at one of the probes. Probe 0 is the start itself."""
        distance = _PROBE_DISTANCE if index > 0 else 0.0
        x = self._start + distance * irregular_numbers(index, self._start.size)
        try:
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                if self.kind is Kind.SAMPLED:
                    return self._digests_on_samples(x, index)
                return self._digests_on_features(x, index)
        except ArithmeticError, ValueError, LookupError:  # These numbers are outside its domain.
            return dict.fromkeys(ASPECTS, "undefined")

    def is_random(self) -> bool:
        """Tell whether calls of the cost differ. No made-up number reaches it here."""
        if isinstance(self._cost, TracedOnce):
            return False
        if self.kind is Kind.SAMPLED:
            return False  # The repeats of a cost on samples show all that is random in it.
        first = self._digests_up_to_first_look()
        return any(self._digests_up_to_first_look() != first for _ in range(_REPEATS - 1))

    def devices(self) -> list[Device]:
        """Return those of the circuits that the cost asks for before it has any measured number."""
        with contextlib.redirect_stdout(io.StringIO()):
            if self.kind is Kind.SAMPLED:
                with placed_at(self._cost, self._arguments, self._start) as args:
                    traces = first_call(self._cost, args, self._kwargs).traces
                return [block.device for traced in traces for block in traced.layout.blocks]
            try:
                return [block.device for block in self._trace(self._start).layout.blocks]
            except NeedsValue as stopped:
                (recorded,) = stopped.args
                return [block.device for block, _ in recorded]

    def _at_all_probes(self) -> dict[str, list[str]]:
        """Call the cost once at each probe, and list the digests by aspect."""
        probes = [self.probe(index) for index in range(PROBES)]
        return {aspect: [probe[aspect] for probe in probes] for aspect in ASPECTS}

    def _unmatched_aspects(self, index: int, expected: Digests) -> list[str]:
        """Return the aspects that never have the expected digest in many calls at one probe."""
        unmatched = list(expected)
        for _ in range(_TRIES):
            found = self.probe(index)
            unmatched = [aspect for aspect in unmatched if found[aspect] != expected[aspect]]
            if not unmatched:
                break
        return unmatched

    def _trace(self, x: np.ndarray, look: Look | None = None) -> Trace:
        """Trace the cost. ``look`` supplies any measured numbers that it asks for."""
        tracer = trace_at if self.kind is Kind.NO_SHIFT_RULE else trace
        return tracer(self._cost, self._arguments, self._kwargs, x, look)

    def _digests_on_features(self, x: np.ndarray, index: int) -> Digests:
        """Trace a cost of expectation values or probabilities, with made-up ones at hand."""

        def look(recorded: Recorded, size: int) -> Estimates:
            return Estimates(made_up_features(index, size), made_up_features(index, size))

        return digests_of(self._trace(x, look))

    def _digests_on_samples(self, x: np.ndarray, index: int) -> Digests:
        """Call a cost of raw samples on random bits. Its circuits share one digest."""
        with placed_at(self._cost, self._arguments, x) as args:
            answers, value = made_up_answers(self._cost, args, self._kwargs, index)
        calls = [[call.shots, call.description] for call, _ in answers]
        digests = dict.fromkeys(ASPECTS, digest(calls))
        digests[CLASSICAL_TERMS] = digest([value])
        return digests

    def _digests_up_to_first_look(self) -> Digests:
        """Trace the cost at the start, as far as it gets without any measured number."""
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return digests_of(self._trace(self._start))
        except NeedsValue as stopped:
            (recorded,) = stopped.args
            return circuit_digests(recorded)
