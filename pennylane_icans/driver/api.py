"""``estimate_gradient`` and ``estimate_value``: one pass of trace, plan, sample and estimate."""

from collections.abc import Callable, Sequence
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

#: The shots of a value for which neither shots nor a precision are given.
_DEFAULT_VALUE_SHOTS = 10_000


def estimate_gradient(
    cost: Callable[..., Any],
    *args: Any,
    shots: int | Sequence[int] | np.ndarray = 100,
    term_sampling: str | None = None,
    sampling: str = "auto",
    seed: int | np.random.Generator | None = None,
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
    measurement_plan = plan_class(plan, term_sampling)()
    step = Step(cost, arguments, kwargs or {}, sampler, measurement_plan, account)
    request = GradientRequest(arguments.x, _shots_of_parameters(shots, arguments.x.size))
    return measure_gradient(step, request)


def estimate_value(
    cost: Callable[..., Any],
    *args: Any,
    shots: int | None = None,
    precision: float | None = None,
    sampling: str = "auto",
    seed: int | np.random.Generator | None = None,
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
    measurement_plan = plan_class(plan)()
    if precision is not None:
        precision = number_between("precision", precision, 0)
    shot_limit = _shot_limit(shots, precision)
    arguments = Arguments(args, trains=False)
    sampler = make_sampler(sampling, seed, readout_mitigation)
    account = Account(Conditions(budgets=(Budget(shot_limit),)))
    step = Step(cost, arguments, kwargs or {}, sampler, measurement_plan, account)
    measurement = ValueMeasurement(step, [arguments.x])
    try:
        measurement.refine(precision or 0.0)  # A precision of zero spends all the shots.
    except ShotBudgetExhausted as error:
        raise _too_few_shots(shot_limit, readout_mitigation) from error
    estimate = measurement.value()
    spent = account.ledger.spent
    return ValueEstimate(
        value=estimate.value,
        standard_error=estimate.standard_error,
        shots_used=spent.shots,
        circuits=spent.circuits,
        device_calls=spent.calls,
    )


def _shots_of_parameters(shots: int | Sequence[int] | np.ndarray, size: int) -> np.ndarray:
    """Check the ``shots`` of a gradient, and return one number for each of ``size`` parameters."""
    # As objects, the entries reach the checks just as they were given.
    entries = np.ravel(np.array(shots, dtype=object)).tolist()
    is_one_number = np.ndim(shots) == 0
    if not is_one_number and len(entries) != size:
        raise ValueError(
            f"shots has {len(entries)} entries, and there are {size} trainable parameters. "
            "Pass one number, or one for each parameter."
        )
    numbers = [shot_count("shots", entry) for entry in entries]
    check_step_shots(max(numbers))
    return np.array(np.broadcast_to(numbers, size), dtype=np.int64)


def _shot_limit(shots: int | None, precision: float | None) -> int | None:
    """Check the ``shots`` of a value, and return the most to spend, or None for no limit."""
    if shots is None and precision is not None:
        return None
    if shots is None:
        shots = _DEFAULT_VALUE_SHOTS
    limit = shot_count("shots", shots)
    check_step_shots(limit)
    return limit


def _too_few_shots(shots: int | None, readout_mitigation: bool) -> ShotBudgetExhausted:
    """Return the error for a value whose ``shots`` cannot pay for every circuit."""
    calibration = " (and a calibration needs 100)" if readout_mitigation else ""
    return ShotBudgetExhausted(
        f"shots={shots} is too few: it is the total over all circuits, and each needs two, or "
        f"the least that its device takes{calibration}. Raise shots."
    )
