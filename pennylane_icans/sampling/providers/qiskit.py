"""Transpile and seed for the Qiskit providers. Each circuit is transpiled once.

Circuits with the same pattern of two-qubit gates share one layout, so that a run optimizes for the
same physical qubits throughout.
"""

import hashlib
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pennylane.devices import Device
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterExpression
from qiskit.transpiler import Target

from pennylane_icans.circuits.circuit import Circuit, PinnedCircuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.errors import warn
from pennylane_icans.memo import Memo
from pennylane_icans.sampling.providers.base import BlockingJob, Provider, Request
from pennylane_icans.sampling.providers.qiskit_folding import FOLDS, Transpiled, fold, fold_values
from pennylane_icans.sampling.providers.qiskit_gates import Gate, Structure, Translation
from pennylane_icans.spending.ledger import Bill

#: With one seed, the settings of a circuit are routed alike.
_SEEDED: dict[str, Any] = {"seed_transpiler": 0}


@dataclass
class _DeviceCache:
    """What is kept for a device from step to step."""

    transpiled: Memo[Transpiled] = field(default_factory=lambda: Memo(4096))
    #: The physical qubit of each wire, by pattern. It is empty if the backend needs no layout.
    layouts: dict[str, list[int]] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)


@dataclass
class _CircuitCache:
    """What is kept for a circuit on a device."""

    translation: Translation
    #: The physical qubits of each setting whose readout is calibrated.
    readout_qubits: dict[Setting, list[int]] = field(default_factory=dict)


_caches: WeakKeyDictionary[Device, _DeviceCache] = WeakKeyDictionary()


class Pub(NamedTuple):
    """What Qiskit calls a PUB: a circuit with rows of angles.

    Attributes:
        requests: the index of the request that each row stands for
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    requests: list[int]


class QiskitProvider(Provider):
    """A job is a few parameterised circuits, each with rows of angles, at one shot count."""

    has_layouts = True

    def __init__(self, device: Device, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self._cache = _caches.setdefault(device, _DeviceCache())

    @property
    def name(self) -> str:
        return self.device.backend.name

    @property
    def label(self) -> str:
        return f"{super().label} {self.device.backend.name}"

    @property
    def layouts(self) -> dict[str, list[int]]:
        return self._cache.layouts

    @property
    def folds_angles(self) -> bool:
        """Whether the backend takes ``rzz`` only from 0 to pi/2."""
        return False

    def warn_once(self, message: str) -> None:
        """Give a warning, unless it has been given for this device."""
        if message not in self._cache.warnings:
            self._cache.warnings.add(message)
            warn(message)

    def transpile(self, circuit: QuantumCircuit, defaults: dict[str, Any]) -> QuantumCircuit:
        """Transpile with the user's settings, and ``defaults`` where there are none."""
        raise NotImplementedError

    @property
    def configuration(self) -> Any:
        """The configuration of an IBM backend, real or fake; None for any other."""
        backend = self.device.backend
        return backend.configuration() if hasattr(backend, "configuration") else None

    def check(self, request: Request) -> None:
        self.pubs([request])

    def pubs(self, requests: Sequence[Request]) -> list[Pub]:
        """Group the requests by the parameterised circuit that they are transpiled to."""
        groups: dict[tuple[Circuit, Setting], list[int]] = {}
        for index, request in enumerate(requests):
            groups.setdefault((request.circuit, request.setting), []).append(index)
        pubs = []
        for (circuit, setting), members in groups.items():
            if isinstance(circuit, PinnedCircuit):
                pubs.append(Pub(self._pinned(circuit), np.zeros((len(members), 0)), members))
                continue
            cache = self._circuit_cache(circuit)
            for rows in cache.translation.rows([requests[index] for index in members], self):
                transpiled = self._transpiled(rows.structure)
                if setting in cache.readout_qubits:
                    _check_readout_qubits(transpiled.circuit, cache.readout_qubits[setting])
                angles = _parameter_values(transpiled, rows.angles)
                pubs.append(Pub(transpiled.circuit, angles, [members[k] for k in rows.indices]))
        return pubs

    def _circuit_cache(self, circuit: Circuit) -> _CircuitCache:
        caches = circuit.engines.setdefault(self.device, {})
        if _CircuitCache not in caches:
            caches[_CircuitCache] = _CircuitCache(Translation(circuit, self))
        return caches[_CircuitCache]

    def readout_qubits(self, request: Request) -> list[Hashable]:
        """Routing decides on them. From now on, ``pubs`` checks that each row ends on the same."""
        by_setting = self._circuit_cache(request.circuit).readout_qubits
        by_setting.pop(request.setting, None)
        (pub,) = self.pubs([request])
        by_setting[request.setting] = _measured(pub.circuit)
        return list(by_setting[request.setting])

    def declared_readout_error(self, qubit: Hashable) -> float:
        return self._declared_error("measure", (qubit,))

    @property
    def _target(self) -> Target | None:
        return getattr(self.device.backend, "target", None)

    def _declared_error(self, gate: str, qubits: tuple[Hashable, ...]) -> float:
        """Return the error that the backend gives for a gate on some qubits, or zero."""
        target = self._target
        if target is None or gate not in target:
            return 0.0
        return getattr(target[gate].get(qubits), "error", None) or 0.0

    def _pinned(self, circuit: PinnedCircuit) -> QuantumCircuit:
        """Return a circuit of X gates on physical qubits, in the gates of the backend."""
        flips = tuple(Gate(op.name, tuple(op.wires)) for op in circuit.operations)
        structure = Structure(flips, tuple(circuit.readout.settings[0].measurement.wires))

        def make() -> Transpiled:
            built = structure.build(max(structure.measured) + 1)
            target = self._target
            if target is not None and "x" not in target:
                in_place = list(range(built.num_qubits))
                backend = self.device.backend
                built = transpile(built, backend, optimization_level=0, initial_layout=in_place)
            return Transpiled(built)

        return self._cache.transpiled.get((structure, "pinned"), make).circuit

    def _transpiled(self, structure: Structure) -> Transpiled:
        layout = self._layout(structure)

        def make() -> Transpiled:
            settings = {**_SEEDED, "initial_layout": layout} if layout else _SEEDED
            circuit = self.transpile(structure.build(len(self.device.wires)), settings)
            self._check_couplers(circuit)
            if self.folds_angles and "rzz" in circuit.count_ops():
                return fold(circuit, has_rx="rx" in self.device.backend.target)
            return Transpiled(circuit)

        return self._cache.transpiled.get((structure, *layout), make)

    def _layout(self, structure: Structure) -> list[int]:
        """Return the physical qubit of each wire. The first structure of a pattern chooses them."""
        coupled = {tuple(sorted(gate.qubits)) for gate in structure.gates if gate.couples}
        pattern = hashlib.sha256(repr(sorted(coupled)).encode()).hexdigest()[:16]
        if pattern not in self.layouts:
            width = len(self.device.wires)
            all_measured = structure._replace(measured=tuple(range(width))).build(width)
            chosen = self.transpile(all_measured, _SEEDED).layout
            self.layouts[pattern] = chosen.initial_index_layout(True) if chosen else []
        return self.layouts[pattern]

    def _check_couplers(self, circuit: QuantumCircuit) -> None:
        """Warn of the two-qubit gates whose error the backend gives as 1."""
        if not circuit.layout:
            return
        dead = set()
        for gate in circuit:
            if len(gate.qubits) == 2:
                pair = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
                if self._declared_error(gate.name, pair) >= 1:
                    dead.add(tuple(sorted(pair)))
        if dead:
            self.warn_once(
                f"The circuit uses the couplers {sorted(dead)} of {self.device.backend.name}, "
                "which the backend reports as dead, so its results will be noise. Give the device "
                "an initial_layout that avoids them."
            )

    def job_seed(self, seed: int | None) -> int | None:
        """Return the seed of the next job, if the device or else its backend has a fixed one."""
        if seed is None:
            seed = getattr(self.device.backend.options, "seed_simulator", None)
        return None if seed is None else self.fresh_seed(seed)


class QiskitJob(BlockingJob):
    """A job of any backend but IBM's service. ``handle`` is Qiskit's own job."""

    def __init__(
        self, provider: QiskitProvider, requests: Sequence[Request], pubs: list[Pub], handle: Any
    ) -> None:
        super().__init__(requests)
        self._provider = provider
        self._pubs = pubs
        self._handle = handle
        self._is_tracked = False

    def wait(self) -> None:
        self._result = self._handle.result()
        self._track()

    def _track(self) -> None:
        if not self._is_tracked:
            self._provider.track([request.shots for request in self.requests])
        self._is_tracked = True

    def in_request_order[T](self, by_row: list[T]) -> list[T]:
        """Sort the results of the pubs' rows into the order of the requests."""
        indices = [index for pub in self._pubs for index in pub.requests]
        by_request = dict(zip(indices, by_row, strict=True))
        return [by_request[index] for index in range(len(indices))]

    def abandon(self, interrupted: bool) -> Bill:
        state = self._state()
        if interrupted and state not in ("DONE", "ERROR", "CANCELLED"):
            with suppress(Exception):
                self._handle.cancel()
            if state in ("INITIALIZING", "QUEUED"):  # One that had begun is billed all the same.
                state = self._state()
        if state in ("ERROR", "CANCELLED"):
            return Bill()
        self._track()
        return self.bill

    def _state(self) -> str:
        with suppress(Exception):
            status = self._handle.status()
            return getattr(status, "name", status)
        return "unknown"


def _measured(circuit: QuantumCircuit) -> list[int]:
    """Return the physical qubit of each bit that a transpiled circuit reads, the highest first."""
    qubit_of_bit = {
        circuit.find_bit(gate.clbits[0]).index: circuit.find_bit(gate.qubits[0]).index
        for gate in circuit
        if gate.name == "measure"
    }
    return [qubit_of_bit[bit] for bit in sorted(qubit_of_bit, reverse=True)]


def _check_readout_qubits(circuit: QuantumCircuit, calibrated: list[int]) -> None:
    if _measured(circuit) != calibrated:
        raise ValueError(
            "readout_mitigation cannot follow this circuit: at other angles it is routed to end on "
            f"the qubits {_measured(circuit)} and not on {calibrated}. Build it from gates that "
            "Qiskit has."
        )


def _symbols(transpiled: QuantumCircuit | ParameterExpression) -> list[Any]:
    """Return the parameters of a circuit or of an angle in it. The transpiler drops idle ones."""
    return list(transpiled.parameters)


def _parameter_values(transpiled: Transpiled, angles: np.ndarray) -> np.ndarray:
    """Return the values of a transpiled circuit's parameters, for each row of angles."""
    kept = [symbol.index for symbol in _symbols(transpiled.circuit) if symbol.vector.name != FOLDS]
    if not transpiled.folded_angles:
        return angles[:, kept]
    unfolded = np.column_stack([_evaluate(angle, angles) for angle in transpiled.folded_angles])
    return np.hstack([angles[:, kept], fold_values(unfolded)])


def _evaluate(expression: Any, angles: np.ndarray) -> np.ndarray:
    """Return the value of a number, or of an expression in the parameters, in each row."""
    symbols = [] if isinstance(expression, float | int) else _symbols(expression)
    if not symbols:
        return np.full(len(angles), float(expression))
    columns = angles[:, [symbol.index for symbol in symbols]]
    distinct, labels = np.unique(columns, axis=0, return_inverse=True)
    values = [float(expression.bind(dict(zip(symbols, row)))) for row in distinct.tolist()]
    return np.array(values)[labels.ravel()]
