"""Sequential optimization by function fitting (Nakanishi, Fujii and Todo, 2019)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pennylane_icans.baselines.fixed import FixedShotOptimizer
from pennylane_icans.circuits.frequencies import sinusoid_frequencies
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import whole_number
from pennylane_icans.methods.base import Outcome
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.tracing.fingerprint import fingerprint
from pennylane_icans.tracing.undifferentiated import Kind

#: A cost that is traced once presents the same layout at every step.
_analysed: WeakKeyDictionary[Layout, tuple[list[float], str]] = WeakKeyDictionary()


class _Sweep(NamedTuple):
    k: int
    #: The parameter to fit next.
    parameter: int
    #: The fitted minimum of the previous step, and the problem that it was fitted on.
    value: float
    problem: str


class SOFFOptimizer(FixedShotOptimizer):
    """SOFF: each step fits a sinusoid along one parameter and jumps to its minimum.

    A step measures the cost a quarter period to either side. The third point is the minimum
    that the previous step fitted; it is measured anew every ``reset_interval`` steps, and
    whenever the cost or the parameters have been changed.

    Args:
        shots: the shots of each circuit and measurement group
        reset_interval: 1 measures all three points at every step

    The other arguments are those of :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`.
    """

    _SETTINGS = ("shots", "reset_interval", "readout_mitigation")
    stepsize = None

    def __init__(
        self,
        *,
        shots: int = 100,
        reset_interval: int = 32,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        readout_mitigation: bool = False,
    ) -> None:
        super().__init__(shots, shot_budget, sampling, seed, readout_mitigation)
        self.reset_interval = whole_number("reset_interval", reset_interval, 1)

    def _initial_state(self, size: int) -> _Sweep:
        return _Sweep(0, 0, 0.0, "")

    def _advance(self, step: Step, state: _Sweep) -> Outcome:
        x = step.arguments.x
        layout = step.layout(x, self.shots)
        if layout not in _analysed:
            # A cost on samples need not be the sinusoid, so its fitted minimum is never reused.
            is_exact = step.kind is Kind.DIFFERENTIABLE
            digests = fingerprint(step.trace(x, self.shots), x) if is_exact else {}
            _analysed[layout] = _frequencies(layout), "".join(digests.values())
        frequencies, problem = _analysed[layout]
        order = ((state.parameter + n) % x.size for n in range(x.size))
        i = next((i for i in order if frequencies[i]), 0)
        omega = frequencies[i] or 1.0

        offset = np.zeros(x.size)
        offset[i] = math.pi / 2 / omega
        unchanged = problem == state.problem and self._progress and (self._progress.x == x).all()
        reuse = problem and unchanged and state.k % self.reset_interval and not step.wants_value
        points = [x + offset, x - offset, x][: 2 if reuse else 3]
        (up, down, *centre), shots = step.values(ValuesRequest(points, self.shots))

        # f(x + t) = mean + cosine * cos(omega t) + sine * sin(omega t)
        mean, sine = (up + down) / 2, (up - down) / 2
        cosine = (centre[0] if centre else state.value) - mean
        offset[i] = math.atan2(-sine, -cosine) / omega if frequencies[i] else 0.0
        gradient, allocation = np.full(x.size, np.nan), np.zeros(x.size, dtype=np.int64)
        gradient[i], allocation[i] = sine * omega, shots
        state = _Sweep(state.k + 1, (i + 1) % x.size, mean - math.hypot(sine, cosine), problem)
        record = step.record(gradient, np.nan, allocation, next(iter(centre), None))
        return Outcome(x + offset, state, record)


def _frequencies(layout: Layout) -> list[float]:
    """Return the frequency of the cost in each parameter; zero for one that is not used."""
    if layout.linear is None or layout.outer.has_terms or not layout.angles_are_affine:
        raise _refusal("The cost", "is not linear in its measurements and angles")
    frequencies = sinusoid_frequencies(layout)
    for i in np.flatnonzero(np.isnan(frequencies)):
        raise _refusal(f"Parameter {i}", "feeds several gates, or a gate with several frequencies")
    return frequencies.tolist()


def _refusal(subject: str, cause: str) -> ValueError:
    return ValueError(
        f"{subject} {cause}, so the dependence is not the one sinusoid that SOFF fits. "
        "Use a gradient-based optimizer, such as ICANSOptimizer."
    )
