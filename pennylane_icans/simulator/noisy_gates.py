"""Turn each gate and its noise into transfer matrices once, for sweeps and plain calls alike."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from weakref import WeakKeyDictionary

from pennylane.operation import Operator

from pennylane_icans.memo import Memo
from pennylane_icans.operators import DependsOnParameters, cache_key, parameters, with_parameters
from pennylane_icans.simulator.lowering import Primitive, Unsupported, lower_fixed, lower_rotations
from pennylane_icans.simulator.noise import Noise
from pennylane_icans.simulator.transfer import Transfer, fuse

#: A gate on more wires is decomposed.
MOST_WIRES = 3
_MOST_KEPT = 1024


class NoisyGate:
    """The maps that a machine applies for one gate. Their slots count that gate's parameters."""

    def __init__(self, primitives: Sequence[Primitive]) -> None:
        self.transfers = [Transfer.of(primitive) for primitive in primitives]

    @cached_property
    def fused(self) -> list[Transfer]:
        """The same maps in as few matrices as possible."""
        return fuse(self.transfers)


#: For each noise, its gates by their keys. None stands for a gate that cannot be expressed.
_kept: WeakKeyDictionary[Noise, Memo[NoisyGate | None]] = WeakKeyDictionary()


def rotation(op: Operator, noise: Noise | None) -> NoisyGate:
    """Return a gate as a function of all its parameters, or raise ``Unsupported``."""
    slots = list(range(len(parameters(op))))

    def lowered() -> list[Primitive]:
        return lower_rotations(op, slots, lambda gate: _with_noise(gate, noise), MOST_WIRES)

    return _remembered(noise, ("rotation", with_parameters(op, [0.0] * len(slots))), lowered)


def fixed_gate(op: Operator, noise: Noise | None) -> NoisyGate:
    """Return a gate at the parameters that it has, or raise ``Unsupported``."""
    return _remembered(
        noise, ("fixed", op), lambda: lower_fixed(_with_noise(op, noise), MOST_WIRES)
    )


def readout(wires: Sequence[Hashable], noise: Noise | None) -> NoisyGate:
    """Return the errors that come before a measurement of some wires."""
    if noise is None:
        return NoisyGate([])
    key = "readout", list(wires)
    return _remembered(noise, key, lambda: lower_fixed(noise.readout(wires), MOST_WIRES))


def _with_noise(op: Operator, noise: Noise | None) -> list[Operator]:
    return [op] if noise is None else noise.gate(op)


def _remembered(
    noise: Noise | None, description: tuple, lowered: Callable[[], list[Primitive]]
) -> NoisyGate:
    def make() -> NoisyGate | None:
        try:
            return NoisyGate(lowered())
        except Unsupported:
            return None

    memo = None
    with suppress(DependsOnParameters, TypeError):  # A traced gate has no key, nor has all noise.
        if noise is not None:
            key = cache_key(description)
            memo = _kept.setdefault(noise, Memo(_MOST_KEPT))
    gate = make() if memo is None else memo.get(key, make)
    if gate is None:
        raise Unsupported
    return gate
