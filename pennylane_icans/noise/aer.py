"""Define a ``qiskit.aer`` device that has the noise of a backend's calibration."""

from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane_qiskit import AerDevice
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, kraus_error

from pennylane_icans.noise.calibration import Calibration


class CalibratedAerDevice(AerDevice):
    """pennylane-qiskit's Aer device, with routing, fixed qubits and a fresh seed for each job."""

    def __init__(self, calibration: Calibration, seed: Any) -> None:
        model = NoiseModel(
            basis_gates=sorted(set(calibration.target.operation_names) - {"measure"})
        )
        for (name, qubits), kraus in calibration.errors.items():
            model.add_quantum_error(kraus_error(kraus), name, qubits)
        for qubit, confusion in enumerate(calibration.confusion):
            model.add_readout_error(ReadoutError(confusion), [qubit])
        # The state-vector method would draw one noise trajectory for all the shots of a job.
        simulator = AerSimulator(
            method="density_matrix", noise_model=model, target=calibration.target
        )
        super().__init__(calibration.size, backend=simulator)
        self._calibration = calibration
        self._seeds = np.random.default_rng(seed)

    def expand_fn(self, circuit: Any, max_expansion: int = 10) -> Any:
        """Decompose and route, so that a circuit that cannot run is refused before any does."""
        unknown = [wire for wire in circuit.wires if wire not in self.wires]
        if unknown:
            raise ValueError(
                f"The circuit uses the wires {unknown}, and the device has {self.wires.tolist()}. "
                "Pass more qubits, or relabel the wires."
            )
        route = self._calibration.route
        return circuit.copy(operations=[part for op in circuit.operations for part in route(op)])

    def apply_operations(self, operations: Any) -> Any:
        """Convert to Qiskit. The gates of a basis change arrive here without having been routed."""
        route = self._calibration.route
        return super().apply_operations([part for op in operations for part in route(op)])

    def compile(self) -> Any:
        """Translate the current circuit into the backend's gates."""
        return self._calibration.translate(self._circuit)

    def fast_twin(self) -> Device:
        """Return an ``icans.qubit`` device with the same noise, which needs Numba."""
        from pennylane_icans.noise.channels import BackendNoise
        from pennylane_icans.simulator import IcansQubit

        return IcansQubit(self.wires, seed=0, noise=BackendNoise(self._calibration))

    def next_seed(self) -> int:
        """Draw a seed for one job, since Aer repeats its samples for a repeated seed."""
        return int(self._seeds.integers(2**62))

    def batch_execute(self, circuits: Any, timeout: int | None = None) -> Any:
        """Run one job."""
        self.run_args["seed_simulator"] = self.next_seed()
        try:
            return super().batch_execute(circuits, timeout)
        finally:
            del self.run_args["seed_simulator"]
