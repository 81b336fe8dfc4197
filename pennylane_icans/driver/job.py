"""Gathers the circuits of several points into one job, and hands each point its counts back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Tally
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.sampling.sampler import Sampler

_NOTHING = np.zeros(0, dtype=np.int64)


class Task(NamedTuple):
    """A traced cost, and what is to be measured of it."""

    trace: Trace
    request: GradientRequest

    @classmethod
    def for_value(cls, traced: Trace, shots: int) -> Task:
        """Ask for the value alone, which is a gradient with no gate to shift."""
        unshifted = Trace(traced.layout.unshifted, traced.angles)
        return cls(unshifted, GradientRequest(_NOTHING, _NOTHING, shots))


class Job:
    """The circuits that a plan makes of some tasks. Making it sends nothing.

    Unshifted copies of one circuit form one batch, so that a simulator can broadcast them.

    Attributes:
        order: the batches, ready for the sampler, with their bill
    """

    def __init__(self, tasks: Sequence[Task], plan: Plan, sampler: Sampler) -> None:
        self._sampler, self._planned = sampler, []
        parts: list[Batch] = []
        for traced, request in tasks:
            layout, angles = plan.pack(traced, request)
            allocations = plan.allocate(layout, request, sampler.generator)
            self._planned.append((layout, request, allocations))
            for index, (shots, _, chances) in zip(layout.measuring, allocations):
                block, is_drawn = layout.blocks[index], chances is not None
                circuit, shifts = block.packing.circuit, block.packing.shifts
                parts.append(Batch(circuit, block.device, angles[index], shifts, shots, is_drawn))
        members: dict[Hashable, list[int]] = {}
        for k, part in enumerate(parts):
            key = (part.circuit, part.device) if part.shifts is UNSHIFTED else k
            members.setdefault(key, []).append(k)
        self._parts, self._members = parts, list(members.values())
        self._batches = [_joined([parts[k] for k in own]) for own in self._members]
        self.order = sampler.order(self._batches, plan.max_shots)

    def samples(self, tallies: list[Any]) -> list[Samples]:
        """Return the samples of each task, from what the sampler returned for the order."""
        kind = self._sampler.samples_class or Samples
        tallies = self._sampler.tallies(self.order, tallies)
        found: dict[int, Tally] = {}
        for members, tally in zip(self._members, tallies):
            start = 0
            for k in members:
                own = slice(start, start := start + len(self._parts[k].angles))
                part = Tally(tally.counts[own], tally.classes, tally.shots[own])
                found[k] = part if len(members) > 1 else tally
        in_turn = (found[k] for k in range(len(found)))
        return [
            kind(layout, request, own, [next(in_turn) for _ in own], self._sampler.generator)
            for layout, request, own in self._planned
        ]


def _joined(parts: list[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    angles, shots = zip(*((part.angles, part.shots) for part in parts))
    return parts[0]._replace(angles=np.concatenate(angles), shots=np.concatenate(shots))
