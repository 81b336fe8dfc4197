"""IonQ's service, behind the real plugin and its client."""

import contextlib
import functools
import json
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import requests

from stand_ins.service import Fault, Service, require

STATUS = {"queued": "ready", "running": "started", "done": "completed", "cancelled": "canceled"}


def _gpi(turns):
    phase = np.exp(2j * np.pi * turns)
    return np.array([[0, phase.conjugate()], [phase, 0]])


def _gpi2(turns):
    return (np.eye(2) - 1j * _gpi(turns)) / np.sqrt(2)


_QIS = {"x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "t": qml.T, "v": qml.SX}
_QIS |= {"rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "cnot": qml.CNOT, "swap": qml.SWAP}
_QIS |= {"xx": qml.IsingXX, "yy": qml.IsingYY, "zz": qml.IsingZZ}
#: For each set of gates, what gives the matrix of each.
GATES = {
    "qis": {name: gate.compute_matrix for name, gate in _QIS.items()},
    "native": {"gpi": _gpi, "gpi2": _gpi2},
}


def _over_http(handler):
    """Turn the faults of a handler into replies, which is how ``requests`` gives them."""

    @functools.wraps(handler)
    def respond(service, url, **request):
        try:
            return handler(service, url, **request)
        except Fault as fault:
            return service._reply({"message": str(fault)}, fault.status)

    return respond


class IonQService(Service):
    """Takes the place of ``requests``. It answers with exact histograms.

    By IonQ's guide "Job Cost and Usage", a job that fails or is cancelled is free.

    Attributes:
        debiased: whether each job was, which by default it is from 500 shots on a QPU
    """

    most_circuits = 5000
    most_gates = 150_000
    most_bytes = 10_000_000

    def __init__(self):
        super().__init__()
        self.debiased = []

    @contextlib.contextmanager
    def device(self, name="ionq.qpu", wires=1, **options):
        with mock.patch.multiple("requests", get=self._get, post=self._post, put=self._put):
            yield qml.device(name, wires=wires, api_key="unused", **options)

    def client_error(self, fault, call):
        return requests.ConnectionError(str(fault)) if fault.status is None else fault

    @staticmethod
    def _reply(content, status=200):
        text = json.dumps(content)
        return SimpleNamespace(status_code=status, json=lambda: json.loads(text), text=text)

    @_over_http
    def _post(self, url, data, **_):
        with self.call("send"):
            job = json.loads(data)
            given = job["input"]
            circuits = given.get("circuits", [given])
            gates = [gate for circuit in circuits for gate in circuit["circuit"]]
            kind = "ionq.multi-circuit.v1" if "circuits" in given else "ionq.circuit.v1"
            require(job["type"] == kind, "the type does not fit the input")
            require(all(circuit["circuit"] for circuit in circuits), "a circuit is empty")
            require(len(circuits) <= self.most_circuits, f"{len(circuits)} circuits")
            require(len(gates) <= self.most_gates, f"{len(gates)} gates")
            require(len(data) <= self.most_bytes, f"{len(data)} bytes")
            foreign = {gate["gate"] for gate in gates} - set(GATES[given["gateset"]])
            require(not foreign, f"there are no gates {sorted(foreign)}")
            require(1 <= job.get("noise", {}).get("seed", 1) < 2**31, "the seed is out of range")

            can_debias = job["backend"] != "simulator" and job["shots"] >= 500
            mitigation = job.get("settings", {}).get("error_mitigation", {})
            is_debiased = mitigation.get("debiasing", can_debias)
            require(can_debias or not is_debiased, "debiasing needs a QPU and 500 shots")
            self.debiased.append(is_debiased)
            name = self.accept(circuits, job["shots"], len(circuits), job.get("metadata"), job)
            return self._reply({"id": name, "status": "submitted"}, 201)

    @_over_http
    def _put(self, url, **_):
        with self.call("cancel"):
            self.cancel(url.split("/")[-3])
            return self._reply({})

    def _described(self, name, state):
        results = {"probabilities": {"url": f"/v0.4/jobs/{name}/results/probabilities"}}
        failure = {"code": "QuantumComputerError", "message": "a fault"}
        return {
            "id": name,
            "status": STATUS.get(state, state),
            "metadata": self.jobs[name].tags,
            "failure": failure if state == "failed" else None,
            "results": results if state == "done" else None,
        }

    @_over_http
    def _get(self, url, params=None, **_):
        name, _, rest = url.partition("/v0.4/jobs")[2].lstrip("/").partition("/")
        if not name:
            return self._search(params)
        if rest:
            return self._results(name)
        with self.call("poll"):
            return self._reply(self._described(name, self.job(name).look()))

    def _search(self, params):
        with self.call("search"):
            if "next" not in params:
                self._listing = self.listed()
            names, token = self.page(self._listing, params.get("next"))
            jobs = [self._described(name, self.jobs[name].state) for name in names]
            return self._reply({"jobs": jobs, "next": token})

    def _results(self, name):
        with self.call("results"):
            given = self.job(name).request["input"]
            histograms = [_histogram(circuit, given) for circuit in given.get("circuits", [given])]
            content = dict(enumerate(histograms)) if "circuits" in given else histograms[0]
            text = self.delivered(json.dumps(content)) or "{}"
            return SimpleNamespace(status_code=200, json=lambda: json.loads(text), text=text)


def _histogram(circuit, given):
    state = np.zeros((2,) * given["qubits"], complex)
    state.flat[0] = 1
    for gate in circuit["circuit"]:
        qubits = gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]
        angles = [gate[key] for key in ("rotation", "phase") if key in gate]
        matrix = GATES[given["gateset"]][gate["gate"]](*angles)
        front = np.moveaxis(state, qubits, range(len(qubits)))
        applied = (matrix @ front.reshape(len(matrix), -1)).reshape(state.shape)
        state = np.moveaxis(applied, range(len(qubits)), qubits)
    chances = np.abs(state.T.ravel()) ** 2  # The first qubit is the lowest bit.
    return {str(number): chance for number, chance in enumerate(chances) if chance > 1e-15}
