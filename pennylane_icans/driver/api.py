"""``estimate_gradient`` and ``estimate_value``: one pass of trace, plan, sample and estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.turns import measure_gradient
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.errors import ShotBudgetExhausted, number_between, shot_count
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.gradients.precision import ValueEstimate
from pennylane_icans.limits import check_step_shots
from pennylane_icans.planning.registry import plan_class
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.account import Account
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.tracing.arguments import Arguments

_DEFAULT_VALUE_SHOTS = 10_000


def estimate_gradient(
    cost: Callable[..., Any],
    *args: Any,
    shots: Any = 100,
    term_sampling: str | None = None,
    sampling: str = "auto",
    seed: Any = None,
    kwargs: dict[str, Any] | None = None,
    plan: str = "paper",
    readout_mitigation: bool = False,
) -> GradientEstimate:
    """Estimate the gradient of a cost, and its variance, from finite shots.

    Args:
        cost: a QNode, or a function in autograd, JAX or Torch that calls QNodes
        *args: the arguments of ``cost``
        shots: the shots of each shifted circuit and measurement group: one number, or one for
            each trainable scalar
        term_sampling: ``"weighted_random_sampling"`` shares those shots among the groups
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that are made here. The device seeds its own.
        kwargs: the keyword arguments of ``cost``
        plan: ``"lean"`` measures only what each parameter can change, and ``shots`` is then the
            mean over a gate's circuits. ``"paper"`` shifts one gate at a time and reads all terms.
        readout_mitigation: correct for the device's readout errors. The circuits that calibrate
            them run in the same job, and count in ``shots_used`` and in the variance.

    Returns:
        The gradient as one flat vector, its variance, and what measuring it has spent.

    Raises:
        ValueError: if a setting is out of its range, or the cost has no parameter-shift gradient

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RX(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> estimate = icans.estimate_gradient(cost, np.array([np.pi / 2]), shots=50)
        >>> estimate.gradient, estimate.shots_used
        (array([-1.]), 100)

    References:
        Wierichs, Izaac, Wang and Lin, arXiv:2107.12390, on general parameter-shift rules.
    """
    arguments = Arguments(args)
    sampler = make_sampler(sampling, seed, readout_mitigation)
    account = Account(Conditions(is_exact=True))
    step = Step(cost, arguments, kwargs or {}, sampler, plan_class(plan, term_sampling)(), account)
    return measure_gradient(
        step, GradientRequest(arguments.x, _allocation(shots, arguments.x.size))
    )


def estimate_value(
    cost: Callable[..., Any],
    *args: Any,
    shots: int | None = None,
    precision: float | None = None,
    sampling: str = "auto",
    seed: Any = None,
    kwargs: dict[str, Any] | None = None,
    plan: str = "lean",
    readout_mitigation: bool = False,
) -> ValueEstimate:
    """Estimate a cost, and the standard error of that estimate, from finite shots.

    Args:
        cost: a QNode, or a function that calls QNodes
        *args: its arguments. None of them need be trainable.
        shots: the most shots over all circuits together; 10,000 unless there is a ``precision``
        precision: stop at this standard error. With ``shots``, whichever comes first.
        sampling: as for :func:`estimate_gradient`
        seed: seeds the draws that are made here. The device seeds its own.
        kwargs: the keyword arguments of ``cost``
        plan: ``"lean"`` groups terms by weight and gives each group shots by its variance;
            ``"paper"`` gives all groups the same
        readout_mitigation: as for :func:`estimate_gradient`. The calibration is part of ``shots``.

    Returns:
        The value, its standard error, and what measuring it has spent.

    Raises:
        ShotBudgetExhausted: if ``shots`` cannot pay for every circuit
        ValueError: if a setting is out of its range, or the cost is not supported

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> estimate = icans.estimate_value(cost, np.pi / 3, precision=0.01)
        >>> round(estimate.value, 1), estimate.standard_error <= 0.01
        (0.5, True)
    """
    chosen = plan_class(plan)()
    if precision is not None:
        precision = number_between("precision", precision, 0)
    if shots is not None or precision is None:
        shots = shot_count("shots", _DEFAULT_VALUE_SHOTS if shots is None else shots)
        check_step_shots(shots)
    arguments = Arguments(args, trains=False)
    sampler = make_sampler(sampling, seed, readout_mitigation)
    account = Account(Conditions((Budget(shots),)))
    step = Step(cost, arguments, kwargs or {}, sampler, chosen, account)
    measurement = ValueMeasurement(step, [arguments.x])
    try:
        measurement.refine(precision or 0.0)
    except ShotBudgetExhausted as error:
        raise ShotBudgetExhausted(
            f"shots={shots} is too few: it is the total over all circuits, and each needs two, or "
            "the least that its device takes"
            + " (and a calibration needs 100)" * readout_mitigation
            + ". Raise shots."
        ) from error
    value = measurement.value()
    return ValueEstimate(value.value, value.standard_error, *account.ledger.spent)


def _allocation(shots: Any, size: int) -> np.ndarray:
    given = np.ravel(np.array(shots, dtype=object)).tolist()
    if np.ndim(shots) and len(given) != size:
        raise ValueError(
            f"shots has {len(given)} entries, and there are {size} trainable parameters. "
            "Pass one number, or one for each parameter."
        )
    numbers = [shot_count("shots", value) for value in given]
    check_step_shots(max(numbers))
    return np.array(np.broadcast_to(numbers, size), dtype=np.int64)
