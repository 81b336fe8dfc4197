"""Chooses the sampler of an optimizer or of a single estimate."""

from typing import Any

from pennylane_icans.errors import one_of
from pennylane_icans.mitigation.sampler import MitigatingSampler
from pennylane_icans.sampling.sampler import Sampler


def make_sampler(sampling: str, seed: Any, readout_mitigation: bool = False) -> Sampler:
    """Check these arguments of the public functions, and return the sampler that they ask for."""
    if one_of("readout_mitigation", readout_mitigation, (False, True)):
        return MitigatingSampler(sampling, seed)
    return Sampler(sampling, seed)
