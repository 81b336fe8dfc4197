"""Gradient descent and Adam on parameter-shift gradients with fixed shots."""

from typing import Any, ClassVar

from pennylane_icans.errors import number_between, shot_count
from pennylane_icans.methods.base import Method
from pennylane_icans.methods.published.fixed import Adam, GradientDescent
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.planning.registry import plan_class


class GradientDescentOptimizer(ShotOptimizer):
    """Plain gradient descent, with the same shots in every step.

    Args:
        stepsize: the learning rate
        shots: the shots of each circuit and measurement group, or fewer to fit the budget
        term_sampling: ``"weighted_random_sampling"`` shares each circuit's shots among the
            measurement groups at random, by their weight (Rosalin)
        shot_budget: a hard limit on ``total_shots_used``
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        plan: ``"lean"`` measures only what each parameter can change; ``"paper"`` is as published
        readout_mitigation: optimize the cost without the device's readout errors. The circuits that
            calibrate them run in the steps' own jobs, and take at most a tenth of a run's shots.
        bounds: ``(low, high)``, each a number, None, or shaped like the trained parameters. Every
            returned point is inside, though shifted circuits may pass a bound.

    Raises:
        ValueError: if a setting is out of its range

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.baselines.GradientDescentOptimizer(0.3, shots=50)
        >>> x = np.array([1.0])
        >>> for _ in range(20):
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -0.9), opt.total_shots_used
        (True, 2000)
    """

    _SETTINGS: ClassVar[tuple[str, ...]] = (
        "stepsize",
        "shots",
        "term_sampling",
        "plan",
        "readout_mitigation",
    )
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"plan": "paper", "readout_mitigation": False}

    def __init__(
        self,
        stepsize: float = 0.1,
        *,
        shots: int = 100,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation, bounds)
        self.shots = shot_count("shots", shots)
        self.stepsize = number_between("stepsize", stepsize, 0)
        plan_class(plan, term_sampling)
        self.term_sampling = term_sampling
        self.plan = plan

    def _method(self) -> Method:
        return GradientDescent(self.shots, self.stepsize)

    def _plan(self, memory: PlanMemory) -> Plan:
        return plan_class(self.plan, self.term_sampling)(memory=memory)


class AdamOptimizer(GradientDescentOptimizer):
    """Adam, by the update rule of ``qml.AdamOptimizer`` and with the iCANS paper's settings.

    Args:
        stepsize: the learning rate
        beta1: the decay of the first moment
        beta2: the decay of the second moment
        eps: keeps the update finite
        shots: the shots of each circuit and measurement group, or fewer to fit the budget
        term_sampling: ``"weighted_random_sampling"`` shares each circuit's shots among the
            measurement groups at random, by their weight (Rosalin)
        shot_budget: a hard limit on ``total_shots_used``
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        plan: ``"lean"`` measures only what each parameter can change; ``"paper"`` is as published
        readout_mitigation: optimize the cost without the device's readout errors. The circuits that
            calibrate them run in the steps' own jobs, and take at most a tenth of a run's shots.
        bounds: ``(low, high)``, each a number, None, or shaped like the trained parameters. Every
            returned point is inside, though shifted circuits may pass a bound.

    Raises:
        ValueError: if a setting is out of its range

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.baselines.AdamOptimizer(shots=50)
        >>> x = np.array([1.0])
        >>> for _ in range(20):
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -0.9), opt.total_shots_used
        (True, 2000)

    References:
        Kingma and Ba, arXiv:1412.6980.
    """

    _SETTINGS = (*GradientDescentOptimizer._SETTINGS, "beta1", "beta2", "eps")

    def __init__(
        self,
        stepsize: float = 0.1,
        beta1: float = 0.9,
        beta2: float = 0.999,
        eps: float = 1e-8,
        *,
        shots: int = 100,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        super().__init__(
            stepsize,
            shots=shots,
            term_sampling=term_sampling,
            shot_budget=shot_budget,
            sampling=sampling,
            seed=seed,
            plan=plan,
            readout_mitigation=readout_mitigation,
            bounds=bounds,
        )
        self.beta1 = number_between("beta1", beta1, 0, 1, low_allowed=True)
        self.beta2 = number_between("beta2", beta2, 0, 1, low_allowed=True)
        self.eps = number_between("eps", eps, 0)

    def _method(self) -> Method:
        return Adam(self.shots, self.stepsize, self.beta1, self.beta2, self.eps)
