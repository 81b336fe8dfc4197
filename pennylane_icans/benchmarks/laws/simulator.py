"""The exact result of a circuit and its gradient, computed with nothing of the optimizers' code.

The state is a column for each data row. Under noise it is the flattened density matrix. In the
eigenbasis of its generator a rotation only multiplies by phases, so the circuit becomes a chain of
fixed matrices and phases, and the gradient is one pass back along that chain.
"""

from typing import NamedTuple

import numpy as np
import pennylane as qml
from autograd.extend import defvjp, primitive
from scipy import sparse

from pennylane_icans.benchmarks.laws.circuits import Circuit, Function, Gate

#: Up to this dimension a dense product is faster than a sparse one.
_MOST_DENSE = 64
type Matrix = np.ndarray | sparse.csr_array


class _Stage(NamedTuple):
    """A fixed map that ends in the eigenbasis of a rotation, and then that rotation.

    Attributes:
        rates: the rotation multiplies the state by ``exp(rates * angle)``
    """

    matrix: Matrix
    transposed: Matrix
    rates: np.ndarray
    gate: Gate


class _Simulator:
    """One circuit, prepared for many evaluations."""

    def __init__(self, circuit: Circuit) -> None:
        self._qubits = circuit.qubits
        self._is_mixed = circuit.noise > 0
        self._dimension = (4 if self._is_mixed else 2) ** circuit.qubits
        self._has_rows = any(gate.reads_data for gate in circuit.gates())
        self._observable = None
        if circuit.observable is not None:
            self._observable = qml.matrix(circuit.observable, range(circuit.qubits))

        self._stages = []
        waiting = sparse.eye_array(self._dimension, dtype=complex, format="csr")
        for gate in circuit.gates():
            if gate.parameter is None and not gate.reads_data:
                waiting = self._fixed_map(gate) @ waiting
                continue
            basis, levels = self._eigenbasis(gate)
            matrix = basis.conj().T @ waiting
            rates = 1j * levels[:, None]
            self._stages.append(_Stage(_fastest(matrix), _fastest(matrix.T), rates, gate))
            waiting = basis
        self._last = _fastest(waiting)

    def _on_all_wires(self, matrix: np.ndarray, gate: Gate) -> np.ndarray:
        return qml.math.expand_matrix(matrix, gate.wires, range(self._qubits))

    def _on_state(self, matrix: np.ndarray) -> sparse.csr_array:
        """Return what a unitary or a Kraus operator does to the state."""
        operator = sparse.csr_array(matrix)
        return sparse.kron(operator, operator.conj(), "csr") if self._is_mixed else operator

    def _fixed_map(self, gate: Gate) -> sparse.csr_array:
        operator = gate.operator()
        is_channel = isinstance(operator, qml.operation.Channel)
        matrices = operator.kraus_matrices() if is_channel else [operator.matrix()]
        return sum(self._on_state(self._on_all_wires(matrix, gate)) for matrix in matrices)

    def _eigenbasis(self, gate: Gate) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the eigenvectors and eigenvalues of a rotation's generator, on the whole state."""
        generator = qml.generator(gate.kind(0.0, wires=gate.wires), format="observable")
        values, vectors = np.linalg.eigh(qml.matrix(generator, gate.wires))
        levels = np.diag(self._on_all_wires(np.diag(values), gate))
        if self._is_mixed:
            levels = np.subtract.outer(levels, levels).ravel()
        return self._on_state(self._on_all_wires(vectors, gate)), levels

    def run(self, params: np.ndarray) -> tuple[np.ndarray, Function]:
        """Return the result, and the function that takes a gradient by it back to the angles."""
        state = np.eye(self._dimension, 1, dtype=complex)
        passed = []
        for stage in self._stages:
            phases = np.exp(stage.rates * stage.gate.angle(params))
            state = phases * (stage.matrix @ state)
            passed.append((stage, phases, state))
        final = self._last @ state

        def pull_back(weights: np.ndarray) -> np.ndarray:
            gradient = np.zeros(len(params))
            slopes = self._last.T @ self._slopes(final, np.asarray(weights))
            for stage, phases, state in reversed(passed):
                if stage.gate.parameter is not None:
                    by_angle = (slopes * stage.rates * state).sum().real
                    gradient[stage.gate.parameter] += stage.gate.factor * by_angle
                slopes = stage.transposed @ (phases * slopes)
            return gradient

        return self._measure(final), pull_back

    def _measure(self, state: np.ndarray) -> np.ndarray:
        if self._observable is None:
            if self._is_mixed:
                return state.reshape(2**self._qubits, -1).diagonal().real
            return np.abs(state[:, 0]) ** 2
        if self._is_mixed:
            values = self._observable.T.ravel() @ state
        else:
            values = (state.conj() * (self._observable @ state)).sum(axis=0)
        return values.real if self._has_rows else values.real[0]

    def _slopes(self, state: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return s such that the weighted result changes by the real part of sum(s * d state)."""
        if self._observable is None:
            if self._is_mixed:
                return np.diag(weights).reshape(-1, 1)
            return 2 * weights[:, None] * state.conj()
        if self._is_mixed:
            return self._observable.T.reshape(-1, 1) * weights
        return 2 * weights * (self._observable @ state).conj()


def _fastest(matrix: sparse.sparray) -> Matrix:
    return matrix.toarray() if matrix.shape[0] <= _MOST_DENSE else sparse.csr_array(matrix)


def simulate(circuit: Circuit) -> Function:
    """Return the exact expectations or probabilities as a function that autograd can follow."""
    simulator = _Simulator(circuit)
    latest: list[Function] = []

    @primitive
    def result(params: np.ndarray) -> np.ndarray:
        measured, pull_back = simulator.run(np.asarray(params))
        latest[:] = [pull_back]
        return measured

    # Autograd asks for the way back straight after each call, so the latest one is the right one.
    defvjp(result, lambda *_: latest[0])
    return result
