"""What all optimizers share: PennyLane's ``step`` contract, the budget, the ledger and state."""

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np
import pennylane as qml

from pennylane_icans import formats
from pennylane_icans.driver.driver import Call, Driver
from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.driver.turns import Extras, TakenStep
from pennylane_icans.errors import warn, whole_number
from pennylane_icans.gradients.estimate import StepEstimate
from pennylane_icans.methods.base import Method
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.bounds import box_for, checked_bounds
from pennylane_icans.optimizers.migration import VERSION, upgraded, upgraded_settings
from pennylane_icans.optimizers.stored import decode_driver, encode_driver
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.arguments import Arguments, check_keywords

_HEADER = formats.header("optimizer", VERSION)
#: A loop without a budget or a cap is warned before it passes these shots.
_RUNAWAY_SHOTS = 10**6


class ShotOptimizer(qml.GradientDescentOptimizer):
    """The interface of every optimizer in this package.

    Attributes:
        shot_budget: a hard limit on :attr:`total_shots_used`, or None
    """

    #: The constructor arguments that define the rule. Each is an attribute, and is saved.
    _SETTINGS: ClassVar[tuple[str, ...]]
    #: Settings that an earlier version of the state lacks, with the values that keep its meaning.
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"readout_mitigation": False}
    #: Whether ``minimize`` spends a share of the budget on checking the run and on its value.
    _IS_REFEREED: ClassVar[bool] = False

    def __init__(
        self,
        shot_budget: int | None,
        sampling: str,
        seed: Any,
        readout_mitigation: bool = False,
        bounds: Any = None,
    ) -> None:
        self.bounds = bounds
        self.shot_budget = shot_budget and whole_number("shot_budget", shot_budget, 0)
        self._driver = Driver(make_sampler(sampling, seed, readout_mitigation))
        self._first_generator = codec.encode_generator(self._driver.sampler.rng)
        self._has_warned = False

    def _method(self) -> Method:
        """Return the method that the present settings stand for."""
        raise NotImplementedError

    def _plan(self, memory: PlanMemory) -> Plan:
        """Return the plan of a step, with what the plans of earlier steps have learnt."""
        return Plan(memory=memory)

    def _settings(self) -> dict[str, Any]:
        """Return the values of ``_SETTINGS`` as they were given, in JSON's types."""
        settings = {name: codec.encode(getattr(self, name)) for name in self._SETTINGS}
        return {**settings, "bounds": self._bounds} if self._bounds else settings

    def _own_prices(self) -> Prices | None:
        """Return the prices that the optimizer was made with, if it takes any."""
        return None

    def _may_run_away(self) -> bool:
        """Tell whether nothing limits the shots that the rule asks for."""
        return False

    def reset(self) -> None:
        """Return to the state of a new optimizer: no averages, no shots used, the first seed."""
        sampler = self._driver.sampler
        sampler.reset()
        sampler.rng = codec.decode_generator(self._first_generator)
        self._driver = Driver(sampler)
        self._has_warned = False

    def restart(self) -> None:
        """Forget what the rule has learnt, so that it can start on a new problem.

        The parameters may then have other shapes. What was spent stays counted, and the budget
        covers what follows too. Jobs that were paid for and the calibration of a device are kept.

        Example:
            >>> @qml.qnode(qml.device("default.qubit", seed=1))
            ... def cost(x):
            ...     qml.AngleEmbedding(x, range(len(x)), rotation="Y")
            ...     return qml.expval(qml.sum(*map(qml.Z, range(len(x)))))
            >>> opt = icans.AutoCANSOptimizer(shot_budget=10_000)
            >>> x = np.zeros(0)
            >>> for stage in range(2):
            ...     x = np.append(x, 1.0)
            ...     x = icans.minimize(cost, x, optimizer=opt, shot_budget=5000).params
            ...     opt.restart()
            >>> bool(cost(x) < -1.9), opt.total_shots_used
            (True, 10000)
        """
        self._driver.restart()

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        """The lowest and the highest values of the parameters, or None. They may be set anew."""
        return None if self._bounds is None else (self._bounds[0], self._bounds[1])

    @bounds.setter
    def bounds(self, bounds: Any) -> None:
        self._bounds = checked_bounds(bounds)

    @property
    def readout_mitigation(self) -> bool:
        """Whether the cost is corrected for the device's readout errors."""
        return self._driver.sampler.readout_mitigation

    @property
    def shots_used(self) -> int:
        """The shots that ran in the latest step, whether it finished or failed."""
        return self._driver.shots_used

    @shots_used.setter
    def shots_used(self, shots: int) -> None:
        self._driver.shots_used = shots

    @property
    def total_shots_used(self) -> int:
        """The shots that have run in all steps, failed ones included."""
        return self._driver.total.shots

    @property
    def last_step(self) -> StepEstimate | None:
        """What the latest finished step measured."""
        progress = self._driver.progress
        return progress.last_step if progress else None

    @property
    def next_shots(self) -> np.ndarray | None:
        """The shots of each parameter in the next step, budget permitting; None at first."""
        progress = self._driver.progress
        if progress is None:
            return None
        return self._method().next_shots(progress.state, progress.x.size).copy()

    def step(
        self, objective_fn: Callable[..., Any], *args: Any, grad_fn: None = None, **kwargs: Any
    ) -> Any:
        """Update the trainable arguments once.

        Args:
            objective_fn: a QNode, or a function in autograd, JAX or Torch that calls QNodes. It
                must return a scalar.
            *args: its arguments. Those with ``requires_grad=True`` are trained, and so are a sole
                NumPy array or number, and JAX arrays of floats.
            grad_fn: not supported, since the gradient must come with its variance
            **kwargs: its keyword arguments, which are not trained

        Returns:
            The new argument if there is one, otherwise a list of all the arguments.

        Raises:
            ShotBudgetExhausted: if not even the smallest step fits in the budget
            ValueError: if the cost is not supported, or the arguments have changed their shapes
        """
        self._refuse_grad_fn(grad_fn)
        call = Call(objective_fn, Arguments(args), kwargs)
        return call.arguments.output(self._step(call, Conditions(), Extras()).params)

    def step_and_cost(
        self, objective_fn: Callable[..., Any], *args: Any, grad_fn: None = None, **kwargs: Any
    ) -> tuple[Any, float]:
        """Like :meth:`step`, and also estimate the cost before the update. Those shots count.

        Returns:
            What :meth:`step` returns, and the estimated cost at ``args``.

        Raises:
            ShotBudgetExhausted: if not even the smallest step fits in the budget
            ValueError: if the cost is not supported, or the arguments have changed their shapes
        """
        self._refuse_grad_fn(grad_fn)
        call = Call(objective_fn, Arguments(args), kwargs)
        taken = self._step(call, Conditions(), Extras(value=True))
        assert taken.record.value is not None
        return call.arguments.output(taken.params), np.float64(taken.record.value)

    def compute_grad(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available, since its shots would go uncounted. Use :func:`estimate_gradient`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no compute_grad: a gradient and its update are one step. "
            "Use step() and read last_step.gradient, or use icans.estimate_gradient."
        )

    def apply_grad(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available, since the update needs the variance too. Use :meth:`step`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no apply_grad: a gradient and its update are one step. "
            "Use step(), or qml.GradientDescentOptimizer to apply a gradient of your own."
        )

    def _refuse_grad_fn(self, grad_fn: Any) -> None:
        if grad_fn is not None:
            raise ValueError(
                f"grad_fn={grad_fn!r} cannot be used: {type(self).__name__} chooses and counts the "
                "shots of every circuit itself. Leave grad_fn out."
            )

    def _step(self, call: Call, conditions: Conditions, extras: Extras) -> TakenStep:
        """Take a step under a caller's conditions and the optimizer's own."""
        check_keywords(call.cost, call.kwargs)
        conditions = self._with_own_terms(call, conditions)
        if not (conditions.budgets or self._has_warned):
            conditions = conditions._replace(before_sending=self._warn_of_runaway)
        plan = self._plan(self._driver.plan_memory)
        return self._driver.step(call, self._method(), plan, conditions, extras)

    def _with_own_terms(self, call: Call, conditions: Conditions) -> Conditions:
        """Add the optimizer's own budget, prices and bounds to a caller's conditions."""
        budgets = conditions.budgets
        if self.shot_budget is not None:
            # After a restart the rule plans for what is left, as if that were the whole budget.
            earlier = self._driver.before_restart
            left = max(0, int(self.shot_budget) - earlier.shots)
            budgets = (*budgets, Budget(left, start=earlier))
        return conditions._replace(
            budgets=budgets,
            prices=conditions.prices or self._own_prices(),
            box=box_for(self._bounds, call.arguments) if self._bounds else None,
        )

    def _warn_of_runaway(self, bill: Bill) -> None:
        total = self.total_shots_used + bill.shots
        progress = self._driver.progress
        if total > _RUNAWAY_SHOTS and progress and self._may_run_away():
            self._has_warned = True
            warn(
                f"{type(self).__name__} has no budget, and step {progress.steps + 1} takes "
                f"{bill.shots:,} shots, for {total:,} in all. Its steps grow without limit as the "
                "run converges. Pass shot_budget= or max_shots=, or use icans.minimize."
            )

    def state_dict(self) -> dict[str, Any]:
        """Return all that the optimizer has learnt and spent, for :meth:`load_state_dict`.

        Returns:
            The settings, averages, shot counts and random generator, as plain JSON values. They
            also hold the jobs of an unfinished step, so that a new process can fetch them.
        """
        return {
            **_HEADER,
            "optimizer": type(self).__name__,
            "settings": self._settings(),
            "shot_budget": self.shot_budget,
            **encode_driver(self._driver),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a stored state, with the settings that it holds.

        This optimizer keeps its ``sampling``, and its ``shot_budget`` if it has one. It keeps its
        ``bounds`` if the state has none.

        Args:
            state: a :meth:`state_dict` of the same class, from this release or an earlier one

        Raises:
            ValueError: if it is of another class, newer or damaged. The optimizer is unchanged.
        """
        try:
            loaded = self._loaded(state)
        except ValueError as error:
            raise ValueError(f"The optimizer state cannot be loaded: {error}.") from error
        for name, value in self._constructor_arguments(loaded._settings()).items():
            if name != "readout_mitigation":  # That one comes with the driver.
                setattr(self, name, value)
        self.shot_budget = loaded.shot_budget
        loaded._driver.sampler.watch = self._driver.sampler.watch
        self._driver = loaded._driver
        self._has_warned = False

    def _loaded(self, stored: Any) -> ShotOptimizer:
        """Return a new optimizer in a stored state."""
        formats.check_header(stored, _HEADER)
        if stored.get("optimizer") != type(self).__name__:
            raise ValueError(f"it belongs to {stored.get('optimizer')}, not {type(self).__name__}")
        try:
            settings = upgraded_settings(stored, self._LATER_SETTINGS, getattr(self, "plan", ""))
            loaded = type(self)(
                **self._constructor_arguments(settings),
                shot_budget=stored["shot_budget"] if self.shot_budget is None else self.shot_budget,
                sampling=self._driver.sampler.sampling,
                seed=None,
            )
            method = loaded._method()
            decode_driver(upgraded(stored, method), loaded._driver, method)
        except (KeyError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"it is damaged: {error!r}") from error
        return loaded

    def _constructor_arguments(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Undo ``_settings``."""
        arguments = {name: settings[name] for name in self._SETTINGS}
        if arguments.get("prices") is not None:
            arguments["prices"] = Prices(**arguments["prices"])
        if "bounds" in settings:
            arguments["bounds"] = settings["bounds"]
        return arguments
