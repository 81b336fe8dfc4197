"""The public function: it rehearses, searches, and puts the answer together."""

from collections.abc import Callable, Sequence
from statistics import median_low
from typing import Any

from pennylane_icans.driver.driver import Call
from pennylane_icans.errors import number_between
from pennylane_icans.forecasting.exact import REPEATS
from pennylane_icans.forecasting.rehearsal import MOST_STEPS, Rehearsal, Rehearsals
from pennylane_icans.forecasting.result import Forecast, RehearsedRun
from pennylane_icans.forecasting.search import Search, Trial
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.quote import Quote
from pennylane_icans.progress import progress_bar
from pennylane_icans.sampling.sampler import private_generator
from pennylane_icans.spending.ledger import Bill, Prices, checked_prices, price_of
from pennylane_icans.tracing.arguments import Arguments, check_keywords

#: The first budget holds so many steps of the first one's size.
_FIRST_STEPS = 20
#: An error must be so many times the uncertainty of the exact cost.
_LEAST_RESOLVED = 3
#: The progress bar expects so many rehearsals, and grows if there are more.
_USUAL_REHEARSALS = 25


def forecast(
    cost: Callable[..., Any],
    *args: Any,
    error: float,
    optimizer: ShotOptimizer | None = None,
    prices: Prices | None = None,
    kwargs: dict[str, Any] | None = None,
    seed: Any = None,
    progress: bool | None = None,
) -> Forecast:
    """Say what it costs to bring a typical run of :func:`minimize` within an error of the minimum.

    It rehearses the optimizer on a local simulator, with several budgets and seeds. Nothing is sent
    to the cost's own device, but jobs are counted as its provider would bill them. The error of a
    run is what descent on exact gradients would still gain from its result.

    Args:
        cost: anything that :func:`minimize` takes, on up to 20 qubits, or 10 with simulated noise
        *args: its arguments, at the start of the run
        error: in the units of the cost
        optimizer: copies of it run, with its settings, its bounds and what it has learnt so far.
            It is left as it was. By default, the one that :func:`minimize` would make.
        prices: what the provider bills; by default, those of the optimizer
        kwargs: the keyword arguments of ``cost``
        seed: seeds the rehearsals. With None, each forecast differs a little.
        progress: whether to show a progress bar; by default, in a terminal or a notebook

    Returns:
        The shots, circuits, jobs and price of such a run. Printed, it also gives the spread over
        seeds and what it assumed about noise.

    Raises:
        ValueError: if the circuit is too large to simulate, the error is out of reach, or the cost
            differs from call to call

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0) + qml.X(0))
        >>> prices = icans.Prices(shot=0.001, job=0.3)
        >>> bill = icans.forecast(cost, np.array([2.0]), error=0.001, prices=prices, seed=0)
        >>> round(bill.minimum, 3), 1000 < bill.shots < 100_000
        (-1.414, True)
    """
    error = number_between("error", error, 0)
    controls = Controls(AutoCANSOptimizer() if optimizer is None else optimizer)
    prices = controls.prices_of_run(checked_prices(prices))
    call = Call(cost, Arguments(args), kwargs or {})
    check_keywords(call.cost, call.kwargs)
    rng = private_generator(seed)
    with progress_bar(_USUAL_REHEARSALS, "run", progress) as bar:
        bar.set_postfix_str("exact descent")
        rehearsals = Rehearsals(call, controls, prices, error, rng)
        uncertainty = rehearsals.uncertainty()
        _check_resolved(error, uncertainty)

        def rehearse(budget: int) -> Rehearsal:
            bar.total = max(bar.total, bar.n + 1)
            bar.set_postfix_str(f"rehearsing {budget:,} shots")
            run = rehearsals.run(budget)
            bar.update()
            return run

        search = Search(rehearse, error, rehearsals.most_shots)
        answer = None
        if rehearsals.start.value - rehearsals.minimum.value > error:
            answer = search.run(_FIRST_STEPS * rehearsals.first_step().shots)
            if answer is None:
                raise _out_of_reach(error, list(search.trials.values()), prices)
            search.surround(answer)
        bar.total = bar.n

    bill = _typical_bill(answer) if answer else Bill()
    result = _typical_run(answer).end if answer else rehearsals.start
    reading = rehearsals.reading(result.x, error)
    trials = [search.trials[budget] for budget in sorted(search.trials)]
    return Forecast(
        shots=bill.shots,
        circuits=bill.circuits,
        device_calls=bill.calls,
        price=price_of(bill, prices),
        error=error,
        minimum=rehearsals.minimum.value,
        reading=None if reading is None else Quote(*reading, price_of(reading, prices)),
        rehearsals=[_record(run, prices) for trial in trials for run in trial.runs],
        notes=[
            rehearsals.substitutes.noise_statement(),
            *_note_on_samples(uncertainty),
            *_note_on_budget(controls.optimizer, bill.shots),
        ],
    )


def _typical_bill(trial: Trial) -> Bill:
    return Bill(
        shots=trial.budget,
        circuits=median_low(run.bill.circuits for run in trial.runs),
        calls=median_low(run.bill.calls for run in trial.runs),
    )


def _typical_run(trial: Trial) -> Rehearsal:
    return sorted(trial.runs, key=lambda run: run.error)[len(trial.runs) // 2]


def _record(run: Rehearsal, prices: Prices | None) -> RehearsedRun:
    return RehearsedRun(
        shot_budget=run.budget,
        shots=run.bill.shots,
        circuits=run.bill.circuits,
        device_calls=run.bill.calls,
        price=price_of(run.bill, prices),
        value=run.end.value,
        error=run.error,
    )


def _note_on_samples(uncertainty: float) -> list[str]:
    if not uncertainty:
        return []
    return [
        f"The cost computes on samples, so its exact value is a mean over {REPEATS} calls, known "
        f"to ± {uncertainty:.1g}."
    ]


def _note_on_budget(optimizer: ShotOptimizer, shots: int) -> list[str]:
    if optimizer.shot_budget is None:
        return []
    left = max(0, optimizer.shot_budget - optimizer.total_shots_used)
    if shots <= left:
        return []
    return [f"The optimizer has only {left:,} shots left of its own shot_budget. Raise that."]


def _check_resolved(error: float, uncertainty: float) -> None:
    least = _LEAST_RESOLVED * uncertainty
    if error < least:
        raise ValueError(
            f"error={error:g} is out of reach of a forecast: the cost computes on samples, and its "
            f"mean is simulated only to ± {uncertainty:.1g}. Ask for more than {least:.2g}, or "
            "write the cost on qml.probs, which can be simulated exactly."
        )


def _out_of_reach(error: float, trials: Sequence[Trial], prices: Prices | None) -> ValueError:
    best = min(trials, key=lambda trial: trial.median_error)
    largest = max(trials, key=lambda trial: trial.budget)
    price = "" if prices is None else f", at a price of {prices.of(*_typical_run(best).bill):.4g}"
    if largest.was_stopped:
        cause = f"A run with {largest.budget:,} shots was stopped after {MOST_STEPS:,} steps."
        remedy = "or take an optimizer whose shots can grow, such as AutoCANS without max_shots"
    else:
        needed = best.budget * best.median_error / error
        cause = (
            f"Rehearsals went up to {largest.budget:,} shots. Even if the error fell as one over "
            f"the shots, it would take about {max(needed, largest.budget):.0e}."
        )
        remedy = "or try another start or optimizer"
    return ValueError(
        f"error={error:g} is out of reach. The lowest that a typical rehearsal reached was "
        f"{best.median_error:.2g}, with {best.budget:,} shots{price}. {cause} Ask for a larger "
        f"error, {remedy}."
    )
