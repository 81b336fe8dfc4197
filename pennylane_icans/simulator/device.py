"""Define ``icans.qubit``: PennyLane's stock simulator, with noise and a compiled sweep added."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, ExecutionConfig
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Channel

from pennylane_icans import compat
from pennylane_icans.circuits.circuit import Circuit, Shifts
from pennylane_icans.errors import require
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.simulator.noise import Noise


class IcansQubit(DefaultQubit):
    """``qml.device("icans.qubit")``: runs all that ``default.qubit`` does, and noise channels.

    This package's optimizers have it compute all the shifted circuits of a step in one sweep.

    Args:
        wires: as for ``default.qubit``
        seed: as for ``default.qubit``
        noise: set by :func:`pennylane_icans.noise.from_backend`
    """

    def __init__(
        self,
        wires: Any = None,
        shots: Any = None,
        seed: Any = "global",
        max_workers: int | None = None,
        *,
        noise: Noise | None = None,
    ) -> None:
        require("numba", "fast", "The icans.qubit device")
        super().__init__(wires=wires, shots=shots, seed=seed, max_workers=max_workers)
        self.noise = noise

    @property
    def name(self) -> str:
        """The name under which the device is registered."""
        return "icans.qubit"

    def compile_sweep(self, circuit: Circuit, shifts: Shifts) -> Engine | None:
        """Return an engine for all the shifted circuits at once, or None if there can be none."""
        from pennylane_icans.simulator.sweep import compile_sweep

        if self.wires is not None and not set(circuit.wires) <= set(self.wires):
            return None
        return compile_sweep(circuit, shifts, self.noise)

    def _is_mixed(self, tape: Any) -> bool:
        return self.noise is not None or any(isinstance(op, Channel) for op in tape.operations)

    def _mixed_simulator(self) -> DefaultMixed:
        simulator = DefaultMixed(self.wires, seed=compat.device_generator(self))
        simulator.tracker = self.tracker
        return simulator

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        """Answer as ``default.qubit`` does for pure states, and as ``default.mixed`` for noisy."""
        if self.noise is None and (circuit is None or not self._is_mixed(circuit)):
            return super().supports_derivatives(execution_config, circuit)
        return self.noise is None and self._mixed_simulator().supports_derivatives(
            execution_config, circuit
        )

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        """Prepare each tape for the simulator that will run it."""
        pure = super().preprocess_transforms(execution_config)
        if qml.capture.enabled():
            return pure

        def prepare(tape: Any) -> tuple[Sequence[Any], Callable[..., Any]]:
            pipeline = self._mixed_pipeline(execution_config) if self._is_mixed(tape) else pure
            tapes, postprocess = pipeline((tape,))
            return tapes, lambda results: postprocess(results)[0]

        return qml.CompilePipeline(qml.transform(prepare))

    def _mixed_pipeline(self, config: Any) -> Any:
        pipeline = qml.CompilePipeline()
        if self.noise is not None:
            pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
            pipeline.add_transform(
                qml.devices.preprocess.validate_device_wires, self.wires, name=self.name
            )
            pipeline.add_transform(qml.transforms.broadcast_expand)
            pipeline.add_transform(qml.transforms.split_non_commuting)
            pipeline.add_transform(qml.transform(_with_noise), self.noise)
        config = replace(config or ExecutionConfig(), device_options={})
        return pipeline + self._mixed_simulator().preprocess_transforms(config)

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        """Run tapes: those with noise as density matrices, the others as state vectors."""
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        mixed = [self._is_mixed(tape) for tape in circuits]
        if not any(mixed):
            return super().execute(circuits, execution_config)
        results = {}
        for kind, run in ((True, self._mixed_simulator().execute), (False, super().execute)):
            tapes = [tape for tape, is_mixed in zip(circuits, mixed) if is_mixed == kind]
            results[kind] = iter(run(tapes, execution_config) if tapes else ())
        return tuple(next(results[kind]) for kind in mixed)


def _with_noise(tape: Any, noise: Noise) -> tuple[Sequence[Any], Callable[..., Any]]:
    """Add the backend's noise to a tape's gates, its change of basis and its readout."""
    gates = [*tape.operations, *tape.diagonalizing_gates]
    read = [m for m in tape.measurements if isinstance(m, qml.measurements.SampleMeasurement)]
    wires = dict.fromkeys(wire for m in read for wire in (m.wires or tape.wires))
    operations = [part for gate in gates for part in noise.gate(gate)] + noise.readout(list(wires))
    measurements = [_diagonal(m, sampled=bool(tape.shots)) for m in tape.measurements]
    noisy = tape.copy(operations=operations, measurements=measurements)
    return (noisy,), lambda results: results[0]


def _diagonal(measurement: Any, sampled: bool) -> Any:
    """Return the measurement to make once the change of basis has been applied as gates."""
    if measurement.obs is None:
        return measurement
    if isinstance(measurement, ProbabilityMP):
        return ProbabilityMP(wires=measurement.wires)
    if not sampled:  # default.mixed needs an observable for an analytic result
        return type(measurement)(qml.Hermitian(np.diag(measurement.eigvals()), measurement.wires))
    options = {"all_outcomes": True} if getattr(measurement, "all_outcomes", False) else {}
    return type(measurement)(eigvals=measurement.eigvals(), wires=measurement.wires, **options)
