"""IBM's service, behind the real ``QiskitRuntimeService``, ``IBMBackend`` and ``SamplerV2``.

Qiskit is imported late, so that without it only the tests that use this stand-in are skipped.
"""

import contextlib
import functools
import json
import math
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

from stand_ins.service import Fault, Service, require

#: From IBM's guide "Job limits".
INSTRUCTIONS = {"rz": 1, "sx": 2, "x": 2, "cx": 5, "cz": 5, "ecr": 5, "measure": 10, "reset": 17}


@functools.cache
def _fake(name):
    fake_provider = pytest.importorskip("qiskit_ibm_runtime.fake_provider")
    fake = getattr(fake_provider, name)()
    return fake.configuration(), fake.properties().to_dict()


class IBMService(Service):
    """Takes the place of ``RuntimeClient``. Its shots are random bits, fixed by what was sent.

    A job is billed 2 s, and the repetition delay plus 0.1 ms for each shot that really runs. One
    that fails or is cancelled is billed if it had begun.

    Attributes:
        pending_looks: how many looks at the usage of a job find it pending
        ending: what the state of a job that fails holds beside its status
    """

    most_instructions = 26_800_000

    def __init__(self, fake="FakeManilaV2", instance="stand-in"):
        super().__init__()
        self.configuration, self.properties = _fake(fake)
        self._instance = instance
        self.pending_looks = 0
        self.ending = {"reason": "a fault"}
        self._usage_looks = Counter()

    def backend(self, fractional=False):
        """A real ``IBMBackend`` with the data of the fake one."""
        import qiskit_ibm_runtime

        account = object.__new__(qiskit_ibm_runtime.QiskitRuntimeService)  # There is no login.
        account._channel = "ibm_quantum_platform"
        account._active_api_client = self
        account._api_clients = {self._instance: self}
        backend = qiskit_ibm_runtime.IBMBackend(self.configuration, account, self, self._instance)
        backend.options.use_fractional_gates = fractional
        return backend

    def device(self, wires, fractional=False, **options):
        return qml.device("qiskit.remote", wires=wires, backend=self.backend(fractional), **options)

    def client_error(self, fault, call):
        """As ``RetrySession.request`` raises them."""
        from qiskit_ibm_runtime.api.exceptions import RequestsApiError
        from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError

        if fault.status == 401:
            return IBMNotAuthorizedError(str(fault))
        if fault.status in (None, 503):
            return RequestsApiError(str(fault))
        return RequestsApiError(str(fault), fault.status)

    def circuits_billed(self, job):
        return job.circuits if job.has_begun else super().circuits_billed(job)

    @property
    def seconds(self):
        return sum(map(self._seconds, self.jobs.values()))

    def _seconds(self, job):
        if not self.circuits_billed(job):
            return 0
        delay = job.request.delay or self.configuration.default_rep_delay
        return 2 + (delay + 1e-4) * job.each * job.circuits

    def cloud_usage(self):
        return {}

    def create_session(self, backend, instance, max_time, mode):
        return {"id": mode}

    def close_session(self, session_id):
        pass

    def backend_properties(self, *_, **__):
        return self.properties

    def backend_status(self, name):
        with self.call("status"):
            state = {"operational": True, "pending_jobs": 300, "status_msg": "active"}
            return {"backend_name": name, "backend_version": "1", **state}

    def program_run(self, params, backend_name, job_tags, max_execution_time, session_id, **_):
        with self.call("send"):
            pubs = params["pubs"]
            options = params["options"]
            require(len({pub.shots for pub in pubs}) == 1, "the pubs differ in their shots")
            shots = _twirled(pubs[0].shots, options.get("twirling", {}))
            circuits = sum(pub.size for pub in pubs)
            require(shots * circuits <= 10_000_000, "too many executions")
            require((max_execution_time or 0) <= 3 * 3600, "max_execution_time is too long")
            self._check_gates(pubs)
            delay = options.get("execution", {}).get("rep_delay")
            request = SimpleNamespace(
                pubs=pubs, cap=max_execution_time, delay=delay, session=session_id
            )
            content = [pub.parameter_values.as_array().tolist() for pub in pubs]
            name = self.accept(content, shots, circuits, job_tags, request)
            return {"id": name, "backend": backend_name}

    def _check_gates(self, pubs):
        configuration = self.configuration
        declared = {*configuration.basis_gates, *configuration.supported_instructions, "barrier"}
        instructions = Counter()
        for pub in pubs:
            for gate in pub.circuit:
                qubits = [pub.circuit.find_bit(qubit).index for qubit in gate.qubits]
                require(gate.name in declared, f"the backend has no gate {gate.name}")
                if len(qubits) == 2 and gate.name != "barrier":
                    require(qubits in configuration.coupling_map, f"{qubits} are not coupled")
                for qubit in qubits:
                    instructions[qubit] += pub.size * INSTRUCTIONS.get(gate.name, 0)
        initial = 50 * sum(pub.size for pub in pubs)
        most = initial + max(instructions.values())
        require(most <= self.most_instructions, f"{most} instructions on one qubit")

    def _described(self, name, state):
        status = {"status": "Completed" if state == "done" else state.title()}
        return {
            "id": name,
            "backend": self.configuration.backend_name,
            "program": {"id": "sampler"},
            "tags": self.jobs[name].tags,
            "state": {**status, **self.ending} if state in ("failed", "cancelled") else status,
        }

    def job_get(self, job_id, exclude_params=True):
        with self.call("poll"):
            return self._described(job_id, self.job(job_id).look())

    def jobs_get(self, limit, skip, backend_name, job_tags):
        with self.call("search"):
            names = [name for name in self.listed() if set(job_tags) <= set(self.jobs[name].tags)]
            jobs = [self._described(name, self.jobs[name].state) for name in names]
            return {"jobs": jobs[skip : skip + limit], "count": len(jobs)}

    def job_cancel(self, job_id):
        with self.call("cancel"):
            self.cancel(job_id)

    def job_metadata(self, job_id):
        """The fields are those that ``usage()`` reads in qiskit-ibm-runtime 0.45 and 0.52."""
        with self.call("usage"):
            self._usage_looks[job_id] += 1
            is_pending = self._usage_looks[job_id] <= self.pending_looks
            seconds = 0 if is_pending else self._seconds(self.job(job_id))
            usage = {"quantum_seconds": seconds, "qpu_charge_time_seconds": seconds}
            return {"usage": {**usage, "status": "pending" if is_pending else "complete"}}

    def job_results(self, job_id):
        from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
        from qiskit_ibm_runtime import RuntimeEncoder

        with self.call("results"):
            job = self.job(job_id)
            if job.state == "failed":
                return "Traceback (most recent call last):\nValueError: the program failed\n"
            if job.state != "done":
                raise Fault(400, "the job has not finished")
            rng = np.random.default_rng(job.content)
            results = []
            for pub in job.request.pubs:
                (register,) = pub.circuit.cregs
                bits = rng.random((*pub.shape, job.each, register.size)) < 0.5
                data = DataBin(**{register.name: BitArray.from_bool_array(bits)}, shape=pub.shape)
                results.append(SamplerPubResult(data))
            result = PrimitiveResult(results, {"version": 2})
            return self.delivered(json.dumps(result, cls=RuntimeEncoder))


def _twirled(shots, twirling):
    """Return the shots that really run, by the rules in the docstring of ``TwirlingOptions``."""
    if not (twirling.get("enable_gates") or twirling.get("enable_measure")):
        return shots
    count = twirling.get("num_randomizations")
    each = twirling.get("shots_per_randomization")
    if not each:
        each = math.ceil(shots / count) if count else max(64, math.ceil(shots / 32))
    return each * (count or math.ceil(shots / each))


@contextlib.contextmanager
def sampler_jobs(wrap=lambda job: job):
    """Collects (sampler, pubs, shots) for each call of ``SamplerV2.run``."""
    import qiskit_ibm_runtime

    run = qiskit_ibm_runtime.SamplerV2.run
    jobs = []

    def spy(sampler, pubs, *, shots):
        jobs.append((sampler, pubs, shots))
        return wrap(run(sampler, pubs, shots=shots))

    with mock.patch.object(qiskit_ibm_runtime.SamplerV2, "run", spy):
        yield jobs


def shots_in(jobs):
    return sum(shots * len(angles) for _, pubs, shots in jobs for _, angles in pubs)
