"""Exact values, for scoring a run from outside. No optimizer ever sees them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Shifts
from pennylane_icans.circuits.layout import Block
from pennylane_icans.sampling.sampler import engine_for
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import Estimates
from pennylane_icans.tracing.recording import Recorded
from pennylane_icans.tracing.trace import TracedOnce, trace


def _probabilities(block: Block, angles: np.ndarray, shifts: Shifts) -> np.ndarray:
    shape = len(angles), len(shifts.slot) + 1, len(block.circuit.readout.settings)
    batch = Batch(block.circuit, block.device, angles, shifts, np.ones(shape, dtype=int))
    engine = engine_for(batch)
    if engine is None:
        raise ValueError(
            f"The exact cost on {block.device.name} is not available for scoring the runs. "
            "Pass score=, a function of the parameters."
        )
    return engine.probabilities(batch)


def exact_features(recorded: Recorded, size: int) -> Estimates:
    """The features of some blocks without shot noise."""
    features = np.zeros(size)
    for block, angles in recorded:
        readout = block.circuit.readout
        means = 0.0
        if readout.settings:
            means = _probabilities(block, angles, UNSHIFTED)[:, 0] @ readout.classes.values.T
        block.store(features, means + readout.offsets)
    return Estimates(features, features)


def exact_value(cost: Callable[..., Any], *args: Any) -> float:
    """The cost without shot noise."""
    arguments = Arguments(args)
    layout, angles = trace(cost, arguments, {}, arguments.x, exact_features)
    features, _ = exact_features(list(zip(layout.blocks, angles)), layout.outer.n_features)
    return layout.outer.value(features)


def lowest_value(cost: TracedOnce, starts: Iterable[np.ndarray]) -> float:
    """The best minimum that L-BFGS finds with exact gradients."""
    from scipy.optimize import minimize

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        layout, angles = cost.at(x)
        features = np.zeros(layout.outer.n_features)
        # For each block, the probabilities of its shifted circuits, and last of its unshifted one.
        by_block = []
        for block, of_block in zip(layout.blocks, angles):
            readout = block.circuit.readout
            probabilities = _probabilities(block, of_block, block.stencil.shifts)
            block.store(features, probabilities[:, -1] @ readout.classes.values.T + readout.offsets)
            by_block.append(probabilities)
        weights, _ = layout.linear or layout.outer.gradient(features)
        gradient = np.zeros(x.size)
        for block, probabilities in zip(layout.blocks, by_block):
            scores = block.circuit.readout.classes.scores(block.weights(weights))
            means = (probabilities[:, :-1] @ scores[:, :, None])[..., 0]
            slopes = block.stencil.by_gate(means * block.stencil.coefficient)
            gradient += block.to_parameters(slopes, block.slope, x.size)
        return layout.outer.value(features), gradient

    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 2000}
    fits = (
        minimize(value_and_gradient, x.ravel(), jac=True, method="L-BFGS-B", options=options)
        for x in starts
    )
    return float(min(fit.fun for fit in fits))
