"""The focused plan: near a basis state, it measures only the derivatives that can matter.

The gradient of an energy is a sum over *pairs* of a parameter and a bundle of Pauli words. The plan
predicts the derivative of each pair, and reads those that are worth their shot noise. A few more
circuits, the *audit*, check the prediction on pairs that were left out. Bundle 0 holds the diagonal
words, which give the curvature, and has measurement group 0 to itself.

A cost may have several circuits. Those that cannot be predicted take the lean plan within the same
step. The plan leaves something out only for a caller of ``focus``. Every other request gets the
lean plan, which has no bias.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout, Trace
from pennylane_icans.molecules.audit import Audit, draw_circuits, prediction_errors
from pennylane_icans.molecules.point import FocusPoint, PredictedPart, focus_point, why_not_focus
from pennylane_icans.molecules.selection import Offer, Selection, Selector
from pennylane_icans.molecules.unpredicted import LeanPart, lean_parts, noise_after
from pennylane_icans.planning.lean.plan import LeanPlan, padded
from pennylane_icans.planning.plan import Allocation, Generator, Measured, Narrowed, Plan
from pennylane_icans.planning.requests import GradientRequest, Request
from pennylane_icans.spending.funds import Funds

#: The part of a step's shots that goes to the audit.
AUDIT_SHARE = 0.04
#: The part that goes to the unshifted circuits, which give the value.
VALUE_SHARE = 0.12
#: The rest goes to the gradient.
GRADIENT_SHARE = 1 - VALUE_SHARE - AUDIT_SHARE
#: The audit runs at most this part as many circuits as the gradient does.
AUDIT_CIRCUITS = 0.1
#: A gradient for a verdict leaves out only what so many times its shots could not show.
NARROWED_HORIZON = 10.0
#: The fewest shots of a circuit that reads the diagonal words.
LEAST_DIAGONAL_SHOTS = 10
#: A step has so few shifted circuits that each could have this many times the fewest shots.
_SHOTS_OVER_FEWEST = 3
#: The shares of the circuits are rescaled so often, to make up for those that need more.
_RESCALINGS = 20
#: This is added to weights, so that their sum is never zero.
_TINY = 1e-300
#: This stands for no limit on the shots of a circuit, and still fits a 64-bit integer.
_UNLIMITED_SHOTS = 2.0**60


class GradientSize(NamedTuple):
    """The size of a gradient whose shots the plan shares among the parameters itself.

    Attributes:
        shots: those of all its circuits together
        horizon: the plan may leave out what so many shots could not tell from zero
        most_circuits: the most circuits that it should have
        required: if given, just these parameters are shifted, however many circuits that takes
    """

    shots: float
    horizon: float
    most_circuits: float = math.inf
    required: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class ChosenCircuits:
    """Circuits whose shots are settled. They travel as the ``selection`` of a request.

    Attributes:
        packed: their trace
        shots: (copies, rows, groups) for each block that measures something. A row is a shift, and
            the last is unshifted.
        plan_name: the name of the plan that chose them
    """

    packed: Trace
    shots: list[np.ndarray]
    plan_name: str

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return these circuits in place of those of the cost."""
        return self.packed

    def for_values(self, funds: Funds, points: int) -> None:
        """Choose no part, since a value needs every term."""

    def request(self, x: np.ndarray) -> GradientRequest:
        """Ask for their gradient and curvature at ``x``."""
        unshifted = np.concatenate([shots[:, -1] for shots in self.shots], axis=None)
        return GradientRequest(
            point=x,
            shots=_mean_shots(self.packed.layout, self.shots),
            unshifted_shots=max(round(unshifted.mean()), 2),  # A variance needs two.
            selection=self,
            with_curvature=True,
        )


@dataclass(frozen=True, eq=False)
class TermChoice(ChosenCircuits):
    """What one focused step measures. Its blocks are the predicted parts, and then the others.

    Attributes:
        point: the cost at the parameters of the step
        are_read: (parameters, bundles) for each predicted part: the pairs that the gradient adds up
        others: the parts that take the lean plan
    """

    point: FocusPoint
    are_read: list[np.ndarray]
    others: list[LeanPart]

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return the chosen part of the trace that was focused on, and any other trace whole."""
        return self.packed if whole is self.point.traced else whole


class FocusedPlan(LeanPlan):
    """Predicts which parameters change which terms, measures those, and audits the rest."""

    #: Whether the user has asked for this plan by name, and must be told if it cannot be used.
    is_demanded: ClassVar[bool] = False

    def name_for(self, request: Request) -> str:
        """Return "focused" for a request from ``focus``, and the lean plan's name otherwise."""
        chosen = request.selection
        return chosen.plan_name if isinstance(chosen, ChosenCircuits) else self.name

    def point(self, traced: Trace) -> FocusPoint | None:
        """Return the parts of a cost, or None if none can be predicted."""
        return focus_point(traced, self.memory.features)

    def audit(self, size: int) -> Audit:
        """Return how wrong the predictions for so many parameters have been."""
        return Audit.stored_in(self.memory.audit, size)

    def focus(
        self,
        traced: Trace,
        x: np.ndarray,
        size: GradientSize,
        generator: Callable[[], np.random.Generator],
    ) -> GradientRequest | None:
        """Return a request for the pairs that matter at ``x``, or None if the cost does not suit.

        Args:
            traced: the trace of the cost at ``x``
            x: the parameters
            size: how much the gradient may spend
            generator: returns the random generator that draws the circuits of the audit
        """
        point = self.point(traced)
        if point is None:
            return None
        errors = self.audit(point.size).assumed_errors()
        others = lean_parts(point.others, point.size, self.memory.noise)
        offers = [Offer.predicted(part, errors) for part in point.predicted]
        offers += [part.offer for part in others]
        unshifted = _unshifted_shares(point, others)
        if size.required is None:
            selector = Selector(offers, point.stiffness, point.classical_slope)
            chosen = selector.select(size.horizon, self._most_gradient_circuits(unshifted, size))
        else:
            selector = Selector(offers, point.stiffness, is_wanted=size.required, shifts_all=True)
            chosen = selector.select(size.horizon, math.inf)
        chosen = chosen._replace(share=chosen.share * (GRADIENT_SHARE / chosen.share.sum()))
        of_parts = selector.by_part(chosen)

        blocks = []
        shifted = []
        audited_circuits = AUDIT_CIRCUITS * selector.circuits(chosen) / len(point.predicted)
        for part, of_part in zip(point.predicted, of_parts):
            share = _with_audit(point, part, of_part.share, audited_circuits, generator())
            blocks.append(_block_that_reads(part, of_part))
            shifted.append(_shares_of_circuits(part, share))
        for other, of_part in zip(others, of_parts[len(point.predicted) :]):
            blocks.append(other.block)
            shifted.append(other.shares_of_circuits(of_part.share[:, 0]))
        shares = [np.hstack([rows, last[:, None]]) for rows, last in zip(shifted, unshifted)]

        blocks += [part.block for part in point.constant]
        angles = [part.angles for part in [*point.predicted, *point.others, *point.constant]]
        choice = TermChoice(
            packed=padded(replace(traced.layout, blocks=blocks), angles),
            shots=self.shots_of_circuits(shares, size.shots, len(point.predicted)),
            plan_name="focused",
            point=point,
            are_read=[of_part.is_read for of_part in of_parts],
            others=others,
        )
        return choice.request(x)

    def narrowed(self, traced: Trace) -> Narrowed | None:
        """Near a basis state, return focused gradients with a long horizon."""
        point = None if why_not_focus(traced) else self.point(traced)
        if point is None:
            return None

        def request(
            nearby: Trace, x: np.ndarray, shots: float, generator: Callable[[], np.random.Generator]
        ) -> Request:
            size = GradientSize(shots, NARROWED_HORIZON * shots, required=point.has_slope)
            focused = self.focus(nearby, x, size, generator)
            assert focused is not None
            return focused._replace(with_curvature=False)

        return Narrowed(point.has_slope, request)

    def _most_gradient_circuits(self, unshifted: list[np.ndarray], size: GradientSize) -> float:
        """Return the circuits that are left for the gradient, beside the value and the audit."""
        unshifted_circuits = sum(map(np.count_nonzero, unshifted))
        within_limit = size.most_circuits - unshifted_circuits
        within_shots = (size.shots / self.min_shots - unshifted_circuits) / _SHOTS_OVER_FEWEST
        return min(within_limit, within_shots) / (1 + AUDIT_CIRCUITS)

    def shots_of_circuits(
        self, shares: list[np.ndarray], total: float, with_diagonal: int
    ) -> list[np.ndarray]:
        """Share out a step's shots. Circuits that need more get them.

        Args:
            shares: (copies, rows, groups) for each block
            with_diagonal: so many of the first blocks read the diagonal words in group 0
        """
        fewest = [self.min_shots * (share > 0) for share in shares]
        for of_block in fewest[:with_diagonal]:
            diagonal = of_block[..., 0]
            diagonal[diagonal > 0] = max(self.min_shots, LEAST_DIAGONAL_SHOTS)
        running = np.concatenate([share[share > 0] for share in shares])
        least = np.concatenate([of_block[of_block > 0] for of_block in fewest])
        scale = total
        for _ in range(_RESCALINGS):
            scale *= total / np.maximum(scale * running, least).sum()
        return [np.maximum(scale * share, of_block) for share, of_block in zip(shares, fewest)]

    def pack(self, traced: Trace, request: GradientRequest) -> Trace:
        """Leave chosen circuits as they are, since they are packed."""
        if isinstance(request.selection, ChosenCircuits):
            return traced
        return super().pack(traced, request)

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        """Round the shots that were chosen, after any shrinking to fit a budget."""
        if not isinstance(request.selection, ChosenCircuits):
            return super().allocate(layout, request, generator)
        allocations = []
        for wanted in request.selection.shots:
            rounded = np.rint(wanted * request.fraction)
            allowed = rounded.clip(self.min_shots, self.max_shots or _UNLIMITED_SHOTS)
            allocations.append(Allocation((allowed * (wanted > 0)).astype(np.int64)))
        return allocations

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return the mean shots that the circuits of each parameter really had."""
        if not isinstance(request.selection, ChosenCircuits):
            return super().shots_as_run(layout, request, planned, ran)
        return _mean_shots(layout, ran)

    def after(self, measured: Sequence[Measured]) -> Plan:
        """Return the plan with what a focused step has shown of its prediction and its noise."""
        samples = measured[0]
        choice = samples.request.selection
        if not isinstance(choice, ChosenCircuits):
            return super().after(measured)
        if not isinstance(choice, TermChoice):
            return self
        layout = samples.layout
        predicted = choice.point.predicted
        errors = map(prediction_errors, predicted, choice.are_read, layout.blocks, samples.tallies)
        memory = self.memory._replace(audit=self.audit(layout.size).after(errors).as_memory())
        if choice.others:
            scatters = list(samples.scatter())[len(predicted) :]
            memory = memory._replace(noise=noise_after(memory.noise, choice.others, scatters))
        if layout.needs_features:
            memory = memory._replace(features=samples.features)
        return replace(self, memory=memory)


class DemandedFocusedPlan(FocusedPlan):
    """The plan of ``plan="focused"``."""

    is_demanded = True


def _with_audit(
    point: FocusPoint,
    part: PredictedPart,
    share: np.ndarray,
    circuits: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add about so many circuits that were left out to a part's (parameters, groups) shares."""
    count = max(int(circuits / part.shifts.max()), 1)
    audited = draw_circuits(part, point.stiffness, share == 0, count, rng)
    share = share.copy()
    share.flat[audited] = AUDIT_SHARE / len(point.predicted) / max(len(audited), 1)
    return share


def _block_that_reads(part: PredictedPart, chosen: Selection) -> Block:
    """Return the circuit with the chosen readings.

    Every parameter that is shifted also reads the diagonal words for its curvature, even if its
    derivative leaves them out.
    """
    in_gradient = chosen.is_read
    is_read = in_gradient.copy()
    is_read[:, 0] = chosen.share[:, 0] > 0
    analysis = part.analysis
    by_gate_and_term = np.ix_(part.block.parameter, analysis.bundles.bundle_of_term)
    return replace(
        part.block,
        structure=analysis.structure,
        packing=analysis.packing.only(is_read[by_gate_and_term], in_gradient[by_gate_and_term]),
        coherence=analysis.predictor.coherence,
    )


def _shares_of_circuits(part: PredictedPart, of_parameters: np.ndarray) -> np.ndarray:
    """Turn shares of the shots by (parameters, groups) into (1, shifted rows, groups).

    A parameter's share goes to its shifts by the size of their coefficients.
    """
    stencil = part.analysis.packing.stencil
    parameter = part.block.parameter[stencil.gate]  # of each shift
    weight = np.abs(stencil.coefficient * part.block.slope[stencil.gate]) + _TINY
    part_of_parameter = weight / np.bincount(parameter, weight)[parameter]
    return (of_parameters[parameter] * part_of_parameter[:, None])[None]


def _unshifted_shares(point: FocusPoint, others: list[LeanPart]) -> list[np.ndarray]:
    """Return (copies, groups) for each part: the value's shots go by standard deviation."""
    deviations = []
    for part in point.predicted:
        variance_of_bundles = part.prediction.unshifted_deviation**2
        of_groups = np.bincount(part.analysis.bundles.group, variance_of_bundles)
        deviations.append(np.sqrt(of_groups)[None])
    deviations += [part.unshifted_deviation for part in others]
    total = sum(deviation.sum() for deviation in deviations)
    return [VALUE_SHARE * deviation / total for deviation in deviations]


def _mean_shots(layout: Layout, shots_of_blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean shots of each parameter's circuits, and zero if it is not shifted."""
    total = np.zeros(layout.size)
    circuits = np.zeros(layout.size)
    for index, shots in zip(layout.measuring, shots_of_blocks):
        block = layout.blocks[index]
        of_readings = shots.reshape(len(shots), -1)[:, block.packing.cell]
        total += block.to_parameters(block.by_gate(of_readings), 1, layout.size)
        circuits += block.to_parameters(block.by_gate(of_readings > 0), 1, layout.size)
    return np.rint(total / np.maximum(circuits, 1)).astype(np.int64)
