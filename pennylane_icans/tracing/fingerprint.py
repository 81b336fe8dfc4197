"""Digests of a traced cost, to tell whether two traces are of the same problem."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from pennylane_icans.planning.layout import Trace


def fingerprint(trace: Trace, x: np.ndarray) -> dict[str, str]:
    """A digest of each aspect of the cost. They do not depend on the process or the device."""
    layout = trace.layout
    gates: list[Any] = []
    observables: list[Any] = []
    data: list[Any] = [layout.outer.value(0.5 + 0.4 * np.sin(np.arange(layout.outer.n_features)))]
    for block, angles in zip(layout.blocks, trace.angles):
        circuit = block.circuit
        gates += [(op.name, op.wires.tolist()) for op in circuit.operations]
        data += [item for op in circuit.operations for item in op.data]
        data += [block.moved(angles, -x), block.parameter, block.slope]
        observables.append(circuit.readout.offsets)
        for setting in circuit.readout.settings:
            rotations = setting.measurement.diagonalizing_gates()
            observables += [(op.name, op.wires.tolist()) for op in rotations]
            observables.append(setting.measurement.wires.tolist())
            for part in (*setting.parities, *setting.diagonals, *setting.marginals):
                observables += part
    parts = {"gates": gates, "observables": observables, "data or classical part": data}
    return {name: _digest(items) for name, items in parts.items()}


def _digest(items: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, float | np.ndarray) and np.asarray(item).dtype != object:
            # Single precision, so that another machine's rounding is not another problem.
            digest.update((np.round(item, 10) + 0.0).astype(np.complex64).tobytes())
        else:
            digest.update(repr(item).encode())
    return digest.hexdigest()[:16]
