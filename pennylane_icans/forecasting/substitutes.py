"""The local simulators that stand in for the devices of a cost, and the noise that they keep."""

from importlib.util import find_spec

from pennylane.devices import DefaultMixed, DefaultQubit, Device

from pennylane_icans import compat
from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.mitigation.circuits import has_channels
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.sampling.engines import engine_for
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.simulator import IcansQubit

#: A forecast takes thousands of steps, and on more qubits each of them takes many seconds.
MOST_QUBITS = 20
MOST_NOISY_QUBITS = 10


class Substitutes:
    """Gives each device a simulator of its own, so that the device itself is never used."""

    def __init__(self) -> None:
        self._has_numba = find_spec("numba") is not None
        self._pure = IcansQubit(seed=0) if self._has_numba else DefaultQubit(seed=0)
        self._mixed = self._pure if self._has_numba else DefaultMixed(seed=0)
        #: For each device so far, the simulator with its noise, or None if none can have that.
        self._noisy: dict[Device, Device | None] = {}
        self._has_channels = False

    def check_size(self, batch: Batch) -> None:
        """Refuse a circuit on too many qubits."""
        is_noisy = self._with_noise_of(batch.device) is not None or has_channels(batch.circuit)
        most = MOST_NOISY_QUBITS if is_noisy else MOST_QUBITS
        qubits = len(batch.circuit.wires)
        if qubits > most:
            kind = "noisy qubits" if is_noisy else "qubits"
            raise _too_large(f"it has {qubits} {kind}, and a forecast takes at most {most}")

    def simulated(self, batch: Batch) -> tuple[Batch, Engine]:
        """Return a batch on the substitute of its device, and what computes its probabilities."""
        is_mixed = has_channels(batch.circuit)
        self._has_channels |= is_mixed
        simulator = self._with_noise_of(batch.device) or (self._mixed if is_mixed else self._pure)
        moved = batch._replace(device=simulator)
        engine = engine_for(moved)
        if engine is None:
            raise _too_large("each of its mid-circuit measurements needs one more qubit")
        return moved, engine

    def _with_noise_of(self, device: Device) -> Device | None:
        if device not in self._noisy:
            self._noisy[device] = self._new_with_noise_of(device)
        return self._noisy[device]

    def _new_with_noise_of(self, device: Device) -> Device | None:
        if isinstance(device, IcansQubit) and device.noise is not None:
            return IcansQubit(device.wires, seed=0, noise=device.noise)
        plugin = device.target_device if compat.is_legacy(device) else device
        if self._has_numba and hasattr(plugin, "fast_twin"):
            return plugin.fast_twin()
        return None

    def noise_statement(self) -> str:
        """Say which noise the circuits so far have had."""
        kept = ["shot noise"]
        if self._has_channels:
            kept.append("the channels in the circuit")
        left_out = []
        for device, simulator in self._noisy.items():
            provider = provider_for(device)
            if simulator is not None:
                kept.append(f"the noise model of {provider.name}")
            elif provider.has_noise_model:
                left_out.append(provider.name)
        assumed = " and ".join(dict.fromkeys(kept)) if len(kept) > 1 else "shot noise only"
        if not left_out:
            return f"It assumes {assumed}."
        return (
            f"It assumes {assumed}. The errors of {' and '.join(dict.fromkeys(left_out))} are left "
            "out: they move the minimum, and a real run may need more shots. To see by how much, "
            "forecast on a noisy simulator, such as icans.noise.from_backend makes."
        )


def _too_large(cause: str) -> ValueError:
    return ValueError(
        f"The circuit is too large to simulate for a forecast: {cause}. Forecast smaller versions "
        "of the problem to see how the bill grows. icans.quote gives the bill of one step at any "
        "size, and price_budget= limits that of a run."
    )
