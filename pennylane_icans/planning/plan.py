"""The interface of a measurement plan, whose simplest case is the plan of the iCANS paper."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Block, Layout, Trace
from pennylane_icans.planning.requests import GradientRequest, Request

#: Returns the random generator of a step. It is given the device, which may have to seed it.
Generator = Callable[[Any], np.random.Generator]


class Allocation(NamedTuple):
    """The shots of the circuits of one block, and how chance entered into them.

    Attributes:
        shots: (copies, rows, groups)
        weights: if circuits were drawn, (copies, circuits): one over the chance of each that runs
        chances: if the shots of a row were drawn among its groups, the chance of each
    """

    shots: np.ndarray
    weights: np.ndarray | None = None
    chances: np.ndarray | None = None


class NoiseMemory(NamedTuple):
    """What earlier steps found of the noise of each reading and group, for all blocks in turn.

    Attributes:
        scatter: the squared deviations of its shots from their mean, over the prior variance
        freedom: their degrees of freedom
    """

    scatter: np.ndarray = np.zeros(0)
    freedom: np.ndarray = np.zeros(0)

    @classmethod
    def of(
        cls, scatters: Iterable[tuple[np.ndarray, np.ndarray]], priors: Iterable[np.ndarray]
    ) -> NoiseMemory:
        """Sum each block's squared deviations and shots over its copies."""
        relative = [np.zeros(0)]
        freedoms = [np.zeros(0)]
        for (scatter, shots), prior in zip(scatters, priors):
            relative.append((scatter / np.where(prior > 0, prior, np.inf)).sum(axis=0))
            freedoms.append(np.maximum(shots - 1.0, 0).sum(axis=0))
        return cls(np.concatenate(relative), np.concatenate(freedoms))

    def plus(self, new: NoiseMemory, retention: float) -> NoiseMemory:
        """Return a part of this memory with a newer one. That of another cost replaces it."""
        if new.scatter.shape != self.scatter.shape:
            return new
        return NoiseMemory(*(retention * old + added for old, added in zip(self, new)))


class AuditMemory(NamedTuple):
    """For a plan that leaves terms out: how wrong it has been about those that it spot-checked.

    Attributes:
        weighted_errors: the squared errors of its predictions, summed with weights
        weights: the sums of those weights
    """

    weighted_errors: np.ndarray = np.zeros(0)
    weights: np.ndarray = np.zeros(0)


class PlanMemory(NamedTuple):
    """All that a plan carries from one step to the next.

    Attributes:
        features: the latest that were measured, where they decide what is worth measuring
    """

    noise: NoiseMemory = NoiseMemory()
    audit: AuditMemory = AuditMemory()
    features: np.ndarray = np.zeros(0)


class Measured(Protocol):
    """What a plan may learn from, once the circuits of one point have run."""

    @property
    def layout(self) -> Layout: ...
    @property
    def request(self) -> GradientRequest: ...
    @property
    def tallies(self) -> Sequence[Tally]: ...
    @property
    def features(self) -> np.ndarray: ...
    def scatter(self) -> Iterator[tuple[np.ndarray, np.ndarray]]: ...


class Narrowed(NamedTuple):
    """Gradients that leave out only what far more shots could not show.

    Attributes:
        has_slope: False for each parameter whose derivative is exactly zero by symmetry
        request: takes a trace, its point, the shots of all circuits together, and a function that
            returns the random generator. It asks for the derivative by every other parameter.
    """

    has_slope: np.ndarray
    request: Callable[[Trace, np.ndarray, float, Callable[[], np.random.Generator]], Request]


@dataclass(frozen=True)
class Plan:
    """Decides which circuits a request runs, and with how many shots.

    This base class is the paper's plan. It shifts one gate at a time, reads every term, and gives
    all the circuits of a gate the same shots. Other plans override what they do differently.

    Attributes:
        min_shots: the fewest shots of a circuit, also when a step shrinks to fit a budget
        max_shots: the most shots of a circuit
        memory: what the plan has learnt in earlier steps
    """

    min_shots: int = 2
    max_shots: int | None = None
    memory: PlanMemory = field(default_factory=PlanMemory)

    #: What the progress bar and the result call the plan.
    name: ClassVar[str] = "paper"
    #: Whether the plan honours ``GradientRequest.draw``.
    can_draw: ClassVar[bool] = False

    def name_for(self, request: Request) -> str:
        """Return the name of the plan that really serves a request."""
        return self.name

    def narrowed(self, traced: Trace) -> Narrowed | None:
        """Return a cheaper way to measure gradients around a point, if the plan has one there."""
        return None

    def pack(self, traced: Trace, request: GradientRequest) -> Trace:
        """Return the same cost with the measurement groups and packings that this plan runs."""
        return traced

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        """Return the shots of each block of a packed layout that measures something."""
        allocations = []
        for index in layout.measuring:
            rows = self._shots_of_rows(layout, layout.blocks[index], request)
            # A group that cannot change the cost gets no shots.
            shots = rows[:, :, None] * (layout.spreads[index] > 0)[:, None, :]
            shots[:, -1] = rows[:, -1:] * (layout.unshifted_spreads[index] > 0)
            allocations.append(Allocation(shots))
        return allocations

    def _shots_of_rows(self, layout: Layout, block: Block, request: GradientRequest) -> np.ndarray:
        """Return (copies, rows). A gate is shifted once, however many parameters feed it."""
        rows = np.empty((len(block.features), block.packing.shape[0]), dtype=np.int64)
        if rows.shape[1] > 1:
            of_gates = block.shots_of_gates(request.shots).reshape(block.gate_shape)
            rows[:, :-1] = of_gates[:, block.stencil.gate]
        rows[:, -1] = self._unshifted_shots(layout, request)
        return rows

    def _unshifted_shots(self, layout: Layout, request: GradientRequest) -> int:
        if request.unshifted_shots or not layout.needs_features:
            return request.unshifted_shots
        return max(self.min_shots, int(request.shots.max() * request.fraction))

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        """Return a request with fewer shots. A factor of zero gives the smallest step."""
        shots = np.maximum((request.shots * factor).astype(np.int64), self.min_shots)
        unshifted_shots = request.unshifted_shots
        if unshifted_shots:
            unshifted_shots = max(int(unshifted_shots * factor), self.min_shots)
        return request._replace(shots=shots, unshifted_shots=unshifted_shots)

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return each parameter's shots, changed as a provider changed those of its circuits."""
        if all(before is after for before, after in zip(planned, ran)):
            return request.shots
        planned_total = _shots_by_parameter(layout, planned)
        ran_total = _shots_by_parameter(layout, ran)
        factor = np.ones(layout.size)
        np.divide(ran_total, planned_total, out=factor, where=planned_total > 0)
        return np.maximum(np.rint(request.shots * factor), 1).astype(np.int64)

    def after(self, measured: Sequence[Measured]) -> Plan:
        """Return the plan with what it learns from a job. The paper's plan learns nothing."""
        return self


def _shots_by_parameter(layout: Layout, shots_of_blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Add up the shots of all the circuits that each parameter is read from."""
    total = np.zeros(layout.size)
    for index, shots in zip(layout.measuring, shots_of_blocks):
        block = layout.blocks[index]
        of_readings = shots.reshape(len(shots), -1)[:, block.packing.cell]
        total += block.to_parameters(block.by_gate(of_readings), 1, layout.size)
    return total
