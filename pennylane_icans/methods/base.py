"""The interface between a method and the step: ``ask`` and ``tell``, as in cmaes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import GradientEstimate, Samples
from pennylane_icans.gradients.value import Value
from pennylane_icans.planning.requests import Request
from pennylane_icans.spending.ledger import Prices


class Outcome(NamedTuple):
    """The parameters that a step returns, the next state, and the step's record.

    AutoCANS adds the name of the ``method`` that the state belongs to.
    """

    params: np.ndarray
    state: Any
    record: GradientEstimate
    method: str = ""


@dataclass(frozen=True)
class Method:
    """A way to minimise a cost. It sends nothing itself, and keeps all that it learns in a state.

    A state is a named tuple of numbers, flat arrays and more such tuples, so that it can be saved.
    """

    min_shots: int = 2
    max_shots: int | None = None
    prices: Prices | None = None

    def initial_state(self, size: int) -> Any:
        """Return the state before the first step, for so many parameters."""
        raise NotImplementedError

    def ask(self, step: Step, state: Any) -> tuple[Any, Request]:
        """Say what the step should measure in its one job, and return the state for ``tell``.

        The parameters are ``step.arguments.x``. The cost's structure, the price of a request and
        the budgets are known through ``step.trace``, ``step.quote`` and ``step.account``.
        """
        raise NotImplementedError

    def tell(self, step: Step, state: Any, request: Request, measured: list[Samples]) -> Outcome:
        """Take in the samples of each point of the request, and move."""
        raise NotImplementedError

    def next_shots(self, state: Any, size: int) -> np.ndarray:
        """Return the shots of each parameter in the step that follows a state."""
        return np.full(size, self.min_shots)

    def value(self, state: Any) -> Value | None:
        """Return the cost at the parameters of the latest step, if the method knows it."""
        return None
