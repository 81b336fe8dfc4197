"""The search for a budget, on made-up runs whose law is known."""

import numpy as np
import pytest

from pennylane_icans.forecasting.descent import Point
from pennylane_icans.forecasting.rehearsal import Rehearsal
from pennylane_icans.forecasting.search import SEEDS, Search
from pennylane_icans.spending.ledger import Bill


def search_on(law, error, scatter=0.0, seed=0, longest=np.inf):
    rng = np.random.default_rng(seed)

    def rehearse(budget):
        end = Point(np.zeros(1), law(budget) * rng.lognormal(0, scatter))
        return Rehearsal(budget, Bill(budget), end, 0.0, was_stopped=budget > longest)

    return Search(rehearse, error, most_shots=10**10)


def runs_of(search):
    return sum(len(trial.runs) for trial in search.trials.values())


@pytest.mark.parametrize("power", [0.5, 1, 2])
@pytest.mark.parametrize("first_budget", [30, 10**8])
def test_it_finds_a_power_law_through_the_scatter_of_seeds(power, first_budget):
    def law(budget):
        return min(100.0, (1e5 / budget) ** power)

    searches = [search_on(law, 1.0, scatter=0.8, seed=seed) for seed in range(200)]
    answers = [search.run(first_budget) for search in searches]
    assert all(len(answer.runs) == SEEDS and answer.median_error <= 1 for answer in answers)
    true_errors = np.array([law(answer.budget) for answer in answers])
    assert np.mean((true_errors > 0.25) & (true_errors < 1.5)) > 0.95
    assert np.mean(true_errors < 1) > 0.8
    assert np.mean(list(map(runs_of, searches))) < 35


def test_at_a_cliff_it_takes_the_first_budget_beyond():
    search = search_on(lambda budget: 50.0 if budget < 7000 else 0.0, 1.0)
    assert 7000 <= search.run(100).budget < 1.3 * 7000


def test_it_ends_when_even_one_shot_is_enough():
    assert search_on(lambda budget: 0.0, 1.0).run(1000).budget == 1


def test_it_gives_up_at_a_floor_and_early_on_what_is_hopeless():
    floor = search_on(lambda budget: 3.0 + 1e3 / budget, 1.0)
    assert floor.run(100) is None and max(floor.trials) == 10**10
    hopeless = search_on(lambda budget: 1 / budget, 1e-15)
    assert hopeless.run(100) is None and runs_of(hopeless) == 3


def test_it_goes_no_higher_than_a_run_that_was_too_long():
    search = search_on(lambda budget: 50.0, 1.0, longest=10**4)
    assert search.run(1000) is None and max(search.trials) == 20_000
