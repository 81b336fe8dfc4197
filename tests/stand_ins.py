"""Providers' real plugins and clients over services that live in this process.

None opens a connection. The three services keep their jobs, their bill and their faults alike.
"""

import contextlib
import functools
import json
import math
import time
import zlib
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import qiskit_ibm_runtime

#: What may become of a job, as the states in which successive looks find it.
AT_ONCE, SLOWLY = ("done",), ("queued", "queued", "running", "done")
FAILS_FREE, FAILS_LATE = ("queued", "failed"), ("running", "failed")


@dataclass
class Job:
    content: int
    each: int
    circuits: int
    tags: object
    states: list
    request: object
    without_shots: int
    has_begun: bool = False

    @property
    def state(self):
        return self.states[0]

    def look(self):
        if len(self.states) > 1:
            self.has_begun |= self.state == "running"
            return self.states.pop(0)
        return self.state


class Service:
    """What all the services share.

    Attributes:
        fate: gives the states of the job with a given number, which starts at 1
        before, after: get the name of each call, before and after it takes effect, and may raise
        is_empty: says whether the next reply with results is empty
    """

    def __init__(self):
        self.jobs, self.fate, self.is_empty = {}, lambda number: AT_ONCE, lambda: False
        self.before = self.after = lambda call: None

    @contextlib.contextmanager
    def call(self, name):
        self.before(name)
        yield
        self.after(name)

    def accept(self, content, each, circuits, tags, request):
        number = len(self.jobs) + 1
        digest = zlib.crc32(repr((content, each)).encode())
        states, without_shots = list(self.fate(number)), zlib.crc32(repr(content).encode())
        job = Job(digest, each, circuits, tags, states, request, without_shots)
        self.jobs[name := f"job-{number:04d}"] = job
        return name

    def cancel(self, name):
        if (job := self.jobs[name]).state in ("queued", "running"):
            job.has_begun |= job.state == "running"
            job.states = ["cancelled"]

    def is_billed(self, job):
        return job.states[-1] == "done" or job.has_begun

    @property
    def billed(self):
        """(shots a circuit, circuits) of each job that is billed."""
        return [(job.each, job.circuits) for job in self.jobs.values() if self.is_billed(job)]

    @property
    def billed_ids(self):
        return [name for name, job in self.jobs.items() if self.is_billed(job)]

    @property
    def shots(self):
        return sum(each * circuits for each, circuits in self.billed)


@contextlib.contextmanager
def no_waiting():
    """Has ``time.sleep`` return at once, and collects the delays that it was asked for."""
    delays = []
    with mock.patch.object(time, "sleep", delays.append):
        yield delays


@functools.cache
def _fake(name):
    fake = getattr(qiskit_ibm_runtime.fake_provider, name)()
    return fake.configuration(), fake.properties().to_dict()


class IBMService(Service):
    """Takes the place of ``RuntimeClient``. Its shots are random bits, fixed by what was sent.

    A job is billed 2 s, and the repetition delay plus 0.1 ms for each shot that really runs.
    """

    STATUS = {"done": "Completed"}  # noqa: RUF012

    def __init__(self, fake="FakeManilaV2", instance="stand-in"):
        import qiskit_ibm_runtime.fake_provider  # noqa: F401

        super().__init__()
        (self.configuration, self.properties), self._instance = _fake(fake), instance

    def backend(self, fractional=False):
        """A real ``IBMBackend`` with the data of the fake one."""
        account = object.__new__(qiskit_ibm_runtime.QiskitRuntimeService)  # There is no login.
        account._channel, account._active_api_client = "ibm_quantum_platform", self
        account._api_clients, account._check_instance_usage = {}, lambda: None
        backend = qiskit_ibm_runtime.IBMBackend(self.configuration, account, self, self._instance)
        backend.options.use_fractional_gates = fractional
        return backend

    def device(self, wires, fractional=False, **options):
        return qml.device("qiskit.remote", wires=wires, backend=self.backend(fractional), **options)

    @property
    def seconds(self):
        return sum(map(self._seconds, self.jobs.values()))

    def _seconds(self, job):
        delay = job.request.delay or self.configuration.default_rep_delay
        return self.is_billed(job) * (2 + (delay + 1e-4) * job.each * job.circuits)

    def backend_properties(self, *_, **__):
        return self.properties

    def backend_status(self, name):
        with self.call("status"):
            state = {"operational": True, "pending_jobs": 300, "status_msg": "active"}
            return {"backend_name": name, "backend_version": "1", **state}

    def program_run(self, params, backend_name, job_tags, max_execution_time, **_):
        with self.call("send"):
            pubs, options = params["pubs"], params["options"]
            (shots,) = {pub.shots for pub in pubs}
            twirling = options.get("twirling", {})
            if twirling.get("enable_gates") or twirling.get("enable_measure"):
                count, each = map(twirling.get, ("num_randomizations", "shots_per_randomization"))
                each = each or (-(-shots // count) if count else max(64, math.ceil(shots / 32)))
                shots = each * (count or math.ceil(shots / each))
            delay = options.get("execution", {}).get("rep_delay")
            request = SimpleNamespace(pubs=pubs, cap=max_execution_time, delay=delay)
            content = [pub.parameter_values.as_array().tolist() for pub in pubs]
            name = self.accept(content, shots, sum(pub.size for pub in pubs), job_tags, request)
            return {"id": name, "backend": backend_name}

    def _described(self, name, state):
        status = {"status": self.STATUS.get(state, state.title()), "reason": "a fault"}
        tags = self.jobs[name].tags
        return {"id": name, "program": {"id": "sampler"}, "tags": tags, "state": status}

    def job_get(self, job_id, **_):
        from qiskit_ibm_runtime.api.exceptions import RequestsApiError

        with self.call("poll"):
            if job_id not in self.jobs:
                raise RequestsApiError("no such job", 404)
            return self._described(job_id, self.jobs[job_id].look())

    def jobs_get(self, job_tags, skip, **_):
        with self.call("search"):
            names = [name for name, job in self.jobs.items() if set(job_tags) <= set(job.tags)]
            found = [self._described(name, self.jobs[name].state) for name in names]
            return {"jobs": found[skip:], "count": len(found)}

    def job_cancel(self, job_id):
        with self.call("cancel"):
            self.cancel(job_id)

    def job_metadata(self, job_id):
        with self.call("usage"):
            return {"usage": {"quantum_seconds": self._seconds(self.jobs[job_id])}}

    def job_results(self, job_id):
        from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

        with self.call("results"):
            job, results = self.jobs[job_id], []
            if job.state != "done" or self.is_empty():
                return ""
            rng = np.random.default_rng(job.content)
            for pub in job.request.pubs:
                (register,) = pub.circuit.cregs
                bits = rng.random((*pub.shape, job.each, register.size)) < 0.5
                data = DataBin(**{register.name: BitArray.from_bool_array(bits)}, shape=pub.shape)
                results.append(SamplerPubResult(data))
            result = PrimitiveResult(results, {"version": 2})
            return json.dumps(result, cls=qiskit_ibm_runtime.RuntimeEncoder)


class BraketService(Service):
    """Takes the place of the Braket client of ``boto3`` and of S3. It enforces a QPU's limits.

    Unless it ``simulates``, its shots are random bits that are fixed by what was sent.

    Attributes:
        survivors: how many circuits of a program set that fails have run all the same
    """

    ARN = "arn:aws:braket:us-east-1::device/qpu/ionq/stand-in"
    STATUS = {"done": "COMPLETED"}  # noqa: RUF012

    def __init__(self, shots_range=(1, 20_000), set_size=100, simulates=True):
        from braket.default_simulator import StateVectorSimulator

        super().__init__()
        self._simulator, self._simulates, self.survivors = StateVectorSimulator(), simulates, 0
        self.properties = self._simulator.properties.copy(deep=True)
        self.properties.service.shotsRange = shots_range
        self.sets = self.properties.action["braket.ir.openqasm.program_set"]
        self.sets.maximumExecutables = set_size
        if not set_size:
            del self.properties.action["braket.ir.openqasm.program_set"]

    def device(self, wires, **options):
        from braket.aws import AwsDevice, AwsDeviceType, AwsSession
        from braket.pennylane_plugin import braket_device

        session = object.__new__(AwsSession)  # There is no login.
        session.braket_client, session.retrieve_s3_object_body = self, self._download
        session.add_braket_user_agent = lambda agent: None
        machine = object.__new__(AwsDevice)
        vars(machine).update(_arn=self.ARN, _aws_session=session, _properties=self.properties)
        vars(machine).update(_type=AwsDeviceType.QPU, _noise_model=None, _name="stand-in")
        made, self._width = mock.Mock(return_value=machine, DEFAULT_SHOTS_QPU=1000), wires
        with mock.patch.object(braket_device, "AwsDevice", made):
            return braket_device.BraketAwsQubitDevice(wires, self.ARN, ("s3", "tasks"), **options)

    def is_billed(self, job):
        return job.states[-1] == "done"

    def create_quantum_task(self, action, shots, tags, associations=(), **_):
        with self.call("send"):
            parsed, service = json.loads(action), self.properties.service
            programs = parsed.get("programs", [parsed])
            least, most = service.reservationShotsRange if associations else service.shotsRange
            assert least <= shots / len(programs) <= most and len(action) <= 5_000_000
            assert len(programs) <= (self.sets.maximumExecutables or 1)
            assert shots >= (self.sets.minimumTotalShots or 1)
            name = self.accept(action, shots // len(programs), len(programs), tags, parsed)
            return {"quantumTaskArn": name}

    def _described(self, name, state):
        job = self.jobs[name]
        kind = job.request["braketSchemaHeader"]["name"]
        return {
            **{"quantumTaskArn": name, "status": self.STATUS.get(state, state.upper())},
            **{"outputS3Bucket": "s3", "outputS3Directory": name, "tags": job.tags},
            **{"actionMetadata": {"actionType": kind}, "failureReason": "a fault"},
        }

    def get_quantum_task(self, quantumTaskArn, **_):
        from botocore.exceptions import ClientError

        with self.call("poll"):
            if quantumTaskArn not in self.jobs:
                raise ClientError({"Error": {"Code": "ResourceNotFoundException"}}, "Get")
            return self._described(quantumTaskArn, self.jobs[quantumTaskArn].look())

    def search_quantum_tasks(self, filters, maxResults, nextToken="0"):
        """Gives two tasks a page, so that a search must turn pages."""
        with self.call("search"):
            assert {own["name"] for own in filters} == {"deviceArn", "createdAt"}
            names, end = list(self.jobs), int(nextToken) + 2
            page = [self._described(name, self.jobs[name].state) for name in names[end - 2 : end]]
            return {"quantumTasks": page, **({"nextToken": str(end)} if end < len(names) else {})}

    def cancel_quantum_task(self, quantumTaskArn):
        with self.call("cancel"):
            if (job := self.jobs[quantumTaskArn]).state == "queued":
                job.states = ["cancelling", "cancelled"]
            return {"cancellationStatus": "CANCELLING"}

    def _shots_of(self, program, job, rng):
        from braket.ir.openqasm import Program

        if self._simulates:
            found = self._simulator.run(Program(source=program["source"]), shots=job.each)
            return {"measurements": found.measurements, "measuredQubits": found.measuredQubits}
        bits = rng.integers(2, size=(job.each, self._width)).tolist()
        return {"measurements": bits, "measuredQubits": list(range(self._width))}

    def _download(self, bucket, key):
        def schema(name, **fields):
            header = {"name": f"braket.task_result.{name}", "version": "1"}
            return {"braketSchemaHeader": header, **fields}

        with self.call("results"):
            job = self.jobs[name := key.split("/")[0]]
            rng, task = np.random.default_rng(job.content), {"id": name, "deviceId": self.ARN}
            if self.is_empty():
                return ""
            if "programs" not in job.request:
                task = schema("task_metadata", shots=job.each, **task)
                extra = {"taskMetadata": task, "additionalMetadata": {"action": job.request}}
                shots = self._shots_of(job.request, job, rng)
                return json.dumps(schema("gate_model_task_result", **shots, **extra))
            ran, results = job.circuits if job.state == "done" else self.survivors, []
            failure = {"failureReason": "a fault", "retryable": True, "category": "DEVICE"}
            for index, program in enumerate(job.request["programs"]):
                entry = schema("program_set_executable_failure", failureMetadata=failure)
                if index < ran:
                    shots = self._shots_of(program, job, rng)
                    entry = schema("program_set_executable_result", **shots)
                own = {"executableResults": [{**entry, "inputsIndex": 0}], "source": program}
                results.append(schema("program_result", **own, additionalMetadata={}))
            task.update(requestedShots=job.each * job.circuits, successfulShots=job.each * ran)
            task.update(programMetadata=[{"executables": [{}]}] * job.circuits)
            task = schema("program_set_task_metadata", totalFailedExecutables=0, **task)
            return json.dumps(
                schema("program_set_task_result", programResults=results, taskMetadata=task)
            )


class IonQService(Service):
    """Takes the place of ``requests``. It answers circuits of RY gates with exact histograms."""

    STATUS = {"queued": "ready", "done": "completed", "cancelled": "canceled"}  # noqa: RUF012

    @contextlib.contextmanager
    def device(self, name="ionq.qpu", wires=1, **options):
        with mock.patch.multiple("requests", get=self._get, post=self._post, put=self._put):
            yield qml.device(name, wires=wires, api_key="unused", **options)

    def is_billed(self, job):
        return job.states[-1] != "cancelled" or job.has_begun

    @staticmethod
    def _reply(content, status=200):
        return SimpleNamespace(status_code=status, json=lambda: content, text=str(content))

    def _post(self, url, data, **_):
        with self.call("send"):
            job = json.loads(data)
            circuits = job["input"].get("circuits", [job["input"]])
            assert all(circuit["circuit"] for circuit in circuits)
            name = self.accept(circuits, job["shots"], len(circuits), job["metadata"], job)
            return self._reply({"id": name, "status": "submitted"}, 201)

    def _put(self, url, **_):
        with self.call("cancel"):
            self.cancel(url.split("/")[-3])
            return self._reply({})

    def _described(self, name, state):
        job, results = self.jobs[name], {"url": f"/v0.4/jobs/{name}/results/probabilities"}
        return {
            **{"id": name, "status": self.STATUS.get(state, state), "metadata": job.tags},
            **{"started_at": "today" if job.has_begun else None, "failure": {"message": "a fault"}},
            "results": {"probabilities": results} if state == "done" else None,
        }

    def _get(self, url, **_):
        name, _, rest = url.partition("/v0.4/jobs")[2].lstrip("/").partition("/")
        with self.call("results" if rest else "poll" if name else "search"):
            if not name:
                jobs = [self._described(name, job.state) for name, job in self.jobs.items()]
                return self._reply({"jobs": jobs, "next": None})
            if name not in self.jobs:
                return self._reply({}, 404)
            if not rest:
                return self._reply(self._described(name, self.jobs[name].look()))
            given = self.jobs[name].request["input"]
            found = [
                self._histogram(own, given["qubits"]) for own in given.get("circuits", [given])
            ]
            found = dict(enumerate(found)) if "circuits" in given else found[0]
            return self._reply({} if self.is_empty() else found)

    @staticmethod
    def _histogram(circuit, width):
        angles, chances = np.zeros(width), np.ones(1)
        for gate in circuit["circuit"]:
            angles[gate["target"]] += {"ry": gate.get("rotation"), "x": np.pi, "rz": 0}[
                gate["gate"]
            ]
        for angle in angles:  # The first qubit is the lowest bit.
            chances = np.kron([np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2], chances)
        return {str(state): chance for state, chance in enumerate(chances)}


@contextlib.contextmanager
def sampler_jobs(wrap=lambda job: job):
    """Collects (sampler, pubs, shots) for each call of ``SamplerV2.run``."""
    run, jobs = qiskit_ibm_runtime.SamplerV2.run, []

    def spy(sampler, pubs, *, shots):
        jobs.append((sampler, pubs, shots))
        return wrap(run(sampler, pubs, shots=shots))

    with mock.patch.object(qiskit_ibm_runtime.SamplerV2, "run", spy):
        yield jobs


def shots_in(jobs):
    return sum(shots * len(angles) for _, pubs, shots in jobs for _, angles in pubs)
