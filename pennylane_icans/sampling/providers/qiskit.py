"""Transpile and seed for the Qiskit providers. Each circuit is transpiled once.

Circuits with the same pattern of two-qubit gates share one layout, so that a run optimizes for the
same physical qubits throughout.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import transpile

from pennylane_icans.circuits.circuit import PinnedCircuit
from pennylane_icans.errors import warn
from pennylane_icans.memo import Memo
from pennylane_icans.sampling.providers.base import Job, Provider, Request
from pennylane_icans.sampling.providers.qiskit_folding import FOLDS, Folded, fold, fold_values
from pennylane_icans.sampling.providers.qiskit_gates import Gate, Shape, Translation
from pennylane_icans.spending.ledger import Bill

#: With one seed, the settings of a circuit are routed alike.
_SEEDED = {"seed_transpiler": 0}


@dataclass
class _DeviceCache:
    """What is kept for a device from step to step."""

    transpiled: Memo[Folded] = field(default_factory=lambda: Memo(4096))
    #: The physical qubit of each wire, by pattern. It is empty if the backend needs no layout.
    layouts: dict[str, list[int]] = field(default_factory=dict)
    seeds: np.random.Generator | None = None
    warnings: set[str] = field(default_factory=set)


_caches: WeakKeyDictionary[Any, _DeviceCache] = WeakKeyDictionary()


class Pub(NamedTuple):
    """A transpiled circuit, its rows of angles, and the request of each row."""

    circuit: Any
    angles: np.ndarray
    places: list[int]


class QiskitProvider(Provider):
    """A job is a few parameterised circuits, each with rows of angles, at one shot count."""

    has_layouts = True

    def __init__(self, device: Any, mcm_method: str | None) -> None:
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

    def transpile(self, circuit: Any, defaults: dict[str, Any]) -> Any:
        """Transpile with the user's settings, and ``defaults`` where there are none."""
        raise NotImplementedError

    def backend_limits(self) -> tuple[Any, ...]:
        """Return the objects on which the backend may declare its limits on shots."""
        backend = self.device.backend
        return backend, backend.configuration() if hasattr(backend, "configuration") else None

    def check(self, request: Request) -> None:
        self.pubs([request])

    def pubs(self, requests: Sequence[Request]) -> list[Pub]:
        """Group the requests by the parameterised circuit that they are transpiled to."""
        groups: dict[tuple, list[int]] = {}
        for k, request in enumerate(requests):
            groups.setdefault((request.circuit, request.setting), []).append(k)
        pubs = []
        for (circuit, setting), members in groups.items():
            if isinstance(circuit, PinnedCircuit):
                pubs.append(Pub(self._pinned(circuit), np.zeros((len(members), 0)), members))
                continue
            known = circuit.engines.setdefault(self.device, {})
            if Translation not in known:
                known[Translation] = Translation(circuit, self)
            for shape, rows, angles in known[Translation].rows(
                [requests[k] for k in members], self
            ):
                folded = self._transpiled(shape)
                if setting in known and known[setting] != _measured(folded.circuit):
                    raise ValueError(
                        "readout_mitigation cannot follow this circuit: at other angles it is "
                        f"routed to end on the qubits {_measured(folded.circuit)} and not on "
                        f"{known[setting]}. Build it from gates that Qiskit has."
                    )
                pubs.append(
                    Pub(folded.circuit, _values(folded, angles), [members[k] for k in rows])
                )
        return pubs

    def readout_qubits(self, request: Request) -> list[Any]:
        """Routing decides on them. From now on, ``pubs`` checks that each row ends on the same."""
        known = request.circuit.engines.setdefault(self.device, {})
        known.pop(request.setting, None)
        qubits = known[request.setting] = _measured(self.pubs([request])[0].circuit)
        return qubits

    def declared_readout_error(self, qubit: Any) -> float:
        target: Any = getattr(self.device.backend, "target", None)
        if not target or "measure" not in target:
            return 0.0
        return getattr(target["measure"].get((qubit,)), "error", None) or 0.0

    def _pinned(self, circuit: PinnedCircuit) -> Any:
        """Return a circuit of X gates on physical qubits, in the gates of the backend."""
        flips = tuple(Gate(op.name, tuple(op.wires), 0, ()) for op in circuit.operations)
        shape = Shape(flips, tuple(circuit.readout.settings[0].measurement.wires))

        def make() -> Folded:
            built, backend = shape.build(max(shape.measured) + 1), self.device.backend
            if "x" not in getattr(backend, "target", "x"):
                in_place = list(range(built.num_qubits))
                built = transpile(built, backend, optimization_level=0, initial_layout=in_place)
            return Folded(built, [])

        return self._cache.transpiled.get((shape, "pinned"), make).circuit

    def _transpiled(self, shape: Shape) -> Folded:
        """Return the transpiled circuit of a shape. The first of a pattern chooses its layout."""
        width = len(self.device.wires)
        coupled = {tuple(sorted(g.qubits)) for g in shape.gates if g.couples}
        pattern = hashlib.sha256(repr(sorted(coupled)).encode()).hexdigest()[:16]
        if pattern not in self.layouts:
            whole = shape._replace(measured=tuple(range(width))).build(width)
            chosen = self.transpile(whole, _SEEDED).layout
            self.layouts[pattern] = chosen.initial_index_layout(True) if chosen else []
        layout = self.layouts[pattern]

        def make() -> Folded:
            pinned = {"initial_layout": layout} if layout else {}
            circuit = self.transpile(shape.build(width), {**_SEEDED, **pinned})
            self._check_couplers(circuit)
            if self.folds_angles and "rzz" in circuit.count_ops():
                return fold(circuit, "rx" in self.device.backend.target)
            return Folded(circuit, [])

        return self._cache.transpiled.get((shape, *layout), make)

    def _check_couplers(self, circuit: Any) -> None:
        """Warn of the two-qubit gates whose error the backend gives as 1."""
        target: Any = getattr(self.device.backend, "target", None)
        dead = set()
        for gate in circuit if circuit.layout and target else ():
            if len(gate.qubits) == 2 and gate.name in target:
                pair = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
                if (getattr(target[gate.name].get(pair), "error", None) or 0) >= 1:
                    dead.add(tuple(sorted(pair)))
        if dead:
            self.warn_once(
                f"The circuit uses the couplers {sorted(dead)} of {self.device.backend.name}, "
                "which the backend reports as dead, so its results will be noise. Give the device "
                "an initial_layout that avoids them."
            )

    def fresh_seed(self, seed: int | None) -> int | None:
        """Derive a seed for one job, since a simulator with a fixed seed repeats its samples."""
        if seed is None:
            seed = getattr(self.device.backend.options, "seed_simulator", None)
        if seed is None:
            return None
        if self._cache.seeds is None:
            self._cache.seeds = np.random.default_rng(seed)
        return int(self._cache.seeds.integers(1, 2**62))


class QiskitJob(Job):
    """A job of any backend but IBM's service. ``handle`` is Qiskit's own job."""

    def __init__(
        self, provider: QiskitProvider, requests: Sequence[Request], pubs: list[Pub], handle: Any
    ) -> None:
        super().__init__(requests)
        self._provider, self._pubs, self._handle = provider, pubs, handle
        self._tracked = False

    def wait(self) -> None:
        self._result = self._handle.result()
        self._track()

    def _track(self) -> None:
        if not self._tracked:
            self._provider.track([request.shots for request in self.requests])
        self._tracked = True

    def in_request_order(self, by_row: list[Any]) -> list[Any]:
        """Sort the results of the pubs' rows into the order of the requests."""
        places = [place for pub in self._pubs for place in pub.places]
        found = dict(zip(places, by_row, strict=True))
        return [found[place] for place in range(len(places))]

    def abandon(self, interrupted: bool) -> Bill:
        state = self._state()
        if interrupted and state not in ("DONE", "ERROR", "CANCELLED"):
            with suppress(Exception):
                self._handle.cancel()
            state = self._state() if state in ("INITIALIZING", "QUEUED") else state
        if state in ("ERROR", "CANCELLED"):
            return Bill()
        self._track()
        return self.bill

    def _state(self) -> str:
        with suppress(Exception):
            status = self._handle.status()
            return getattr(status, "name", status)
        return "unknown"


def _measured(circuit: Any) -> list[int]:
    """Return the physical qubit of each bit that a transpiled circuit reads, the highest first."""
    reads = (gate for gate in circuit if gate.name == "measure")
    qubits = {circuit.find_bit(gate.clbits[0]).index: gate.qubits[0] for gate in reads}
    return [circuit.find_bit(qubits[bit]).index for bit in sorted(qubits, reverse=True)]


def _symbols(transpiled: Any) -> list[Any]:
    """Return the parameters of a circuit or of an angle in it. The transpiler drops idle ones."""
    return list(transpiled.parameters)


def _values(folded: Folded, angles: np.ndarray) -> np.ndarray:
    """Return the values of a transpiled circuit's parameters, for each row of a shape's angles."""
    own = [symbol.index for symbol in _symbols(folded.circuit) if symbol.vector.name != FOLDS]
    if not folded.angles:
        return angles[:, own]
    former = np.column_stack([_evaluate(angle, angles) for angle in folded.angles])
    return np.hstack([angles[:, own], fold_values(former)])


def _evaluate(expression: Any, angles: np.ndarray) -> np.ndarray:
    """Return the value of a number, or of an expression in the parameters, in each row."""
    if isinstance(expression, float | int) or not (symbols := _symbols(expression)):
        return np.full(len(angles), float(expression))
    rows, which = np.unique(angles[:, [s.index for s in symbols]], axis=0, return_inverse=True)
    values = [float(expression.bind(dict(zip(symbols, row)))) for row in rows.tolist()]
    return np.array(values)[which.ravel()]
