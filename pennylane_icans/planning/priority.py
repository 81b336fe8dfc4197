"""Draws the circuits of a step that cannot afford them all.

This is priority sampling (Duffield, Lund and Thorup, J. ACM 54, 32). It has no bias even if the
threshold is moved to fit a budget. The shifts of a pack are drawn together, since only their
difference is small.
"""

import numpy as np

from pennylane_icans.circuits.layout import Block
from pennylane_icans.planning.plan import Generator
from pennylane_icans.planning.requests import Draw


def draw_circuits(
    blocks: list[Block], wanted: list[np.ndarray], draw: Draw, min_shots: int, generator: Generator
) -> list[np.ndarray] | None:
    """Return the ``Allocation.weights`` of each block, or None if every circuit runs.

    Args:
        wanted: for each block, (copies, circuits): the shots that each circuit deserves. One that
            deserves half of ``min_shots`` is sure to run.
    """
    if not blocks:
        return None
    of_blocks = [_packs_of(block, shots) for block, shots in zip(blocks, wanted)]
    mean_shots = np.concatenate([shots for shots, _ in of_blocks], axis=None)
    circuits = np.concatenate([sizes for _, sizes in of_blocks], axis=None)
    live = np.flatnonzero(mean_shots)
    threshold = 2 * draw.fraction / min_shots
    fewest = max(2, *(block.gate_shape[1] for block in blocks))
    is_affordable = circuits[live].sum() <= draw.most_circuits
    if len(live) <= fewest or (is_affordable and threshold * mean_shots[live].min() >= 1):
        return None

    priority = (1 - generator(blocks[0].device).random(len(live))) / mean_shots[live]
    order = np.argsort(priority)
    if not is_affordable:
        fitting = np.searchsorted(np.cumsum(circuits[live][order]), draw.most_circuits, "right")
        threshold = min(threshold, priority[order[fitting]])
    threshold = max(threshold, priority[order[fewest]])
    weights = np.zeros(len(mean_shots))
    weights[live] = (priority < threshold) / np.minimum(1, threshold * mean_shots[live])

    of_circuits = []
    start = 0
    for block, (shots, _) in zip(blocks, of_blocks):
        of_packs = weights[start : start + shots.size].reshape(shots.shape)
        start += shots.size
        # The unshifted circuits belong to the pack -1, and always run.
        with_unshifted = np.hstack([of_packs, np.ones((len(shots), 1))])
        of_circuits.append(with_unshifted[:, block.packing.pack])
    return of_circuits


def _packs_of(block: Block, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, as (copies, packs), the mean shots of each pack's circuits and their number."""
    copies = len(shots)
    pack = block.packing.pack + 1  # Column 0 takes the unshifted circuits, and is dropped.
    columns = block.packing.packs + 1
    sizes = np.bincount(pack, minlength=columns)[1:]
    place = (np.arange(copies)[:, None] * columns + pack).ravel()
    totals = np.bincount(place, shots.ravel(), copies * columns).reshape(copies, columns)[:, 1:]
    return totals / sizes, np.broadcast_to(sizes, totals.shape)
