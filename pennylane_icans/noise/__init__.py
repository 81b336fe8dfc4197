"""Qiskit backends as noisy PennyLane devices. These need the ``qiskit`` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pennylane_icans.errors import require

__all__ = ["from_backend", "melbourne"]


def melbourne(qubits: Sequence[int] = (0, 1, 2), seed: Any = None, fast: bool = False) -> Any:
    """Return a simulator of IBM's Melbourne processor, as calibrated on 15 March 2021.

    The default qubits are its best line of three. See :func:`from_backend` for the arguments.
    """
    provider = require("qiskit_ibm_runtime.fake_provider", "qiskit", "The Melbourne device")
    return from_backend(provider.FakeMelbourneV2(), qubits, seed, fast)


def from_backend(backend: Any, qubits: Sequence[int], seed: Any = None, fast: bool = False) -> Any:
    """Return a simulator with a backend's gate errors, relaxation, readout errors and coupling.

    Gates are translated one by one, with no optimisation. A gate on an uncoupled pair is routed
    with noisy swaps through the chosen qubits, or refused if they do not connect the pair.

    Args:
        backend: a Qiskit ``BackendV2`` with calibration data, real or fake
        qubits: the physical qubits; wire ``i`` of the device is ``qubits[i]``
        seed: seeds the shots. Successive jobs get independent samples.
        fast: return an ``icans.qubit`` device with the same noise, not a ``qiskit.aer`` one
    """
    for module in ("qiskit_aer", "pennylane_qiskit"):
        require(module, "qiskit", "A device with a backend's noise")
    from pennylane_icans.noise.calibration import Calibration

    calibration = Calibration(backend, qubits)
    if fast:
        from pennylane_icans.noise.channels import BackendNoise
        from pennylane_icans.simulator import IcansQubit

        return IcansQubit(calibration.size, seed=seed, noise=BackendNoise(calibration))
    from pennylane_icans.noise.aer import CalibratedAerDevice

    return qml.devices.LegacyDeviceFacade(CalibratedAerDevice(calibration, seed))
