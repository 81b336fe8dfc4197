"""Run circuits on ``qiskit.aer`` and ``qiskit.basicsim``. A step is one ``backend.run``."""

import copy
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import BlockingJob, Request
from pennylane_icans.sampling.providers.qiskit import Pub, QiskitJob, QiskitProvider
from pennylane_icans.sampling.schedule import Limits

#: Up to this many wires, fusing gates anew for each row takes longer than it saves.
_MOST_UNFUSED_WIRES = 10
#: Aer 0.17 binds these, and silently ignores the bindings of controlled rotations.
_BINDABLE = frozenset(
    {"p", "r", "rx", "rxx", "ry", "ryy", "rz", "rzx", "rzz", "u", "u1", "u2", "u3"}
)


def _binds_rightly(circuit: QuantumCircuit) -> bool:
    """Return whether Aer itself can be trusted to bind the parameters of a circuit."""
    names = {instruction.name for instruction in circuit.data if instruction.is_parameterized()}
    return bool(names) and names <= _BINDABLE


def can_measure(plugin: Any) -> bool:
    """Return whether the backend samples, and does not just return a state or a matrix."""
    if isinstance(plugin.backend, AerSimulator):
        return plugin.backend.options.method not in ("unitary", "superop")
    return not plugin._is_state_backend


class QiskitBackend(QiskitProvider):
    """Uses the backend, the way of compiling and the run options of the user's device."""

    @property
    def _plugin(self) -> Any:
        return self.device.target_device

    @property
    def has_noise_model(self) -> bool:
        backend = self.device.backend
        if not isinstance(backend, AerSimulator | BasicSimulator):
            return True
        given = self._plugin.run_args.get("noise_model")
        return bool(given or getattr(backend.options, "noise_model", None))

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits = Limits(one_count=True)
        if most := getattr(self.device.backend, "max_circuits", None):
            limits = limits._replace(most_circuits=most)
        return self.with_declared_limits(limits, self.device.backend, self.configuration)

    def transpile(self, circuit: QuantumCircuit, defaults: dict[str, Any]) -> QuantumCircuit:
        plugin = copy.copy(self._plugin)
        given = {name: value for name, value in plugin.transpile_args.items() if value is not None}
        plugin.transpile_args = {**defaults, **given}
        plugin._circuit = circuit
        return plugin.compile()

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        backend = self._plugin.backend
        pubs = self.pubs(requests)
        options = self._run_options(requests[0].shots)
        is_aer = isinstance(backend, AerSimulator)
        circuits, bindings = _circuits_and_bindings(pubs, can_bind=is_aer)
        if any(bindings):
            options["parameter_binds"] = bindings
        if is_aer and len(self._plugin.wires) <= _MOST_UNFUSED_WIRES:
            options.setdefault("fusion_enable", False)
        return _BackendJob(self, requests, pubs, backend.run(circuits, **options))

    def _run_options(self, shots: int) -> dict[str, Any]:
        """Return the device's options for ``backend.run``, with the shots and seed of one job."""
        plugin = self._plugin
        options = {
            name: value
            for name, value in plugin.run_args.items()
            if name not in plugin.transpile_args
        }
        options.update(shots=shots, memory=False)
        if hasattr(plugin, "next_seed"):
            options["seed_simulator"] = plugin.next_seed()
        elif seed := self.job_seed(options.get("seed_simulator")):
            options["seed_simulator"] = seed
        return options


def _circuits_and_bindings(
    pubs: Sequence[Pub], can_bind: bool
) -> tuple[list[QuantumCircuit], list[dict[Any, list[float]]]]:
    """Leave the angles of a pub to the backend where it can bind them, and bind the others here."""
    circuits = []
    bindings = []
    for pub in pubs:
        circuit = pub.circuit
        if can_bind and _binds_rightly(circuit):
            circuits.append(circuit)
            bindings.append(dict(zip(circuit.parameters, pub.angles.T.tolist())))
            continue
        for row in pub.angles:
            circuits.append(circuit.assign_parameters(row))
            bindings.append({})
    return circuits, bindings


class _BackendJob(QiskitJob):
    def outcomes(self) -> list[Outcomes]:
        if not self._result.success:
            raise RuntimeError(f"The Qiskit backend failed: {self._result.status}")
        by_row = [experiment.data.counts for experiment in self._result.results]
        outcomes = []
        for counts, request in zip(self.in_request_order(by_row), self.requests):
            numbers = [int(hexadecimal, 16) for hexadecimal in counts]
            shots = list(counts.values())
            outcomes.append(Outcomes.of_numbers(numbers, shots, request.setting.width))
        return outcomes
