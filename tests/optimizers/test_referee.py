"""The referee decides what a run returns, on shots that did not choose that point."""

from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
from helpers import START, vqe

import pennylane_icans as icans
from pennylane_icans.driver.requests import measure
from pennylane_icans.driver.step import Step
from pennylane_icans.methods.auto import Candidate
from pennylane_icans.methods.base import Method, Outcome, Report, TracePoint
from pennylane_icans.optimizers.choices import METHODS
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments


@qml.qnode(qml.device("icans.qubit", seed=0))
def cosine(x):
    qml.RY(x[0], 0)
    return qml.expval(qml.Z(0))


class Steps(NamedTuple):
    steps: int = 0


class Scripted(Method):
    """Walks along a given path, and ignores what it measures."""

    def __init__(self, path):
        self.path = path

    def initial_state(self, size):
        return Steps()

    def prepare(self, state, given):
        return state, TracePoint(given, 10)

    def ask(self, state, view):
        return state, ValuesRequest([view.given], 1000)

    def tell_values(self, state, request, measured):
        unknown = np.full(1, np.nan)
        report = Report(unknown, unknown, np.full(1, measured.shots), measured.values[0])
        params = np.array([self.path(state.steps)])
        return Outcome(params, Steps(state.steps + 1), report)


def walk(monkeypatch, path, **options):
    monkeypatch.setitem(METHODS, "scripted", Candidate(lambda *_: Scripted(path)))
    optimizer = icans.AutoCANSOptimizer(method="scripted", seed=0)
    return icans.minimize(cosine, np.array([1.5]), optimizer=optimizer, **options)


def test_a_descent_that_a_method_gives_back_is_returned(monkeypatch, tmp_path):
    def down_and_up(step):
        return 3.0 if step < 50 else 2.0

    for _ in range(2):  # The second call finds the run ended.
        with pytest.warns(UserWarning, match=r"ended above its step \d+"):
            result = walk(monkeypatch, down_and_up, checkpoint=tmp_path / "run")
        assert (result.params, result.history[-1].params) == (3.0, 2.0)
        assert abs(result.value - np.cos(3.0)) < 4 * result.standard_error < 0.02


def test_a_method_that_only_climbs_gets_its_start_back(monkeypatch):
    with pytest.warns(UserWarning, match="ended above its start"):
        result = walk(monkeypatch, lambda step: 1.0)
    assert result.params == 1.5


def test_the_lowest_of_many_checks_does_not_bias_the_value(monkeypatch):
    scores = []
    for seed in range(40):
        monkeypatch.setitem(METHODS, "scripted", Candidate(lambda *_: Scripted(lambda step: 1.5)))
        optimizer = icans.AutoCANSOptimizer(method="scripted", seed=seed)
        result = icans.minimize(cosine, np.array([1.5]), optimizer=optimizer, shot_budget=20_000)
        scores.append((result.value - np.cos(1.5)) / result.standard_error)
    assert abs(np.mean(scores)) < 3 / np.sqrt(40)


def test_its_share_is_a_twentieth_of_the_budget(monkeypatch):
    result = walk(monkeypatch, lambda step: 2.0, shot_budget=100_000)
    for_the_method = sum(int(record.shots[0]) for record in result.history)
    assert 94_500 <= for_the_method <= 97_000
    assert result.shots_used == 100_000


def test_checks_add_no_job_and_the_end_adds_one():
    cost = vqe("default.qubit")
    with qml.Tracker(cost.device) as tracker:
        optimizer = icans.AutoCANSOptimizer(sampling="device")
        result = icans.minimize(cost, START, shot_budget=5000, optimizer=optimizer)
    assert tracker.totals["batches"] == len(result.history) + 1


def test_a_check_on_samples_that_all_agree_is_not_taken_for_exact():
    @qml.qnode(qml.device("default.qubit", seed=0), shots=20)
    def bits(x):
        qml.RX(x[0], 0)
        return qml.sample(wires=0)

    def cost(x):
        return 0.1 + np.mean(bits(x)) / 3

    x = np.array([0.05])
    step = Step(cost, Arguments((x,)), {}, Sampler("auto", 0), Plan())
    ((repeats,),) = measure(step, [ValuesRequest([x], 60)])
    assert repeats.value() == pytest.approx(0.1)
    assert repeats.value_with_error(resamples=40).standard_error > np.sin(0.025) ** 2 / 3
