"""The ``icans.qubit`` device and its compiled kernels."""

from pennylane_icans.simulator.device import IcansQubit

__all__ = ["IcansQubit"]
