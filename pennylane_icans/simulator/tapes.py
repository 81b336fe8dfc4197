"""Give a tape a machine's noise, in a form that ``default.mixed`` can run.

That device is slow on the hundreds of gates and channels that noise makes of a few gates. So the
final state is worked out here, from matrices that are kept, and the device only measures it.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP, SampleMeasurement
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pennylane_icans.operators import parameters, pauli_basis
from pennylane_icans.simulator import noisy_gates
from pennylane_icans.simulator.lowering import Unsupported
from pennylane_icans.simulator.noise import Noise
from pennylane_icans.simulator.noisy_gates import NoisyGate

#: The expectations of I, X, Y and Z in the state 0.
_ZERO = np.array([1.0, 0.0, 0.0, 1.0])


def check_gates(tape: QuantumScript, noise: Noise) -> None:
    """Raise what the noise raises for a gate that its machine cannot run."""
    for op in _gates_of(tape):
        with suppress(Unsupported):
            _noisy_gate(op, noise)


def with_noise(tape: QuantumScript, noise: Noise) -> QuantumScript:
    """Return a tape that has the same results without noise as this one has with it."""
    try:
        return _from_final_state(tape, noise)
    except Unsupported:
        return gate_by_gate(tape, noise)


def gate_by_gate(tape: QuantumScript, noise: Noise) -> QuantumScript:
    """Add the noise to a tape's gates, its change of basis and its readout. This is slow."""
    operations = [part for op in _gates_of(tape) for part in noise.gate(op)]
    operations += noise.readout(_wires_read(tape))
    return tape.copy(operations=operations, measurements=_diagonal_measurements(tape))


def _from_final_state(tape: QuantumScript, noise: Noise) -> QuantumScript:
    steps = [_noisy_gate(op, noise) for op in _gates_of(tape)]
    steps.append((noisy_gates.readout(_wires_read(tape), noise), []))
    wires = _wire_order(tape, [gate for gate, _ in steps])
    if not wires or not all(measurement.wires for measurement in tape.measurements):
        raise Unsupported  # Only a device knows the order of all its wires.
    axis_of = {wire: axis for axis, wire in enumerate(wires)}

    state = np.ones(())
    for _ in wires:
        state = np.multiply.outer(state, _ZERO)
    for gate, angles in steps:
        for transfer in gate.fused:
            state = _apply(transfer.matrix(angles), state, [axis_of[w] for w in transfer.wires])

    preparation = qml.QubitDensityMatrix(_density_matrix(state), wires=range(len(wires)))
    measurements = [one.map_wires(axis_of) for one in _diagonal_measurements(tape)]
    return QuantumScript([preparation], measurements, shots=tape.shots)


def _wire_order(tape: QuantumScript, gates: Sequence[NoisyGate]) -> list[Hashable]:
    """Order the wires as ``default.mixed`` would, so that a seed gives the same shots as there."""
    touched = (wire for gate in gates for transfer in gate.transfers for wire in transfer.wires)
    wires = list(dict.fromkeys([*touched, *tape.wires]))
    numbered = list[Hashable](range(len(wires)))
    return numbered if set(wires) == set(numbered) else wires


def _gates_of(tape: QuantumScript) -> list[Operator]:
    return [*tape.operations, *tape.diagonalizing_gates]


def _wires_read(tape: QuantumScript) -> list[Hashable]:
    sampled = [one for one in tape.measurements if isinstance(one, SampleMeasurement)]
    return list(dict.fromkeys(wire for one in sampled for wire in (one.wires or tape.wires)))


def _noisy_gate(op: Operator, noise: Noise) -> tuple[NoisyGate, Sequence[float]]:
    """Return a gate's maps and their angles. Where it can, one set of maps serves all angles."""
    values = parameters(op)
    are_angles = all(qml.math.ndim(value) == 0 and _is_real(value) for value in values)
    if values and are_angles and not isinstance(op, Channel):
        with suppress(Unsupported):
            return noisy_gates.rotation(op, noise), values
    return noisy_gates.fixed_gate(op, noise), []


def _is_real(value: object) -> bool:
    return "complex" not in qml.math.get_dtype_name(value)


def _apply(matrix: np.ndarray, state: np.ndarray, axes: list[int]) -> np.ndarray:
    """Multiply a transfer matrix into some axes of a state, which has one of size 4 a qubit."""
    front = range(len(axes))
    moved = np.moveaxis(state, axes, front)
    applied = matrix @ moved.reshape(len(matrix), -1)
    return np.moveaxis(applied.reshape(state.shape), front, axes)


def _density_matrix(state: np.ndarray) -> np.ndarray:
    """Sum the Pauli words, each times its expectation."""
    qubits = state.ndim
    for _ in range(qubits):  # Each round turns the first axis into a last row and column.
        state = np.tensordot(state, pauli_basis(1) / 2, axes=(0, 0))
    rows_then_columns = [*range(0, 2 * qubits, 2), *range(1, 2 * qubits, 2)]
    matrix = state.transpose(rows_then_columns).reshape(2**qubits, 2**qubits)
    np.fill_diagonal(matrix, matrix.diagonal().real.clip(0))  # Rounding can leave one below zero.
    return matrix


def _diagonal_measurements(tape: QuantumScript) -> list[MeasurementProcess]:
    return [_diagonal(one, is_sampled=bool(tape.shots)) for one in tape.measurements]


def _diagonal(measurement: MeasurementProcess, is_sampled: bool) -> MeasurementProcess:
    """Return the measurement to make once the change of basis has been applied as gates."""
    if measurement.obs is None:
        return measurement
    if isinstance(measurement, ProbabilityMP):
        return ProbabilityMP(wires=measurement.wires)
    if not is_sampled:  # default.mixed needs an observable for an analytic result
        return type(measurement)(qml.Hermitian(np.diag(measurement.eigvals()), measurement.wires))
    options = {"all_outcomes": True} if getattr(measurement, "all_outcomes", False) else {}
    return type(measurement)(eigvals=measurement.eigvals(), wires=measurement.wires, **options)
