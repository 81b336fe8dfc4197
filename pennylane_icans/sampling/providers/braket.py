"""Translate circuits for Braket's SDK, and run them on its local simulators, one a task."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from braket.circuits import Circuit
from braket.device_schema import DeviceActionType
from braket.pennylane_plugin.ops import GPi, PRx
from pennylane.operation import Operator

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import BlockingJob, Provider, Request, bind_requests
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill


class BraketCircuit(NamedTuple):
    """A circuit of the SDK, and the qubits to read from its results."""

    circuit: Circuit
    columns: list[int]


class Braket(Provider):
    """Builds circuits of only the gates that a Braket device declares.

    Attributes:
        sdk_device: the device of the SDK that the plugin wraps
    """

    tracker_key = "braket_task_id"

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self.sdk_device = device._device

    @property
    def label(self) -> str:
        arn = getattr(self.sdk_device, "arn", None)
        return f"{super().label} {arn if isinstance(arn, str) else ''}"

    @property
    def has_noise_model(self) -> bool:
        return getattr(self.device, "_noise_model", None) is not None

    def shots_range(self) -> tuple[int, int]:
        """Return the least and the most shots of a circuit."""
        return self.sdk_device.properties.service.shotsRange

    def limits(self, batches: Sequence[Batch]) -> Limits:
        return self.with_declared_limits(self.task_limits())

    def task_limits(self) -> Limits:
        """Return what the SDK's device allows a task."""
        least, most = self.shots_range()
        return Limits(max(1, least), min(most, Limits().most_shots), most_circuits=1)

    def check(self, request: Request) -> None:
        self.circuits([request])

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        return _LocalTask(self, requests)

    def flip(self, wire: Hashable) -> Operator:
        wires = [wire]
        choices = qml.X(wires), qml.RX(np.pi, wires), PRx(np.pi, 0.0, wires), GPi(0.0, wires)
        return next(filter(self._is_declared, choices), choices[0])

    def _doing_nothing(self, wire: Hashable) -> list[Operator]:
        """Return an identity in the device's own gates. Few QPUs have ``i``, and none natively."""
        wires = [wire]
        for gate in qml.Identity(wires), qml.RZ(0.0, wires), PRx(0.0, 0.0, wires):
            if self._is_declared(gate):
                return [gate]
        return self.native_gates([self.flip(wire), self.flip(wire)])

    def _is_declared(self, gate: Operator) -> bool:
        return gate.name in self.device.capabilities.operations

    def circuits(self, requests: Sequence[Request]) -> list[BraketCircuit]:
        """Return the circuit of each request. One that is repeated is translated only once."""
        circuits: list[BraketCircuit] = []
        for index, (operations, request) in enumerate(zip(bind_requests(requests), requests)):
            if index > 0 and _is_repeat(request, requests[index - 1]):
                circuits.append(circuits[-1])
            else:
                circuits.append(self._circuit(operations, request))
        return circuits

    def _circuit(self, operations: list[Operator], request: Request) -> BraketCircuit:
        native = self.native_circuit(operations, request.setting)
        plugin = self.device
        observable = request.setting.measurement.obs
        if plugin._noise_model and observable is not None and observable.pauli_rep is None:
            # The plugin applies its noise model to the basis change of Pauli words alone.
            ideal = copy.copy(plugin)
            ideal._noise_model = None
            circuit = plugin.apply(
                self._padded(native.body, native.measured), apply_identities=False
            )
            circuit += ideal.apply(native.basis_change, apply_identities=False)
        else:
            gates = self._padded(native.body + native.basis_change, native.measured)
            circuit = plugin.apply(gates, apply_identities=False)
        if plugin._verbatim:
            circuit = Circuit().add_verbatim_box(circuit)
        return BraketCircuit(circuit, plugin.wires.indices(native.measured))

    def _padded(self, gates: list[Operator], measured: list[Hashable]) -> list[Operator]:
        """Give a gate to each idle wire that needs one, since Braket reads only those that have."""
        wires = self.device.wires
        used = {wire for gate in gates for wire in gate.wires}
        needed = set(measured)
        action = self.sdk_device.properties.action[DeviceActionType.OPENQASM]
        if action.requiresContiguousQubitIndices:
            needed = set(wires[: max(wires.indices(list(used | needed))) + 1])
        idle = [wire for wire in wires if wire in needed and wire not in used]
        return gates + [gate for wire in idle for gate in self._doing_nothing(wire)]


def _is_repeat(request: Request, previous: Request) -> bool:
    return request.angles is previous.angles and request.setting is previous.setting


def outcomes_of_task(result: Any, columns: list[int]) -> Outcomes:
    """Return the outcomes of a task of one circuit, on the given qubits."""
    positions = [list(result.measured_qubits).index(qubit) for qubit in columns]
    return Outcomes.of_samples(np.asarray(result.measurements)[:, positions], len(columns))


class _LocalTask(BlockingJob):
    def __init__(self, provider: Braket, requests: Sequence[Request]) -> None:
        super().__init__(requests)
        self._provider = provider
        (self._circuit,) = provider.circuits(requests)

    def wait(self) -> None:
        task = self._provider.device._run_task(self._circuit.circuit, shots=self.bill.shots)
        self._result = task.result()
        self._provider.track([self.bill.shots], task.id)

    def outcomes(self) -> list[Outcomes]:
        return [outcomes_of_task(self._result, self._circuit.columns)]

    def abandon(self, interrupted: bool) -> Bill:
        return Bill()
