"""The rival on a data set: Adam on rows that it draws itself, as people train such models."""

from __future__ import annotations

from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.tuned import Adam
from pennylane_icans.driver.step import Step
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import NoiseMemory, Plan


class MinibatchAdam(Adam):
    """Passes the cost ``batch`` row numbers a step. It has the lean plan, as AutoCANS does.

    The cost takes them as ``rows=``, and has the number of all rows as ``size``.
    """

    _SETTINGS = ()
    stepsize, batch = 0.05, 32

    def _make_plan(self, memory: NoiseMemory | None) -> Plan:
        return LeanPlan(memory=memory)

    def move(self, step: Step, state: Any) -> np.ndarray:
        cost: Any = step.cost
        step.kwargs = {"rows": step.generator().choice(cost.size, self.batch, replace=False)}
        return super().move(step, state)
