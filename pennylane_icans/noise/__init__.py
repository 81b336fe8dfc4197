"""Qiskit backends as noisy PennyLane devices. These need the ``qiskit`` extra."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import Device

from pennylane_icans.errors import require

__all__ = ["from_backend", "melbourne"]


def melbourne(qubits: Sequence[int] = (0, 1, 2), seed: Any = None, fast: bool = False) -> Device:
    """Return a simulator of IBM's Melbourne processor, as calibrated on 15 March 2021.

    This is :func:`from_backend` for ``FakeMelbourneV2``. The iCANS paper (Kübler et al., Quantum 4,
    263, 2020) has its noisy results from a model of that processor.

    Args:
        qubits: the physical qubits, from 0 to 14; wire ``i`` of the device is ``qubits[i]``. The
            default is its best line of three.
        seed: seeds the shots. Successive jobs get independent samples.
        fast: return an ``icans.qubit`` device with the same noise, not a ``qiskit.aer`` one

    Returns:
        A PennyLane device with one wire for each qubit.

    Raises:
        ValueError: if ``qubits`` are not distinct qubits of Melbourne, or too many to simulate
        ImportError: without the ``qiskit`` extra, or with ``fast`` and without that extra

    Example:
        >>> @qml.qnode(icans.noise.melbourne(fast=True))
        ... def flipped():
        ...     qml.X(0)
        ...     return qml.probs(wires=0)
        >>> flipped().round(2)
        array([0.05, 0.95])
    """
    provider = require("qiskit_ibm_runtime.fake_provider", "qiskit", "The Melbourne device")
    return from_backend(provider.FakeMelbourneV2(), qubits, seed, fast)


def from_backend(
    backend: Any, qubits: Sequence[int], seed: Any = None, fast: bool = False
) -> Device:
    """Return a simulator with a backend's gate errors, relaxation, readout errors and coupling.

    Gates are translated one by one, with no optimisation. A gate on an uncoupled pair is routed
    with noisy swaps through the chosen qubits, or refused if they do not connect the pair.

    Args:
        backend: a Qiskit ``BackendV2`` with calibration data, real or fake
        qubits: the physical qubits; wire ``i`` of the device is ``qubits[i]``
        seed: seeds the shots. Successive jobs get independent samples.
        fast: return an ``icans.qubit`` device with the same noise, not a ``qiskit.aer`` one

    Returns:
        A PennyLane device with one wire for each qubit. Only a fast one gives exact values.

    Raises:
        ValueError: if the backend has no calibration data, or if ``qubits`` are not distinct
            qubits of it, or too many to simulate
        ImportError: without the ``qiskit`` extra, or with ``fast`` and without that extra

    Example:
        >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
        >>> @qml.qnode(icans.noise.from_backend(FakeManilaV2(), qubits=(3, 4), fast=True))
        ... def bell():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.expval(qml.Z(0) @ qml.Z(1))
        >>> round(float(bell()), 2)
        0.93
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
