"""Choose how a batch gets its shots: from a simulator's probabilities, or from the device."""

from pennylane.devices import DefaultMixed, DefaultQubit, Device
from pennylane.operation import Channel

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.limits import check_qubits
from pennylane_icans.sampling.broadcast import Broadcast
from pennylane_icans.sampling.device import check_runnable
from pennylane_icans.sampling.drawing import Engine


def engine_for(batch: Batch, sampling: str = "auto") -> Engine | None:
    """Return the fastest simulation of the batch, or None if the device must draw its shots."""
    cache = batch.circuit.engines.get(batch.device)
    if not cache:
        _check_size(batch.circuit, batch.device)
        cache = batch.circuit.engines[batch.device] = {}
    key = sampling, batch.shifts
    if key not in cache:
        with patches.private_queue():
            engine = None
            if sampling == "auto" and not batch.circuit.readout.is_wide:
                engine = _fastest_engine(batch)
            if engine is None:
                check_runnable(batch)
        cache[key] = engine
    return cache[key]


def _fastest_engine(batch: Batch) -> Engine | None:
    device = batch.device
    # Subclasses are left to the device sampler: they may do anything with their shots.
    if type(device) is not compat.simulator_class(device):
        return None
    if hasattr(device, "compile_sweep"):
        sweep = device.compile_sweep(batch.circuit, batch.shifts)
        if sweep is not None:
            return sweep
    # The shots of Lightning's Markov chain sampler are not independent.
    is_lightning = device.name == "lightning.qubit" and not getattr(device, "_mcmc", False)
    if is_lightning or isinstance(device, DefaultQubit | DefaultMixed):
        return Broadcast.compile(batch.circuit, device, batch.angles[0])
    return None


def _check_size(circuit: Circuit, device: Device) -> None:
    """Refuse a circuit whose state would not fit in a simulator's memory."""
    if isinstance(device, DefaultQubit | DefaultMixed):
        has_channels = any(isinstance(op, Channel) for op in circuit.operations)
        has_noise = getattr(device, "noise", None) is not None
        is_mixed = has_channels or has_noise or isinstance(device, DefaultMixed)
        check_qubits(len(circuit.wires), is_mixed)
    elif device.name == "lightning.qubit":
        check_qubits(len(device.wires or circuit.wires), False)
