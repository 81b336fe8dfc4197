"""Whole runs in which every call to a service may fail in every way, with kills and resumes."""

import functools
import itertools
import os
import shutil
from collections import Counter

import numpy as np
import pytest
from botocore.exceptions import BotoCoreError, ClientError
from qiskit_ibm_runtime.exceptions import IBMError
from stand_ins import AT_ONCE, FAILS_FREE, FAILS_LATE, SLOWLY, BraketService, Fault, IBMService
from stand_ins.runs import PRICES, SERVICES, START, Killed, cost_on

import pennylane_icans as icans
from pennylane_icans.sampling.remote.failures import HttpError

pytestmark = [
    pytest.mark.usefixtures("delays"),
    pytest.mark.filterwarnings("ignore:The job .* What is missing is sent again"),
]
#: ``ICANS_FAULT_RUNS=500`` makes this the long test that the manual quotes.
FAULT_RUNS = int(os.environ.get("ICANS_FAULT_RUNS", 24))
KINDS = ["IBM", "Braket in parts", "IonQ", "Braket", "IBM", "Braket without sets", "IonQ"]
RUNS = {
    "model": lambda: {
        "optimizer": icans.AutoCANSOptimizer(seed=0, method="model"),
        "price_budget": 17,
    },
    "AutoCANS": lambda: {"optimizer": icans.AutoCANSOptimizer(seed=0), "price_budget": 14},
    "iCANS": lambda: {"optimizer": icans.ICANSOptimizer(min_shots=8, seed=0), "shot_budget": 150},
    "SPSA": lambda: {"optimizer": icans.baselines.SPSAOptimizer(seed=0), "shot_budget": 750},
    "precision": lambda: {
        "optimizer": icans.ICANSOptimizer(min_shots=50, seed=0),
        "shot_budget": 1500,
        "precision": 0.1,
    },
}
#: What ends a call: our own errors, and the client's for a job that did not arrive.
ENDINGS = Killed, OSError, RuntimeError, HttpError, IBMError, ClientError, BotoCoreError


@functools.cache
def unbroken(kind, name):
    service = SERVICES[kind]()
    with cost_on(service) as cost:
        result = icans.minimize(cost, START, prices=PRICES, **RUNS[name]())
    return result, [job.content for job in service.jobs.values()]


class Faults:
    """Makes a service, and the disk, fail at random.

    Attributes:
        at_kill: a copy of the run's folder, made at the moment when the process was killed
    """

    def __init__(self, service, rng, folder, do_jobs_fail):
        self.rng = rng
        self.folder = folder
        self.at_kill = folder.with_name("at the kill")
        self._outage = 0
        self._denial = 0
        fates = [AT_ONCE, SLOWLY, SLOWLY, *([FAILS_FREE, FAILS_LATE] if do_jobs_fail else [])]

        def fate(number):
            if do_jobs_fail and isinstance(service, BraketService):
                service.survivors = int(rng.integers(3))
                service.casualties = int(rng.random() < 0.2)
            return fates[rng.integers(len(fates))]

        service.fate = fate
        service.is_empty = lambda: rng.random() < 0.1
        service.is_garbled = lambda: rng.random() < 0.05
        service.listing_delay = lambda: int(rng.integers(3))
        service.before = self.before
        service.after = self.at_any_time
        if isinstance(service, BraketService) and rng.random() < 0.5:
            service.in_files = True
            service.before = self.sparing_files(self.before)
            service.after = self.sparing_files(self.at_any_time)
        if isinstance(service, IBMService):
            service.pending_looks = int(rng.integers(3))

    def sparing_files(self, hook):
        """A set has two files a circuit. At the usual rate, no process would live to read all."""

        def spared(call):
            if call != "results" or self.rng.random() < 0.15:
                hook(call)

        return spared

    def before(self, call):
        """A refusal or a throttling leaves the service as it was."""
        self.at_any_time(call)
        chance = self.rng.random()
        # A failed job whose usage is denied counts in full, which is more than its bill.
        if call != "usage":
            self._denial = 4 if chance < 0.004 else max(0, self._denial - 1)
            if self._denial or chance < 0.01:
                raise Fault(int(self.rng.choice([400, 401, 403])))
        if chance > 0.97:
            raise Fault(429)
        if chance > 0.94 and call == "results":
            raise Fault(404)  # They come late.

    def at_any_time(self, call):
        assert not self.at_kill.exists(), "a dead process calls no service"
        self.kill_sometimes()
        chance = self.rng.random()
        self._outage = 40 if chance < 0.003 else max(0, self._outage - 1)
        if self._outage or chance < 0.08:
            raise Fault([None, 500, 503][self.rng.integers(3)])
        if chance < 0.09:
            raise KeyboardInterrupt

    def kill_sometimes(self):
        if not self.at_kill.exists() and self.rng.random() < 0.02:
            shutil.copytree(self.folder, self.at_kill)
            raise Killed

    def write_or_die(self, path, mode, text):
        self.kill_sometimes()
        with open(path, mode) as file:  # Without waiting for the disk, which is slow.
            file.write(text)


def top_ups(service):
    """Count the jobs that equal an earlier one only by chance.

    After a failure, the shots that are missing are spread anew. Such a job follows both a failed
    and a finished job of its own circuits with other shots.
    """
    jobs = list(service.jobs.values())
    found = Counter()
    for (first, one), (last, other) in itertools.combinations(enumerate(jobs), 2):
        if one.content == other.content and one.state == other.state == "done":
            between = jobs[first + 1 : last]
            same = [job for job in between if job.without_shots == one.without_shots]
            ends = {job.states[-1] for job in same if job.each != one.each}
            found[one.content] += ends >= {"done", "failed"}
    return found


def equal_rounds(calls):
    """Count the jobs that one unbroken call sent just like the one whose results it had read.

    A value is measured in rounds, and two of them can happen to have the same shots.
    """
    found = Counter()
    for jobs in calls:
        for one, other in itertools.pairwise(jobs):
            is_next_round = other.follows_results and one.tags != other.tags
            found[one.content] += is_next_round and one.content == other.content
    return found


# Seed 485 has two equal rounds.
@pytest.mark.parametrize("seed", sorted({*range(FAULT_RUNS), 485}))
def test_faults_at_every_call_with_kills_and_resumes(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    name = rng.choice(list(RUNS))
    expected, contents = unbroken(kind, name)
    service = SERVICES[kind]()
    faults = Faults(service, rng, tmp_path / "run", do_jobs_fail=seed % 3 == 0)
    monkeypatch.setattr(icans.formats, "_write", faults.write_or_die)
    calls = []  # the jobs that each call has sent
    with cost_on(service) as cost:
        for _ in range(400):
            sent_before = len(service.jobs)
            options = RUNS[name]()
            result = None
            try:
                checkpoint = faults.folder / "c"
                result = icans.minimize(
                    cost, START, prices=PRICES, checkpoint=checkpoint, **options
                )
            except ENDINGS as error:
                print(repr(error))  # A failing test shows how each call ended.
            calls.append(list(service.jobs.values())[sent_before:])
            if faults.at_kill.exists():
                shutil.rmtree(faults.folder)
                faults.at_kill.rename(faults.folder)
            elif result and result.reason != "interrupted":
                break

    assert result.reason in ("budget", "converged")
    assert result.shots_used == service.shots <= options.get("shot_budget", np.inf)
    bill = PRICES.of(service.shots, 0, len(service.billed))
    assert result.price == pytest.approx(bill) and bill <= options.get("price_budget", np.inf)
    recorded = [job for record in result.history for job in record.job_ids]
    assert len(set(recorded)) == len(recorded) and set(recorded) <= set(service.billed_ids)
    jobs = service.jobs.values()
    whole = [job for job in jobs if service.circuits_billed(job) == job.circuits]
    done = [job.content for job in whole if job.states[-1] == "done"]
    # A job may run once, or as often as in the unbroken run.
    twice = Counter(done) - (Counter(set(done)) | Counter(contents))
    if name == "precision":  # The rounds of any other run are those of the unbroken one.
        twice -= equal_rounds(calls)
    assert not twice - top_ups(service), "a job ran twice"
    if name != "precision" and len(done) == len(service.billed):  # Nothing was paid in vain.
        assert sorted(done) == sorted(contents) and sorted(recorded) == service.billed_ids
        np.testing.assert_array_equal(result.params, expected.params)
