"""Cut a backend's calibration down to a few qubits, and route gates onto them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit.circuit import Gate, Measure
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import Target, generate_preset_pass_manager
from qiskit_aer.noise.device import basic_device_gate_errors
from scipy.sparse.csgraph import shortest_path

from pennylane_icans.limits import check_qubits

_IGNORED = (qml.GlobalPhase, qml.Barrier, qml.WireCut, qml.Snapshot)


class Calibration:
    """The chosen qubits of a backend, numbered from zero.

    Attributes:
        errors: the Kraus operators that follow each (gate name, qubits), in Qiskit's bit order
        confusion: for each qubit, the chance of reading ``j`` after preparing ``i``
    """

    def __init__(self, backend: Any, qubits: Sequence[int]) -> None:
        self.qubits = _checked(backend, qubits)
        self.size = len(self.qubits)
        check_qubits(self.size, mixed=True)
        self.target = _restricted(backend.target, self.qubits)
        self.errors = {
            (name, tuple(on)): Kraus(SuperOp(error)).data
            for name, on, error in basic_device_gate_errors(target=self.target)
            if error is not None
        }
        self.confusion = [_confusion(backend, qubit) for qubit in self.qubits]
        coupled = np.zeros((self.size, self.size))
        for pair in (qargs for qargs in self.target.qargs if len(qargs) == 2):
            coupled[pair] = 1
        _, self._previous = shortest_path(coupled, directed=False, return_predecessors=True)
        # Level 0, since any higher one would delete a gate that is followed by its inverse.
        self._passes = generate_preset_pass_manager(
            0, target=self.target, initial_layout=list(range(self.size)), routing_method="none"
        )

    def translate(self, circuit: Any) -> Any:
        """Translate a Qiskit circuit of routed gates into the backend's own gates."""
        return self._passes.run(circuit)

    def route(self, op: Any) -> Iterator[Any]:
        """Yield ``op`` as gates that Qiskit knows, each on one qubit or on a coupled pair."""
        if isinstance(op, _IGNORED):
            return
        if op.name not in QISKIT_OPERATION_MAP or len(op.wires) > 2 or op.name == "StatePrep":
            if not op.has_decomposition:
                raise ValueError(
                    f"{op.name} on wires {op.wires.tolist()} cannot be written in the backend's "
                    "gates. Leave it out, or use default.mixed for noise of your own."
                )
            for part in op.decomposition():
                yield from self.route(part)
        elif isinstance(op, qml.Identity):
            yield from (qml.Identity(wire) for wire in op.wires)
        elif len(op.wires) == 2:
            path = self._path(*op.wires)
            swaps = [qml.SWAP(pair) for pair in pairwise(path[:-1])]
            yield from (*swaps, op.map_wires({path[0]: path[-2]}), *reversed(swaps))
        else:
            yield op

    def _path(self, start: int, end: int) -> list[int]:
        path = [end]
        while path[-1] != start:
            path.append(int(self._previous[start, path[-1]]))
            if path[-1] < 0:
                raise ValueError(
                    f"A gate acts on wires {start} and {end}, but their qubits "
                    f"{self.qubits[start]} and {self.qubits[end]} are not coupled, directly or "
                    f"through the chosen qubits {self.qubits}. Choose qubits that are connected."
                )
        return path[::-1]


def _checked(backend: Any, qubits: Any) -> tuple[int, ...]:
    if getattr(getattr(backend, "target", None), "qubit_properties", None) is None:
        raise ValueError(
            f"backend={backend!r} has no calibration data. Pass a Qiskit BackendV2 that has, such "
            "as one from qiskit_ibm_runtime.fake_provider."
        )
    chosen = tuple(qubits) if np.iterable(qubits) else ()
    valid = all(isinstance(q, Integral) and 0 <= int(q) < backend.num_qubits for q in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"qubits={qubits!r} must list distinct qubits of {backend.name}, from 0 to "
            f"{backend.num_qubits - 1}, for example (0, 1, 2)."
        )
    return tuple(map(int, chosen))


def _restricted(target: Any, qubits: tuple[int, ...]) -> Target:
    """Return a target of these qubits alone, since Aer sends its whole noise model with a job."""
    properties = [target.qubit_properties[qubit] for qubit in qubits]
    restricted = Target(num_qubits=len(qubits), dt=target.dt, qubit_properties=properties)
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        if isinstance(operation, Gate | Measure):
            kept = {
                tuple(map(qubits.index, on)): value
                for on, value in target[name].items()
                if on is not None and set(on) <= set(qubits)
            }
            if kept:
                restricted.add_instruction(operation, kept, name=name)
    return restricted


def _confusion(backend: Any, qubit: int) -> np.ndarray:
    """Return a qubit's confusion matrix. Qiskit averages its two errors, which differ tenfold."""
    properties = backend.properties() if hasattr(backend, "properties") else None
    known = properties.qubit_property(qubit) if properties else {}
    mean = getattr(backend.target["measure"][qubit,], "error", None) or 0.0
    up, down = (known.get(name, (mean,))[0] for name in ("prob_meas1_prep0", "prob_meas0_prep1"))
    return np.array([[1 - up, up], [down, 1 - down]])
