"""The focused plan: near a basis state, it measures only the derivatives that can matter.

The gradient of an energy is a sum over *pairs* of a parameter and a bundle of Pauli words. The plan
predicts the derivative of each pair, and reads those that are worth their shot noise. A few more
circuits, the *audit*, check the prediction on pairs that were left out. Bundle 0 holds the diagonal
words, which give the curvature, and has measurement group 0 to itself.

The plan leaves something out only for a rule that calls ``focus``. Every other request, such as
that of a test for convergence, gets the lean plan, which has no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout, Trace
from pennylane_icans.molecules.analysis import FocusPoint, focus_point
from pennylane_icans.molecules.audit import Audit, draw_circuits, prediction_errors
from pennylane_icans.molecules.selection import Selection, Selector
from pennylane_icans.planning.lean.plan import LeanPlan, padded
from pennylane_icans.planning.plan import Allocation, Generator, Measured, Plan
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
    """

    shots: float
    horizon: float
    most_circuits: float = math.inf


@dataclass(frozen=True, eq=False)
class TermChoice:
    """What one focused step measures. It travels as the ``selection`` of the step's request.

    Attributes:
        point: the cost at the parameters of the step
        packed: its trace, with only the circuits and readings that were chosen
        shots: (rows, groups): the shots of each circuit. A row is a shift; the last is unshifted.
        is_read: (parameters, bundles): the pairs that the gradient adds up
    """

    point: FocusPoint
    packed: Trace
    shots: np.ndarray
    is_read: np.ndarray

    @property
    def alike(self) -> np.ndarray:
        """For each parameter, how many have a gate that flips the same qubits as one of its."""
        return self.point.analysis.predictor.alike

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return the chosen part of the trace that was focused on, and any other trace whole."""
        return self.packed if whole is self.point.traced else whole

    def for_values(self, funds: Funds, points: int) -> None:
        """Choose no part, since a value needs every term."""


class FocusedPlan(LeanPlan):
    """Predicts which parameters change which terms, measures those, and audits the rest."""

    def name_for(self, request: Request) -> str:
        """Return "focused" for a request from ``focus``, and the lean plan's name otherwise."""
        return "focused" if isinstance(request.selection, TermChoice) else self.name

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
        point = focus_point(traced)
        if point is None:
            return None
        selector = self._selector(point)
        chosen = selector.select(size.horizon, self._most_gradient_circuits(point, size))

        audited_count = int(AUDIT_CIRCUITS * selector.circuits(chosen) / point.shifts.max())
        is_left_out = chosen.share == 0
        audited = draw_circuits(point, is_left_out, max(audited_count, 1), generator())

        share = chosen.share * (GRADIENT_SHARE / chosen.share.sum())  # (parameters, groups)
        share.flat[audited] = AUDIT_SHARE / max(len(audited), 1)
        shots = self._shots_of_circuits(_shares_of_circuits(point, share), size.shots)

        block = _block_that_reads(point, chosen)
        packed = padded(replace(traced.layout, blocks=[block]), traced.angles)
        return GradientRequest(
            point=x,
            shots=_mean_shots(block, shots, point.size),
            unshifted_shots=max(round(shots[-1].mean()), 2),  # A variance needs two.
            selection=TermChoice(point, packed, shots, chosen.is_read),
        )

    def _selector(self, point: FocusPoint) -> Selector:
        """Weigh the pairs by the prediction, and by how wrong the audits have found it."""
        audit = Audit.stored_in(self.memory.audit, point.size)
        of_forbidden, of_allowed = audit.assumed_errors()
        errors = np.where(point.prediction.is_allowed, of_allowed[:, None], of_forbidden[:, None])
        analysis = point.analysis
        return Selector(
            analysis.predictor, point.prediction, analysis.bundles.group, errors, point.shifts
        )

    def _most_gradient_circuits(self, point: FocusPoint, size: GradientSize) -> float:
        """Return the circuits that are left for the gradient, beside the value and the audit."""
        unshifted_circuits = point.analysis.bundles.group[-1] + 1  # There is one for each group.
        within_limit = size.most_circuits - unshifted_circuits
        within_shots = (size.shots / self.min_shots - unshifted_circuits) / _SHOTS_OVER_FEWEST
        return min(within_limit, within_shots) / (1 + AUDIT_CIRCUITS)

    def _shots_of_circuits(self, share: np.ndarray, total: float) -> np.ndarray:
        """Share out a step's shots by (rows, groups). Circuits that need more get them."""
        is_run = share > 0
        fewest = self.min_shots * is_run
        fewest[:, 0] = max(self.min_shots, LEAST_DIAGONAL_SHOTS) * is_run[:, 0]
        running = np.nonzero(share)
        scale = total
        for _ in range(_RESCALINGS):
            spent = np.maximum(scale * share[running], fewest[running]).sum()
            scale *= total / spent
        return np.maximum(scale * share, fewest)

    def pack(self, traced: Trace, request: GradientRequest) -> Trace:
        """Leave a focused trace as it is, since ``focus`` has packed it."""
        if isinstance(request.selection, TermChoice):
            return traced
        return super().pack(traced, request)

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        """Round the shots that ``focus`` chose, after any shrinking to fit a budget."""
        if not isinstance(request.selection, TermChoice):
            return super().allocate(layout, request, generator)
        wanted = request.selection.shots
        rounded = np.rint(wanted * request.fraction)
        allowed = rounded.clip(self.min_shots, self.max_shots or _UNLIMITED_SHOTS)
        shots = (allowed * (wanted > 0)).astype(np.int64)
        return [Allocation(shots[None])]  # There is one block, with one copy.

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return the mean shots that the circuits of each parameter really had."""
        if not isinstance(request.selection, TermChoice):
            return super().shots_as_run(layout, request, planned, ran)
        return _mean_shots(layout.blocks[0], ran[0], layout.size)

    def after(self, measured: Sequence[Measured]) -> Plan:
        """Return the plan with an audit that includes what a focused step has measured."""
        samples = measured[0]
        choice = samples.request.selection
        if not isinstance(choice, TermChoice):
            return super().after(measured)
        (block,) = samples.layout.blocks
        (tally,) = samples.tallies
        errors = prediction_errors(choice.point, choice.is_read, block, tally)
        audit = Audit.stored_in(self.memory.audit, samples.layout.size).after(errors)
        return replace(self, memory=self.memory._replace(audit=audit.as_memory()))


def _block_that_reads(point: FocusPoint, chosen: Selection) -> Block:
    """Return the circuit with the chosen readings.

    Every parameter that is shifted also reads the diagonal words for its curvature, even if its
    derivative leaves them out.
    """
    in_gradient = chosen.is_read
    is_read = in_gradient.copy()
    is_read[:, 0] = chosen.share[:, 0] > 0
    parameter_of_gate = point.block.parameter
    analysis = point.analysis
    packing = analysis.packing.only(is_read[parameter_of_gate], in_gradient[parameter_of_gate])
    return replace(point.block, structure=analysis.structure, packing=packing)


def _shares_of_circuits(point: FocusPoint, of_parameters: np.ndarray) -> np.ndarray:
    """Turn shares of the shots by (parameters, groups) into shares by (rows, groups).

    A parameter's share goes to its shifts by the size of their coefficients. That of the value goes
    to the groups of the unshifted row by their standard deviations.
    """
    stencil = point.analysis.packing.stencil
    parameter = point.block.parameter[stencil.gate]  # of each shift
    weight = np.abs(stencil.coefficient * point.block.slope[stencil.gate]) + _TINY
    part_of_parameter = weight / np.bincount(parameter, weight)[parameter]
    shifted = of_parameters[parameter] * part_of_parameter[:, None]

    variance_of_bundles = point.prediction.unshifted_deviation**2
    deviation = np.sqrt(np.bincount(point.analysis.bundles.group, variance_of_bundles))
    unshifted = VALUE_SHARE * deviation / deviation.sum()
    return np.vstack([shifted, unshifted])


def _mean_shots(block: Block, shots: np.ndarray, size: int) -> np.ndarray:
    """Return the mean shots of each parameter's circuits, and zero if it is not shifted."""
    parameter = block.parameter[block.packing.gate]  # of each circuit that is read
    total = np.bincount(parameter, shots.ravel()[block.packing.cell], size)
    circuits = np.bincount(parameter, minlength=size)
    return np.rint(total / np.maximum(circuits, 1)).astype(np.int64)
