"""Fixtures for the tests on stand-ins, imported late because other tests need no plugin."""

import pytest


@pytest.fixture
def delays():
    from stand_ins import no_waiting

    with no_waiting() as delays:
        yield delays


@pytest.fixture
def service(kind):
    from stand_ins.runs import SERVICES

    return SERVICES[kind]()


@pytest.fixture
def cost(service):
    from stand_ins.runs import cost_on

    with cost_on(service) as cost:
        yield cost
