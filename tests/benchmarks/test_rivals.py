"""SantaQlaus, QN-SPSA and the calibrated SPSA, against their papers and PennyLane."""

import math
from itertools import product
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

from pennylane_icans import quote
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.rivals import qnspsa
from pennylane_icans.benchmarks.rivals.base import Search
from pennylane_icans.benchmarks.rivals.qnspsa import QNSPSA
from pennylane_icans.benchmarks.rivals.santaqlaus import SantaQlaus
from pennylane_icans.benchmarks.runs import presets
from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.presets import PRESETS, Grid, jobs, only
from pennylane_icans.benchmarks.runs.run import run
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.driver.driver import Call
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.tracing.arguments import Arguments

START = np.array([0.4, 1.1, -0.7])


def circuit(x):
    qml.RY(x[0], 0)
    qml.RY(x[1], 1)
    qml.CNOT([0, 1])
    qml.RY(x[2], 1)
    return qml.expval(qml.Z(0) + qml.X(0) @ qml.Z(1))


def energy():
    return qml.QNode(circuit, qml.device("default.qubit", seed=1))


def published_santaqlaus(theta, normal, slope, variance, budget):
    """Algorithm 1 of Ito and Fujii for one parameter, on the settings of their Section V A."""

    def eq_43(y0, y_end, a, s0, s_end, s):
        return y0 * ((s - s0) / (s_end - s0) * ((y_end / y0) ** (1 / a) - 1) + 1) ** a

    t, s, s_total = 1, 4, 0
    xi = chi = gamma = v = 0.0
    u = math.sqrt(0.01) * normal
    alpha = math.sqrt(0.01) * 5
    while s_total + 2 * s <= budget:
        f = slope(theta)
        s_total += 2 * s
        eta = eq_43(0.01, 0.001, 0.5, 0, budget, s_total)
        beta = eq_43(10, 1e4, 5, 0, 0.8 * budget, s_total)
        if s_total >= 0.8 * budget:
            beta = 1e4 / (100 * eta)
        v = 0.99 * v + 0.01 * f**2
        g = 1 / math.sqrt(1e-8 + math.sqrt(v))
        theta += g * u / 2
        alpha += (u**2 - eta / beta) / 2
        u *= math.exp(-alpha / 2)
        u -= eta * g * f
        u *= math.exp(-alpha / 2)
        alpha += (u**2 - eta / beta) / 2
        theta += g * u / 2
        yield s, theta
        t += 1
        if t > 5:
            xi = 0.99 * xi + 0.01 * variance
            chi = 0.99 * chi + 0.01 * f
            gamma = 0.99 * gamma + 0.01 * g
            bias = 1 - 0.99 ** (t - 5)
            next_v = 0.99 * v + 0.01 * (chi / bias) ** 2
            eq_42 = (1 - 0.005 * (chi / bias) ** 2 / next_v) ** 2
            s = max(4, math.ceil(beta * eta * gamma / bias * eq_42 * xi / bias / 2))


def test_santaqlaus_replays_the_published_algorithm():
    budget = 20_000
    variance = 3.0
    normal = np.random.default_rng(0).normal()
    expected = list(published_santaqlaus(1.0, normal, math.sin, variance, budget))
    assert expected[-1][0] > 20 * expected[0][0]

    rival = SantaQlaus()
    search = Search(np.ones(1))
    spent = 0
    for shots, theta in expected:
        funds = SimpleNamespace(fraction_used=spent / budget)
        view = SimpleNamespace(funds=funds, generator=lambda: np.random.default_rng(0))
        move = rival.move(search, view)
        request = next(move)
        assert request.shots == [shots]
        spent += 2 * shots
        measured = SimpleNamespace(
            gradient=np.sin(request.point),
            variance=variance / request.shots,
            shots=request.shots,
            funds=SimpleNamespace(fraction_used=spent / budget),
        )
        with pytest.raises(StopIteration) as finished:
            move.send(measured)
        search.x = finished.value.value
        search.steps += 1
        assert search.x == pytest.approx([theta], abs=1e-8)


def test_the_samples_of_qnspsa_average_to_pennylanes_metric_tensor():
    fidelity = qnspsa.fidelity_call(Call(energy(), Arguments((START,)), {})).cost
    samples = []
    for first, second in 1e-3 * np.reshape(list(product([-1, 1], repeat=6)), (-1, 2, 3)):
        shifts = qnspsa.fidelity_shifts(first, second)
        fidelities = [exact_value(fidelity, np.stack([START, START + shift])) for shift in shifts]
        samples.append(qnspsa.metric_sample(first, second, np.array(fidelities)))
    expected = qml.adjoint_metric_tensor(energy())(pnp.array(START))
    assert abs(expected[1, 2]) > 0.01
    np.testing.assert_allclose(np.mean(samples, axis=0), expected, atol=1e-5)


def test_a_step_of_qnspsa_is_along_pennylanes():
    """PennyLane draws the gradient's direction first, and we draw it last."""
    rng = np.random.default_rng(3)
    first, second = rng.choice([-1.0, 1.0], (2, 3))
    directions = iter([rng.choice([-1.0, 1.0], 3), first, second])
    reference = qml.QNSPSAOptimizer(regularization=0.1, finite_diff_step=0.1, blocking=False)
    reference.rng = SimpleNamespace(choice=lambda *_, **__: next(directions))
    expected = reference.step(energy(), pnp.array(START)) - START

    move = QNSPSA(seed=3, shots=10**9).step(energy(), START) - START
    np.testing.assert_allclose(
        move / np.linalg.norm(move), expected / np.linalg.norm(expected), atol=0.01
    )


@pytest.mark.parametrize(("blocking", "circuits", "jobs_sent"), [(False, 32, 8), (True, 24, 6)])
def test_qnspsa_pays_for_all_that_the_device_runs(blocking, circuits, jobs_sent):
    """An iteration has four fidelities and two values of two groups, and blocking has two more."""
    cost = energy()
    optimizer = QNSPSA(seed=0, shots=10, blocking=blocking)
    optimizer._driver.sampler.sampling = "device"
    x = START
    with qml.Tracker(cost.device) as tracker:
        for _ in range(4):
            x = optimizer.step(cost, x)
    counted = tracker.totals["shots"], tracker.totals["simulations"], tracker.totals["batches"]
    assert Controls(optimizer).total == counted == (10 * circuits, circuits, jobs_sent)


def test_blocking_refuses_every_large_rise():
    cost = energy()

    def largest_rise(blocking):
        optimizer = QNSPSA(seed=0, shots=10**6, stepsize=1.6, blocking=blocking)
        path = [START]
        for _ in range(16):
            path.append(optimizer.step(cost, path[-1]))
        values = [cost(x) for x in path]
        assert min(values) < values[0]
        return np.diff(values).max()

    assert largest_rise(blocking=True) < 0.01 < largest_rise(blocking=False)


def test_qnspsa_can_be_quoted_before_its_first_step_as_tuning_needs():
    assert quote(energy(), START, optimizer=QNSPSA(seed=0, shots=10)).shots == 40


def test_qnspsa_refuses_a_cost_that_is_not_one_circuit():
    with pytest.raises(ValueError, match="this cost is no QNode"):
        QNSPSA(seed=0).step(lambda x: energy()(x) ** 2, START)


def test_a_preset_leaves_out_the_cells_that_a_later_rival_is_not_tuned_for(monkeypatch):
    stored = {"QNSPSA-tuned": {"esu2:none 10000 shots": {"shots": 10}}}
    monkeypatch.setattr(presets, "chosen", lambda: stored)
    found = jobs(only(PRESETS["suite"], ["QNSPSA-tuned", "SantaQlaus-tuned"]))
    cells = {(job.contender.label, job.task.name, job.budget) for job in found}
    assert cells == {("QNSPSA-tuned", "esu2", 10_000)}


@pytest.mark.parametrize("scale", [0.01, 100.0])
def test_the_calibrated_spsa_moves_as_far_on_any_scale_of_the_cost(scale):
    optimizer = Contender.named("SPSA-calibrated-100").build(seed=0)
    moved = optimizer.step(lambda x: scale * energy()(x), START)
    np.testing.assert_allclose(abs(moved - START), 0.025)
    assert optimizer.total_shots_used == 400


def test_the_papers_spsa_is_calibrated_and_never_mixed_with_pennylanes_gains():
    names = {name for grid in PRESETS["paper"] for name in grid.optimizers if "SPSA" in name}
    assert names == {"SPSA-calibrated-100", "SPSA-calibrated-1000"}
    grid = Grid(("heisenberg",), ("SPSA-1000", "SPSA-calibrated-1000"), seeds=2, shots=10**7)
    (panel,) = summarise(map(run, jobs([grid])))
    assert panel.cell("SPSA-calibrated-1000", 10**6)[0] < panel.cell("SPSA-1000", 10**6)[0] / 2
    assert panel.paper("SPSA-calibrated-1000", 10**6) == "0.5067"
