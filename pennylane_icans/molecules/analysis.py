"""Works out, once for a circuit, all that the focused plan needs to predict its derivatives.

That can be done for rotations on a basis state whose features are sums of Pauli words, as for a
molecule that starts from Hartree-Fock. The words are sorted into *bundles*, which differ only in
their Zs and are always read together.
"""

from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml

from pennylane_icans import patches
from pennylane_icans.circuits.layout import Block, Structure
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.molecules.bundles import Bundles, bundles_of
from pennylane_icans.molecules.prediction import Predictor
from pennylane_icans.molecules.rotations import NotRotations, rotations_of
from pennylane_icans.planning.lean.plan import assumptions, with_fewest_shifts


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that holds for a circuit, whatever its trained angles are.

    Attributes:
        bundles: the words of its features, and their measurement groups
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


def analysis_of(block: Block, angles: np.ndarray, size: int) -> Analysis | str:
    """Return the analysis of a block, or say why it has none.

    It is made anew if anything but a trained angle changes.

    Args:
        angles: (copies, slots)
        size: the number of parameters
    """
    trained_slots = block.stencil.slots
    if len(angles) > 1:
        return "it runs one circuit on many rows of data"
    if not len(trained_slots):
        return "a circuit has no trained gate"
    if len(trained_slots) != len(block.gate):
        return "a gate's angle depends on several parameters"
    key = (
        "focused",
        assumptions(block.device),
        size,
        trained_slots.tobytes(),
        np.delete(angles[0], trained_slots).tobytes(),
        block.parameter.tobytes(),
        block.slope.tobytes(),
    )
    # The analysis makes operators, which must not be queued in any circuit of the user's.
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        return block.structure.derived.get(key, lambda: _analyse(block, angles[0], size))


def _analyse(block: Block, angles: np.ndarray, size: int) -> Analysis | str:
    bundles = bundles_of(block.circuit.readout)
    if isinstance(bundles, str):
        return bundles
    trained_slots = block.stencil.slots.tolist()
    try:
        rotations = rotations_of(block.circuit, angles, trained_slots)
        predictor = Predictor(block, rotations, bundles, size)
    except NotRotations:
        return "its circuit is not made of rotations that act on a basis state"

    assumed = assumptions(block.device)
    read_by_group = replace(block.circuit, readout=bundles.readout.whole)
    regrouped = Structure(read_by_group, block.structure.rules)
    structure, stencil = with_fewest_shifts(regrouped, trained_slots, bundles.supports, assumed)
    read_by_bundle = replace(structure.circuit, readout=bundles.readout)
    return Analysis(
        bundles=bundles,
        predictor=predictor,
        structure=structure,
        packing=Packing.by_term(read_by_bundle, stencil),
        keeps_symmetries=assumed.is_ideal and not rotations.has_channels,
    )
