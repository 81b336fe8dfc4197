"""A result explains itself, and claims no more than its shots show."""

import re

import numpy as np
import pytest
from helpers import START, vqe
from law_problems import TRIANGLE, qaoa, ramp

import pennylane_icans as icans
from pennylane_icans.optimizers.explaining.course import Course, Reading
from pennylane_icans.optimizers.explaining.summary import summary
from pennylane_icans.spending.ledger import Bill


def reading_after(words, text):
    return map(float, re.search(rf"{words} (\S+) ± ([\d.]*\d)", text).groups())


def test_the_summary_has_the_fall_the_bill_and_the_methods():
    cost = qaoa(TRIANGLE, 1)
    result = icans.minimize(cost, ramp(1), shot_budget=100_000, seed=0)
    text = result.summary()
    fall, error = reading_after("The fall from the start is", text)
    assert abs(fall - (cost(ramp(1)) - cost(result.params))) < 3 * error < fall
    jobs = len(result.history) + 1
    assert re.search(rf"shots: {result.shots_used:,}, circuits: [\d,]+, jobs: {jobs}\)", text)
    assert re.search("From step 1 it took the model method.*because few parameters", text)
    assert re.search(r"took the gradient method on the lean plan, because the budget", text)
    assert "larger budget" not in text

    ax = result.plot()
    legend = " | ".join(label.get_text() for label in ax.get_legend().get_texts())
    assert re.search("running estimate.*start.*hand-over.*each step.*result", legend)
    low, high = ax.get_ylim()
    assert low < result.value < cost(ramp(1)) < high


def test_a_rule_that_measures_no_value_claims_nothing():
    result = icans.minimize(vqe(), START, optimizer=icans.ICANSOptimizer(), shot_budget=500)
    assert "not measured" in result.summary()
    assert "do not show whether" in result.summary()


@pytest.mark.parametrize(("slope", "expected"), [(0.0, range(3)), (-0.1, [100])])
def test_more_shots_are_advised_only_on_a_measured_fall(slope, expected):
    rng = np.random.default_rng(0)
    steps = np.arange(1, 81)
    ones = np.ones(80)
    advised = 0
    for _ in range(100):
        values = rng.normal(slope * steps)
        course = Course(100 * steps, values, ones, ones, [], None, Reading(0.0, 0.1))
        advised += "larger budget" in summary(course, "budget", Bill(), None, 80)
    assert advised in expected
