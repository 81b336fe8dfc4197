"""What all optimizers share: PennyLane's ``step`` contract, the budget, the ledger and state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import pennylane as qml

from pennylane_icans import formats
from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.driver.step import Step, StepEstimate
from pennylane_icans.errors import warn, whole_number
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import Outcome
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.migration import upgraded
from pennylane_icans.planning.plan import NoiseMemory, Plan
from pennylane_icans.spending.budget import Account, Budget, Conditions
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.arguments import Arguments, is_finite

_HEADER = formats.header("optimizer", 3)
#: A loop without a budget or a cap is warned before it passes these shots.
_RUNAWAY_SHOTS = 10**6
_NO_ATTEMPT = Account()


class Progress(NamedTuple):
    """All that a finished step leaves behind. It is committed in one assignment."""

    steps: int
    shapes: tuple[tuple[int, ...], ...]
    x: np.ndarray
    state: Any
    last_step: StepEstimate
    variances: NoiseMemory
    method: str


class ShotOptimizer(qml.GradientDescentOptimizer):
    """The interface of every optimizer in this package.

    Attributes:
        shot_budget: a hard limit on :attr:`total_shots_used`, or None
        shots_used: the shots that ran in the latest step, whether it finished or failed
    """

    #: The constructor arguments that define the rule. Each is an attribute, and is saved.
    _SETTINGS: ClassVar[tuple[str, ...]]
    #: Settings that an earlier version of the state lacks, with the values that keep its meaning.
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"readout_mitigation": False}

    def __init__(
        self, shot_budget: int | None, sampling: str, seed: Any, readout_mitigation: bool = False
    ) -> None:
        self.shot_budget = shot_budget and whole_number("shot_budget", shot_budget, 0)
        self._sampler = make_sampler(sampling, seed, readout_mitigation)
        self._first_generator = codec.encode_generator(self._sampler.rng)
        self.reset()

    def _initial_state(self, size: int) -> Any:
        """Return the rule's state before its first step, as a named tuple of numbers and arrays."""
        raise NotImplementedError

    def _state_template(self, size: int, method: str) -> Any:
        """Return a state with the fields and shapes that a stored one must have."""
        return self._initial_state(size)

    def _make_plan(self, memory: NoiseMemory | None) -> Plan:
        """Return the plan of a step, with what the plans of earlier steps have learnt."""
        return Plan(memory=memory)

    def _advance(self, step: Step, state: Any) -> Outcome:
        """Measure what the rule needs, and apply it. This must not change ``self``."""
        raise NotImplementedError

    def _next_shots(self, state: Any) -> np.ndarray:
        """Return the shots of the step that follows ``state``."""
        raise NotImplementedError

    def _value(self, progress: Progress) -> Value | None:
        """Return the cost at the parameters of the latest step, if the rule knows it."""
        return None

    def _settings(self) -> dict[str, Any]:
        return {name: codec.encode(getattr(self, name)) for name in self._SETTINGS}

    def _may_run_away(self) -> bool:
        """Tell whether nothing limits the shots that the rule asks for."""
        return False

    def reset(self) -> None:
        """Return to the state of a new optimizer: no averages, no shots used, the first seed."""
        self._progress: Progress | None = None
        self._total = self._failed_attempts = Bill()
        self._attempt = _NO_ATTEMPT
        self._sampler.reset()
        self._has_warned = False
        self._sampler.rng = codec.decode_generator(self._first_generator)
        self.shots_used = 0

    @property
    def readout_mitigation(self) -> bool:
        """Whether the cost is corrected for the device's readout errors."""
        return self._sampler.readout_mitigation

    @property
    def total_shots_used(self) -> int:
        """The shots that have run in all steps, failed ones included."""
        return self._total.shots

    @property
    def last_step(self) -> StepEstimate | None:
        """What the latest finished step measured."""
        return self._progress and self._progress.last_step

    @property
    def next_shots(self) -> np.ndarray | None:
        """The shots of each parameter in the next step, budget permitting; None at first."""
        return self._progress and self._next_shots(self._progress.state).copy()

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
        """
        self._refuse_grad_fn(grad_fn)
        return self._step(objective_fn, args, kwargs)

    def step_and_cost(
        self, objective_fn: Callable[..., Any], *args: Any, grad_fn: None = None, **kwargs: Any
    ) -> tuple[Any, float]:
        """Like :meth:`step`, and also estimate the cost before the update. Those shots count."""
        self._refuse_grad_fn(grad_fn)
        output = self._step(objective_fn, args, kwargs, wants_value=True)
        assert self.last_step is not None and self.last_step.value is not None
        return output, np.float64(self.last_step.value)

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

    def _step(
        self,
        cost: Callable[..., Any],
        args: tuple,
        kwargs: dict,
        conditions: Conditions | None = None,
        wants_value: bool = False,
        observe: Callable[[Step], None] | None = None,
    ) -> Any:
        """Take a step. If it fails, only the count of what was spent changes.

        ``observe`` is shown the step once it has succeeded.
        """
        arguments, before = Arguments(args), self._progress
        if before and before.shapes != arguments.shapes:
            raise ValueError(
                f"The trainable arguments have the shapes {list(arguments.shapes)}, and earlier "
                f"steps had {list(before.shapes)}. Call reset() to start on a new problem."
            )
        if before:
            arguments.refine(before.x)
        conditions = self._with_own_budget(conditions or Conditions())
        if not (conditions.budgets or conditions.before_sending or self._has_warned):
            conditions = conditions._replace(before_sending=self._warn_of_runaway)
        plan = self._make_plan(before and before.variances)
        step = self._begin(cost, arguments, kwargs, plan, conditions)
        step.wants_value, step.is_first = wants_value, not before
        try:
            state = before.state if before else self._initial_state(arguments.x.size)
            x, state, record, method = self._advance(step, state)
            if not is_finite(x):
                raise ValueError("The update overflowed. Scale the cost down, or lower stepsize.")
        except BaseException as error:
            self.shots_used = max(0, step.account.ledger.spent.shots) or self.shots_used
            self._end(step, error)
            raise
        steps = before.steps + 1 if before else 1
        assert isinstance(record, StepEstimate)
        self._progress = Progress(
            steps, arguments.shapes, x, state, record, step.plan.memory, method
        )
        self.shots_used, self._failed_attempts = max(0, step.account.ledger.spent.shots), Bill()
        self._sampler.receipts.job_ids = []
        self._end(step)
        if observe:
            observe(step)
        return arguments.output(x)

    def _begin(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict,
        plan: Plan,
        conditions: Conditions,
    ) -> Step:
        """Begin an attempt to measure something. ``_end`` must follow, however it goes."""
        account = self._attempt = Account(conditions, self._total, self._failed_attempts)
        account.prepaid = self._sampler.receipts.prepaid
        account.own_prices = getattr(self, "prices", None)
        self._sampler.begin()
        return Step(cost, arguments, kwargs, self._sampler, plan, account)

    def _end(self, step: Step, error: BaseException | None = None) -> None:
        """Count what an attempt has spent. If it failed, keep what a repetition can use."""
        spent = step.account.ledger.spent
        self._total, self._attempt = self._total.plus(spent), _NO_ATTEMPT
        if error is not None:
            self._failed_attempts = self._failed_attempts.plus(spent)
        # Samples that made the attempt fail would make it fail again.
        if error is None or (step.is_sampled and isinstance(error, Exception)):
            self._sampler.settle()
        else:
            self._sampler.suspend(spent)

    def _with_own_budget(self, conditions: Conditions) -> Conditions:
        if self.shot_budget is None:
            return conditions
        return conditions._replace(budgets=(*conditions.budgets, Budget(int(self.shot_budget))))

    def _warn_of_runaway(self, bill: Bill) -> None:
        total = self._total.shots + bill.shots
        if total > _RUNAWAY_SHOTS and self._progress and self._may_run_away():
            self._has_warned = True
            warn(
                f"{type(self).__name__} has no budget, and step {self._progress.steps + 1} takes "
                f"{bill.shots:,} shots, for {total:,} in all. Its steps grow without limit as the "
                "run converges. Pass shot_budget= or max_shots=, or use icans.minimize."
            )

    def state_dict(self) -> dict[str, Any]:
        """The settings, averages, shot counts and random generator, as plain JSON values.

        It also holds the jobs of an unfinished step, so that a new process can fetch them.
        """
        progress, spent = self._progress, self._attempt.ledger.spent
        return {
            **_HEADER,
            "optimizer": type(self).__name__,
            "settings": self._settings(),
            "shot_budget": self.shot_budget,
            "shots_used": self.shots_used,
            "total": codec.encode(self._total.plus(spent)),
            "unfinished": codec.encode(self._failed_attempts.plus(spent)),
            **self._sampler.encode(spent),
            "generator": codec.encode_generator(self._sampler.saved_generator),
            "progress": progress
            and {**codec.encode(progress), "shapes": [list(shape) for shape in progress.shapes]},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict` of the same class, with the settings that it holds.

        This optimizer keeps its ``sampling``, and its ``shot_budget`` if it has one. A state that
        is refused leaves it unchanged.
        """
        try:
            loaded = self._loaded(state)
        except ValueError as error:
            raise ValueError(f"The optimizer state cannot be loaded: {error}.") from error
        loaded._first_generator, loaded._sampler.watch = self._first_generator, self._sampler.watch
        self.__dict__.update(loaded.__dict__)

    def _loaded(self, stored: Any) -> ShotOptimizer:
        formats.check_header(stored, _HEADER)
        if stored.get("optimizer") != type(self).__name__:
            raise ValueError(f"it belongs to {stored.get('optimizer')}, not {type(self).__name__}")
        try:
            budget = stored["shot_budget"] if self.shot_budget is None else self.shot_budget
            options = {"shot_budget": budget, "sampling": self._sampler.sampling, "seed": None}
            stored = upgraded(stored, self._LATER_SETTINGS, getattr(self, "plan", ""))
            loaded = type(self)(**self._constructor_arguments(stored["settings"]), **options)
            loaded.shots_used = codec.decode(stored["shots_used"], 0, "shots_used")
            loaded._total = codec.decode(stored["total"], Bill(), "total")
            loaded._failed_attempts = codec.decode(stored["unfinished"], Bill(), "unfinished")
            loaded._sampler.decode(stored)
            loaded._sampler.rng = codec.decode_generator(stored["generator"])
            if stored["progress"] is not None:
                loaded._progress = loaded._decode_progress(stored["progress"])
        except (KeyError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"it is damaged: {error!r}") from error
        return loaded

    @classmethod
    def _constructor_arguments(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Undo ``_settings``."""
        arguments = {name: settings[name] for name in cls._SETTINGS}
        if arguments.get("prices") is not None:
            arguments["prices"] = Prices(**arguments["prices"])
        return arguments

    def _decode_progress(self, stored: dict[str, Any]) -> Progress:
        shapes = tuple(tuple(codec.decode(n, 0, "shapes") for n in s) for s in stored["shapes"])
        size = len(stored["x"])
        if size != sum(np.prod(shape, dtype=int) for shape in shapes) or not size:
            raise ValueError(f"it is damaged: {size} parameters do not have the shapes {shapes}")
        unknown, shots = np.full(size, np.nan), np.zeros(size, dtype=np.int64)
        record = StepEstimate(unknown, unknown, shots, 0, 0, 0, None)
        state, shapeless = self._state_template(size, stored["method"]), 0
        template = Progress(0, shapeless, np.zeros(size), state, record, NoiseMemory(), "")  # type: ignore[arg-type]
        return codec.decode({**stored, "shapes": 0}, template, "progress")._replace(shapes=shapes)
