"""Turn the measurements of a recorded tape into features, and features into their results."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import autograd.numpy as anp
from autograd.tracer import Box
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.pauli import PauliWord

from pennylane_icans.planning.grouping import ReadoutBuilder, Squared
from pennylane_icans.planning.keys import freeze
from pennylane_icans.sampling.readout import Readout
from pennylane_icans.tracing.gates import Gates
from pennylane_icans.tracing.observables import Term, squared, terms

#: Gets a way to look features up by index or slice, and returns a measurement's result.
Result = Callable[[Callable[[Any], Any]], Any]


class Measurements:
    """The features that a tape's measurements need.

    Attributes:
        key: equal for tapes with the same readout
        size: the number of features
        results: one function for each measurement
    """

    def __init__(self, tape: Any, device: Any, gates: Gates, level: float) -> None:
        self.key: list[Hashable] = []
        self.size = 0
        self._steps: list[Callable[[ReadoutBuilder], None]] = []
        self._gates, self._level = gates, level
        self.results = [self._add(m, tape, device) for m in tape.measurements]

    def readout(self) -> Readout:
        """Group the features into settings."""
        builder = ReadoutBuilder()
        for step in self._steps:
            step(builder)
        return builder.build()

    def _add(self, measurement: Any, tape: Any, device: Any) -> Result:
        if isinstance(measurement, ProbabilityMP):
            return self._distribution(measurement, tape, device)
        source = measurement.obs if measurement.mv is None else measurement.mv
        if not isinstance(measurement, ExpectationMP | VarianceMP) or source is None:
            raise ValueError(
                f"The QNode returns {type(measurement).__name__.removesuffix('MP').lower()} on "
                f"wires {measurement.wires.tolist()}, which has no gradient that shots can "
                "estimate. Return qml.expval or qml.var of an observable, or qml.probs."
            )
        if measurement.mv is not None:
            parts, square = [Term(1.0, source)], lambda _: [Term(1.0, Squared(source))]
        else:
            parts, square = terms(source, self._level), squared
            self._honour_grouping(source)
        if isinstance(measurement, ExpectationMP):
            return self._expectation(parts)
        parts = [t for t in parts if not isinstance(t.operator, PauliWord) or t.operator]
        mean, mean_square = self._expectation(parts), self._expectation(square(parts))
        return lambda feature: mean_square(feature) - mean(feature) ** 2

    def _honour_grouping(self, observable: Any) -> None:
        indices = getattr(observable, "grouping_indices", None)
        if not indices:
            return

        def prefer(builder: ReadoutBuilder) -> None:
            words = [list(op.pauli_rep or ()) for op in observable.terms()[1]]
            builder.prefer([word for i in group for word in words[i]] for group in indices)

        self.key.append(freeze(indices))
        self._steps.append(prefer)

    def _expectation(self, parts: list[Term]) -> Result:
        """One feature for all the fixed terms, and one for each term with a trained coefficient."""
        first = self.size
        trained = [term for term in parts if isinstance(term.coefficient, Box)]
        self._add_feature([term for term in parts if not isinstance(term.coefficient, Box)])
        if not trained:
            return lambda feature: feature(first)
        for term in trained:
            self._add_feature([Term(1.0, term.operator)])
        span, coefficients = slice(first + 1, self.size), [term.coefficient for term in trained]
        return lambda feature: feature(first) + anp.dot(feature(span), anp.array(coefficients))

    def _add_feature(self, parts: list[Term]) -> None:
        self.key.append(tuple((c, self._operator_key(operator)) for c, operator in parts))
        self._steps.append(lambda builder: builder.expectation(parts))
        self.size += 1

    def _operator_key(self, operator: Any) -> Hashable:
        if isinstance(operator, PauliWord):
            return operator
        if isinstance(operator, Squared):
            return Squared, self._operator_key(operator.base)
        return (
            self._gates.outcome_key(operator) if hasattr(operator, "branches") else freeze(operator)
        )

    def _distribution(self, measurement: Any, tape: Any, device: Any) -> Result:
        source: Any
        if measurement.mv is not None:
            source = (
                list(measurement.mv)
                if isinstance(measurement.mv, list | tuple)
                else [measurement.mv]
            )
            key, width = tuple(map(self._operator_key, source)), len(source)
        elif measurement.obs is not None:
            source = measurement.obs
            key, width = (freeze(source),), len(source.wires)
        else:
            source = tuple(measurement.wires or device.wires or _standard_order(tape))
            key, width = source, len(source)
        self.key.append((ProbabilityMP, key))
        self._steps.append(lambda builder: builder.distribution(source, width))
        span = slice(self.size, self.size + 2**width)
        self.size = span.stop
        return lambda feature: feature(span)


def _standard_order(tape: Any) -> list[Any]:
    """The order of ``qml.probs()`` on a device without wires, as ``default.qubit`` has it."""
    wires = list(dict.fromkeys(wire for op in tape.operations for wire in op.wires))
    return sorted(wires) if set(wires) == set(range(len(wires))) else wires
