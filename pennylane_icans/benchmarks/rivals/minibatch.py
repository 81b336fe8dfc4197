"""The rival on a data set: Adam on rows that it draws itself, as people train such models."""

from typing import Any

from pennylane_icans.benchmarks.rivals.tuned import Adam
from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.turns import Extras, TakenStep
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.spending.budget import Conditions


class MinibatchAdam(Adam):
    """Passes the cost ``batch`` row numbers a step. It has the lean plan, as AutoCANS does.

    The cost takes them as ``rows=``, and has the number of all rows as ``size``.
    """

    stepsize = 0.05
    batch = 32

    def _plan(self, memory: PlanMemory) -> Plan:
        return LeanPlan(memory=memory)

    def _step(self, call: Call, conditions: Conditions, extras: Extras) -> TakenStep:
        cost: Any = call.cost
        rows = self._driver.sampler.generator(None).choice(cost.size, self.batch, replace=False)
        return super()._step(call._replace(kwargs={"rows": rows}), conditions, extras)
