"""A forecast sends nothing to a service, and counts jobs as that service bills them."""

from unittest import mock

import numpy as np
import pytest
from stand_ins import no_waiting
from stand_ins.runs import PRICES, SERVICES, START, cost_on

import pennylane_icans as icans
from pennylane_icans.driver.driver import Call
from pennylane_icans.forecasting.rehearsal import Rehearsals
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.tracing.arguments import Arguments

pytestmark = pytest.mark.filterwarnings("ignore:The given price of a shot")
FURTHER_KINDS = [
    pytest.param(kind, marks=pytest.mark.slow)
    for kind in ("Braket in parts", "Braket without sets", "IonQ")
]


@pytest.mark.parametrize("kind", ["IBM", "Braket", *FURTHER_KINDS])
def test_it_sends_nothing_and_its_price_is_that_of_a_real_run(kind):
    service = SERVICES[kind]()
    with cost_on(service) as cost, no_waiting():
        service.before = mock.Mock()
        found = icans.forecast(cost, START, error=0.002, prices=PRICES, seed=0)
        assert not service.jobs and not service.before.called
        assert "are left out" in " ".join(str(found).split())
        icans.minimize(cost, START, shot_budget=found.shots, prices=PRICES, seed=1)
    circuits = sum(circuits for _, circuits in service.billed)
    billed = PRICES.of(service.shots, circuits, len(service.billed))
    print(kind, found.price, billed, found.circuits, circuits)
    assert found.price == pytest.approx(billed, rel=0.25)


@pytest.mark.parametrize("kind", ["IBM", "Braket in parts"])
@pytest.mark.parametrize("options", [{}, {"readout_mitigation": True}])
def test_the_first_step_is_billed_as_quoted(kind, options):
    optimizer = icans.AutoCANSOptimizer(prices=PRICES, **options)
    service = SERVICES[kind]()
    with cost_on(service) as cost:
        call = Call(cost, Arguments((START,)), {})
        rehearsals = Rehearsals(call, Controls(optimizer), PRICES, 0.01, np.random.default_rng(0))
        quote = icans.quote(cost, START, optimizer=optimizer)
        assert rehearsals.first_step() == (quote.shots, quote.circuits, quote.device_calls)
    assert not service.jobs


def test_a_real_machine_without_prices_is_warned_of_once():
    with cost_on(SERVICES["IBM"]()) as cost, pytest.warns(UserWarning) as seen:
        icans.forecast(cost, START, error=1.0, seed=0)
    assert sum("the run has no prices" in str(warning.message) for warning in seen) == 1
