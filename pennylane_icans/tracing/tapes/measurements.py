"""Express a tape's measurements through features: expectation values and probabilities."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    ProbabilityMP,
    SampleMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.pauli import PauliWord

from pennylane_icans import compat
from pennylane_icans.circuits.grouping import ReadoutBuilder, Squared
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.errors import ReturnsSamples
from pennylane_icans.operators import cache_key
from pennylane_icans.tracing.front import Front
from pennylane_icans.tracing.tapes.gates import Gates
from pennylane_icans.tracing.tapes.observables import Term, squared, terms

#: Gets a way to look features up by index or slice, and returns a measurement's result.
Result = Callable[[Callable[[Any], Any]], Any]


class Measurements:
    """The features that a tape's measurements need, and how their results follow from them.

    Attributes:
        key: equal for tapes with the same readout
        size: the number of features
        results: one function for each measurement
    """

    def __init__(self, tape: Any, device: Any, gates: Gates, front: Front) -> None:
        self.key: list[Hashable] = []
        self.size = 0
        self._steps: list[Callable[[ReadoutBuilder], None]] = []
        self._gates, self._front = gates, front
        self.results = [self._add(m, tape, device) for m in tape.measurements]

    def readout(self) -> Readout:
        """Sort the terms of all features into measurement groups."""
        builder = ReadoutBuilder()
        for step in self._steps:
            step(builder)
        return builder.build()

    def _add(self, measurement: Any, tape: Any, device: Any) -> Result:
        """Add the features of a measurement, and return how its result is computed from them."""
        if isinstance(measurement, ProbabilityMP):
            return self._distribution(measurement, tape, device)
        if isinstance(measurement, ShadowExpvalMP):  # The terms give its mean with less noise.
            many = isinstance(measurement.H, list | tuple)
            observables = measurement.H if many else [measurement.H]
            means = [self._expectation(terms(each, self._front)) for each in observables]
            if len(means) == 1:
                return means[0]
            return lambda feature: qml.math.stack([mean(feature) for mean in means], axis=-1)
        if isinstance(measurement, SampleMP | CountsMP):
            raise ReturnsSamples(
                f"The QNode returns {type(measurement).__name__.removesuffix('MP').lower()} on "
                f"wires {measurement.wires.tolist()}, which has no gradient that shots can "
                'estimate. Use AutoCANSOptimizer with method="auto" or "model", SPSA or SOFF from '
                "icans.baselines, or return qml.expval, qml.var or qml.probs."
            )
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
            parts, square = terms(source, self._front), squared
            self._keep_user_groups(source)
        if isinstance(measurement, ExpectationMP):
            return self._expectation(parts)
        parts = [t for t in parts if not isinstance(t.operator, PauliWord) or t.operator]
        mean, mean_square = self._expectation(parts), self._expectation(square(parts))
        return lambda feature: mean_square(feature) - mean(feature) ** 2

    def _keep_user_groups(self, observable: Any) -> None:
        """Keep the measurement groups that the user computed for a Hamiltonian."""
        indices = getattr(observable, "grouping_indices", None)
        if not indices:
            return

        def keep_groups(builder: ReadoutBuilder) -> None:
            words = [list(op.pauli_rep or ()) for op in observable.terms()[1]]
            builder.keep_together([word for i in group for word in words[i]] for group in indices)

        self.key.append(cache_key(indices))
        self._steps.append(keep_groups)

    def _expectation(self, parts: list[Term]) -> Result:
        """Add one feature for all fixed terms, and one for each term with a trained coefficient."""
        first = self.size
        trained = [term for term in parts if not isinstance(term.coefficient, float)]
        self._add_feature([term for term in parts if isinstance(term.coefficient, float)])
        if not trained:
            return lambda feature: feature(first)
        for term in trained:
            self._add_feature([Term(1.0, term.operator)])
        span, coefficients = slice(first + 1, self.size), [term.coefficient for term in trained]
        return lambda feature: (
            feature(first) + qml.math.sum(feature(span) * qml.math.stack(coefficients), axis=-1)
        )

    def _add_feature(self, parts: list[Term]) -> None:
        self.key.append(tuple((c, self._operator_key(operator)) for c, operator in parts))
        self._steps.append(lambda builder: builder.expectation(parts))
        self.size += 1

    def _operator_key(self, operator: Any) -> Hashable:
        if isinstance(operator, PauliWord):
            return operator
        if isinstance(operator, Squared):
            return Squared, self._operator_key(operator.base)
        if isinstance(operator, qml.ops.MeasurementValue):
            return self._gates.outcome_key(operator)
        return cache_key(operator)

    def _distribution(self, measurement: Any, tape: Any, device: Any) -> Result:
        """Add one feature for each entry of a ``qml.probs``."""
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
            key, width = (cache_key(source),), len(source.wires)
        else:
            source = tuple(
                measurement.wires
                or device.wires
                or compat.wire_order(device, tape, self._front.number)
            )
            key, width = source, len(source)
        self.key.append((ProbabilityMP, key))
        self._steps.append(lambda builder: builder.distribution(source, width))
        span = slice(self.size, self.size + 2**width)
        self.size = span.stop
        return lambda feature: feature(span)
