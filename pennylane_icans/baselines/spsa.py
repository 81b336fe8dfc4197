"""Simultaneous perturbation stochastic approximation."""

from typing import Any

from pennylane_icans.errors import number_between, shot_count, whole_number
from pennylane_icans.methods.published.spsa import SPSA
from pennylane_icans.optimizers.base import ShotOptimizer


class SPSAOptimizer(ShotOptimizer):
    r"""SPSA: step along the slope that two estimates of the cost give in one random direction.

    Step :math:`k` perturbs by :math:`c / k^\gamma` and has the learning rate
    :math:`a / (A + k)^\alpha`. The iCANS paper gives :math:`A`, :math:`\alpha` and :math:`\gamma`;
    :math:`a` and :math:`c` default as in ``qml.SPSAOptimizer``.

    Args:
        maxiter: the steps of the whole run, of which A is a tenth. None: as many as fit the budget.
        shots: the shots of each circuit and measurement group, or fewer to fit the budget
        alpha: the decay of the learning rate
        gamma: the decay of the perturbation
        c: the first perturbation
        a: None makes the first learning rate 0.05
        shot_budget: a hard limit on ``total_shots_used``
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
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
        >>> opt = icans.baselines.SPSAOptimizer(maxiter=30, a=2.0, seed=1)
        >>> x = np.array([1.0])
        >>> for _ in range(30):
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -0.9)
        True

    References:
        Spall, IEEE Transactions on Automatic Control 37, 332 (1992).
    """

    _SETTINGS = ("maxiter", "shots", "alpha", "gamma", "c", "a", "readout_mitigation")

    def __init__(
        self,
        maxiter: int | None = None,
        *,
        shots: int = 100,
        alpha: float = 0.602,
        gamma: float = 0.101,
        c: float = 0.2,
        a: float | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation, bounds)
        self.shots = shot_count("shots", shots)
        self.maxiter = None if maxiter is None else whole_number("maxiter", maxiter, 1)
        self.alpha = number_between("alpha", alpha, 0, low_allowed=True)
        self.gamma = number_between("gamma", gamma, 0, low_allowed=True)
        self.c = number_between("c", c, 0)
        self.a = None if a is None else number_between("a", a, 0)

    @property
    def stepsize(self) -> float | None:
        """The learning rate of the latest step."""
        progress = self._driver.progress
        return self._method().learning_rate(progress.state) if progress else None

    def _method(self) -> SPSA:
        return SPSA(self.maxiter, self.shots, self.alpha, self.gamma, self.c, self.a)
