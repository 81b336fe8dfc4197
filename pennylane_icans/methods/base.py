"""The interface between a method and the driver: ``ask`` and ``tell``, as in cmaes.

A step has three turns. The method says where the cost is to be traced. It is then shown a view
of that trace and of the budgets, and asks for a measurement. At last it is told the numbers, and
says where to move. It never spends anything, so it runs on any function that can answer it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill


class TracePoint(NamedTuple):
    """Where the driver is to trace the cost for a view.

    Attributes:
        look_shots: the shots a circuit, if the cost needs a measured number while it is traced
        needs_gradient: whether to refuse a cost that has only values
    """

    point: np.ndarray
    look_shots: int
    needs_gradient: bool = True


@dataclass(frozen=True)
class View:
    """All that a method may know before it asks.

    Attributes:
        given: the parameters that the user passed
        structure: that of the cost at the method's ``TracePoint``
        plan: the plan that will turn the request into circuits
        funds: the prices, and what the budgets hold
        quote: returns what a request at that point would spend if there were no budget
        generator: returns the run's random generator
        is_continued: whether ``given`` is what the latest step returned
        wants_value: whether the cost at ``given`` will be measured for the user
        box: the bounds on the parameters. The driver clips what a method returns to them.
    """

    given: np.ndarray
    structure: CostStructure
    plan: Plan
    funds: Funds
    quote: Callable[[Request], Bill]
    generator: Callable[[], np.random.Generator]
    is_continued: bool = False
    wants_value: bool = False
    box: Box | None = None


class MeasuredGradient(NamedTuple):
    """The answer to a ``GradientRequest``.

    Attributes:
        request: what really ran, which may have been scaled down to fit a budget
        variance: that of each entry of ``gradient``
        shot_variance: the part of that which comes from shots, and not from drawing rows
        shots: those that each parameter really got, for each of its circuits
        total_shots: those of all the circuits together
        value: the cost, if unshifted circuits ran
        curvature: each parameter's second derivative if it was asked for, and otherwise empty
        structure: that of the circuits that ran
        funds: what is left now
        box: the bounds on the parameters, as in the view
        curvature_variance: that of ``curvature`` if it was asked for, and otherwise empty
    """

    request: GradientRequest
    gradient: np.ndarray
    variance: np.ndarray
    shot_variance: np.ndarray
    shots: np.ndarray
    total_shots: int
    value: Value | None
    curvature: np.ndarray
    structure: CostStructure
    funds: Funds
    box: Box | None = None
    curvature_variance: np.ndarray = np.zeros(0)


class MeasuredValues(NamedTuple):
    """The answer to a ``ValuesRequest``.

    Attributes:
        values: the cost at each point. Its errors are NaN unless they were asked for.
        shots: those that each circuit really got
        total_shots: those of all the circuits together
        funds: what is left now
        box: the bounds on the parameters, as in the view
    """

    values: list[Value]
    shots: int
    total_shots: int
    funds: Funds
    box: Box | None = None

    @property
    def means(self) -> np.ndarray:
        """The values without their errors."""
        return np.array([value.value for value in self.values])


class Report(NamedTuple):
    """What a step shows to the user as ``last_step``. NaN stands for what was not estimated.

    Attributes:
        variance: that of each entry of ``gradient``
        shots: those of each parameter
        value: the cost before the move, if the step measured that
        method: which one took the step, if there was a choice
        why: in the first step of that method, why it was chosen
    """

    gradient: np.ndarray
    variance: np.ndarray
    shots: np.ndarray
    value: Value | None
    method: str | None = None
    why: str = ""

    @classmethod
    def of(cls, measured: MeasuredGradient) -> Report:
        """Report a gradient as it was measured."""
        return cls(measured.gradient, measured.variance, measured.shots, measured.value)


@dataclass(frozen=True)
class Outcome[State]:
    """The parameters that a step returns, the next state, and the step's report."""

    params: np.ndarray
    state: State
    report: Report


class Method[State]:
    """A way to minimise a cost. It holds only settings, and keeps what it learns in a state.

    A method overrides ``tell_gradient`` or ``tell_values``, according to what it asks for.
    """

    def initial_state(self, size: int) -> State:
        """Return the state before the first step, for so many parameters."""
        raise NotImplementedError

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint | None]:
        """Take up the parameters that the user passed, and say where to trace, if at all."""
        raise NotImplementedError

    def ask(self, state: State, view: View) -> tuple[State, Request]:
        """Say what the step should measure in its one job."""
        raise NotImplementedError

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        """Take in a gradient, and move."""
        raise NotImplementedError

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        """Take in the values at the points of a request, and move."""
        raise NotImplementedError

    def next_shots(self, state: State, size: int) -> np.ndarray:
        """Return the shots of each parameter in the step that follows a state."""
        raise NotImplementedError

    def after_change(self, state: State, is_lasting: bool) -> State:
        """Take note that the cost has changed: for good, or as it does from batch to batch."""
        return state

    def failures(self, state: State) -> int:
        """Return how many of its predictions have proved wrong, if it is a shortcut."""
        return 0

    def implied_falls(self, state: State, start: np.ndarray) -> np.ndarray:
        """Return rows of shots, and of the fall from ``start`` that its gradients imply by then."""
        return np.zeros((0, 2))

    def taking_over(self, origin: np.ndarray, point: np.ndarray, shots: float) -> State:
        """Return its state at ``point``, to which so many shots a circuit led from ``origin``."""
        return self.initial_state(point.size)

    def template(self, size: int, stored: Any) -> State:
        """Return a state with the fields and shapes that a stored one must have."""
        return self.initial_state(size)
