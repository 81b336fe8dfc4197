"""A result explains itself, and claims no more than its shots show."""

import re

import numpy as np
import pytest
from helpers import START, vqe
from law_problems import TRIANGLE, qaoa, ramp
from matplotlib.figure import Figure

import pennylane_icans as icans
from pennylane_icans.optimizers.explaining.course import Course, Reading
from pennylane_icans.optimizers.explaining.plot import plot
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


def course_of(values, billed, gradient_norms=None, start=None, end=None):
    ones = np.ones(len(values))
    norms = ones if gradient_norms is None else gradient_norms
    return Course(np.cumsum(billed), values, ones, norms, [], start, end)


def test_the_running_estimate_follows_a_fall_and_averages_a_level():
    steps = np.arange(400)
    truth = 20 * np.exp(-steps / 10)
    values = np.random.default_rng(0).normal(truth)
    means, errors = course_of(values, np.full(400, 100)).running_estimates().T
    assert np.mean(np.abs(means - truth) < 3 * errors) > 0.9
    assert np.sqrt(np.mean((means - truth)[200:] ** 2)) < 0.25
    assert errors[-1] < 0.15


def test_a_step_gains_no_weight_from_a_test_that_was_billed_to_it():
    billed = np.full(40, 100)
    billed[[10, -1]] = 50_000
    values = np.zeros(40)
    values[[10, -1]] = 1.0
    course = course_of(values, billed)
    assert course.mean_between(0, np.inf) == pytest.approx((2 / 40, 1 / np.sqrt(40)))


def test_a_short_run_to_a_precision_is_not_hidden_by_its_error_band():
    ax = icans.minimize(vqe(), START, precision=0.05, seed=0).plot()
    band = ax.collections[1].get_paths()[0].vertices
    x, y = band.T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert ax.get_xlabel() == "step"
    assert 0 < area < 0.1 * np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim())


@pytest.mark.parametrize(("fall", "shrinking", "axes"), [(1, 0.1, 2), (1, 1.0, 1), (20, 0.1, 1)])
def test_the_gradient_is_drawn_if_it_alone_shows_progress(fall, shrinking, axes):
    norms = np.geomspace(1, shrinking, 12)
    course = course_of(np.zeros(12), np.full(12, 100), norms, Reading(fall, 1.0), Reading(0, 0.3))
    figure = Figure()
    plot(course, figure.subplots())
    assert len(figure.axes) == axes


def test_a_file_name_in_place_of_axes_is_told_how_to_save():
    result = icans.minimize(vqe(), START, shot_budget=500, seed=0)
    with pytest.raises(TypeError, match="savefig"):
        result.plot("run.png")
