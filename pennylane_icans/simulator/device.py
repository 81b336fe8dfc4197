"""Define ``icans.qubit``: PennyLane's stock simulator, with noise and a compiled sweep added."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking
from pennylane.devices.preprocess import validate_device_wires
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from pennylane_icans import compat
from pennylane_icans.circuits.circuit import Circuit, Shifts
from pennylane_icans.errors import require
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.simulator.noise import Noise
from pennylane_icans.simulator.tapes import check_gates, with_noise


class IcansQubit(DefaultQubit):
    """``qml.device("icans.qubit")``: runs all that ``default.qubit`` does, and noise channels.

    This package's optimizers have it compute all the shifted circuits of a step in one compiled
    sweep. A circuit with channels runs as a density matrix, as on ``default.mixed``.

    Args:
        wires: the number of wires, or their labels. With None, a circuit may use any.
        shots: the default shots of a plain call. The optimizers choose their own.
        seed: anything that ``numpy.random.default_rng`` takes, or a JAX key. With ``"global"``,
            the seed is drawn from NumPy's global generator.
        max_workers: the processes over which a batch of circuits without noise is spread
        noise: the noise of a machine, which :func:`pennylane_icans.noise.from_backend` sets

    Raises:
        ImportError: if Numba, which comes with the ``fast`` extra, is not installed

    Example:
        >>> @qml.qnode(qml.device("icans.qubit", wires=1, seed=1))
        ... def cost(x):
        ...     qml.RX(x, 0)
        ...     qml.BitFlip(0.25, 0)
        ...     return qml.expval(qml.Z(0))
        >>> round(float(cost(0.0)), 2)
        0.5
        >>> round(icans.estimate_value(cost, 0.0, shots=10**6).value, 2)
        0.5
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

    def _mixed_simulator(self) -> DefaultMixed:
        simulator = DefaultMixed(self.wires, seed=compat.device_generator(self))
        simulator.tracker = self.tracker
        return simulator

    def _mixed_pipeline(self, config: ExecutionConfig | None) -> qml.CompilePipeline:
        return self._mixed_simulator().preprocess_transforms(_without_options(config))

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        """Answer as ``default.qubit`` does for pure states, and as ``default.mixed`` for noisy."""
        if self.noise is not None:
            return False
        if circuit is not None and _has_channels(circuit):
            return self._mixed_simulator().supports_derivatives(execution_config, circuit)
        return super().supports_derivatives(execution_config, circuit)

    def preprocess_transforms(self, execution_config: Any = None) -> qml.CompilePipeline:
        """Prepare each tape for the simulator that will run it."""
        pure = super().preprocess_transforms(execution_config)
        if qml.capture.enabled():
            return pure
        if self.noise is not None:
            return self._pipeline_before_noise(self.noise)

        def prepare(tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable[..., Any]]:
            pipeline = self._mixed_pipeline(execution_config) if _has_channels(tape) else pure
            tapes, postprocess = pipeline((tape,))
            return tapes, lambda results: postprocess(results)[0]

        return qml.CompilePipeline(qml.transform(prepare))

    def _pipeline_before_noise(self, noise: Noise) -> qml.CompilePipeline:
        """No gate is decomposed here, since the noise of a gate is not that of its parts."""

        def check(tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable[..., Any]]:
            check_gates(tape, noise)
            return (tape,), lambda results: results[0]

        pipeline = qml.CompilePipeline()
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        pipeline.add_transform(validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(qml.transforms.broadcast_expand)
        pipeline.add_transform(qml.transforms.split_non_commuting)
        pipeline.add_transform(qml.transform(check))
        return pipeline

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        """Run tapes: those with noise as density matrices, the others as state vectors."""
        if isinstance(circuits, QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        if self.noise is not None:
            simulator = _NoisySimulator(self.noise, compat.device_generator(self))
            simulator.tracker = self.tracker
            return simulator.execute(circuits, execution_config)

        mixed = [tape for tape in circuits if _has_channels(tape)]
        if not mixed:
            return super().execute(circuits, execution_config)
        pure = [tape for tape in circuits if not _has_channels(tape)]
        of_mixed = iter(self._mixed_simulator().execute(mixed, execution_config))
        of_pure = iter(super().execute(pure, execution_config) if pure else ())
        return tuple(next(of_mixed if _has_channels(tape) else of_pure) for tape in circuits)


@simulator_tracking
class _NoisySimulator(Device):
    """Runs tapes with a machine's noise. A tracker sees them as they were given."""

    def __init__(self, noise: Noise, rng: np.random.Generator | None) -> None:
        super().__init__()
        self._noise = noise
        self._rng = rng

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        simulator = DefaultMixed(seed=self._rng)
        pipeline = simulator.preprocess_transforms(_without_options(execution_config))
        results: list[Any] = []
        for circuit in circuits:  # one at a time, since each holds a whole density matrix
            with qml.QueuingManager.stop_recording():
                tapes, postprocess = pipeline([with_noise(circuit, self._noise)])
            results += postprocess(simulator.execute(tapes, execution_config))
        return tuple(results)


def _without_options(config: ExecutionConfig | None) -> ExecutionConfig:
    """``default.mixed`` refuses the options of ``default.qubit``."""
    return replace(config or ExecutionConfig(), device_options={})


def _has_channels(tape: QuantumScript) -> bool:
    return any(isinstance(op, Channel) for op in tape.operations)
