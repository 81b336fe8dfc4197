"""Plans the circuits that measure the slope and the curvature along some gates of the pool.

Each circuit holds the grown gates and one candidate. Near a basis state, the focused plan's
prediction says which terms each candidate can change enough to matter. Elsewhere each reads all the
terms in its light cone, as under the lean plan.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pennylane_icans.adaptive.ansatz import Ansatz, Grown
from pennylane_icans.circuits.block import Block, Structure
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.molecules.bundles import Bundles
from pennylane_icans.molecules.focused import ChosenCircuits, FocusedPlan
from pennylane_icans.molecules.point import FocusPoint, Part, focus_point
from pennylane_icans.molecules.selection import Offer, Selector
from pennylane_icans.molecules.unpredicted import lean_parts
from pennylane_icans.planning.lean.plan import assumptions, padded, with_fewest_shifts
from pennylane_icans.planning.plan import NoiseMemory

#: A screening has so few circuits that each could have about these shots.
SHOTS_A_CIRCUIT = 8
#: The terms that so many times its shots could not show are left out.
HORIZON = 3.0
#: Terms that flip qubits add little to a curvature, so their unshifted circuits get this part of
#: the shots of a shifted one.
OFF_DIAGONAL_PART = 0.25


@dataclass(frozen=True, eq=False)
class Screening(ChosenCircuits):
    """The circuits of one screening. Its parameters are the angles of the gates of the pool.

    Attributes:
        conflicts: (pool, pool): whether two gates may do the same work, and so wait for each other
        is_idle: whether the structure of the circuit shows that a gate cannot change the cost
    """

    conflicts: np.ndarray
    is_idle: np.ndarray

    @property
    def frequency(self) -> np.ndarray:
        """The highest with which each gate turns the cost; one if it is not measured."""
        layout = self.packed.layout
        highest = np.max([block.frequencies(layout.size).coherent for block in layout.blocks], 0)
        return np.where(highest > 0, highest, 1.0)

    @property
    def least_variance(self) -> np.ndarray:
        """For each slope, what one random shot in each circuit would add to its variance.

        A few shots that happen to agree show no variance at all, and would prove any slope.
        """
        layout = self.packed.layout
        variance = np.zeros(layout.size)
        for index, shots, prior in zip(layout.measuring, self.shots, layout.prior_variances):
            block = layout.blocks[index]
            packing = block.packing
            of_readings = shots.reshape(len(shots), -1)[:, packing.cell]
            added = prior[:, : len(packing.cell)] * (packing.coefficient / (of_readings + 1)) ** 2
            added *= of_readings > 0
            if self.plan_name == "focused":  # Random outcomes say nothing of the diagonal words.
                added *= packing.group > 0
            variance += block.to_parameters(block.by_gate(added), block.slope**2, layout.size)
        return variance


class ScreeningSize(NamedTuple):
    """The shots of all the circuits of a screening together, and the most circuits."""

    shots: float
    most_circuits: float


def focused_screening(
    ansatz: Ansatz,
    grown: Grown,
    candidates: np.ndarray,
    size: ScreeningSize,
    plan: FocusedPlan,
    errors: np.ndarray,
) -> Screening | None:
    """Read the terms that matter of the candidates that may; None if there is no prediction.

    Args:
        errors: (2, 1): how wrong the audits of the training have found the prediction
    """
    point = _point_of_pool(ansatz, grown)
    if point is None:
        return None
    (part,) = point.predicted
    is_wanted = np.isin(np.arange(point.size), candidates) & point.has_slope
    if not is_wanted.any():
        return None
    selector = Selector([Offer.predicted(part, errors)], point.stiffness, is_wanted=is_wanted)
    most_circuits = min(size.most_circuits, size.shots / SHOTS_A_CIRCUIT)
    # The unshifted circuits are a third of all.
    chosen = selector.select(HORIZON * size.shots, 2 / 3 * most_circuits)

    shifted = np.flatnonzero(chosen.share.any(axis=1))
    traced = ansatz.trace_of_candidates(grown, shifted, needs_terms=False)
    if any(len(block.features) > 1 for block in traced.layout.blocks):
        return None
    blocks = []
    shares = []
    for whole in traced.layout.blocks:
        candidate = whole.parameter[0]
        groups = np.flatnonzero(chosen.share[candidate])
        block = _reading(whole, part.analysis.bundles, chosen.is_read[candidate], groups)
        blocks.append(replace(block, coherence=block.frequencies(point.size).gates))
        shares.append(_shares_of_circuits(block, chosen.share[candidate, groups]))
    flips_set = part.analysis.predictor.flips_set.astype(float)
    return Screening(
        packed=padded(replace(traced.layout, blocks=blocks), traced.angles),
        shots=plan.shots_of_circuits(_normalised(shares), size.shots, with_diagonal=len(shares)),
        plan_name="focused",
        conflicts=(flips_set @ flips_set.T > 0) | np.eye(point.size, dtype=bool),
        is_idle=~point.has_slope,
    )


def _point_of_pool(ansatz: Ansatz, grown: Grown) -> FocusPoint | None:
    traced = ansatz.trace_of_whole_pool(grown)
    layout = traced.layout
    is_one_energy = layout.outer.n_features == 1 and layout.linear is not None
    return focus_point(traced, np.zeros(0)) if is_one_energy else None


def _reading(whole: Block, bundles: Bundles, is_read: np.ndarray, groups: np.ndarray) -> Block:
    """Return a candidate's circuit with just some bundles, and the diagonal for its curvature."""
    is_measured = is_read | (bundles.group == 0)
    members = [np.flatnonzero(is_measured & (bundles.group == group)) for group in groups]
    readout = Readout(tuple(map(bundles.setting, members)), bundles.readout.offsets)
    structure, stencil = with_fewest_shifts(
        Structure(replace(whole.circuit, readout=readout), whole.structure.rules),
        whole.stencil.slots.tolist(),
        bundles.supports,
        assumptions(whole.device),
    )
    packing = Packing.gate_by_gate(structure.circuit, stencil)
    in_gradient = (packing.group > 0) | is_read[0]
    packing = replace(packing, coefficient=packing.coefficient * in_gradient)
    return replace(whole, structure=structure, packing=packing)


def _shares_of_circuits(block: Block, of_groups: np.ndarray) -> np.ndarray:
    """Return (1, rows, groups). The share of a group goes to its shifts by their coefficients."""
    stencil = block.stencil
    weight = np.abs(stencil.coefficient * block.slope[stencil.gate])
    shifted = np.outer(weight / weight.sum(), of_groups)
    unshifted = of_groups / 2
    unshifted[1:] *= OFF_DIAGONAL_PART
    return np.vstack([shifted, unshifted])[None]


def lean_screening(
    ansatz: Ansatz, grown: Grown, candidates: np.ndarray, size: ScreeningSize, plan: FocusedPlan
) -> Screening:
    """Read all that the first candidates can change, for as many of them as the size allows."""
    traced = ansatz.trace_of_candidates(grown, candidates, needs_terms=True)
    layout = traced.layout
    weights = _weights(layout)
    parts = [Part(layout.blocks[k], traced.angles[k], weights[k]) for k in layout.measuring]
    planned = lean_parts(parts, layout.size, NoiseMemory())
    deviation = np.sum([part.offer.deviation[:, 0] for part in planned], axis=0)
    circuits = 1.5 * np.sum([part.offer.shifts for part in planned], axis=0)  # with the unshifted

    most_circuits = min(size.most_circuits, size.shots / SHOTS_A_CIRCUIT)
    circuits_before = np.cumsum(circuits[candidates]) - circuits[candidates]
    fitting = candidates[circuits_before < max(most_circuits, 1)]
    share = deviation * np.isin(np.arange(layout.size), fitting)
    shares = []
    for part in planned:
        shifted = part.shares_of_circuits(share)
        unshifted = shifted.sum(axis=1, keepdims=True) / 2
        if not share.any():  # No candidate can change the cost, and a step must measure something.
            unshifted = part.unshifted_deviation[:, None]
        shares.append(np.hstack([shifted, unshifted]))
    running = [index for index, of_part in enumerate(shares) if of_part.any()]
    blocks = [planned[index].block for index in running]
    return Screening(
        packed=padded(replace(layout, blocks=blocks), [planned[k].angles for k in running]),
        shots=plan.shots_of_circuits(_normalised([shares[k] for k in running]), size.shots, 0),
        plan_name="lean",
        conflicts=ansatz.overlaps,
        is_idle=np.isin(np.arange(layout.size), candidates) & (deviation == 0),
    )


def _weights(layout: Layout) -> list[np.ndarray]:
    if layout.linear is None:
        raise ValueError(
            "The transforms on the circuit make its result a function of several measurements that "
            "is not linear. Grow it without them, and apply them to result.circuit."
        )
    by_features, _ = layout.linear
    return [block.weights(by_features) for block in layout.blocks]


def _normalised(shares: list[np.ndarray]) -> list[np.ndarray]:
    total = sum(share.sum() for share in shares)
    return [share / total for share in shares]
