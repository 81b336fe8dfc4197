"""AutoCANS without one of its parts. Its chain is built with an idle part in that place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pennylane_icans.methods.base import Method, View
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.method import GradientMethod
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.schedule import Schedule
from pennylane_icans.methods.descent.shots import Shots
from pennylane_icans.methods.descent.start import Start
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.ledger import Prices

#: For each part: the field of the chain that holds it, and the methods that make that idle.
_IDLE: dict[str, tuple[str, dict[str, Any]]] = {
    "own-curvature": (
        "metric",
        {"after": lambda m, seen: Metric.after(m, seen)._replace(curvature=np.zeros(len(m[2])))},
    ),
    "guard": ("guard", {"has_failed": lambda *_: False}),
    "roughness": ("roughness", {"after": lambda self, *_: self}),
    "heat": (
        "schedule",
        {"stepsize_per_shot": lambda s, a, b, _: Schedule.stepsize_per_shot(s, a, b, None)},
    ),
    "secant": ("secants", {"after": lambda self, *_: self}),
    "average": ("average", {"retention": lambda *_: 0.0}),
    "warm-start": ("start", {"after": lambda *_: Start(is_held=0)}),
    "unshifted-shots": ("shots", {"for_cost": lambda s, gates, _: Shots.for_cost(s, gates, 1)}),
}
#: Leaving out "nothing" gives the baseline. So do the parts of earlier rules, whose names stay.
PARTS = (
    *_IDLE,
    "drawing",
    "prices",
    "nothing",
    "drift",
    "momentum",
    "parameter-shots",
    "group-shots",
)


class _WithoutDrawing(LeanPlan):
    can_draw = False


class Ablated(AutoCANSOptimizer):
    """The gradient method of AutoCANS on the lean plan, without the named part."""

    def __init__(self, part: str, seed: Any, prices: Prices | None = None) -> None:
        super().__init__(seed=seed, prices=prices, plan="lean")
        self._part = part

    def _plan(self, memory: PlanMemory) -> Plan:
        return (_WithoutDrawing if self._part == "drawing" else LeanPlan)(memory=memory)

    def _method(self) -> Method:
        return _AblatedMethod(part=self._part)


@dataclass(frozen=True)
class _AblatedMethod(GradientMethod):
    part: str = "nothing"

    def initial_state(self, size: int) -> chain.State:
        state = chain.initial_state(size)
        if self.part not in _IDLE:
            return state
        field, methods = _IDLE[self.part]
        working = getattr(state, field)
        return state._replace(**{field: type("Idle", (type(working),), methods)(*working)})

    def ask(self, state: chain.State, view: View) -> tuple[chain.State, GradientRequest]:
        if self.part == "prices":
            view = replace(view, funds=view.funds._replace(prices=None))
        return super().ask(state, view)
