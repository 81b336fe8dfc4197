"""Ising chains that are too long for a state vector: their device and their exact energies."""

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from pennylane_icans.benchmarks.tasks import circuits
from pennylane_icans.errors import require

_Z = np.diag([1.0, -1.0])
_X = np.array([[0.0, 1.0], [1.0, 0.0]])


def device(qubits: int, seed: int) -> Device:
    """Aer's matrix-product-state simulator."""
    require("pennylane_qiskit", "qiskit", f"A chain of {qubits} qubits")
    options = {"method": "matrix_product_state", "seed_simulator": seed + 1}
    return qml.device("qiskit.aer", wires=qubits, **options)


def ground_energy(qubits: int) -> float:
    """That of ``circuits.ising``, from its free fermions."""
    couplings = circuits.ISING_FIELD * np.eye(qubits) + np.eye(qubits, k=1)
    return -float(np.linalg.svd(couplings, compute_uv=False).sum())


def energy(angles: np.ndarray, qubits: int) -> float:
    """That of ``circuits.brickwork``, from its matrix product state with nothing cut off."""
    sites = [np.array([1.0, 0.0]).reshape(1, 2, 1)] * qubits
    for op in qml.tape.make_qscript(circuits.brickwork)(angles, qubits).operations:
        k = op.wires[0]
        if op.name == "RY":
            sites[k] = np.real(op.matrix()) @ sites[k]
            continue
        # A CZ hands the bit of its first qubit to the second, over a bond of twice the size.
        left, right = sites[k : k + 2]
        sites[k] = np.einsum("asb,st->asbt", left, np.eye(2)).reshape(len(left), 2, -1)
        sites[k + 1] = np.stack([right, _Z @ right], axis=1).reshape(2 * len(right), 2, -1)

    def carried(state: np.ndarray, site: np.ndarray, op: np.ndarray) -> np.ndarray:
        return np.tensordot(np.tensordot(state, site, (0, 0)), op @ site, ((0, 1), (0, 1)))

    # The sites so far, contracted with no operator, with Z on the last, and with all their terms.
    norm = np.ones((1, 1))
    waiting = np.zeros((1, 1))
    total = np.zeros((1, 1))
    for site in sites:
        total = carried(total, site, np.eye(2)) - carried(waiting, site, _Z)
        total -= circuits.ISING_FIELD * carried(norm, site, _X)
        waiting = carried(norm, site, _Z)
        norm = carried(norm, site, np.eye(2))
    return float(total.item())
