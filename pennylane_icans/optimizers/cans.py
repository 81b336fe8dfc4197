"""The optimizers of the CANS family: a step size, a Lipschitz constant and a shot rule."""

from functools import partial
from typing import Any, ClassVar

from pennylane_icans.errors import number_between, one_of, shot_count, whole_number
from pennylane_icans.methods.published import rules
from pennylane_icans.methods.published.coupled import CoupledMethod, ShotRule
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.planning.registry import plan_class


class CoupledOptimizer(ShotOptimizer):
    """What iCANS, CANS and gCANS have in common. :class:`GCANSOptimizer` lists its arguments."""

    _SETTINGS: ClassVar[tuple[str, ...]] = (
        "stepsize",
        "min_shots",
        "max_shots",
        "mu",
        "b",
        "lipschitz",
        "term_sampling",
        "plan",
        "readout_mitigation",
    )
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"plan": "paper", "readout_mitigation": False}

    def __init__(
        self,
        stepsize: float | None = None,
        *,
        min_shots: int = 2,
        max_shots: int | None = None,
        mu: float = 0.99,
        b: float = 1e-6,
        lipschitz: float | None = None,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation, bounds)
        self.stepsize = stepsize
        self.lipschitz = lipschitz
        self.min_shots = shot_count("min_shots", min_shots)
        if max_shots is not None:
            max_shots = whole_number("max_shots", max_shots, self.min_shots, " (min_shots)")
        self.max_shots = max_shots
        self.mu = number_between("mu", mu, 0, 1, low_allowed=True)
        self.b = number_between("b", b, 0, low_allowed=True)
        plan_class(plan, term_sampling)
        self.term_sampling = term_sampling
        self.plan = plan
        if self._stepsize and self._lipschitz:
            self._method().check_stepsize(self._stepsize, self._lipschitz)

    @property
    def stepsize(self) -> float | None:
        """The learning rate in use. None until the first step has derived it."""
        progress = self._driver.progress
        return self._method().stepsize_in(progress.state) if progress else self._stepsize

    @stepsize.setter
    def stepsize(self, value: float | None) -> None:
        self._stepsize = None if value is None else number_between("stepsize", value, 0)

    @property
    def lipschitz(self) -> float | None:
        """The L in use. None until the first step has derived it."""
        progress = self._driver.progress
        derived = progress.state.lipschitz if progress else None
        return self._lipschitz or derived or None

    @lipschitz.setter
    def lipschitz(self, value: float | None) -> None:
        self._lipschitz = None if value is None else number_between("lipschitz", value, 0)

    def _rule(self) -> ShotRule:
        """Return the function that turns a gradient into an update and the next shots."""
        raise NotImplementedError

    def _method(self) -> CoupledMethod:
        return CoupledMethod(
            rule=self._rule(),
            stepsize=self._stepsize,
            lipschitz=self._lipschitz,
            mu=self.mu,
            b=self.b,
            min_shots=self.min_shots,
            max_shots=self.max_shots,
        )

    def _plan(self, memory: PlanMemory) -> Plan:
        return plan_class(self.plan, self.term_sampling)(self.min_shots, self.max_shots, memory)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "stepsize": self._stepsize, "lipschitz": self._lipschitz}

    def _may_run_away(self) -> bool:
        return self.max_shots is None


class ICANSOptimizer(CoupledOptimizer):
    r"""Gradient descent with an individual, adaptive number of shots for each parameter.

    With running averages :math:`\chi` of the gradient and :math:`\xi` of its variance, parameter
    :math:`i` gets

    .. math:: s_i = \left\lceil \frac{2 L \alpha}{2 - L \alpha}
        \frac{\xi_i}{\chi_i^2 + b \mu^k} \right\rceil

    shots, but no more than the parameter with the best expected gain per shot.

    Args:
        stepsize: the learning rate, below 2/L. None derives a safe one: ``min(0.1, 1/L)``, or
            less where a parameter is scaled or feeds several gates.
        variant: 1 steps with ``stepsize``; 2 lowers it where noise makes the gain doubtful
        min_shots: the fewest shots of a circuit, at least 2
        max_shots: the most shots of a circuit. More are wasted once hardware bias dominates.
        mu: the decay of the running averages
        b: regularises the allocation while the averaged gradient is near zero
        lipschitz: L, a bound on second derivatives. None derives it from the cost.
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
        ValueError: if a setting is out of its range, or ``stepsize`` is not below 2/L

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.ICANSOptimizer(seed=1)
        >>> x = opt.step(cost, np.array([1.0]))
        >>> opt.stepsize, opt.lipschitz, opt.total_shots_used
        (0.1, 1.0, 4)

    References:
        Algorithm 1 of Kübler, Arrasmith, Cincio and Coles, Quantum 4, 263 (2020).
    """

    _SETTINGS = (*CoupledOptimizer._SETTINGS, "variant")

    def __init__(
        self,
        stepsize: float | None = None,
        *,
        variant: int = 1,
        min_shots: int = 2,
        max_shots: int | None = None,
        mu: float = 0.99,
        b: float = 1e-6,
        lipschitz: float | None = None,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        self.variant = one_of("variant", variant, (1, 2))
        super().__init__(
            stepsize,
            min_shots=min_shots,
            max_shots=max_shots,
            mu=mu,
            b=b,
            lipschitz=lipschitz,
            term_sampling=term_sampling,
            shot_budget=shot_budget,
            sampling=sampling,
            seed=seed,
            plan=plan,
            readout_mitigation=readout_mitigation,
            bounds=bounds,
        )

    def _rule(self) -> ShotRule:
        return partial(rules.icans, variant=self.variant)


class CANSOptimizer(CoupledOptimizer):
    """Gradient descent with one adaptive number of shots for all parameters.

    Args:
        stepsize: the learning rate, below 2/L. None derives a safe one: ``min(0.1, 1/L)``, or
            less where a parameter is scaled or feeds several gates.
        bias_correction: correct the running averages for starting at zero, as iCANS does. False
            gives the algorithm as printed, whose first allocation is ``1 / (1 - mu)`` times larger.
        min_shots: the fewest shots of a circuit, at least 2
        max_shots: the most shots of a circuit. More are wasted once hardware bias dominates.
        mu: the decay of the running averages
        b: regularises the allocation while the averaged gradient is near zero
        lipschitz: L, a bound on second derivatives. None derives it from the cost.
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
        ValueError: if a setting is out of its range, or ``stepsize`` is not below 2/L

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.CANSOptimizer(stepsize=0.3, seed=1)
        >>> x = np.array([1.0])
        >>> for _ in range(30):
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -0.9)
        True

    References:
        Algorithm 2 of Kübler, Arrasmith, Cincio and Coles, Quantum 4, 263 (2020).
    """

    _SETTINGS = (*CoupledOptimizer._SETTINGS, "bias_correction")

    def __init__(
        self,
        stepsize: float | None = None,
        *,
        bias_correction: bool = True,
        min_shots: int = 2,
        max_shots: int | None = None,
        mu: float = 0.99,
        b: float = 1e-6,
        lipschitz: float | None = None,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        self.bias_correction = one_of("bias_correction", bias_correction, (True, False))
        super().__init__(
            stepsize,
            min_shots=min_shots,
            max_shots=max_shots,
            mu=mu,
            b=b,
            lipschitz=lipschitz,
            term_sampling=term_sampling,
            shot_budget=shot_budget,
            sampling=sampling,
            seed=seed,
            plan=plan,
            readout_mitigation=readout_mitigation,
            bounds=bounds,
        )

    def _rule(self) -> ShotRule:
        return partial(rules.cans, bias_correction=self.bias_correction)


class GCANSOptimizer(CoupledOptimizer):
    r"""Gradient descent with shots that maximise the gain per shot of the whole step (gCANS).

    With :math:`\sigma_i = \sqrt{\xi_i}`,

    .. math:: s_i = \left\lceil \frac{2 L \alpha}{2 - L \alpha}
        \frac{\sigma_i \sum_j \sigma_j}{\lVert \chi \rVert^2 + b \mu^k} \right\rceil .

    Args:
        stepsize: the learning rate, below 2/L. None derives a safe one: ``min(0.1, 1/L)``, or
            less where a parameter is scaled or feeds several gates.
        min_shots: the fewest shots of a circuit, at least 2
        max_shots: the most shots of a circuit. More are wasted once hardware bias dominates.
        mu: the decay of the running averages
        b: regularises the allocation while the averaged gradient is near zero
        lipschitz: L, a bound on second derivatives. None derives it from the cost.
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
        ValueError: if a setting is out of its range, or ``stepsize`` is not below 2/L

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.GCANSOptimizer(stepsize=0.3, seed=1)
        >>> x = np.array([1.0])
        >>> for _ in range(30):
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -0.9)
        True

    References:
        Gu, Lowe, Dub, Coles and Arrasmith, arXiv:2108.10434.
    """

    def _rule(self) -> ShotRule:
        return rules.gcans
