"""Each failure of a service is refused for good, passing or unknown, and is treated as that."""

import itertools
from unittest import mock

import pytest
from stand_ins import AT_ONCE, FAILS_FREE, FAILS_LATE, BraketService, Fault, IBMService, raises
from stand_ins.runs import (
    START,
    Killed,
    assert_level,
    every_service,
    interrupted_step,
    reloaded,
    turns,
    without_prices,
)

import pennylane_icans as icans

pytestmark = [pytest.mark.usefixtures("delays"), without_prices]
ALWAYS = range(10_000)


def first_job(fate):
    return lambda number: fate if number == 1 else AT_ONCE


@every_service
@pytest.mark.parametrize("status", [400, 401, 402, 403, 404, 424])
def test_a_refused_job_raises_at_once_in_the_providers_words(service, cost, delays, status):
    optimizer = icans.ICANSOptimizer()
    service.before = mock.Mock(side_effect=raises("send", Fault(status, "Invalid key provided")))
    with pytest.raises(RuntimeError, match=r"refused a job .*Invalid key provided.*Nothing is"):
        optimizer.step(cost, START)
    assert service.before.call_args.args == ("send",) and not delays
    assert optimizer.total_shots_used == 0 and not optimizer.state_dict()["tickets"]
    optimizer.step(cost, START)
    assert_level(optimizer, service)


def test_what_a_client_refuses_by_itself_is_not_searched_for(delays):
    from botocore.exceptions import NoCredentialsError
    from qiskit_ibm_runtime import Batch

    def assert_refused(cost, words):
        optimizer = icans.ICANSOptimizer()
        with pytest.raises(RuntimeError, match=f"refused a job .*{words}"):
            optimizer.step(cost, START)
        assert not delays and not optimizer.total_shots_used

    braket = BraketService()
    assert_refused(turns(braket.device(2, tags={"number": 1})), "Parameter validation failed")
    braket.before = raises("send", NoCredentialsError())
    assert_refused(turns(braket.device(2)), "Unable to locate credentials")
    device = IBMService().device(2)
    device._session = Batch(device.backend)
    device.session.close()
    assert_refused(turns(device), "session is closed")


@pytest.mark.parametrize("kind", ["IonQ"])
def test_a_missing_key_is_a_refusal(cost, delays, monkeypatch):
    monkeypatch.delenv("IONQ_API_KEY", raising=False)
    monkeypatch.delenv("PENNYLANE_IONQ_API_KEY", raising=False)
    cost.device.target_device.api_key = None
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=r"refused a job .*API key must be provided"):
        optimizer.step(cost, START)
    assert not delays and not optimizer.total_shots_used


@every_service
def test_a_throttled_job_is_sent_again(service, cost, delays):
    service.before = raises("send", Fault(429), (1, 2, 3))
    optimizer = icans.ICANSOptimizer()
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert delays == [0.5, 1, 2] and len(service.jobs) == 1


@every_service
@pytest.mark.parametrize("status", [None, 408, 500, 503])
def test_a_job_whose_sending_fails_in_an_unknown_way_is_looked_for(service, cost, status):
    service.after = raises("send", Fault(status))
    service.listing_delay = lambda: 2
    optimizer = icans.ICANSOptimizer()
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@pytest.mark.parametrize("error", [Fault(500), Killed()])
def test_a_task_that_no_search_lists_is_still_not_paid_for_twice(error):
    service = BraketService(simulates=False)
    service.after = raises("send", error)
    service.listing_delay = lambda: 1000
    cost = turns(service.device(2))
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(BaseException, match=r"^$|InternalServiceException"):
        optimizer.step(cost, START)
    optimizer = reloaded(optimizer)
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
@pytest.mark.parametrize("call", ["poll", "results"])
@pytest.mark.parametrize("status", [None, 404, 429, 500, 503])
def test_a_passing_failure_of_a_read_is_waited_out(service, cost, call, status):
    service.before = raises(call, Fault(status), range(1, 12))
    optimizer = icans.ICANSOptimizer()
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
@pytest.mark.parametrize("call", ["poll", "results"])
@pytest.mark.parametrize("status", [401, 403])
def test_results_that_are_denied_are_never_bought_again(service, cost, delays, call, status):
    service.before = raises(call, Fault(status, "not yours"), ALWAYS)
    optimizer = icans.ICANSOptimizer()
    for _ in range(3):
        with pytest.raises(RuntimeError, match=r"refused to answer about .*job-0001 .*not yours"):
            optimizer.step(cost, START)
    assert not delays and optimizer.total_shots_used == service.shots
    service.before = mock.Mock()
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
def test_results_that_cannot_be_parsed_are_never_bought_again(service, cost, delays):
    service.is_garbled = lambda: True
    optimizer = icans.ICANSOptimizer()
    for _ in range(3):
        with pytest.raises(ConnectionError, match=r"job-0001 for 30 seconds .*The job is counted"):
            optimizer.step(cost, START)
    assert sum(delays) < 100
    service.is_garbled = lambda: False
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert len(service.jobs) == 1


@every_service
def test_results_that_the_service_has_lost_do_not_block_the_run(service, cost):
    def lose_the_first(call):
        if call == "results" and len(service.jobs) == 1:
            raise Fault(404)

    service.before = lose_the_first
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(ConnectionError, match="job-0001 for 10 minutes"):
        optimizer.step(cost, START)
    with pytest.warns(UserWarning, match="no longer gives its results"):
        optimizer.step(cost, START)
    assert_level(optimizer, service)


def test_a_task_that_is_denied_is_given_up_only_if_it_is_of_another_account():
    service = BraketService(simulates=False)
    service.name_of = f"arn:aws:braket:us-east-1:{service.ACCOUNT}:quantum-task/{{}}".format
    optimizer = interrupted_step(service, turns(service.device(2)))
    other = BraketService(simulates=False)
    other.before = raises("poll", Fault(403), range(1, 5))
    with pytest.raises(RuntimeError, match="AccessDeniedException"):
        optimizer.step(turns(other.device(2)), START)
    other.ACCOUNT = "444455556666"
    with pytest.warns(UserWarning, match="is unknown to the service, or to this account"):
        optimizer.step(turns(other.device(2)), START)


@every_service
def test_a_failed_job_shows_its_reason(service, cost):
    service.fate = first_job(FAILS_FREE)
    with pytest.raises(RuntimeError, match=r"ended as failed \(.*a fault\), and 0 shots"):
        icans.ICANSOptimizer().step(cost, START)


@every_service
def test_a_job_that_failed_while_nobody_waited_shows_its_reason(service, cost):
    service.fate = first_job(FAILS_LATE)
    optimizer = interrupted_step(service, cost)
    with pytest.warns(UserWarning, match=r"ended as failed \(.*a fault\).* is sent again"):
        optimizer.step(cost, START)
    assert_level(optimizer, service)


@pytest.mark.parametrize(
    ("state", "ending", "words"),
    [
        ("failed", {}, r"failed \(ValueError: the program failed\)"),
        (
            "cancelled",
            {"reason_code": 1305, "reason": "too long"},
            r"failed \(error code 1305; too",
        ),
        ("cancelled", {"status": "Cancelled - Ran too long"}, "ended as failed"),
    ],
)
def test_ibm_tells_of_a_failure_in_several_ways(state, ending, words):
    service = IBMService()
    service.fate = first_job(("running", state))
    service.ending = ending
    with pytest.raises(RuntimeError, match=words):
        icans.ICANSOptimizer().step(turns(service.device(2)), START)


@pytest.mark.parametrize("call", ["results", "usage"])
def test_a_failed_ibm_job_ends_although_more_about_it_is_denied(call):
    service = IBMService()
    service.fate = first_job(FAILS_LATE)
    service.ending = {}
    service.before = raises(call, Fault(403), ALWAYS)
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=r"ended as failed .* 8 shots are counted"):
        optimizer.step(turns(service.device(2)), START)
    assert not optimizer.state_dict()["tickets"]


@pytest.mark.parametrize(
    ("reports_shots", "survivors", "status", "counted"),
    [
        (True, 0, 404, 0),
        (False, 0, 404, 0),
        (True, 3, 404, 6),
        (True, 0, 403, 0),
        (False, 3, 403, 8),
    ],
)
def test_a_failed_program_set_ends_without_its_results(reports_shots, survivors, status, counted):
    service = BraketService(simulates=False)
    service.fate = first_job(FAILS_FREE)
    service.reports_shots = reports_shots
    service.survivors = survivors
    service.before = raises("results", Fault(status), ALWAYS)
    cost = turns(service.device(2))
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=rf"failed \(a fault\), and {counted} shots are counted"):
        optimizer.step(cost, START)
    service.before = mock.Mock()
    optimizer.step(cost, START)
    assert optimizer.total_shots_used == counted + 8


def test_what_ran_of_a_failed_program_set_is_not_bought_again_while_it_is_denied():
    service = BraketService(simulates=False)
    service.fate = first_job(FAILS_LATE)
    service.survivors = 3
    service.before = raises("results", Fault(403))
    cost = turns(service.device(2))
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=r"AccessDenied(.|\n)*ended as failed \(a fault\)"):
        optimizer.step(cost, START)
    with pytest.warns(UserWarning, match="a fault; a lost circuit"):
        optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert service.billed == [(2, 3), (2, 1)]


@pytest.mark.parametrize("in_files", [False, True])
def test_of_a_completed_program_set_only_the_circuits_that_ran_count(in_files):
    service = BraketService(simulates=False)
    service.casualties = 2
    service.in_files = in_files
    cost = turns(service.device(2))
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=r"failed in part \(a lost circuit\), and 4 shots"):
        optimizer.step(cost, START)
    assert optimizer.total_shots_used == 4
    service.casualties = 0
    optimizer.step(cost, START)
    assert_level(optimizer, service)
    assert service.billed == [(2, 2), (2, 2)]


@pytest.mark.parametrize("kind", ["Braket in parts", "IonQ"])
def test_a_search_goes_on_from_the_page_that_failed(service, cost):
    optimizer = icans.ICANSOptimizer()
    service.after = raises("send", Killed)
    with pytest.raises(Killed):
        optimizer.step(cost, START)
    for _ in range(6):
        icans.estimate_value(cost, START, shots=2)
    if isinstance(service, BraketService):  # It lists the oldest first.
        service.jobs["job-0001"] = service.jobs.pop("job-0001")
    calls = itertools.count()

    def fail_every_other_page(call):
        if call == "search" and next(calls) % 2:
            raise Fault(500)

    service.before = fail_every_other_page
    optimizer.step(cost, START)
    assert optimizer.last_step.job_ids[0] == "job-0001" and next(calls) == 7
