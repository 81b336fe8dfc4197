"""Decides whether the focused plan suits a traced cost, and analyses the circuit for it.

It suits the energy of a Hamiltonian in one circuit of excitations that act on a basis state, as
for a molecule that starts from Hartree-Fock. The terms of the Hamiltonian are sorted into
*bundles*, which are Pauli words that differ only in their Zs and are always read together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans import patches
from pennylane_icans.circuits.layout import Block, Layout, Structure, Trace
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.memo import Memo
from pennylane_icans.molecules.bundles import (
    Bundles,
    Words,
    bundle,
    has_entangling_groups,
    pauli_words,
)
from pennylane_icans.molecules.prediction import Prediction, Predictor
from pennylane_icans.molecules.rotations import NotRotations, rotations_of
from pennylane_icans.planning.lean.plan import assumptions, with_fewest_shifts

#: Near a basis state, at most so many excitations are expected, at the start and at the minimum.
_MOST_EXCITATIONS = 1.25
#: At least this part of the parameters must feed an excitation, a gate that flips several qubits.
_LEAST_EXCITATION_PART = 0.5
#: A predicted slope below this part of the curvature is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is worked out once for a circuit, whatever its trained angles are.

    Attributes:
        bundles: the terms of the Hamiltonian, and their measurement groups
        predictor: predicts the derivative of each bundle by each parameter
        structure: the circuit with those groups, and with the fewest shifts for each gate
        packing: shifts every gate, and can read every bundle
        keeps_symmetries: whether the device is sure to keep the symmetries of the circuit
    """

    bundles: Bundles
    predictor: Predictor
    structure: Structure
    packing: Packing
    keeps_symmetries: bool


@dataclass(frozen=True, eq=False)
class FocusPoint:
    """A cost at one point, in the form in which the plan can focus on it.

    Attributes:
        traced: the trace of the cost there
        block: its one circuit, which measures a single expectation value
        weight: the derivative of the cost by that value
        analysis: what is known of the circuit
    """

    traced: Trace
    block: Block
    weight: float
    analysis: Analysis

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.traced.layout.size

    @cached_property
    def prediction(self) -> Prediction:
        """The derivatives and the shot noise that are expected here."""
        return self.analysis.predictor.predict(_angles_of(self.traced))

    @cached_property
    def shifts(self) -> np.ndarray:
        """The shifted circuits that each parameter needs for one measurement group."""
        parameter_of_shift = self.block.parameter[self.analysis.packing.stencil.gate]
        return np.bincount(parameter_of_shift, minlength=self.size)

    @property
    def is_allowed(self) -> np.ndarray:
        """(parameters, bundles): False where the circuit's symmetry makes the derivative zero."""
        return self.prediction.is_allowed[:, self.analysis.predictor.family]

    @property
    def can_be_nonzero(self) -> np.ndarray:
        """The same on the device, whose noise may break that symmetry."""
        return self.is_allowed | (not self.analysis.keeps_symmetries)


def can_focus(traced: Trace) -> bool:
    """Tell whether excitations act on a basis state that lies near a minimum of the cost."""
    if _excitations_so_far(traced) > _MOST_EXCITATIONS:
        return False
    point = focus_point(traced)
    if point is None:
        return False
    predictor = point.analysis.predictor
    excitations_ahead = _excitations_to_minimum(point)
    excitation_part = predictor.is_excitation[predictor.frequency > 0].mean()
    is_mostly_excitations = excitation_part >= _LEAST_EXCITATION_PART
    return bool(is_mostly_excitations and 0 < excitations_ahead <= _MOST_EXCITATIONS)


def _excitations_so_far(traced: Trace) -> float:
    """Estimate how many excitations the trained gates make, by the squares of their half angles."""
    excitations = 0.0
    for block, angles in zip(traced.layout.blocks, traced.angles):
        half_angles = angles[:, block.stencil.slots] * block.stencil.bandwidth / 2
        up_to_full_flip = np.minimum(np.abs(half_angles), np.pi / 2)
        excitations += float((up_to_full_flip**2).sum())
    return excitations


def _excitations_to_minimum(point: FocusPoint) -> float:
    """Predict how many excitations it takes to bring each parameter to its own minimum."""
    prediction = point.prediction
    slope = prediction.slope.sum(axis=1) * point.analysis.predictor.frequency
    slope[np.abs(slope) < _ROUNDING * prediction.stiffness] = 0.0
    angle_to_minimum = np.arctan2(np.abs(slope), prediction.curvature)
    probability = np.sin(angle_to_minimum / 2) ** 2
    has_slope = slope != 0
    return float(probability @ has_slope)


class _Remembered(NamedTuple):
    """A result of ``focus_point``. The trace is kept, so that no other can take its id."""

    traced: Trace
    point: FocusPoint | None


#: A step focuses several times on one trace, and the prediction there is made only once.
_latest: Memo[_Remembered] = Memo(1)


def focus_point(traced: Trace) -> FocusPoint | None:
    """Return a trace in the form that the plan needs, or None if its circuit does not suit."""
    return _latest.get(id(traced), lambda: _Remembered(traced, _new_point(traced))).point


def _new_point(traced: Trace) -> FocusPoint | None:
    """Return None unless the cost is the energy of one circuit with one parameter a gate."""
    layout = traced.layout
    if layout.linear is None or not _is_one_plain_circuit(layout):
        return None
    (block,) = layout.blocks
    by_features, _ = layout.linear
    weights = block.weights(by_features)[0]
    if not weights.any() or not _has_one_parameter_a_gate(block):
        return None

    if len(weights) == 1:
        weight = float(weights[0])
    else:  # A weighted sum of several expectation values is measured as one Hamiltonian.
        folded = block.structure.folded(weights)
        block = replace(block, structure=folded, unfold=weights / (weights @ weights))
        weight = 1.0
    analysis = _cached_analysis(block, _angles_of(traced), weight, layout.size)
    if analysis is None:
        return None
    return FocusPoint(traced, block, weight, analysis)


def _is_one_plain_circuit(layout: Layout) -> bool:
    """Tell whether the cost runs one circuit once, and its parameters only turn gates linearly."""
    if layout.outer.has_terms or layout.outer.has_branched:
        return False
    if len(layout.blocks) != 1 or not layout.measuring:
        return False
    copies = len(layout.blocks[0].features)
    return layout.angles_are_affine and copies == 1


def _has_one_parameter_a_gate(block: Block) -> bool:
    """Tell whether there are trained gates, and the Jacobian has just one entry for each."""
    trained_gates = len(block.stencil.slots)
    return trained_gates > 0 and trained_gates == len(block.gate)


def _angles_of(traced: Trace) -> np.ndarray:
    """Return the angles of a cost that runs one circuit once."""
    return traced.angles[0][0]


def _cached_analysis(block: Block, angles: np.ndarray, weight: float, size: int) -> Analysis | None:
    """Return the analysis of a circuit. It is made anew if anything but a trained angle changes."""
    trained_slots = block.stencil.slots
    fixed_angles = np.delete(angles, trained_slots)
    key = (
        "focused",
        assumptions(block.device),
        weight,
        size,
        trained_slots.tobytes(),
        fixed_angles.tobytes(),
        block.parameter.tobytes(),
        block.slope.tobytes(),
    )
    # The analysis makes operators, which must not be queued in any circuit of the user's.
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        return block.structure.derived.get(key, lambda: _analyse(block, angles, weight, size))


def _analyse(block: Block, angles: np.ndarray, weight: float, size: int) -> Analysis | None:
    """Return None if the Hamiltonian or the gates are not of the kind that can be predicted."""
    readout = block.circuit.readout
    words = pauli_words(readout)
    if not words or not _is_like_a_molecule(words) or has_entangling_groups(readout):
        return None
    trained_slots = block.stencil.slots.tolist()
    try:
        rotations = rotations_of(block.circuit, angles, trained_slots)
        bundles = bundle(words, readout.offsets)
        predictor = Predictor(block, rotations, bundles, weight, size)
    except NotRotations:
        return None
    if not predictor.is_excitation.any():
        return None

    assumed = assumptions(block.device)
    supports = [dict(word) for word in words]
    read_by_group = replace(block.circuit, readout=bundles.readout.whole)
    regrouped = Structure(read_by_group, block.structure.rules)
    structure, stencil = with_fewest_shifts(regrouped, trained_slots, supports, assumed)
    read_by_bundle = replace(structure.circuit, readout=bundles.readout)
    return Analysis(
        bundles=bundles,
        predictor=predictor,
        structure=structure,
        packing=Packing.by_term(read_by_bundle, stencil),
        keeps_symmetries=assumed.is_ideal and not rotations.has_channels,
    )


def _is_like_a_molecule(words: Words) -> bool:
    """Tell whether a Hamiltonian has diagonal words, and also words that flip several qubits."""
    flipped_qubits = {sum(letter != "Z" for letter in word.values()) for word in words}
    return 0 in flipped_qubits and max(flipped_qubits) >= 2
