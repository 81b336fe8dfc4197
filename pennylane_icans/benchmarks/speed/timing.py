"""Time several calls side by side, so that a change in the machine's load hits them all."""

import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.reports.tables import markdown
from pennylane_icans.optimizers.base import ShotOptimizer

_SECONDS_A_TURN = 0.15


def stepper(cost: Any, x: Any, optimizer: ShotOptimizer) -> Callable[[], None]:
    """A call that takes the next step of a run."""

    def step() -> None:
        nonlocal x
        x = optimizer.step(cost, x)

    return step


def _seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def _peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def race(
    calls: Mapping[str, Callable[[], Any]], ratios: Sequence[tuple[str, str]], rounds: int
) -> str:
    """Two Markdown tables: the time of each call, and the ratios of the given pairs of times."""
    first = {name: _seconds(call) for name, call in calls.items()}
    repeats = {name: int(_SECONDS_A_TURN / _seconds(call)) + 1 for name, call in calls.items()}
    turns = [[_seconds(call, repeats[name]) for name, call in calls.items()] for _ in range(rounds)]
    times = dict(zip(calls, np.transpose(turns)))
    each = [
        [
            name,
            _number(1e3 * np.median(times[name])),
            _number(1e3 * first[name]),
            _number(_peak_bytes(call) / 1e6),
        ]
        for name, call in calls.items()
    ]
    pairs = []
    for upper, lower in ratios:
        low, middle, high = map(_number, np.quantile(times[upper] / times[lower], [0, 0.5, 1]))
        pairs.append([upper, lower, middle, f"{low} to {high}"])
    return "\n\n".join(
        [
            markdown(["call", "median (ms)", "first call (ms)", "peak allocated (MB)"], each),
            markdown(
                ["time of", "over time of", "median ratio", f"range of {rounds} rounds"], pairs
            ),
        ]
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
