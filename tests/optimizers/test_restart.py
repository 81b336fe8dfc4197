"""One optimizer carries a study of several runs on one ledger."""

import json

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, Machine, vqe
from law_problems import device

import pennylane_icans as icans


@qml.qnode(device())
def growing(x):
    qml.AngleEmbedding(x, range(len(x)), rotation="Y")
    return qml.expval(qml.sum(*map(qml.Z, range(len(x)))))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_parameters_may_change_shape_and_the_budget_holds(name):
    optimizer = OPTIMIZERS[name](seed=0, shot_budget=500)
    first = icans.minimize(growing, np.ones(1), optimizer=optimizer, shot_budget=200)
    with pytest.raises(ValueError, match=r"restart\(\) to go on with the same ledger"):
        optimizer.step(growing, np.ones(2))
    optimizer.restart()
    assert (optimizer.total_shots_used, optimizer.last_step) == (first.shots_used, None)
    second = icans.minimize(growing, np.ones(2), optimizer=optimizer, shot_budget=10**6)
    assert 400 < optimizer.total_shots_used == first.shots_used + second.shots_used <= 500


def test_a_restarted_run_plans_for_what_is_left_as_a_new_optimizer_would():
    used = icans.AutoCANSOptimizer(shot_budget=30_000, seed=0)
    icans.minimize(growing, np.ones(1), optimizer=used, shot_budget=20_000)
    used.restart()
    stored = json.loads(json.dumps(used.state_dict()))
    used.load_state_dict(stored)
    new = icans.AutoCANSOptimizer(shot_budget=10_000)
    new.load_state_dict({**new.state_dict(), "generator": stored["generator"]})
    paths = []
    for optimizer in (used, new):
        x = np.ones(2)
        for _ in range(30):
            x = optimizer.step(growing, x)
        paths.append(x.tolist())
    assert paths[0] == paths[1]


def test_a_job_that_was_paid_for_is_not_sent_again():
    machine = Machine(failures={2}, max_circuits=6)
    optimizer = icans.ICANSOptimizer(seed=0)
    with pytest.raises(ConnectionError):
        optimizer.step(vqe(machine), START)
    optimizer.restart()
    optimizer.step(vqe(machine), START)
    whole_step = icans.quote(vqe(Machine()), START, optimizer=icans.ICANSOptimizer()).shots
    assert optimizer.total_shots_used == machine.bill == whole_step


def test_the_value_gets_its_share_of_the_budget_that_runs_out_first():
    optimizer = icans.AutoCANSOptimizer(shot_budget=9000, seed=0)
    of_optimizer = icans.minimize(vqe(), START, optimizer=optimizer)
    of_run = icans.minimize(vqe(), START, shot_budget=9000, seed=0)
    assert of_optimizer.shots_used <= 9000
    assert of_optimizer.standard_error == pytest.approx(of_run.standard_error, rel=0.3)
