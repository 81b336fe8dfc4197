"""Gathers the circuits of several points into one job, and hands each point its counts back."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Tally
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.planning.plan import Allocation, Plan
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.sampling.sampler import Sampler

_NO_PARAMETERS = np.zeros(0, dtype=np.int64)


class Task(NamedTuple):
    """A traced cost, and what is to be measured of it."""

    trace: Trace
    request: GradientRequest

    @classmethod
    def for_value(cls, traced: Trace, shots: int) -> Task:
        """Ask for the value alone, which is a gradient with no gate to shift."""
        unshifted = Trace(traced.layout.unshifted, traced.angles)
        return cls(unshifted, GradientRequest(_NO_PARAMETERS, _NO_PARAMETERS, shots))


class _PlannedTask(NamedTuple):
    """A task with its packed layout, and the shots of each block that measures something."""

    layout: Layout
    request: GradientRequest
    allocations: list[Allocation]


class Job:
    """The circuits that a plan makes of some tasks. Making it sends nothing.

    Each block of each task is a part. The unshifted parts of one circuit are joined into one
    batch, so that a simulator can broadcast them.

    Attributes:
        order: the batches, ready for the sampler, with their bill
    """

    def __init__(self, tasks: Sequence[Task], plan: Plan, sampler: Sampler) -> None:
        self._sampler = sampler
        self._tasks: list[_PlannedTask] = []
        self._parts: list[Batch] = []
        for task in tasks:
            packed = plan.pack(task.trace, task.request)
            allocations = plan.allocate(packed.layout, task.request, sampler.generator)
            self._tasks.append(_PlannedTask(packed.layout, task.request, allocations))
            self._parts += _parts_of(packed, allocations)
        parts_by_batch: dict[Hashable, list[int]] = {}
        for index, part in enumerate(self._parts):
            key = (part.circuit, part.device) if part.shifts is UNSHIFTED else index
            parts_by_batch.setdefault(key, []).append(index)
        self._parts_by_batch = list(parts_by_batch.values())
        batches = [_joined([self._parts[i] for i in indices]) for indices in self._parts_by_batch]
        self.order = sampler.order(batches, plan.max_shots)

    def samples(self, results: list[Any]) -> list[Samples]:
        """Return the samples of each task, from what the sampler returned for the order."""
        tally_of_part: dict[int, Tally] = {}
        for indices, tally in zip(self._parts_by_batch, self._sampler.tallies(self.order, results)):
            copies = [len(self._parts[index].angles) for index in indices]
            tally_of_part.update(zip(indices, _split(tally, copies)))
        tallies = (tally_of_part[index] for index in range(len(self._parts)))
        samples_class = self._sampler.samples_class or Samples
        return [
            samples_class(
                task.layout,
                task.request,
                task.allocations,
                [next(tallies) for _ in task.allocations],
                self._sampler.generator,
            )
            for task in self._tasks
        ]


def _parts_of(packed: Trace, allocations: list[Allocation]) -> list[Batch]:
    parts = []
    for index, allocation in zip(packed.layout.measuring, allocations):
        block = packed.layout.blocks[index]
        part = Batch(
            circuit=block.packing.circuit,
            device=block.device,
            angles=packed.angles[index],
            shifts=block.packing.shifts,
            shots=allocation.shots,
            drawn=allocation.chances is not None,
        )
        parts.append(part)
    return parts


def _joined(parts: list[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    return parts[0]._replace(
        angles=np.concatenate([part.angles for part in parts]),
        shots=np.concatenate([part.shots for part in parts]),
    )


def _split(tally: Tally, copies: list[int]) -> list[Tally]:
    """Undo ``_joined`` on the results: cut a tally into parts with so many copies each."""
    if len(copies) == 1:
        return [tally]
    ends = np.cumsum(copies)[:-1]
    pieces = zip(np.split(tally.counts, ends), np.split(tally.shots, ends))
    return [Tally(counts, tally.classes, shots) for counts, shots in pieces]
