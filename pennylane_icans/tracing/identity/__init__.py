"""Recognises a cost by all that shapes it, without running a circuit.

A checkpoint stores these digests, so that a run is never resumed on another cost.
"""

from pennylane_icans.tracing.identity.digests import circuit_digests, digests_of, made_up_features
from pennylane_icans.tracing.identity.problem import Problem

__all__ = ["Problem", "circuit_digests", "digests_of", "made_up_features"]
