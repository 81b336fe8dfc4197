"""The narrow interface through which drivers reach an optimizer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pennylane_icans.gradients.step import Step, Terms
from pennylane_icans.optimizers.base import Progress, ShotOptimizer
from pennylane_icans.sampling.ledger import Bill, Prices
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
    def answer(self) -> tuple[float, float] | None:
        """The cost at the parameters of its latest step and the standard error, if it has them."""
        return self.progress and self.optimizer._answer(self.progress.state)

    @property
    def prices(self) -> Prices | None:
        """The prices that its rule uses."""
        return getattr(self.optimizer, "prices", None)

    @prices.setter
    def prices(self, prices: Prices | None) -> None:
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
        """The settings of a stored state. It raises if this optimizer could not load that."""
        return self.optimizer._loaded(state)._settings()

    def step(self, cost: Callable[..., Any], args: tuple, kwargs: dict, terms: Terms) -> Any:
        """Take a step under the driver's terms, and the optimizer's own budget."""
        return self.optimizer._step(cost, args, kwargs, terms)

    @property
    def is_lean(self) -> bool:
        """Whether it measures under the lean plan."""
        return getattr(self.optimizer, "plan", "paper") == "lean"

    @property
    def max_shots(self) -> int | None:
        """The most shots that it may give a circuit."""
        return getattr(self.optimizer, "max_shots", None)

    @contextmanager
    def measuring(
        self, cost: Callable[..., Any], args: tuple, kwargs: dict, terms: Terms
    ) -> Iterator[Step]:
        """Measure something on its ledger and within its budget, without telling its rule."""
        optimizer = self.optimizer
        terms, sampler = optimizer._with_budget(terms), optimizer._sampler
        step = Step(cost, Arguments(args), kwargs, sampler, terms=terms, earlier=self.total)
        try:
            yield step
        finally:
            optimizer._total = optimizer._total.plus(step.ledger.spent)
            sampler.settle(keep=False)
