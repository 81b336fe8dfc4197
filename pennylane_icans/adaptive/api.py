"""``icans.adapt``."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.adaptive.ansatz import Ansatz
from pennylane_icans.adaptive.result import AdaptRecord, AdaptResult
from pennylane_icans.adaptive.run import GrowingOptimizer, GrowthRun
from pennylane_icans.driver.driver import Call
from pennylane_icans.errors import whole_number
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.minimize import RunOptions, carry_out, checked_limits
from pennylane_icans.spending.ledger import Prices
from pennylane_icans.tracing.arguments import Arguments


def adapt(
    circuit: qml.QNode,
    pool: Iterable[Operator],
    *,
    shot_budget: int | None = None,
    prices: Prices | None = None,
    price_budget: float | None = None,
    max_gates: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[AdaptRecord], Any] | None = None,
    progress: bool | None = None,
    seed: Any = None,
    readout_mitigation: bool = False,
) -> AdaptResult:
    """Grow a short circuit from a pool of gates, and train it, on one budget.

    It screens the pool, appends the gates that the shots show to be worth it, and trains all the
    angles, round after round. Ctrl-C and errors lose nothing, as under :func:`minimize`.

    Args:
        circuit: a QNode that needs no argument, and returns one expectation value
        pool: gates of one parameter each, whose values do not matter. A gate may be added again.
        shot_budget: the most shots that the run may spend, those before a resume included. If
            neither budget is given, they are those of the checkpoint, or else 100,000 shots.
        prices: what the provider bills. When jobs or circuits are dear, rounds are fewer.
        price_budget: the most that the run may cost at those prices
        max_gates: the most gates to add. Without it, the circuit grows while the shots show a gain.
        checkpoint: a file to save the run in. If it exists, the run resumes.
        callback: gets the :class:`AdaptRecord` of each step, and stops the run by returning True
        progress: whether to show a progress bar; by default, in a terminal or a notebook
        seed: seeds the draws that are made here. None takes a seed from the device.
        readout_mitigation: correct for the device's readout errors, within the budget

    Returns:
        The gates, the QNode that has them, its value with an error bar, and what the run has spent.

    Raises:
        ShotBudgetExhausted: if not even the first step fits in the budget
        ValueError: if the circuit, a gate or a setting does not suit, or the checkpoint is of
            another run

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def circuit():
        ...     qml.X(0)
        ...     return qml.expval(qml.Z(0) - qml.Z(1) + qml.X(0) @ qml.X(1))
        >>> pool = [qml.SingleExcitation(0.0, [0, 1]), qml.RZ(0.0, 0), qml.IsingZZ(0.0, [0, 1])]
        >>> result = icans.adapt(circuit, pool, shot_budget=10_000)
        >>> [gate.name for gate in result.gates], round(float(result.circuit()), 2)
        (['SingleExcitation'], -2.24)

    References:
        Grimsley, Economou, Barnes and Mayhall, arXiv:1812.11173, for ADAPT-VQE. Huang and Izmaylov,
        arXiv:2509.14917, on spending no more shots on candidates that are clearly small.
    """
    limits = checked_limits(shot_budget, price_budget)
    if max_gates is not None:
        max_gates = whole_number("max_gates", max_gates, 1)
    ansatz = Ansatz(circuit, pool)
    optimizer = GrowingOptimizer(ansatz, max_gates, readout_mitigation, seed)
    call = Call(ansatz.cost, Arguments((optimizer.start,)), {})
    options = RunOptions(limits, prices, checkpoint, callback, progress)
    result = carry_out(GrowthRun, call, Controls(optimizer), options)
    assert isinstance(result, AdaptResult)
    return result
