"""Traces the costs that have values but no parameter-shift gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np

from pennylane_icans.circuits.block import Block
from pennylane_icans.circuits.jacobian import Entries
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.errors import NoShiftRule, ReturnsSamples
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import NeedsValue
from pennylane_icans.tracing.recording import Look
from pennylane_icans.tracing.sampled import first_call
from pennylane_icans.tracing.trace import trace

#: The two changes of a parameter that give an angle's slope, and show whether that is constant.
_NEAR = 1e-3
_FAR = 0.1


class Kind(Enum):
    """What can be measured of a cost."""

    DIFFERENTIABLE = "it has a parameter-shift gradient"
    NO_SHIFT_RULE = "a trained gate has no shift rule"
    SAMPLED = "it computes on samples or counts"


def kind_of(cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray) -> Kind:
    """Find that out without running a circuit. A cost that is of no kind raises its error."""
    try:
        trace(cost, arguments, kwargs, x)
    except NeedsValue:
        pass
    except ValueError as error:
        return kind_after(error, cost, arguments, kwargs, x)
    return Kind.DIFFERENTIABLE


def kind_after(
    error: ValueError, cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray
) -> Kind:
    """Return the kind of a cost whose trace raised ``error``, or raise that again."""
    try:
        if not isinstance(error, ReturnsSamples):  # Plain NumPy may fail before it calls a QNode.
            trace_at(cost, arguments, kwargs, x)
    except ReturnsSamples:
        return Kind.SAMPLED
    except NeedsValue, ValueError:
        pass
    if isinstance(error, ReturnsSamples):
        return Kind.SAMPLED
    if isinstance(error, NoShiftRule):
        return Kind.NO_SHIFT_RULE
    raise error


@contextmanager
def placed_at(cost: Callable[..., Any], arguments: Arguments, x: np.ndarray) -> Iterator[list[Any]]:
    """Give the arguments at ``x``. A closure over a Torch model has its tensors set meanwhile."""
    args = arguments.at(x)
    held = arguments.originals if type(cost).__name__ == "Closure" else []
    before = [tensor.detach().clone() for tensor in held]
    try:
        for tensor, new in zip(held, arguments.trained(args)):
            tensor.detach().copy_(new.detach())
        yield args
    finally:
        for tensor, old in zip(held, before):
            tensor.detach().copy_(old)


def trace_at(
    cost: Callable[..., Any],
    arguments: Arguments,
    kwargs: dict,
    x: np.ndarray,
    look: Look | None = None,
) -> Trace:
    """Trace the cost with its parameters as constants, which any gate can take."""
    with placed_at(cost, arguments, x) as args:
        frozen = Arguments(args, trains=False)
        return trace(cost, frozen, kwargs, frozen.x, look)


def layout_by_differences(
    kind: Kind, cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray
) -> Layout:
    """Return the first circuits of a cost, with the slopes of their angles by finite differences.

    A parameter that changes a circuit in any other way than by its angles feeds no gate there.
    """

    def circuits(at: np.ndarray) -> Trace:
        if kind is Kind.SAMPLED:
            with placed_at(cost, arguments, at) as args:
                return first_call(cost, args, kwargs).traces[0]
        try:
            return trace_at(cost, arguments, kwargs, at)
        except NeedsValue as stopped:
            (recorded,) = stopped.args
            return Trace.of_circuits(recorded, sum(block.features.size for block, _ in recorded))

    layout, angles = circuits(x)
    entries: list[list[Entries]] = [[] for _ in angles]
    is_affine = True
    for parameter, axis in enumerate(np.eye(x.size)):
        near = circuits(x + _NEAR * axis)
        far = circuits(x + _FAR * axis)
        for index, block in enumerate(layout.blocks):
            if not (_has_same_block(near, layout, index) and _has_same_block(far, layout, index)):
                is_affine = False
                continue
            slope = (near.angles[index] - angles[index]) / _NEAR  # (copies, slots)
            chord = (far.angles[index] - angles[index]) / _FAR
            if np.allclose(slope, chord, rtol=1e-3, atol=1e-3):
                slope = chord  # It has less rounding.
            else:
                is_affine = False
            bandwidths = [rule.bandwidth for rule in block.structure.rules]
            copy, slot = np.nonzero(slope * bandwidths)
            entries[index].append(Entries(copy, slot, parameter, slope[copy, slot]))

    blocks = []
    for block, of_block in zip(layout.blocks, entries):
        with_slopes = Block.gather(block.structure, block.device, block.features, of_block)
        blocks.append(replace(with_slopes, unfold=block.unfold))
    return replace(layout, blocks=blocks, size=x.size, angles_are_affine=is_affine)


def _has_same_block(moved: Trace, layout: Layout, index: int) -> bool:
    """Tell whether a trace at other parameters has the same circuit in one of its blocks."""
    if len(moved.layout.blocks) != len(layout.blocks):
        return False
    return moved.layout.blocks[index].structure is layout.blocks[index].structure
