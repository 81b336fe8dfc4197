"""Short digests of a traced cost. Released checkpoints and benchmark rows hold them.

They miss matrices and much of the classical part, so new checkpoints use ``identity.py``.
"""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pennylane_icans.circuits.layout import Block, Trace
from pennylane_icans.operators import parameters
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import NeedsValue
from pennylane_icans.tracing.recording import follows_device_transforms
from pennylane_icans.tracing.trace import trace


def identify(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray
) -> tuple[dict[str, str], list[Any]]:
    """Return the digests and devices of a cost, up to where it first needs a measured number."""
    token = follows_device_transforms.set(False)
    try:
        traced = trace(cost, arguments, kwargs, x)
    except NeedsValue as stopped:
        (recorded,) = stopped.args
        return _digests(recorded, [], x), [block.device for block, _ in recorded]
    finally:
        follows_device_transforms.reset(token)
    return fingerprint(traced, x), [block.device for block in traced.layout.blocks]


def fingerprint(traced: Trace, x: np.ndarray) -> dict[str, str]:
    """Return a digest of each aspect of the cost. They do not depend on process or device."""
    outer = traced.layout.outer
    probe = outer.value(0.5 + 0.4 * np.sin(np.arange(outer.n_features)))
    return _digests(zip(traced.layout.blocks, traced.angles), [probe], x)


def _digests(
    recorded: Iterable[tuple[Block, np.ndarray]], data: list[Any], x: np.ndarray
) -> dict[str, str]:
    gates: list[Any] = []
    observables: list[Any] = []
    for block, angles in recorded:
        circuit = block.circuit
        gates += [(op.name, op.wires.tolist()) for op in circuit.operations]
        data += [item for op in circuit.operations for item in parameters(op)]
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
