"""A circuit that grows, written as a cost of a fixed number of parameters.

The parameters are a table with a column for each *place* after the user's circuit. Its first row
holds the angle of the gate in that place. Its second row holds that gate's number in the pool,
counted from one, or zero if the place is empty. Only the first row is ever differentiated.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pennylane_icans import compat
from pennylane_icans.adaptive.checks import checked_pool, checked_tape
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.memo import Memo
from pennylane_icans.operators import describe, with_parameters
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity.digests import digest
from pennylane_icans.tracing.trace import trace

#: Gates of the pool, each as its index there and its angle.
Placed = Sequence[tuple[int, Any]]


class Grown(NamedTuple):
    """The gates that have been added, in order.

    Attributes:
        indices: their places in the pool, from zero
    """

    indices: np.ndarray
    angles: np.ndarray

    @classmethod
    def of(cls, parameters: np.ndarray) -> Grown:
        """Read them from the table, or from its flat form."""
        angles, numbers = np.reshape(parameters, (2, -1))
        holds_gate = np.cumprod((numbers >= 1) & (numbers % 1 == 0)) > 0
        return cls(numbers[holds_gate].astype(np.int64) - 1, angles[holds_gate])

    def table(self, size: int) -> np.ndarray:
        """Return the flat table of so many parameters."""
        table = np.zeros((2, size // 2))
        table[:, : len(self.indices)] = self.angles, self.indices + 1
        return table.ravel()

    @property
    def placed(self) -> Placed:
        """Each gate's index with its angle."""
        return list(zip(self.indices.tolist(), self.angles.tolist()))


class Ansatz:
    """The user's circuit, and the pool of gates that may follow it.

    Attributes:
        pool: the distinct gates, each at an angle of zero
        overlaps: (pool, pool): whether two of them share a wire
    """

    def __init__(self, circuit: qml.QNode, pool: Any) -> None:
        self._tape = checked_tape(circuit)
        self._circuit = circuit
        self.pool = checked_pool(pool, circuit)
        wires = list({wire: None for gate in self.pool for wire in gate.wires})
        acts_on = np.array([[wire in gate.wires for wire in wires] for gate in self.pool], float)
        self.overlaps = acts_on @ acts_on.T > 0
        self._qnode = copy.copy(circuit)
        self._qnode.func = self._apply
        self._with_whole_pool: Memo[Trace] = Memo(1)

    @property
    def description(self) -> str:
        """Tells the pool from any other, in a checkpoint."""
        return f"{len(self.pool)} gates with the digest {digest([describe(self.pool)])}"

    def gates(self, placed: Placed) -> list[Operator]:
        """Return gates of the pool at their angles."""
        with qml.QueuingManager.stop_recording():
            return [with_parameters(self.pool[index], [angle]) for index, angle in placed]

    def _apply(self, placed: Placed, measurement: MeasurementProcess | None = None) -> Any:
        for gate in [*self._tape.operations, *self.gates(placed)]:
            qml.apply(gate)
        if measurement is None:
            (measurement,) = self._tape.measurements
        qml.QueuingManager.append(measurement)  # qml.apply would copy every term.
        return measurement

    def qnode(self, grown: Grown) -> qml.QNode:
        """Return the user's QNode with the grown gates, on the same device and settings."""
        indices = grown.indices.tolist()

        def grown_circuit(angles: Any = grown.angles) -> Any:
            if qml.math.shape(angles) != grown.angles.shape:
                raise ValueError(
                    f"The angles have the shape {qml.math.shape(angles)}, and the circuit has "
                    f"{len(indices)} grown gates. Pass one for each, as in result.params, or none."
                )
            return self._apply([(index, angles[place]) for place, index in enumerate(indices)])

        qnode = copy.copy(self._circuit)
        qnode.func = grown_circuit
        return qnode

    def cost(self, table: Any) -> Any:
        """Return the expectation value of the circuit that a table of parameters describes."""
        indices = Grown.of(getval(table)).indices.tolist()
        return self._qnode([(index, table[0, place]) for place, index in enumerate(indices)])

    @property
    def _has_transforms(self) -> bool:
        """Whether what runs may depend on the observable."""
        device = self._circuit.device
        return len(self._circuit.compile_pipeline) > 0 or compat.untransformed(device) is not device

    def trace_of_candidates(self, grown: Grown, candidates: np.ndarray, needs_terms: bool) -> Trace:
        """Trace a circuit for each candidate, in which it alone follows the grown gates.

        The parameters are the angles of all the gates of the pool, at zero.

        Args:
            needs_terms: if False, a single term may stand in for thousands, which is much faster
        """
        measurement = None
        if not (needs_terms or self._has_transforms):
            (whole,) = self._tape.measurements
            with qml.QueuingManager.stop_recording():
                measurement = qml.expval(qml.prod(*map(qml.Z, whole.wires)))

        def summed(angles: Any) -> Any:
            circuits = ([*grown.placed, (k, angles[k])] for k in candidates.tolist())
            return sum(self._qnode(placed, measurement) for placed in circuits)

        return self._trace_at_zero(summed)

    def trace_of_whole_pool(self, grown: Grown) -> Trace:
        """Trace one circuit with the whole pool at zero. It serves a prediction, and never runs."""

        def with_whole_pool(angles: Any) -> Any:
            return self._qnode([*grown.placed, *((k, angles[k]) for k in range(len(self.pool)))])

        key = grown.indices.tobytes(), grown.angles.tobytes()
        return self._with_whole_pool.get(key, lambda: self._trace_at_zero(with_whole_pool))

    def _trace_at_zero(self, cost: Any) -> Trace:
        zeros = np.zeros(len(self.pool))
        return trace(cost, Arguments((zeros,)), {}, zeros)
