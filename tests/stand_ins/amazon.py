"""Amazon Braket's service and S3, behind the real plugin and SDK."""

import functools
import json
import re
import uuid
from collections import Counter
from datetime import UTC, datetime
from unittest import mock

import numpy as np

from stand_ins.service import Fault, Service, require

PROGRAM = "braket.ir.openqasm.program"
PROGRAM_SET = "braket.ir.openqasm.program_set"
OPERATIONS = {
    "send": "CreateQuantumTask",
    "poll": "GetQuantumTask",
    "search": "SearchQuantumTasks",
    "cancel": "CancelQuantumTask",
}
S3_ERRORS = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "SlowDown"}
#: From the capabilities that the devices publish, as kept in amazon-braket-examples.
FORTE = ["x", "y", "z", "h", "s", "si", "t", "ti", "v", "vi", "rx", "ry", "rz", "cnot", "swap"]
FORTE += ["xx", "yy", "zz"]
NATIVE = {
    "Rigetti": ["rx", "rz", "cz", "barrier"],
    "IQM": ["cz", "prx", "barrier"],
    "IonQ": ["GPI", "GPI2", "ZZ"],
}
#: The words of OpenQASM that begin a line and are no gate.
KEYWORDS = {"", "OPENQASM", "bit", "qubit", "b", "box"}


@functools.cache
def _operation(call):
    """Return botocore's model of an operation, which it ships as a file."""
    from botocore import loaders, model

    description = loaders.Loader().load_service_model("braket", "service-2")
    return model.ServiceModel(description, "braket").operation_model(OPERATIONS[call])


def _check_request(call, request):
    """Check it as botocore does, and also the lengths, which it leaves to the service."""
    from botocore.validate import validate_parameters

    shape = _operation(call).input_shape
    validate_parameters(request, shape)
    for name, value in request.items():
        most = shape.members[name].metadata.get("max")
        size = value if isinstance(value, int) else len(value)
        require(most is None or size <= most, f"{name} is too large")


def _reply(call, **fields):
    from botocore.validate import validate_parameters

    validate_parameters(fields, _operation(call).output_shape)
    return fields


def _schema(name, **fields):
    return {"braketSchemaHeader": {"name": f"braket.task_result.{name}", "version": "1"}, **fields}


def gates_in(source):
    """Return the names of the gates in a program of OpenQASM."""
    return {re.match(r"\s*(\w*)", line)[1] for line in source.splitlines()} - KEYWORDS


def measured_in(source):
    return [int(qubit) for qubit in re.findall(r"measure (?:q\[|\$)(\d+)", source)]


class BraketService(Service):
    """Takes the place of the Braket client of ``boto3`` and of S3. It enforces a QPU's limits.

    Unless it ``simulates``, its shots are random bits that are fixed by what was sent.

    Args:
        gates: the device's supported operations, if not those of the local simulator
        native: its native gates, if it is to have any and a sparse graph of qubits

    Attributes:
        survivors: how many circuits of a program set that fails have run all the same
        casualties: how many circuits of one that completes have failed
        in_files: whether the results of a set are spread over files, as on the real service
        as_histograms: whether results are probabilities, as IonQ's are, and not shots
        reports_shots: whether a task that has ended tells its ``numSuccessfulShots``
    """

    ARN = "arn:aws:braket:us-east-1::device/qpu/ionq/stand-in"
    ACCOUNT = "111122223333"

    def __init__(
        self, shots_range=(1, 20_000), set_size=100, simulates=True, gates=None, native=None
    ):
        from braket.default_simulator import StateVectorSimulator
        from braket.device_schema import GateModelQpuParadigmProperties

        super().__init__()
        self._simulator = StateVectorSimulator()
        self._simulates = simulates
        self._by_token = {}
        self._ran = {}
        self._files = {}
        self.survivors = self.casualties = 0
        self.in_files = self.as_histograms = False
        self.reports_shots = True
        self.device_parameters = []

        self.properties = self._simulator.properties.copy(deep=True)
        self.properties.service.shotsRange = shots_range
        self.sets = self.properties.action[PROGRAM_SET]
        self.sets.maximumExecutables = set_size
        if not set_size:
            del self.properties.action[PROGRAM_SET]
        if gates:
            self.properties.action[PROGRAM].supportedOperations = gates
        if native:
            self.properties.action[PROGRAM].supportedPragmas.append("verbatim")
            self.properties.paradigm = GateModelQpuParadigmProperties(
                connectivity={"fullyConnected": False, "connectivityGraph": {"0": ["1"]}},
                qubitCount=30,
                nativeGateSet=native,
            )

    def device(self, wires, **options):
        from braket.aws import AwsDevice, AwsDeviceType, AwsSession
        from braket.pennylane_plugin import braket_device

        session = object.__new__(AwsSession)  # There is no login.
        session.braket_client = self
        session.retrieve_s3_object_body = lambda bucket, key: self._download(bucket, key)
        session.add_braket_user_agent = lambda agent: None
        session._account_id = self.ACCOUNT
        machine = object.__new__(AwsDevice)
        machine._arn = self.ARN
        machine._name = "stand-in"
        machine._type = AwsDeviceType.QPU
        machine._aws_session = session
        machine._properties = self.properties
        machine._noise_model = None
        made = mock.Mock(return_value=machine, DEFAULT_SHOTS_QPU=1000)
        with mock.patch.object(braket_device, "AwsDevice", made):
            folder = "results", "tasks"
            return braket_device.BraketAwsQubitDevice(wires, self.ARN, folder, **options)

    def client_error(self, fault, call):
        """The code is the one that botocore's model gives the operation for that status."""
        from botocore.exceptions import ClientError, EndpointConnectionError

        if fault.status is None:
            return EndpointConnectionError(endpoint_url="the stand-in")
        codes = S3_ERRORS
        if call != "results":
            shapes = _operation(call).error_shapes
            codes = {shape.metadata["error"]["httpStatusCode"]: shape.name for shape in shapes}
        response = {
            "Error": {"Code": codes.get(fault.status, str(fault.status)), "Message": str(fault)},
            "ResponseMetadata": {"HTTPStatusCode": fault.status},
        }
        return ClientError(response, OPERATIONS.get(call, "GetObject"))

    def circuits_billed(self, job):
        return 0 if job.states[-1] == "cancelled" else self._ran[id(job)]

    @property
    def sources(self):
        """The OpenQASM of every circuit that was sent."""
        requests = [job.request for job in self.jobs.values()]
        programs = [one for request in requests for one in request.get("programs", [request])]
        return [program["source"] for program in programs]

    def create_quantum_task(self, **request):
        with self.call("send"):
            request.setdefault("clientToken", str(uuid.uuid4()))  # as botocore does
            _check_request("send", request)
            token = request["clientToken"]
            if token not in self._by_token:
                self._by_token[token] = self._create(request)
            return _reply("send", quantumTaskArn=self._by_token[token])

    def _create(self, request):
        action = json.loads(request["action"])
        is_set = "programs" in action
        programs = action.get("programs", [action])
        each, remainder = divmod(request["shots"], len(programs))
        service = self.properties.service
        is_reserved = bool(request.get("associations"))
        least, most = service.reservationShotsRange if is_reserved else service.shotsRange
        require(least <= each <= most and not remainder, f"{each} shots a circuit")
        require(len(request["action"]) <= 5_000_000, "the action is too large")
        if is_set:
            require(len(programs) <= self.sets.maximumExecutables, "too many executables")
            least_total = self.sets.minimumTotalShots or 1
            require(least_total <= request["shots"] <= self.sets.maximumTotalShots, "total shots")
        if "ebias" in request.get("deviceParameters", ""):
            require(each >= 2500, "too few shots for debiasing")
        for program in programs:
            self._check_program(program["source"])

        name = self.accept(request["action"], each, len(programs), request.get("tags", {}), action)
        job = self.jobs[name]
        if job.states[-1] == "done":
            ran = max(1, len(programs) - self.casualties)
        else:
            ran = min(self.survivors, len(programs) - 1)
        self._ran[id(job)] = ran
        self.device_parameters.append(request.get("deviceParameters"))
        return name

    def _check_program(self, source):
        action = self.properties.action[PROGRAM]
        is_verbatim = "#pragma braket verbatim" in source
        declared = (
            self.properties.paradigm.nativeGateSet if is_verbatim else action.supportedOperations
        )
        foreign = gates_in(source) - {gate.lower() for gate in declared}
        require(not foreign, f"the device has no gates {sorted(foreign)}")
        require(gates_in(source), "the program has no gates")
        require(not is_verbatim or "q[" not in source, "a verbatim box needs physical qubits")
        qubits = sorted(measured_in(source))
        if action.requiresContiguousQubitIndices:
            require(qubits == list(range(len(qubits))), "the qubits are not contiguous")

    def _summary(self, name, state):
        job = self.jobs[name]
        return {
            "quantumTaskArn": name,
            "status": "COMPLETED" if state == "done" else state.upper(),
            "deviceArn": self.ARN,
            "shots": job.each * job.circuits,
            "outputS3Bucket": "results",
            "outputS3Directory": name,
            "createdAt": datetime.now(UTC),
            "tags": job.tags,
        }

    def get_quantum_task(self, **request):
        with self.call("poll"):
            _check_request("poll", request)
            name = request["quantumTaskArn"]
            job = self.job(name)
            state = job.look()
            fields = self._summary(name, state)
            fields["deviceParameters"] = "{}"
            fields["actionMetadata"] = {"actionType": job.request["braketSchemaHeader"]["name"]}
            if state == "failed":
                fields["failureReason"] = "a fault"
            if state in ("done", "failed", "cancelled") and self.reports_shots:
                fields["numSuccessfulShots"] = job.each * self.circuits_billed(job)
            return _reply("poll", **fields)

    def search_quantum_tasks(self, **request):
        """Gives the oldest first, so that a search must turn pages."""
        with self.call("search"):
            _check_request("search", request)
            assert {one["name"] for one in request["filters"]} == {"deviceArn", "createdAt"}
            if "nextToken" not in request:
                self._listing = self.listed()[::-1]
            names, token = self.page(self._listing, request.get("nextToken"))
            page = [self._summary(name, self.jobs[name].state) for name in names]
            return _reply("search", quantumTasks=page, **({"nextToken": token} if token else {}))

    def cancel_quantum_task(self, quantumTaskArn):
        with self.call("cancel"):
            job = self.job(quantumTaskArn)
            if job.state not in ("queued", "running"):
                raise Fault(409, "the task has ended")
            if job.state == "queued":
                job.states = ["cancelling", "cancelled"]
            return _reply("cancel", quantumTaskArn=quantumTaskArn, cancellationStatus="CANCELLING")

    def _download(self, bucket, key):
        with self.call("results"):
            for name, job in self.jobs.items():
                has_results = job.state in ("done", "failed") and self.circuits_billed(job)
                is_written = f"{name}/results.json" in self._files
                if key.startswith(f"{name}/") and has_results and not is_written:
                    self._write_results(name, job)
            if key not in self._files:
                raise Fault(404, "no such key")
            return self.delivered(self._files[key])

    def _write(self, key, content):
        """Store a file, once the SDK's own schema has accepted it."""
        from braket.schema_common import BraketSchemaBase

        self._files[key] = json.dumps(content)
        BraketSchemaBase.parse_raw_schema(self._files[key])

    def _shots_of(self, program, job, rng):
        from braket.ir.openqasm import Program

        qubits = measured_in(program["source"])
        bits = rng.integers(2, size=(job.each, len(qubits))).tolist()
        if self._simulates:
            result = self._simulator.run(Program(source=program["source"]), shots=job.each)
            bits = np.array(result.measurements, int).tolist()
        if not self.as_histograms:
            return {"measurements": bits, "measuredQubits": qubits}
        counts = Counter("".join(map(str, row)) for row in bits)
        histogram = {outcome: count / job.each for outcome, count in counts.items()}
        return {"measurementProbabilities": histogram, "measuredQubits": qubits}

    def _write_results(self, name, job):
        rng = np.random.default_rng(job.content)
        task = {"id": name, "deviceId": self.ARN}
        if "programs" not in job.request:
            result = _schema(
                "gate_model_task_result",
                taskMetadata=_schema("task_metadata", shots=job.each, **task),
                additionalMetadata={"action": job.request},
                **self._shots_of(job.request, job, rng),
            )
            self._write(f"{name}/results.json", result)
            return

        def part(directory, path, content):
            if not self.in_files:
                return content
            self._write(f"{directory}/{path}", content)
            return path

        ran = self.circuits_billed(job)
        failure = {"failureReason": "a lost circuit", "retryable": True, "category": "DEVICE"}
        programs = []
        for index, program in enumerate(job.request["programs"]):
            executable = _schema("program_set_executable_failure", failureMetadata=failure)
            if index < ran:
                shots = self._shots_of(program, job, rng)
                executable = _schema("program_set_executable_result", **shots)
            directory = f"{name}/programs/{index}"
            result = _schema(
                "program_result",
                executableResults=[
                    part(directory, "executables/0.json", {**executable, "inputsIndex": 0})
                ],
                source=part(directory, "program.json", program),
                additionalMetadata={},
            )
            programs.append(part(name, f"programs/{index}/results.json", result))
        metadata = _schema(
            "program_set_task_metadata",
            requestedShots=job.each * job.circuits,
            successfulShots=job.each * ran,
            totalFailedExecutables=job.circuits - ran,
            programMetadata=[{"executables": [{}]}] * job.circuits,
            **task,
        )
        result = _schema(
            "program_set_task_result",
            programResults=programs,
            taskMetadata=part(name, "metadata.json", metadata),
            s3Location=["results", name] if self.in_files else None,
        )
        self._write(f"{name}/results.json", result)
