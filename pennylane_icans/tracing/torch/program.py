"""The list of Torch calls that a cost has made on lazy values, which can be run on real ones.

The calls run in their order, so Torch itself gives views and changes in place their meaning.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch


@dataclass(eq=False)
class Memory:
    """What is known of the values in one storage, which a tensor shares with its views.

    Attributes:
        degree: their degree as a polynomial in the features
        features: they depend on no feature beyond the first so many
    """

    degree: float
    features: int


class Line(NamedTuple):
    """One call. It takes the tensors numbered ``inputs`` and returns those numbered ``outputs``.

    Attributes:
        picks: in place of a call, the features that the one output holds
        changes: the storage that it writes to
        terms: its other arguments that require a gradient
        stops: whether it hides a dependence from differentiation
        compares: whether it makes truth values or indices of real numbers
    """

    call: Callable[..., Sequence[torch.Tensor]] | None
    inputs: Sequence[int]
    outputs: Sequence[int]
    picks: np.ndarray | None = None
    changes: Memory | None = None
    terms: Sequence[torch.Tensor] = ()
    stops: bool = False
    compares: bool = False


class Program:
    """The lines so far, and the storage of each numbered tensor."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.memories: list[Memory] = []

    def number(self, memory: Memory) -> int:
        """Return the number of a new tensor."""
        self.memories.append(memory)
        return len(self.memories) - 1

    def lines_for(self, wanted: Iterable[int]) -> list[Line]:
        """Return the lines on which the present values of some tensors depend."""
        needed, found = set(wanted), []
        memories = {self.memories[k] for k in needed}
        for line in reversed(self.lines):
            if line.changes in memories or not needed.isdisjoint(line.outputs):
                found.append(line)
                needed.update(line.inputs)
                memories.update(self.memories[k] for k in line.inputs)
        return found[::-1]


def run(lines: Sequence[Line], m: torch.Tensor) -> dict[int, torch.Tensor]:
    """Return the tensors that some lines make of the features ``m``, by their numbers."""
    values: dict[int, torch.Tensor] = {}
    # What Torch allows in place depends on what requires a gradient, as the stand-ins all did.
    if not m.requires_grad and any(line.changes for line in lines):
        with torch.inference_mode(False), torch.enable_grad():
            return run(lines, m.clone().requires_grad_())
    for line in lines:
        if line.call is None:
            values[line.outputs[0]] = m.take(torch.tensor(line.picks))
        else:
            values.update(zip(line.outputs, line.call([values[k] for k in line.inputs])))
    return values


def leaves_of(tensors: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Return the tensors whose ``grad`` a backward pass from some others would fill."""
    found: dict[int, torch.Tensor] = {}
    stack: list[Any] = []
    for tensor in tensors:
        if tensor.grad_fn is not None:
            stack.append(tensor.grad_fn)
        elif tensor.requires_grad:
            found[id(tensor)] = tensor
    seen = set(stack)
    while stack:
        node = stack.pop()
        if (variable := getattr(node, "variable", None)) is not None:
            found[id(variable)] = variable
        new = {parent for parent, _ in node.next_functions if parent is not None} - seen
        seen |= new
        stack += new
    return list(found.values())
