"""A forecast agrees with real runs, explains itself, and leaves no trace."""

import copy
import re

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS

import pennylane_icans as icans
from pennylane_icans import compat
from pennylane_icans.benchmarks.laws.further import forecasts
from pennylane_icans.forecasting import rehearsal

START = np.array([2.0])
MINIMUM = -np.sqrt(2)
#: Jobs are so dear that a run has few steps, which makes these tests quick.
PRICES = icans.Prices(shot=0.001, job=0.3)


def tilted(device="icans.qubit"):
    @qml.qnode(qml.device(device, seed=0) if isinstance(device, str) else device)
    def cost(x, turn=0.0):
        qml.RY(x[0] + turn, 0)
        return qml.expval(qml.Z(0) + qml.X(0))

    return cost


def forecast(cost, start=START, **options):
    return icans.forecast(cost, start, **{"error": 1e-3, "prices": PRICES, "seed": 0, **options})


def text_of(found):
    return " ".join(str(found).split())


@pytest.fixture(scope="module")
def found():
    return forecast(tilted())


def test_real_runs_end_where_it_says_and_cost_what_it_says(found):
    cost = tilted()
    results = [
        icans.minimize(cost, START, shot_budget=found.shots, prices=PRICES, seed=seed)
        for seed in range(21)
    ]
    assert found.minimum == pytest.approx(MINIMUM, abs=1e-5)
    assert 0.25e-3 < np.median([cost(result.params) - MINIMUM for result in results]) < 1.5e-3
    assert found.price == PRICES.of(found.shots, found.circuits, found.device_calls)
    assert found.price == pytest.approx(np.median([result.price for result in results]), rel=0.05)


def test_it_prints_the_bill_the_spread_the_reading_and_the_noise(found):
    text = text_of(found)
    errors = [run.error for run in found.rehearsals if run.shot_budget == found.shots]
    assert f"takes {found.shots:,} shots in {found.circuits:,} circuits" in text
    assert f"errors go from {min(errors):.2g} to {max(errors):.2g}" in text
    assert f"± 0.001 would add {found.reading.shots:,} shots" in text
    assert text.endswith("It assumes shot noise only.") and "other local minima" not in text
    # At the minimum, each of the two terms has a standard deviation of sqrt(1/2).
    assert found.reading.shots == pytest.approx(2 / 1e-3**2, rel=0.15)


def test_it_plots_the_error_against_the_price(found):
    ax = found.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("price", "error")
    runs, medians, answer, _ = ax.lines
    assert list(runs.get_xdata()) == [run.price for run in found.rehearsals]
    assert max(medians.get_xdata()) > 5 * min(medians.get_xdata())
    assert answer.get_xdata() == found.price and answer.get_ydata() <= found.error


def test_a_seed_repeats_it_and_a_bar_shows_it(found, capsys):
    assert forecast(tilted(), progress=True).rehearsals == found.rehearsals
    assert f"{len(found.rehearsals)}/{len(found.rehearsals)}" in capsys.readouterr().err


def test_the_optimizer_and_the_device_are_left_as_they_were():
    cost = tilted("default.qubit")
    optimizer = icans.AutoCANSOptimizer(shot_budget=1500, prices=PRICES, sampling="device")
    x = optimizer.step(cost, START)
    state = copy.deepcopy(optimizer.state_dict())
    generator = compat.device_generator(cost.device).bit_generator
    random_state = generator.state
    with qml.Tracker(cost.device) as tracker:
        found = icans.forecast(cost, x, error=1e-4, optimizer=optimizer, seed=0)
    assert not tracker.totals and generator.state == random_state
    assert optimizer.state_dict() == state
    left = 1500 - optimizer.total_shots_used
    assert found.price and f"has only {left:,} shots left" in text_of(found)


def test_it_keeps_the_bounds_and_passes_the_keywords_on():
    optimizer = icans.AutoCANSOptimizer(bounds=(None, 2.5))
    found = forecast(tilted(), optimizer=optimizer, kwargs={"turn": 0.5})
    assert found.minimum == pytest.approx(np.cos(3) + np.sin(3), abs=1e-6)
    assert min(run.value for run in found.rehearsals) > found.minimum - 1e-9


@pytest.mark.parametrize("edge", [2.1, 3.5])
def test_a_cost_that_branches_on_its_parameters_is_not_traced_once(edge):
    circuit = tilted()
    found = forecast(lambda x: circuit(x) if x[0] < edge else 2 * circuit(x) - 1, error=5.0)
    assert found.minimum == pytest.approx(2 * MINIMUM - 1, abs=0.05)


@pytest.mark.slow
def test_what_a_cost_prints_is_not_shown(capsys):
    circuit = tilted()

    def logged(x):
        value = circuit(x)
        print(f"{float(qml.math.toarray(value)):.2f}")
        return value

    assert forecast(logged, error=0.1).device_calls > 1
    assert not capsys.readouterr().out


def test_a_start_within_the_error_needs_no_run():
    found = forecast(tilted(), np.array([3.9]), error=0.01)
    assert (found.shots, found.circuits, found.device_calls, found.price) == (0, 0, 0, 0)
    assert text_of(found).startswith("No run is needed")
    assert found.plot().get_title() == "No run is needed"


def test_it_names_the_noise_that_it_keeps():
    noisy = tilted(icans.noise.melbourne(fast=True))
    found = forecast(noisy, error=5.0)
    assert "shot noise and the noise model of icans.qubit." in text_of(found)
    assert MINIMUM + 0.02 < found.minimum <= noisy([5 * np.pi / 4])


@pytest.mark.slow
def test_it_tells_of_other_minima():
    circuit = tilted()
    on_the_ridge = np.array([np.pi / 4 + 0.1])
    found = forecast(lambda x: circuit(x) + 0.14 * x[0], on_the_ridge, error=0.01)
    assert re.search(r"other local minima, and \d of those runs", text_of(found))


@pytest.mark.parametrize(("qubits", "channels"), [(40, []), (11, [qml.BitFlip])])
def test_a_large_circuit_is_refused(qubits, channels):
    @qml.qnode(qml.device("null.qubit"))
    def cost(x):
        qml.AngleEmbedding(x, range(qubits))
        for channel in channels:
            channel(0.1, 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match=rf"too large to simulate.* {qubits} .*icans.quote"):
        forecast(cost, np.ones(qubits))


def test_an_error_out_of_reach_is_refused_with_what_was_reached(monkeypatch):
    with pytest.raises(ValueError, match=r"out of reach.* was \S+, with .* Ask for a larger"):
        forecast(tilted(), error=1e-18)
    monkeypatch.setattr(rehearsal, "MOST_STEPS", 30)
    with pytest.raises(ValueError, match=r"was stopped after .* whose shots can grow"):
        forecast(tilted(), error=1e-6, optimizer=OPTIMIZERS["Adam"]())


def test_bad_input_is_refused():
    circuit = tilted()
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="differs from call to call"):
        forecast(lambda x: circuit(x, rng.normal()))
    with pytest.raises(ValueError, match="error=0 must be"):
        forecast(circuit, error=0)
    with pytest.raises(ValueError, match="seed=-1 cannot"):
        forecast(circuit, seed=-1)
    with pytest.raises(TypeError, match="does not count its shots"):
        forecast(circuit, optimizer=qml.AdamOptimizer())
    with pytest.raises(ValueError, match="outside its bounds"):
        forecast(circuit, optimizer=icans.AutoCANSOptimizer(bounds=(0, 1)))


def test_ctrl_c_in_a_rehearsal_ends_the_forecast(monkeypatch):
    def interrupt(run):
        raise KeyboardInterrupt

    monkeypatch.setattr("pennylane_icans.optimizers.run.Run.step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        forecast(tilted())


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_can_be_rehearsed(name):
    found = forecast(tilted(), error=0.1, optimizer=OPTIMIZERS[name](), prices=None)
    errors = [run.error for run in found.rehearsals if run.shot_budget == found.shots]
    assert np.median(errors) <= 0.1 and found.price is None
    assert found.plot().get_xlabel() == "shots"


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["jax.numpy", "torch"])
def test_other_frameworks(framework):
    arrays = pytest.importorskip(framework)
    start = arrays.asarray([2.0], **({"requires_grad": True} if framework == "torch" else {}))
    found = forecast(tilted(), start, error=0.01)
    assert found.shots and found.minimum == pytest.approx(MINIMUM, abs=1e-4)
    assert start.tolist() == [2.0]


@pytest.mark.slow
def test_a_mitigated_run_is_scored_without_the_readout_errors():
    cost = tilted(icans.noise.melbourne(fast=True))
    optimizer = icans.AutoCANSOptimizer(readout_mitigation=True)
    found = forecast(cost, error=0.01, optimizer=optimizer)
    assert found.shots and found.minimum == pytest.approx(MINIMUM, abs=0.01)


@pytest.mark.slow
def test_a_cost_on_samples():
    @qml.set_shots(50)
    @qml.qnode(qml.device("default.qubit"))
    def bits(x):
        qml.RY(x[0], 0)
        return qml.sample(wires=0)

    def cost(x):
        return (np.mean(bits(x)) - 0.5) ** 2

    found = forecast(cost, np.array([0.5]), error=0.01)
    assert found.shots and found.minimum == pytest.approx(0.25 / 50, abs=0.002)
    assert "computes on samples" in text_of(found)
    with pytest.raises(ValueError, match=r"simulated only to ± .* qml.probs"):
        forecast(cost, np.array([0.5]), error=1e-5)


@pytest.mark.slow
def test_it_holds_on_a_generated_problem():
    *_, row, count, _, _ = forecasts.report([20])
    assert row.startswith("| 20 qaoa") and row.endswith("| yes |")
    assert count.strip() == "Forecasts that hold: 1 of 1."
