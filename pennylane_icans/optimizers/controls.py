"""The narrow interface through which ``minimize``, Torch and the benchmarks reach an optimizer."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.driver.driver import Call, Driver, Progress
from pennylane_icans.driver.step import DryStep, Step
from pennylane_icans.driver.turns import Extras, TakenStep, Turn, next_request, quote_step
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.bounds import box_for, checked_bounds
from pennylane_icans.planning.plan import NoiseMemory
from pennylane_icans.planning.requests import Selection
from pennylane_icans.sampling.remote.courier import Watch
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.arguments import Arguments


class Controls:
    """All that a caller inside this package may see of an optimizer or do to it."""

    def __init__(self, optimizer: Any) -> None:
        if not isinstance(optimizer, ShotOptimizer):
            raise TypeError(
                f"optimizer={optimizer!r} does not count its shots. Pass an instance of one of "
                "this package's optimizers, such as icans.ICANSOptimizer()."
            )
        self.optimizer = optimizer

    @property
    def total(self) -> Bill:
        """All that it has spent."""
        return self.optimizer._driver.total

    @property
    def progress(self) -> Progress | None:
        """What its latest finished step left."""
        return self.optimizer._driver.progress

    @property
    def is_refereed(self) -> bool:
        """Whether a run of it keeps a share of its budget for the referee."""
        return self.optimizer._IS_REFEREED

    @property
    def sampling(self) -> str:
        """Its ``sampling`` argument."""
        return self.optimizer._driver.sampler.sampling

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that define its rule, as JSON values."""
        return self.optimizer._settings()

    @property
    def later_settings(self) -> dict[str, Any]:
        """Those settings that the first release lacks, with the values that act as it does."""
        return self.optimizer._LATER_SETTINGS

    def prices_of_run(self, prices: Prices | None) -> Prices | None:
        """Return the prices of a run: the given ones, or else the optimizer's own.

        Raises:
            ValueError: if there are both, and they differ
        """
        of_optimizer = self.optimizer._own_prices()
        if of_optimizer and prices and of_optimizer != prices:
            raise ValueError(
                f"The run has {prices}, and its optimizer was made with {of_optimizer}. Give the "
                "prices in one place, or the same in both."
            )
        return prices or of_optimizer

    def shots_left_after(self, spent: Bill) -> int | None:
        """Return what its own budget holds once so much is spent; None if it has none."""
        budget = self.optimizer.shot_budget
        return None if budget is None else max(0, int(budget) - spent.shots)

    def box(self, call: Call) -> Box | None:
        """Return the bounds that it keeps the parameters of a call in."""
        return self.optimizer._with_own_terms(call, Conditions()).box

    def implied_falls(self, start: np.ndarray) -> np.ndarray:
        """Return rows of shots, and of the fall from ``start`` that its gradients imply by then."""
        if self.progress is None:
            return np.zeros((0, 2))
        return self.optimizer._method().implied_falls(self.progress.state, start)

    def load(self, state: dict[str, Any]) -> None:
        """Load a stored state, but keep the prices that the optimizer has now."""
        settings = dict(state["settings"])
        if "prices" in self.settings:
            settings["prices"] = codec.encode(self.optimizer._own_prices())
        self.optimizer.load_state_dict({**state, "settings": settings})

    def copy_with(self, sampler: Sampler) -> Controls:
        """Return a copy with its settings and progress, but no ledger, no budget and a sampler."""
        driver = Driver(sampler)
        driver.progress = self.progress
        optimizer = copy.deepcopy(self.optimizer, {id(self.optimizer._driver): driver})
        optimizer.shot_budget = None
        return Controls(optimizer)

    def settings_in(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the settings of a stored state, or raise if this optimizer cannot load it."""
        return self.optimizer._loaded(state)._settings()

    def take_step(self, call: Call, conditions: Conditions, extras: Extras) -> TakenStep:
        """Take a step under the caller's conditions and the optimizer's own budget."""
        return self.optimizer._step(call, conditions, extras)

    def step(
        self, cost: Callable[..., Any], args: tuple, kwargs: dict, conditions: Conditions
    ) -> Any:
        """Take such a step, and return only what ``optimizer.step`` would."""
        call = Call(cost, Arguments(args), kwargs)
        return call.arguments.output(self.take_step(call, conditions, Extras()).params)

    def quote(self, call: Call, conditions: Conditions) -> Bill:
        """Return what its next step would spend."""
        return self._rehearse(call, self.optimizer._with_own_terms(call, conditions), quote_step)

    def next_selection(self, call: Call) -> Selection | None:
        """Return the part of the cost that its next step would measure, if that is not all."""
        try:
            return self._rehearse(call, Conditions(), next_request).selection
        except ValueError:  # The cost needs a measured number, and is then measured whole.
            return None

    def _rehearse[Found](
        self, call: Call, conditions: Conditions, find: Callable[[DryStep, Turn], Found]
    ) -> Found:
        optimizer = self.optimizer
        plan = optimizer._plan(optimizer._driver.plan_memory)
        return optimizer._driver.rehearse(call, optimizer._method(), plan, conditions, find)

    def measuring(self, call: Call, conditions: Conditions) -> AbstractContextManager[Step]:
        """Measure something on the optimizer's account, without telling its method."""
        optimizer = self.optimizer
        # The noise that the steps have learnt is that of other circuits.
        plan = optimizer._plan(optimizer._driver.plan_memory._replace(noise=NoiseMemory()))
        return optimizer._driver.attempt(call, plan, optimizer._with_own_terms(call, conditions))

    @contextmanager
    def bounded(self, call: Call, bounds: Any) -> Iterator[None]:
        """Inside the block, have it keep the bounds of a run, or else its own.

        Raises:
            ValueError: if there are both and they differ, or the parameters are outside
        """
        optimizer = self.optimizer
        of_optimizer = optimizer._bounds
        of_run = checked_bounds(bounds)
        if of_optimizer and of_run and of_optimizer != of_run:
            raise ValueError(
                f"The run has bounds={tuple(of_run)}, and its optimizer was made with "
                f"{optimizer.bounds}. Give the bounds in one place, or the same in both."
            )
        if kept := of_run or of_optimizer:
            box_for(kept, call.arguments)
        optimizer._bounds = kept
        try:
            yield
        finally:
            optimizer._bounds = of_optimizer

    @contextmanager
    def watched(self, watch: Watch) -> Iterator[None]:
        """Inside the block, have ``watch`` save and show the jobs that go to a service."""
        before = self.optimizer._driver.sampler.watch
        self.optimizer._driver.sampler.watch = watch
        try:
            yield
        finally:
            self.optimizer._driver.sampler.watch = before

    @property
    def unrecorded_job_ids(self) -> tuple[str, ...]:
        """The jobs that were billed since its latest step."""
        return tuple(self.optimizer._driver.sampler.receipts.job_ids)

    def take_job_ids(self) -> list[str]:
        """Return the jobs that were billed since its latest step, which then count as recorded."""
        return self.optimizer._driver.take_job_ids()
