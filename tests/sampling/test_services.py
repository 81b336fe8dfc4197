"""A job at a service is never lost and never sent twice, and the ledger is the service's bill."""

import json
import logging
from unittest import mock

import pennylane as qml
import pytest
from stand_ins import AT_ONCE, FAILS_FREE, FAILS_LATE, SLOWLY, BraketService, IBMService, raises
from stand_ins.runs import (
    PRICES,
    SERVICES,
    START,
    assert_level,
    cost_on,
    every_service,
    interrupted_step,
    reloaded,
    turns,
    without_prices,
)

import pennylane_icans as icans

pytestmark = [pytest.mark.usefixtures("delays"), without_prices]


@every_service
@pytest.mark.parametrize(
    ("when", "call"), [("before", "poll"), ("before", "results"), ("after", "send")]
)
def test_a_run_goes_on_by_itself_after_a_lost_reply(service, cost, when, call):
    setattr(service, when, raises(call, ConnectionError, (2, 3)))
    result = icans.minimize(cost, START, prices=PRICES, price_budget=12)
    *of_steps, last_step, for_the_value = service.jobs
    expected = [*((name,) for name in of_steps), (last_step, for_the_value)]
    assert [record.job_ids for record in result.history] == expected
    assert result.shots_used == service.shots and len(service.jobs) > 2


@every_service
def test_an_empty_reply_is_asked_for_again(service, cost):
    service.is_empty = mock.Mock(side_effect=[True, True, False])
    (optimizer := icans.ICANSOptimizer()).step(cost, START)
    assert_level(optimizer, service)
    assert (len(service.jobs), service.is_empty.call_count) == (1, 3)


@every_service
def test_a_long_outage_ends_in_words_and_the_job_is_fetched_later(service, cost, delays):
    optimizer = icans.ICANSOptimizer()
    service.before = raises("poll", OSError, range(1000))
    with pytest.raises(ConnectionError, match=r"job-0001 for 10 minutes .* does not send it again"):
        optimizer.step(cost, START)
    assert delays[:4] == [0.5, 1, 2, 4] and max(delays) == 60 and 600 <= sum(delays) < 660
    assert optimizer.total_shots_used == service.shots > 0
    state, service.before = optimizer.state_dict(), mock.Mock()
    assert icans.quote(cost, START, optimizer=optimizer).device_calls == 0
    assert optimizer.state_dict() == state and not service.before.called
    (optimizer := reloaded(optimizer)).step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
def test_a_job_that_never_arrived_is_not_counted(service, cost):
    optimizer = interrupted_step(service, cost, PermissionError, "send")
    assert optimizer.total_shots_used == len(service.jobs) == 0
    optimizer.step(cost, START)
    assert_level(optimizer, service)


@every_service
@pytest.mark.parametrize("fate", [FAILS_FREE, FAILS_LATE, ("queued", "cancelled")])
def test_a_job_that_fails_is_counted_as_it_is_billed(service, cost, fate):
    optimizer, service.fate = icans.ICANSOptimizer(), lambda n: fate if n == 1 else AT_ONCE
    with pytest.raises(RuntimeError, match=rf"job-0001 on .* ended as {fate[-1]}"):
        optimizer.step(cost, START)
    assert optimizer.total_shots_used == service.shots
    optimizer.step(cost, START)
    assert_level(optimizer, service)


def test_what_ran_of_a_failed_program_set_is_counted_and_kept():
    service, optimizer = BraketService(simulates=False), icans.ICANSOptimizer()
    service.fate, service.survivors = lambda n: FAILS_LATE if n == 1 else AT_ONCE, 3
    with pytest.raises(RuntimeError, match="6 shots are counted"):
        optimizer.step(cost := turns(service.device(2)), START)
    optimizer.step(cost, START)
    assert (service.billed, optimizer.total_shots_used) == ([(2, 3), (2, 1)], 8)


@every_service
@pytest.mark.parametrize("state", ["queued", "running"])
def test_ctrl_c_cancels_a_queued_job_and_keeps_one_that_has_begun(service, cost, state):
    service.fate = lambda n: (*[state] * 9, "done") if n == 1 else AT_ONCE
    optimizer = interrupted_step(service, cost, KeyboardInterrupt)
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert [job.state for job in service.jobs.values()] == (
        ["cancelled", "done"] if state == "queued" else ["done"]
    )


@every_service
def test_a_job_that_ends_just_as_it_is_cancelled_is_kept(service, cost):
    service.fate = lambda n: ("queued", "queued", "done")
    optimizer = interrupted_step(service, cost, KeyboardInterrupt)
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
def test_a_job_that_the_service_has_forgotten_is_counted_and_sent_again(service, cost):
    optimizer = interrupted_step(service, cost)
    service.jobs["forgotten"] = service.jobs.pop("job-0001")
    with pytest.warns(UserWarning, match="job-0001 is unknown .* 8 shots stay counted"):
        optimizer.step(cost, START)
    assert optimizer.total_shots_used == service.shots == 16


def test_results_that_are_gone_for_good_do_not_block_the_run():
    service, optimizer = IBMService(), icans.ICANSOptimizer()
    service.is_empty = lambda: len(service.jobs) == 1
    with pytest.raises(ConnectionError, match="its results is empty"):
        optimizer.step(cost := turns(service.device(2)), START)
    with pytest.warns(UserWarning, match="no longer gives its results"):
        optimizer.step(cost, START)
    assert_level(optimizer, service)


@every_service
def test_a_job_of_the_same_name_in_another_account_is_not_taken(kind, service, cost):
    optimizer, other = interrupted_step(service, cost), SERVICES[kind]()
    with cost_on(other) as elsewhere:
        icans.estimate_gradient(elsewhere, START, shots=2)
        with pytest.warns(UserWarning, match="job-0001 is unknown"):
            optimizer.step(elsewhere, START)
    assert len(other.jobs) == 2 and optimizer.total_shots_used == 16


@pytest.mark.parametrize("other", [{"fake": "FakeLimaV2"}, {"instance": "another"}])
def test_a_job_of_another_backend_or_instance_is_not_asked_for(other):
    service, other = IBMService(), IBMService(**other)
    optimizer, calls = interrupted_step(service, turns(service.device(2))), []
    other.before = calls.append
    with pytest.warns(UserWarning, match=r"\['job-0001'\] were sent to another device or account"):
        optimizer.step(turns(other.device(2)), START)
    assert calls.index("send") < calls.index("poll") and optimizer.total_shots_used == 16


def test_a_task_outlives_the_timeout_of_the_device():
    service, optimizer = BraketService(simulates=False), icans.ICANSOptimizer()
    service.fate = lambda _: (*["queued"] * 9, "done")
    cost = turns(service.device(2, poll_timeout_seconds=1))
    with pytest.raises(TimeoutError, match="job-0001 is still queued"):
        optimizer.step(cost, START)
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
def test_the_wait_is_shown_and_logged(service, cost, capsys, caplog):
    service.fate = lambda _: SLOWLY
    with caplog.at_level(logging.INFO, "pennylane_icans"):
        result = icans.minimize(cost, START, prices=PRICES, price_budget=5, progress=True)
    assert "job job-0001: queued, waited 0:00:0" in capsys.readouterr().err
    assert [line.partition(",")[0] for line in caplog.messages[:2]] == [
        f"job job-0001: {state}" for state in ("queued", "running")
    ]
    assert "job-0001" in repr(result.history)
    icans.minimize(cost, START, prices=PRICES, price_budget=5, progress=False)
    assert capsys.readouterr() == ("", "")
    with mock.patch("sys.stderr.isatty", lambda: True):
        icans.ICANSOptimizer().step(cost, START)
    assert f"job {list(service.jobs)[-1]}: running, waited" in capsys.readouterr().err


def test_a_simulator_has_no_job_ids():
    optimizer = icans.ICANSOptimizer(sampling="device")
    cost = turns(qml.device("default.qubit"))
    result = icans.minimize(cost, START, shot_budget=50, optimizer=optimizer)
    assert optimizer.last_step.job_ids == result.history[0].job_ids == ()


def test_a_job_is_not_sent_if_its_ticket_cannot_be_saved(tmp_path, monkeypatch):
    service, write = IBMService(), icans.formats.write_atomically

    def fail(path, text):
        if '"tag"' in text:
            raise OSError("the disk is full")
        write(path, text)

    monkeypatch.setattr(icans.formats, "write_atomically", fail)
    with pytest.raises(OSError, match="full"):
        icans.minimize(turns(service.device(2)), START, checkpoint=tmp_path / "c")
    assert not service.jobs
    assert json.loads((tmp_path / "c").read_text())["optimizer"]["total"]["shots"] == 0
