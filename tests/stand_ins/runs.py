"""A small cost on each stand-in, and what many tests do with it."""

import contextlib
import json

import numpy as np
import pennylane as qml
import pytest

import pennylane_icans as icans
from stand_ins.amazon import BraketService
from stand_ins.ibm import IBMService
from stand_ins.ionq import IonQService
from stand_ins.service import raises

START = np.array([2.0, 0.5])
PRICES = icans.Prices(shot=3.5e-4, job=2.0)
SERVICES = {
    "IBM": IBMService,
    "Braket": lambda: BraketService(simulates=False),
    "Braket in parts": lambda: BraketService(set_size=3, simulates=False),
    "Braket without sets": lambda: BraketService(set_size=0, simulates=False),
    "IonQ": IonQService,
}
every_service = pytest.mark.parametrize("kind", ["IBM", "Braket", "IonQ"])
#: For tests of something else than the warning that a real machine needs prices.
without_prices = pytest.mark.filterwarnings("ignore:.*the run has no prices")


class Killed(BaseException):
    """Stands for the end of the process."""


def turns(device):
    """A step of ``ICANSOptimizer`` on this is four circuits of two shots."""

    @qml.qnode(device)
    def cost(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(1))

    return cost


@contextlib.contextmanager
def cost_on(service):
    if isinstance(service, IonQService):
        with service.device(wires=2) as device:
            yield turns(device)
    else:
        yield turns(service.device(2))


def reloaded(optimizer):
    other = type(optimizer)()
    other.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
    return other


def interrupted_step(service, cost, error=Killed, call="poll"):
    """Return an optimizer whose first step was ended while its job was at the service."""
    optimizer = icans.ICANSOptimizer()
    service.before = raises(call, error)
    with pytest.raises(error):
        optimizer.step(cost, START)
    return reloaded(optimizer)


def assert_level(optimizer, service):
    """The ledger and the record of an optimizer's only step are the service's bill."""
    record = optimizer.last_step
    assert optimizer.total_shots_used == record.shots_used == service.shots
    assert list(record.job_ids) == service.billed_ids
    assert record.device_calls == len(service.billed)
