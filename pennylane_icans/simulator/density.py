"""Pack a noisy circuit into the flat arrays that the density-matrix kernels read.

A state is the real vector of its Pauli expectation values, and a gate with its noise is a real
transfer matrix. States run forward and the effects of the outcome classes run backward, so
each shifted circuit costs only its own gate between the two.
"""

from functools import reduce
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Circuit, Shifts
from pennylane_icans.simulator import density_kernels as kernels
from pennylane_icans.simulator.indexing import class_labels, offsets
from pennylane_icans.simulator.lowering import Unsupported
from pennylane_icans.simulator.transfer import Transfer, fuse

_MOST_BYTES = 1 << 30
#: The Pauli components of the projectors on 0 and 1.
_PROJECTORS = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])


class DensityProgram:
    """One noisy circuit, ready for the kernels."""

    def __init__(
        self,
        circuit: Circuit,
        wires: list[Any],
        body: list[Transfer],
        bases: list[list[Transfer]],
        shifts: Shifts,
        shared: np.ndarray,
    ) -> None:
        classes = circuit.readout.classes
        gates = fuse(body)
        kept = len(set(shifts.slot[shared].tolist())) + 3 * len(classes.prior) + 2
        if 8 * 4 ** len(wires) * kept > _MOST_BYTES:
            raise Unsupported
        self._start = reduce(np.kron, [2 * _PROJECTORS[0]] * len(wires))
        self._spans = np.append(classes.starts, len(classes.prior))
        self._code = _pack(gates, wires)

        effects = []
        for labels, span, basis in zip(class_labels(circuit.readout, wires), classes.spans, bases):
            effect = _effects(labels == np.arange(span.start, span.stop)[:, None], len(wires))
            code = _pack(fuse(basis), wires)
            kernels.pull_back(*code, effect.reshape(-1))
            effects.append(effect)
        self._final_effects = np.vstack(effects)

        gate_of = {gate.slot: index for index, gate in enumerate(gates)}
        rows = sorted((gate_of[int(shifts.slot[row])], row) for row in shared.tolist())
        self._rows = np.array(rows, dtype=np.int64).reshape(-1, 2)
        self._shifts = shifts.shift[self._rows[:, 1]]

    def evaluate(self, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the (rows, classes) probabilities of a whole circuit at each row of ``angles``."""
        out = np.empty((len(angles), len(self._final_effects)))
        kernels.evaluate(*self._code, self._start, self._final_effects, self._spans, angles, out)
        return out

    def sweep(self, angles: np.ndarray, out: np.ndarray) -> None:
        """Fill the shared rows of ``out``, and the last, unshifted one."""
        reading = self._start, self._final_effects, self._spans
        kernels.sweep(*self._code, *reading, angles, self._rows, self._shifts, out)


def _effects(members: np.ndarray, qubits: int) -> np.ndarray:
    """Return the (classes, Paulis) components of the projector on each class of basis states."""
    effects = members.astype(float).reshape(-1, *[2] * qubits)
    for _ in range(qubits):
        effects = np.tensordot(effects, _PROJECTORS, axes=(1, 0))
    return np.ascontiguousarray(effects.reshape(len(members), -1))


def _pack(gates: list[Transfer], wires: list[Any]) -> tuple[np.ndarray, ...]:
    rows = []
    coefficients = [np.zeros(0)]
    places: list[int] = []
    waves: list[tuple[float, float]] = []
    entries = size = 0
    for gate in gates:
        place = offsets(gate.wires, wires, 4)
        terms = len(waves), len(waves) + len(gate.matrices)
        rows.append((int(place[-1]), len(place), len(places), entries, gate.slot, *terms, size))
        places.extend(place)
        waves.extend(zip(gate.frequencies, gate.phases))
        coefficients.append(gate.matrices.ravel())
        entries += len(place) ** 2
        size += gate.matrices.size
    return (
        np.array(rows, dtype=np.int64).reshape(-1, 8),
        np.array(places, dtype=np.int64),
        np.array(waves, dtype=float).reshape(-1, 2),
        np.concatenate(coefficients),
    )
