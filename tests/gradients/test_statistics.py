"""Every sampler gives an unbiased gradient with the right variance, for every kind of cost."""

from contextlib import ExitStack

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import check_moments

import pennylane_icans as icans

SAMPLERS = {
    "device": ("default.qubit", "device"),
    "probabilities": ("default.qubit", "auto"),
    "sweep": ("icans.qubit", "auto"),
}
POOLED = "weighted_random_sampling"
every_case = pytest.mark.parametrize("name", cases.CASES)
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)
every_plan = pytest.mark.parametrize("plan", ["paper", "lean"])


def estimates(name, sampler, shots, repeats, **options):
    device, sampling = SAMPLERS[sampler]
    cost, args, _ = cases.build(name, device)
    return [
        icans.estimate_gradient(cost, *args, shots=shots, sampling=sampling, seed=seed, **options)
        for seed in range(repeats)
    ]


def uneven(name, least):
    return least + np.arange(len(cases.exact(name)[1])) % 3 * 2


def check_statistics(name, found):
    check_moments(found, cases.exact(name)[1], is_linear=name not in cases.NONLINEAR)


@every_case
@every_sampler
@every_plan
def test_gradient_converges_on_the_analytic_one(name, sampler, plan):
    shots = 10**5 if sampler == "device" else 10**8
    (estimate,) = estimates(name, sampler, shots, 1, plan=plan)
    error = np.abs(estimate.gradient - cases.exact(name)[1])
    assert (error <= 4.5 * np.sqrt(estimate.variance / shots) + 3e-5).all()


@every_case
@every_sampler
@every_plan
@pytest.mark.slow
def test_few_shots_are_unbiased_with_the_stated_variance(name, sampler, plan):
    shots = uneven(name, 3000 if name in cases.BIASED else 3)
    repeats = {"device": 40, "probabilities": 70, "sweep": 200}[sampler]
    if "device" in name or "extrapolation" in name:
        repeats = min(repeats, 120)
    check_statistics(name, estimates(name, sampler, shots, repeats, plan=plan))


@pytest.mark.parametrize(
    "name", ["Hamiltonian", "mixed terms", "identity offset", "variance", "trained coefficients"]
)
@every_sampler
@pytest.mark.slow
def test_weighted_random_sampling_is_unbiased_with_the_stated_variance(name, sampler):
    repeats = {"device": 150, "probabilities": 300, "sweep": 800}[sampler]
    check_statistics(name, estimates(name, sampler, uneven(name, 3), repeats, term_sampling=POOLED))


def test_weighted_random_sampling_costs_the_same_for_any_number_of_groups():
    found = [estimates(name, "sweep", 5, 1, term_sampling=POOLED)[0] for name in ("Prod", "Sum")]
    assert [estimate.shots_used for estimate in found] == [2 * 3 * 5] * 2


@every_case
@every_plan
def test_all_samplers_count_what_the_tracker_counts(name, plan):
    counts = []
    for device, sampling in SAMPLERS.values():
        cost, args, devices = cases.build(name, device)
        with ExitStack() as stack:
            if "device" in name or "extrapolation" in name:  # a transformed device is a copy
                trackers = [stack.enter_context(dev.tracker) for dev in devices]
            else:
                trackers = [stack.enter_context(qml.Tracker(dev)) for dev in devices]
            estimate = icans.estimate_gradient(
                cost, *args, shots=uneven(name, 2), sampling=sampling, plan=plan
            )
        counts += [estimate.shots_used, sum(tracker.totals["shots"] for tracker in trackers)]
    assert len(set(counts)) == 1


@pytest.mark.parametrize("name", [name for name in cases.CASES if name not in cases.BIASED])
def test_the_estimated_cost_is_unbiased(name):
    cost, args, _ = cases.build(name, "icans.qubit")
    values = []
    for seed in range(100):
        optimizer = icans.baselines.GradientDescentOptimizer(shots=2, seed=seed)
        values.append(optimizer.step_and_cost(cost, *args)[1])
    assert abs(np.mean(values) - cases.exact(name)[0]) <= 4.5 * np.std(values) / 10 + 1e-9


@pytest.mark.slow
def test_a_trained_scale_on_a_squared_loss_is_unbiased_at_two_shots():
    """Its derivative is quadratic in the measurements, which a plain estimate would inflate."""
    found = estimates("broadcast over data", "sweep", 2, 1000)
    scale = np.array([estimate.gradient[-1] for estimate in found])
    error = scale.mean() - cases.exact("broadcast over data")[1][-1]
    assert abs(error) < 4.5 * scale.std() / np.sqrt(len(scale)) < 0.3
    assert 0.8 < np.mean([estimate.variance[-1] / 2 for estimate in found]) / scale.var() < 2
