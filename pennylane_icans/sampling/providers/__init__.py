"""Adapt each kind of device to one interface. Only this folder knows a provider's name."""

from typing import Any

from pennylane_icans import compat
from pennylane_icans.sampling.providers.base import Provider
from pennylane_icans.sampling.providers.ionq import IonQ, submits_as_usual
from pennylane_icans.sampling.providers.plain import Plugin, Simulator, is_stock


def provider_for(device: Any, mcm_method: str | None = None) -> Provider:
    """Return the provider of a device. Its library is imported only when it is needed."""
    inner = device.target_device if compat.is_legacy(device) else device
    kinds = {cls.__name__ for cls in type(inner).__mro__}
    if "BraketAwsQubitDevice" in kinds:
        from pennylane_icans.sampling.providers.braket_aws import BraketAws

        return BraketAws(device, mcm_method)
    if "BraketQubitDevice" in kinds:
        from pennylane_icans.sampling.providers.braket import Braket

        return Braket(device, mcm_method)
    if "QiskitDevice" in kinds:
        from qiskit_ibm_runtime import IBMBackend

        from pennylane_icans.sampling.providers.ibm import IBM
        from pennylane_icans.sampling.providers.qiskit_runtime import QiskitRuntime

        if isinstance(device.backend, IBMBackend):
            return IBM(device, mcm_method)
        return QiskitRuntime(device, mcm_method)
    if "IonQDevice" in kinds and submits_as_usual(inner):
        return IonQ(device, mcm_method)
    if "QiskitDeviceLegacy" in kinds:
        from pennylane_icans.sampling.providers.qiskit_aer import QiskitBackend, can_measure

        if can_measure(inner):
            return QiskitBackend(device, mcm_method)
    if is_stock(inner):
        return Simulator(device, mcm_method)
    return Plugin(device, mcm_method)
