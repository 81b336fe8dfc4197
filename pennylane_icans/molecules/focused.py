"""The focused plan: near a basis state, it measures only the derivatives that can matter.

It leaves something out only for a rule that calls ``focus``. Every other request, such as that of
a test for convergence, gets the lean plan, which has no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans import patches
from pennylane_icans.circuits.layout import Block, Layout, Structure, Trace
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.memo import Memo
from pennylane_icans.molecules import audit
from pennylane_icans.molecules.bundles import Bundles, bundle, has_entangling_groups, pauli_words
from pennylane_icans.molecules.prediction import Prediction, Predictor
from pennylane_icans.molecules.rotations import NotRotations, rotations_of
from pennylane_icans.molecules.selection import Selector, membership
from pennylane_icans.planning.lean.plan import LeanPlan, assumptions, padded, with_fewest_shifts
from pennylane_icans.planning.plan import Allocation, Generator, Measured, Plan
from pennylane_icans.planning.requests import GradientRequest, Request
from pennylane_icans.spending.funds import Funds

#: The parts of a step's shots that go to the audit, and to the unshifted circuits.
AUDIT_SHARE, VALUE_SHARE = 0.04, 0.12
#: The audit runs at most this part as many circuits as the gradient does.
AUDIT_CIRCUITS = 0.1
#: The fewest shots of a circuit that reads the diagonal terms, which give the curvature.
LEAST_DIAGONAL_SHOTS = 10
#: A step has at most so many circuits that each could have this many times the fewest shots.
_ROOM = 3
#: Near a basis state, at most so many excitations are expected, at the start and at the minimum.
_MOST_EXCITATIONS = 1.25


@dataclass(frozen=True, eq=False)
class _Analysis:
    """All that the plan works out once for a circuit.

    Attributes:
        packing: shifts every gate, and reads every bundle
        is_exact: whether the device is sure to keep the symmetries of the circuit
    """

    bundles: Bundles
    predictor: Predictor
    structure: Structure
    packing: Packing
    is_exact: bool


@dataclass(frozen=True, eq=False)
class _Point:
    """A trace that the plan can focus on. ``block`` has one feature, of the given weight."""

    traced: Trace
    block: Block
    weight: float
    analysis: _Analysis

    @cached_property
    def prediction(self) -> Prediction:
        return self.analysis.predictor.predict(self.traced.angles[0][0])

    @cached_property
    def shifts(self) -> np.ndarray:
        """The shifted circuits that each parameter needs for one measurement group."""
        of_shifts = self.block.parameter[self.analysis.packing.stencil.gate]
        return np.bincount(of_shifts, minlength=self.traced.layout.size)


class Aim(NamedTuple):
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
    """A step's packed trace, the shots of its (rows, groups), and the pairs that it reads."""

    point: _Point
    packed: Trace
    shots: np.ndarray
    is_read: np.ndarray

    @property
    def alike(self) -> np.ndarray:
        return self.point.analysis.predictor.alike

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        return self.packed if whole is self.point.traced else whole

    def for_values(self, funds: Funds, points: int) -> None:
        """A value needs every term."""


def can_focus(traced: Trace) -> bool:
    """Tell whether excitations act on a basis state that lies near a minimum of the cost."""
    turned = 0.0
    for block, angles in zip(traced.layout.blocks, traced.angles):
        half = angles[:, block.stencil.slots] * block.stencil.bandwidth / 2
        turned += float((np.minimum(np.abs(half), np.pi / 2) ** 2).sum())
    if turned > _MOST_EXCITATIONS or not (point := _point_of(traced)):
        return False
    predictor, found = point.analysis.predictor, point.prediction
    slope = found.slope.sum(axis=1) * predictor.frequency
    slope[np.abs(slope) < 1e-9 * found.stiffness] = 0.0
    excitations = np.sin(np.arctan2(np.abs(slope), found.curvature) / 2) ** 2 @ (slope != 0)
    is_excitation = predictor.is_excitation[predictor.frequency > 0]
    return bool(is_excitation.mean() >= 0.5 and 0 < excitations <= _MOST_EXCITATIONS)


class FocusedPlan(LeanPlan):
    """Predicts which parameters change which terms, measures those, and audits the rest."""

    def name_for(self, request: Request) -> str:
        return "focused" if isinstance(request.selection, TermChoice) else self.name

    def focus(
        self, traced: Trace, x: np.ndarray, aim: Aim, generator: Callable[[], np.random.Generator]
    ) -> GradientRequest | None:
        if not (point := _point_of(traced)):
            return None
        analysis, found, size = point.analysis, point.prediction, len(x)
        predictor, group = analysis.predictor, analysis.bundles.group
        misses = audit.Audit.stored_in(self.memory.audit, size).miss()[:, :, None]
        miss = np.where(found.is_allowed, misses[1], misses[0])
        selector = Selector(predictor, found, group, miss, point.shifts)
        groups = group[-1] + 1
        room = min(aim.most_circuits - groups, (aim.shots / self.min_shots - groups) / _ROOM)
        chosen = selector.select(aim.horizon, room / (1 + AUDIT_CIRCUITS))

        is_open = found.is_allowed[:, predictor.family] | (not analysis.is_exact)
        unread = (found.deviation**2 * is_open / found.stiffness[:, None]) @ membership(group)
        count = int(AUDIT_CIRCUITS * selector.circuits(chosen) / point.shifts.max())
        rng = generator()
        drawn = audit.draw_circuits(np.sqrt(unread) * (chosen.share == 0), max(count, 1), rng)
        share = chosen.share * ((1 - VALUE_SHARE - AUDIT_SHARE) / chosen.share.sum())
        share.flat[drawn] = AUDIT_SHARE / max(len(drawn), 1)

        is_curved = chosen.is_read.copy()
        is_curved[:, 0] = chosen.share[:, 0] > 0
        parameter = point.block.parameter
        packing = analysis.packing.only(is_curved[parameter], chosen.is_read[parameter])
        block = replace(point.block, structure=analysis.structure, packing=packing)
        packed = padded(replace(traced.layout, blocks=[block]), traced.angles)
        shots = self._shots_of_circuits(point, share, aim.shots)
        choice = TermChoice(point, packed, shots, chosen.is_read)
        return GradientRequest(
            x, _mean_shots(block, shots, size), max(round(shots[-1].mean()), 2), selection=choice
        )

    def _shots_of_circuits(self, point: _Point, share: np.ndarray, total: float) -> np.ndarray:
        """Share out the shots of a step. Circuits that need more than their share get them."""
        block, stencil = point.block, point.analysis.packing.stencil
        parameter = block.parameter[stencil.gate]
        size = np.abs(stencil.coefficient * block.slope[stencil.gate]) + 1e-300
        shifted = share[parameter] * (size / np.bincount(parameter, size)[parameter])[:, None]
        variance = np.bincount(
            point.analysis.bundles.group, point.prediction.unshifted_deviation**2
        )
        share = np.vstack([shifted, VALUE_SHARE * np.sqrt(variance) / np.sqrt(variance).sum()])
        least = self.min_shots * (share > 0)
        least[:, 0] = max(self.min_shots, LEAST_DIAGONAL_SHOTS) * (share[:, 0] > 0)
        runs, scale = np.nonzero(share), total
        for _ in range(20):
            scale *= total / np.maximum(scale * share[runs], least[runs]).sum()
        return np.maximum(scale * share, least)

    def pack(self, traced: Trace, request: GradientRequest) -> Trace:
        if isinstance(request.selection, TermChoice):
            return traced
        return super().pack(traced, request)

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        if not isinstance(request.selection, TermChoice):
            return super().allocate(layout, request, generator)
        wanted = request.selection.shots
        shots = np.rint(wanted * request.fraction).clip(self.min_shots, self.max_shots or 2.0**60)
        return [Allocation((shots * (wanted > 0)).astype(np.int64)[None])]

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        if not isinstance(request.selection, TermChoice):
            return super().shots_as_run(layout, request, planned, ran)
        return _mean_shots(layout.blocks[0], ran[0], layout.size)

    def after(self, measured: Sequence[Measured]) -> Plan:
        """Compare the prediction with all that the step measured of the small derivatives."""
        choice = measured[0].request.selection
        if not isinstance(choice, TermChoice):
            return super().after(measured)
        point, layout = choice.point, measured[0].layout
        predictor, found = point.analysis.predictor, point.prediction
        (block,), (tally,) = layout.blocks, measured[0].tallies
        slope, variance, noise = audit.measured_slopes(block, tally, layout.size)
        is_allowed = found.is_allowed[:, predictor.family]
        is_open = is_allowed | (not point.analysis.is_exact)
        # The large slopes that a parameter always reads say nothing of the small ones.
        is_large = predictor.is_direct[:, predictor.family] | (predictor.family == 0)
        pairs = parameter, term = np.nonzero((noise > 0) & is_open & ~(is_large & choice.is_read))
        squared = predictor.frequency[parameter] ** 2
        largest = squared * predictor.size_squared[term]
        largest = np.where(term == 0, found.deviation[pairs] ** 2, largest)
        error = point.weight * slope[pairs] - found.slope[pairs]
        miss = (error**2 - point.weight**2 * variance[pairs]) / largest
        expected = noise[pairs] / squared * np.maximum(found.deviation[pairs] ** 2 / largest, 1.0)
        earlier = audit.Audit.stored_in(self.memory.audit, layout.size)
        later = earlier.after((is_allowed[pairs] * 1, parameter), miss, expected)
        return replace(self, memory=self.memory._replace(audit=later.as_memory()))


def _mean_shots(block: Block, shots: np.ndarray, size: int) -> np.ndarray:
    """Return the mean shots of each parameter's circuits, and zero if it is not shifted."""
    parameter = block.parameter[block.packing.gate]
    total = np.bincount(parameter, shots.ravel()[block.packing.cell], size)
    return np.rint(total / np.maximum(np.bincount(parameter, minlength=size), 1)).astype(np.int64)


def _point_of(traced: Trace) -> _Point | None:
    """A step focuses several times on one trace, and the prediction there is made once."""
    return _points.get(id(traced), lambda: (traced, _new_point(traced)))[1]


#: The trace is kept beside its point, so that no other can take its id.
_points: Memo[tuple[Trace, _Point | None]] = Memo(1)


def _new_point(traced: Trace) -> _Point | None:
    """Return None unless the cost is the energy of one circuit with one parameter a gate."""
    layout = traced.layout
    if layout.linear is None or layout.outer.has_terms or layout.outer.has_branched:
        return None
    if len(layout.blocks) != 1 or not layout.measuring or not layout.angles_are_affine:
        return None
    (block,), ((angles, *other_copies),) = layout.blocks, traced.angles
    weights, slots = block.weights(layout.linear[0])[0], block.stencil.slots
    if other_copies or not weights.any() or not 0 < len(slots) == len(block.gate):
        return None
    if len(weights) > 1:
        folded = block.structure.folded(weights)
        block, weights = replace(block, structure=folded, unfold=weights / (weights @ weights)), [1]
    arrays = slots, np.delete(angles, slots), block.parameter, block.slope
    weight, assumed = float(weights[0]), assumptions(block.device)
    key = "focused", assumed, weight, layout.size, *(array.tobytes() for array in arrays)
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        found = block.structure.derived.get(
            key, lambda: _analyse(block, angles, weight, layout.size)
        )
    return found and _Point(traced, block, weight, found)


def _analyse(block: Block, angles: np.ndarray, weight: float, size: int) -> _Analysis | None:
    readout, slots = block.circuit.readout, block.stencil.slots.tolist()
    words = pauli_words(readout) or {}
    flipped = {sum(letter != "Z" for letter in word.values()) for word in words}
    if 0 not in flipped or max(flipped) < 2 or has_entangling_groups(readout):
        return None
    try:
        circuit = rotations_of(block.circuit, angles, slots)
        bundles = bundle(words, readout.offsets)
        predictor = Predictor(block, circuit, bundles, weight, size)
    except NotRotations:
        return None
    if not predictor.is_excitation.any():
        return None
    assumed, supports = assumptions(block.device), [dict(word) for word in words]
    structure = block.structure
    structure = Structure(
        replace(structure.circuit, readout=bundles.readout.whole), structure.rules
    )
    structure, stencil = with_fewest_shifts(structure, slots, supports, assumed)
    by_bundle = replace(structure.circuit, readout=bundles.readout)
    is_exact = assumed.is_ideal and not circuit.has_channels
    return _Analysis(bundles, predictor, structure, Packing.by_term(by_bundle, stencil), is_exact)
