"""A plan and a method are each added as docs/architecture.md says: one class and one line."""

from typing import NamedTuple

import numpy as np
import pennylane as qml

import pennylane_icans as icans
from pennylane_icans.methods.auto import Candidate
from pennylane_icans.methods.base import Method, Outcome, Report
from pennylane_icans.optimizers.choices import METHODS
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.registry import PLANS
from pennylane_icans.planning.requests import ValuesRequest


@qml.qnode(qml.device("icans.qubit", seed=0))
def cost(x):
    qml.RY(x[0], 0)
    return qml.expval(qml.Z(0))


class Doubled(Plan):
    """Runs each circuit of the paper's plan with twice the shots."""

    name = "doubled"

    def allocate(self, layout, request, generator):
        allocations = super().allocate(layout, request, generator)
        return [block._replace(shots=2 * block.shots) for block in allocations]


class Steps(NamedTuple):
    steps: int = 0


class Compass(Method):
    """Moves to the lowest of three points."""

    def initial_state(self, size):
        return Steps()

    def prepare(self, state, given):
        return state, None

    def ask(self, state, view):
        return state, ValuesRequest(view.given + np.array([[0.0], [-0.4], [0.4]]), 500)

    def tell_values(self, state, request, measured):
        unknown = np.full(1, np.nan)
        report = Report(unknown, unknown, np.full(1, measured.shots), measured.values[0])
        return Outcome(request.points[measured.means.argmin()], Steps(state.steps + 1), report)


def test_a_new_plan(monkeypatch):
    monkeypatch.setitem(PLANS, "doubled", Doubled)
    paper, doubled = (icans.ICANSOptimizer(plan=plan) for plan in ("paper", "doubled"))
    for opt in (paper, doubled):
        opt.step(cost, np.array([1.0]))
    assert doubled.total_shots_used == 2 * paper.total_shots_used > 0
    result = icans.minimize(cost, np.array([1.0]), optimizer=doubled, shot_budget=5000)
    assert result.plan == "doubled" and cost(result.params) < -0.9


def test_a_new_method(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "compass", Candidate(lambda min_shots, max_shots: Compass()))
    opt = icans.AutoCANSOptimizer(method="compass")
    options = {"shot_budget": 15_000, "checkpoint": tmp_path / "run"}
    result = icans.minimize(cost, np.array([1.0]), optimizer=opt, **options)
    assert (result.method, result.shots_used, len(result.history)) == ("compass", 15_000, 10)
    assert cost(result.params) < -0.9
