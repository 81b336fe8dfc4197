"""The narrow interface through which drivers reach an optimizer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.value import Value
from pennylane_icans.optimizers.base import Progress, ShotOptimizer
from pennylane_icans.sampling.remote.courier import Watch
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.arguments import Arguments


class Controls:
    """All that a driver, such as ``minimize``, may see of an optimizer or do to it."""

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
        return self.optimizer._total

    @property
    def progress(self) -> Progress | None:
        """What its latest finished step left."""
        return self.optimizer._progress

    @property
    def value(self) -> Value | None:
        """The cost at the parameters of its latest step, if it knows that."""
        return self.progress and self.optimizer._value(self.progress)

    @property
    def prices(self) -> Prices | None:
        """The prices that its rule uses."""
        return getattr(self.optimizer, "prices", None)

    @contextmanager
    def priced(self, prices: Prices | None) -> Iterator[None]:
        """Have a rule that adapts to prices use these inside the block, if it has none.

        Raises:
            ValueError: if it has other prices of its own
        """
        own = self.prices
        if own and prices and own != prices:
            raise ValueError(
                f"The run has {prices}, and its optimizer was made with {own}. Give the prices in "
                "one place, or the same in both."
            )
        adapts = hasattr(self.optimizer, "prices")
        if prices and adapts:
            self.optimizer.__dict__["prices"] = prices
        try:
            yield
        finally:
            if adapts:
                self.optimizer.__dict__["prices"] = own

    def load(self, state: dict[str, Any]) -> None:
        """Load a stored state, but keep the prices that the optimizer has now."""
        prices = self.prices
        self.optimizer.load_state_dict(state)
        if prices:
            self.optimizer.__dict__["prices"] = prices

    @property
    def sampling(self) -> str:
        """Its ``sampling`` argument."""
        return self.optimizer._sampler.sampling

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that define its rule, as JSON values."""
        return self.optimizer._settings()

    @property
    def later_settings(self) -> dict[str, Any]:
        """Those settings that the first release lacks, with the values that act as it does."""
        return self.optimizer._LATER_SETTINGS

    def settings_in(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the settings of a stored state, or raise if this optimizer cannot load it."""
        return self.optimizer._loaded(state)._settings()

    def step(
        self,
        cost: Callable[..., Any],
        args: tuple,
        kwargs: dict,
        conditions: Conditions,
        observe: Callable[[Step], None] | None = None,
    ) -> Any:
        """Take a step under the driver's conditions and the optimizer's own budget."""
        return self.optimizer._step(cost, args, kwargs, conditions, observe=observe)

    @contextmanager
    def measuring(
        self, cost: Callable[..., Any], args: tuple, kwargs: dict, conditions: Conditions
    ) -> Iterator[Step]:
        """Measure something on the optimizer's account, without telling its rule."""
        optimizer = self.optimizer
        plan, conditions = optimizer._make_plan(None), optimizer._with_own_budget(conditions)
        step = optimizer._begin(cost, Arguments(args), kwargs, plan, conditions)
        try:
            yield step
        except BaseException as error:
            optimizer._end(step, error)
            raise
        optimizer._end(step)

    @contextmanager
    def watched(self, watch: Watch) -> Iterator[None]:
        """Inside the block, have ``watch`` save and show the jobs that go to a service."""
        own, self.optimizer._sampler.watch = self.optimizer._sampler.watch, watch
        try:
            yield
        finally:
            self.optimizer._sampler.watch = own

    def take_job_ids(self) -> list[str]:
        """Return the jobs that were billed since its latest step, which then count as recorded."""
        receipts = self.optimizer._sampler.receipts
        job_ids, receipts.job_ids = receipts.job_ids, []
        return job_ids
