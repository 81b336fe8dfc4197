"""A job that was paid for is counted once, and is not paid for again."""

import json
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, Machine, vqe
from qiskit_aer import AerSimulator
from stand_ins import IonQService, sampler_jobs, shots_in

import pennylane_icans as icans


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("saved", [False, True])
def test_a_repeated_step_sends_only_what_is_missing(name, saved):
    whole, broken = Machine(max_circuits=2), Machine(failures={2}, max_circuits=2)
    expected, optimizer = OPTIMIZERS[name](seed=1), OPTIMIZERS[name](seed=1)
    x = expected.step(vqe(whole), START)
    with pytest.raises(ConnectionError):
        optimizer.step(vqe(broken), START)
    if saved:
        state, optimizer = json.dumps(optimizer.state_dict()), OPTIMIZERS[name]()
        optimizer.load_state_dict(json.loads(state))
    assert icans.quote(vqe(broken), START, optimizer=optimizer).shots == whole.bill - broken.bill
    np.testing.assert_allclose(optimizer.step(vqe(broken), START), x, atol=1e-12)
    assert optimizer.total_shots_used == optimizer.last_step.shots_used == broken.bill == whole.bill
    assert optimizer.state_dict()["paid"] == {}


def test_paid_shots_serve_no_other_point_and_no_other_cost():
    for cost, x in (vqe, START + 0.1), (lambda device: vqe(device, qml.Y(1) + qml.X(1)), START):
        device, optimizer = Machine(failures={2}, max_circuits=4), icans.ICANSOptimizer()
        with pytest.raises(ConnectionError):
            optimizer.step(vqe(device), START)
        fresh = icans.quote(cost(device), x, optimizer=icans.ICANSOptimizer())
        assert icans.quote(cost(device), x, optimizer=optimizer) == fresh


def test_the_last_step_of_a_budget_can_be_repeated():
    device, optimizer = Machine(failures={3}, max_circuits=6), icans.ICANSOptimizer(shot_budget=36)
    with pytest.raises(ConnectionError):
        optimizer.step(vqe(device), START)
    optimizer.step(vqe(device), START)
    assert device.bill == 36


@pytest.mark.parametrize(
    ("before", "after"), [("QUEUED", "CANCELLED"), ("RUNNING", "CANCELLED"), ("QUEUED", "RUNNING")]
)
def test_ctrl_c_cancels_a_job_of_a_qiskit_backend_and_counts_it_if_it_ran(before, after):
    handle = mock.Mock(result=mock.Mock(side_effect=KeyboardInterrupt))
    handle.status.side_effect = [before, after]
    device = qml.device("qiskit.remote", wires=2, backend=AerSimulator())
    with sampler_jobs(lambda _: handle) as jobs:
        result = icans.minimize(vqe(device), START, prices=icans.Prices(job=2), shot_budget=500)
    ran = "RUNNING" in (before, after)
    assert (result.reason, handle.cancel.call_count) == ("interrupted", 1)
    assert (result.shots_used, result.price) == (shots_in(jobs) * ran, 2 * ran)


def test_ctrl_c_counts_a_job_that_cannot_be_cancelled():
    with IonQService().device("ionq.simulator") as device:
        device.target_device._submit_job = mock.Mock(side_effect=KeyboardInterrupt)
        cost = qml.QNode(lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], device)
        assert icans.minimize(cost, 1.0, optimizer=icans.ICANSOptimizer()).shots_used == 4
