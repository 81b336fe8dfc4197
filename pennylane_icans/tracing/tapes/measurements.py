"""Express a tape's measurements through features: expectation values and probabilities."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pennylane_icans import compat
from pennylane_icans.circuits.grouping import Measurable, ReadoutBuilder, Source, Squared
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.errors import ReturnsSamples
from pennylane_icans.operators import cache_key
from pennylane_icans.tracing.front import Front
from pennylane_icans.tracing.tapes.chaining import Features
from pennylane_icans.tracing.tapes.gates import Gates
from pennylane_icans.tracing.tapes.observables import Term, squared, terms

#: Gets a way to look features up by index or slice, and returns a measurement's result.
Result = Callable[[Features], Any]


class Measurements:
    """The features that a tape's measurements need, and how their results follow from them.

    Attributes:
        key: equal for tapes with the same readout
        size: the number of features
        results: one function for each measurement
    """

    def __init__(self, tape: QuantumScript, device: Device, gates: Gates, front: Front) -> None:
        self.key: list[Hashable] = []
        self.size = 0
        self._steps: list[Callable[[ReadoutBuilder], None]] = []
        self._tape = tape
        self._device = device
        self._gates = gates
        self._front = front
        self.results = [self._add(measurement) for measurement in tape.measurements]

    def readout(self) -> Readout:
        """Sort the terms of all features into measurement groups."""
        builder = ReadoutBuilder()
        for step in self._steps:
            step(builder)
        return builder.build()

    def _add(self, measurement: MeasurementProcess) -> Result:
        """Add the features of a measurement, and return how its result is computed from them."""
        if isinstance(measurement, ProbabilityMP):
            return self._distribution(measurement)
        if isinstance(measurement, ShadowExpvalMP):
            return self._shadow_expectations(measurement)
        if isinstance(measurement, SampleMP | CountsMP):
            raise ReturnsSamples(
                f'{_has_no_gradient(measurement)} Use AutoCANSOptimizer with method="auto" or '
                '"model", SPSA or SOFF from icans.baselines, or return qml.expval, qml.var or '
                "qml.probs."
            )
        has_source = measurement.obs is not None or measurement.mv is not None
        if not (has_source and isinstance(measurement, ExpectationMP | VarianceMP)):
            raise ValueError(
                f"{_has_no_gradient(measurement)} Return qml.expval or qml.var of an observable, "
                "or qml.probs."
            )
        if measurement.mv is not None:
            parts = [Term(1.0, measurement.mv)]
        else:
            parts = terms(measurement.obs, self._front)
            self._keep_user_groups(measurement.obs)
        if isinstance(measurement, ExpectationMP):
            return self._expectation(parts)
        return self._variance(parts)

    def _shadow_expectations(self, measurement: ShadowExpvalMP) -> Result:
        """Measure the terms of each observable, which gives the same mean with less noise."""
        observables = _as_list(measurement.H)
        means = [self._expectation(terms(observable, self._front)) for observable in observables]
        if len(means) == 1:
            return means[0]
        return lambda feature: qml.math.stack([mean(feature) for mean in means], axis=-1)

    def _variance(self, parts: list[Term]) -> Result:
        without_offset = [term for term in parts if not term.is_identity]
        mean = self._expectation(without_offset)
        mean_square = self._expectation(squared(without_offset))
        return lambda feature: mean_square(feature) - mean(feature) ** 2

    def _keep_user_groups(self, observable: Operator) -> None:
        """Keep the measurement groups that the user computed for a Hamiltonian."""
        groups = getattr(observable, "grouping_indices", None)
        if not groups:
            return

        def keep_groups(builder: ReadoutBuilder) -> None:
            _, operators = observable.terms()
            words = [list(operator.pauli_rep or ()) for operator in operators]
            builder.keep_together(
                [word for index in group for word in words[index]] for group in groups
            )

        self.key.append(cache_key(groups))
        self._steps.append(keep_groups)

    def _expectation(self, parts: list[Term]) -> Result:
        """Add one feature for all fixed terms, and one for each term with a trained coefficient."""
        of_fixed = self.size
        self._add_feature([term for term in parts if not term.is_trained])
        trained = [term for term in parts if term.is_trained]
        if not trained:
            return lambda feature: feature(of_fixed)
        for term in trained:
            self._add_feature([Term(1.0, term.operator)])
        of_trained = slice(of_fixed + 1, self.size)
        coefficients = [term.coefficient for term in trained]

        def result(feature: Features) -> Any:
            fixed = feature(of_fixed)
            weighted = feature(of_trained) * qml.math.stack(coefficients)
            return fixed + qml.math.sum(weighted, axis=-1)

        return result

    def _add_feature(self, parts: list[Term]) -> None:
        keys = ((coefficient, self._operator_key(operator)) for coefficient, operator in parts)
        self.key.append(tuple(keys))
        self._steps.append(lambda builder: builder.expectation(parts))
        self.size += 1

    def _operator_key(self, operator: Measurable) -> Hashable:
        if isinstance(operator, PauliWord):
            return operator
        if isinstance(operator, Squared):
            return Squared, self._operator_key(operator.base)
        if isinstance(operator, qml.ops.MeasurementValue):
            return self._gates.outcome_key(operator)
        return cache_key(operator)

    def _distribution(self, measurement: ProbabilityMP) -> Result:
        """Add one feature for each entry of a ``qml.probs``."""
        source: Source
        if measurement.mv is not None:
            source = _as_list(measurement.mv)
            key = tuple(map(self._operator_key, source))
            width = len(source)
        elif measurement.obs is not None:
            source = measurement.obs
            key = (cache_key(source),)
            width = len(measurement.obs.wires)
        else:
            source = key = tuple(measurement.wires or self._all_wires())
            width = len(source)
        self.key.append((ProbabilityMP, key))
        self._steps.append(lambda builder: builder.distribution(source, width))
        span = slice(self.size, self.size + 2**width)
        self.size = span.stop
        return lambda feature: feature(span)

    def _all_wires(self) -> Sequence[Hashable]:
        """Return the wires of a bare ``qml.probs()``."""
        return self._device.wires or compat.wire_order(self._device, self._tape, self._front.number)


def _as_list(one_or_many: Any) -> list[Any]:
    return list(one_or_many) if isinstance(one_or_many, list | tuple) else [one_or_many]


def _has_no_gradient(measurement: MeasurementProcess) -> str:
    name = type(measurement).__name__.removesuffix("MP").lower()
    return (
        f"The QNode returns {name} on wires {measurement.wires.tolist()}, which has no gradient "
        "that shots can estimate."
    )
