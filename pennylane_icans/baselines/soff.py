"""Sequential optimization by function fitting."""

from typing import Any

from pennylane_icans.errors import shot_count, whole_number
from pennylane_icans.methods.published.soff import SOFF
from pennylane_icans.optimizers.base import ShotOptimizer


class SOFFOptimizer(ShotOptimizer):
    """SOFF: each step fits a sinusoid along one parameter and jumps to its minimum.

    A step measures the cost a quarter period to either side. The third point is the minimum
    that the previous step fitted; it is measured anew every ``reset_interval`` steps, and
    whenever the cost or the parameters have been changed.

    Args:
        shots: the shots of each circuit and measurement group, or fewer to fit the budget
        reset_interval: 1 measures all three points at every step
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
        >>> opt = icans.baselines.SOFFOptimizer(shots=1000)
        >>> x = opt.step(cost, np.array([1.0]))
        >>> bool(cost(x) < -0.99), opt.total_shots_used
        (True, 3000)

    References:
        Nakanishi, Fujii and Todo, arXiv:1903.12166.
    """

    _SETTINGS = ("shots", "reset_interval", "readout_mitigation")
    stepsize = None

    def __init__(
        self,
        *,
        shots: int = 100,
        reset_interval: int = 32,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation, bounds)
        self.shots = shot_count("shots", shots)
        self.reset_interval = whole_number("reset_interval", reset_interval, 1)

    def _method(self) -> SOFF:
        return SOFF(self.shots, self.reset_interval)
