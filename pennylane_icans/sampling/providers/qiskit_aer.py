"""Run circuits on ``qiskit.aer`` and ``qiskit.basicsim``. A step is one ``backend.run``."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.providers.base import Job, Outcomes, Request
from pennylane_icans.sampling.providers.qiskit import QiskitJob, QiskitProvider
from pennylane_icans.sampling.schedule import Limits

#: Up to this many wires, fusing gates anew for each row takes longer than it saves.
_MOST_UNFUSED_WIRES = 10
#: Aer 0.17 binds these, and silently ignores the bindings of controlled rotations.
_BINDABLE = frozenset(
    {"p", "r", "rx", "rxx", "ry", "ryy", "rz", "rzx", "rzz", "u", "u1", "u2", "u3"}
)


def _binds_rightly(circuit: Any) -> bool:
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
        return self.with_declared_limits(limits, *self.backend_limits())

    def transpile(self, circuit: Any, defaults: dict[str, Any]) -> Any:
        plugin = copy.copy(self._plugin)
        given = {k: v for k, v in plugin.transpile_args.items() if v is not None}
        plugin._circuit, plugin.transpile_args = circuit, {**defaults, **given}
        return plugin.compile()

    def submit(self, requests: Sequence[Request]) -> Job:
        plugin, pubs = self._plugin, self.pubs(requests)
        options = {k: v for k, v in plugin.run_args.items() if k not in plugin.transpile_args}
        options.update(shots=requests[0].shots, memory=False)
        if hasattr(plugin, "next_seed"):
            options["seed_simulator"] = plugin.next_seed()
        elif seed := self.fresh_seed(options.get("seed_simulator")):
            options["seed_simulator"] = seed
        is_aer = isinstance(plugin.backend, AerSimulator)
        circuits: list[Any] = []
        binds: list[dict[Any, list[float]]] = []
        for circuit, angles, _ in pubs:
            if is_aer and _binds_rightly(circuit):
                circuits.append(circuit)
                binds.append(dict(zip(circuit.parameters, angles.T.tolist())))
            else:
                circuits += [circuit.assign_parameters(row) for row in angles]
                binds += [{}] * len(angles)
        if any(binds):
            options["parameter_binds"] = binds
        if is_aer and len(plugin.wires) <= _MOST_UNFUSED_WIRES:
            options.setdefault("fusion_enable", False)
        return _BackendJob(self, requests, pubs, plugin.backend.run(circuits, **options))


class _BackendJob(QiskitJob):
    def outcomes(self) -> list[Outcomes]:
        if not self._result.success:
            raise RuntimeError(f"The Qiskit backend failed: {self._result.status}")
        counts = self.in_request_order(
            [experiment.data.counts for experiment in self._result.results]
        )
        return [
            Outcomes.of_numbers([int(n, 16) for n in seen], [*seen.values()], request.setting.width)
            for seen, request in zip(counts, self.requests)
        ]
