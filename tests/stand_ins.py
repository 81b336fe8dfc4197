"""Providers' real plugins over services that live in this process. None opens a connection."""

import contextlib
from unittest import mock

import numpy as np
import pennylane as qml
import qiskit_ibm_runtime


class BraketService:
    """Takes the place of ``AwsDevice``. It enforces a QPU's limits, and keeps the bill.

    Attributes:
        billed: (shots a circuit, circuits) of each task
        trouble: for the number of a submission, what to make of its task
    """

    def __init__(self, shots_range=(1, 20_000), set_size=100):
        from braket.aws import AwsDeviceType
        from braket.devices import LocalSimulator

        self._simulator, self.type, self.aws_session = (
            LocalSimulator(),
            AwsDeviceType.QPU,
            mock.Mock(),
        )
        self.properties = self._simulator.properties.copy(deep=True)
        self.properties.service.shotsRange = shots_range
        self.properties.action["braket.ir.openqasm.program_set"].maximumExecutables = set_size
        if not set_size:
            del self.properties.action["braket.ir.openqasm.program_set"]
        self._set_size, self.billed, self.trouble, self.submissions = set_size or 1, [], {}, 0

    @property
    def shots(self):
        return sum(each * circuits for each, circuits in self.billed)

    def run(self, program, shots, **_):
        circuits = getattr(program, "total_executables", 1)
        least, most = self.properties.service.shotsRange
        assert least <= shots / circuits <= most and circuits <= self._set_size
        self.submissions += 1
        entry = shots // circuits, circuits
        task = self._simulator.run(program, shots=shots)
        self.billed.append(entry)
        trouble = self.trouble.get(self.submissions)
        return trouble(task, lambda: self.billed.remove(entry)) if trouble else task

    def device(self, wires, **options):
        from braket.pennylane_plugin import braket_device

        service = mock.Mock(return_value=self, DEFAULT_SHOTS_QPU=1000)
        with mock.patch.object(braket_device, "AwsDevice", service):
            return braket_device.BraketAwsQubitDevice(wires, "stand-in", **options)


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


@contextlib.contextmanager
def ionq(name):
    """A one-qubit IonQ device whose service answers RY circuits with their exact histograms."""
    from pennylane_ionq.device import IonQDevice

    jobs = []

    def answer(device):
        circuits = device.input.get("circuits", [device.input])
        angles = [sum(gate["rotation"] for gate in circuit["circuit"]) for circuit in circuits]
        device.histograms = [{"0": np.cos(a / 2) ** 2, "1": np.sin(a / 2) ** 2} for a in angles]
        jobs.append(device.job["shots"] * len(circuits))

    with mock.patch.object(IonQDevice, "_submit_job", answer):
        yield qml.device(name, wires=1, api_key="unused"), jobs
