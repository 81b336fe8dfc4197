"""The optimizer that needs no step size and no Lipschitz constant."""

from typing import Any, ClassVar

from pennylane_icans.errors import one_of, shot_count, warn, whole_number
from pennylane_icans.methods.auto import AutoMethod
from pennylane_icans.methods.base import Method
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.choices import METHODS, auto_plans
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.spending.ledger import Prices, checked_prices


class AutoCANSOptimizer(ShotOptimizer):
    """Shot-adaptive minimisation with nothing to tune.

    The gradient method takes its step sizes from measured curvature. It keeps a noisy iterate
    inside and returns an average of its recent values, so ``last_step`` describes that iterate and
    not the parameters that were passed. The model method measures only values, and fits a model of
    the cost to them; ``last_step`` has the model's gradient. Under both, parameters that you change
    between steps are taken up.

    Args:
        max_shots: the most shots of a circuit
        shot_budget: a hard limit on ``total_shots_used``. The run is planned to use it all: it
            explores at first, and settles later.
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        min_shots: the fewest shots of a circuit, at least 2
        prices: what the provider bills. When jobs or circuits are dear, steps are fewer and larger.
        plan: ``"lean"`` measures only what each parameter can change, and ``"paper"`` shifts one
            gate at a time and reads all terms. ``"focused"`` measures only what matters near
            Hartree-Fock, and warns if it cannot. ``"auto"`` chooses from the circuit.
        method: ``"gradient"`` or ``"model"``. ``"auto"`` takes the model for costs on samples or
            counts, for gates with no shift rule, and where few parameters each drive a layer of
            gates, as in QAOA. If you name a plan, it takes the gradient method.
        readout_mitigation: optimize the cost without the device's readout errors. The circuits that
            calibrate them run in the steps' own jobs, and take at most a tenth of a run's shots.
        bounds: ``(low, high)``, each a number, None, or shaped like the trained parameters. Every
            returned point is inside, though shifted circuits may pass a bound.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(1000 * qml.Z(0))
        >>> opt, x = icans.AutoCANSOptimizer(seed=1), 1.0
        >>> while opt.total_shots_used < 2000:
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -990)
        True
    """

    _SETTINGS = ("max_shots", "min_shots", "prices", "plan", "method", "readout_mitigation")
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {
        "min_shots": 2,
        "prices": None,
        "plan": "auto",
        "method": "auto",
        "readout_mitigation": False,
    }
    _IS_REFEREED = True
    #: There is no single step size: each parameter has its own, and it changes at every step.
    stepsize = None
    lipschitz = None

    def __init__(
        self,
        max_shots: int | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        *,
        min_shots: int = 2,
        prices: Prices | None = None,
        plan: str = "auto",
        method: str = "auto",
        readout_mitigation: bool = False,
        bounds: Any = None,
        stepsize: None = None,
    ) -> None:
        if stepsize is not None or (isinstance(max_shots, float) and not max_shots.is_integer()):
            given = f"max_shots={max_shots!r}" if stepsize is None else f"stepsize={stepsize!r}"
            raise ValueError(
                f"AutoCANSOptimizer needs no step size, and got {given}: it measures one for each "
                "parameter. Leave it out (the first argument is max_shots, a whole number), or use "
                "ICANSOptimizer."
            )
        super().__init__(shot_budget, sampling, seed, readout_mitigation, bounds)
        self.min_shots = shot_count("min_shots", min_shots)
        if max_shots is not None:
            max_shots = shot_count("max_shots", max_shots)
            max_shots = whole_number("max_shots", max_shots, self.min_shots, " (min_shots)")
        self.max_shots = max_shots
        self.prices = checked_prices(prices)
        self.plan = one_of("plan", plan, tuple(auto_plans()))
        public_methods = sorted(name for name in METHODS if ":" not in name)
        self.method = one_of("method", method, ("auto", *public_methods))
        if self.method == "auto" and self.plan != "auto":
            self.method = "gradient"
        if self.method == "model" and self.plan == "focused":
            warn(
                'plan="focused" chooses the terms of gradients, and method="model" measures only '
                "values, which need every term. The run takes the lean plan. Leave one of them out."
            )

    def _method(self) -> Method:
        return AutoMethod(METHODS, self.method, self.min_shots, self.max_shots)

    def _plan(self, memory: PlanMemory) -> Plan:
        return auto_plans()[self.plan](self.min_shots, self.max_shots, memory)

    def _own_prices(self) -> Prices | None:
        return self.prices

    def _may_run_away(self) -> bool:
        return self.max_shots is None
