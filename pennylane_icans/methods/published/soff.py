"""Sequential optimization by function fitting (Nakanishi, Fujii and Todo, 2019)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.methods.base import MeasuredValues, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.planning.requests import ValuesRequest


class State(NamedTuple):
    """Where the sweep over the parameters stands.

    Attributes:
        k: the steps so far
        parameter: the one to fit next
        value: the minimum that the latest step fitted
        problem: a digest of the cost that it was fitted on
        point: the parameters at the centre of the fit in progress
        frequency: that of the cost along ``parameter``; zero if the cost uses no parameter
    """

    k: int = 0
    parameter: int = 0
    value: float = 0.0
    problem: str = ""
    point: np.ndarray = np.zeros(0)
    frequency: float = 0.0


@dataclass(frozen=True)
class SOFF(Method[State]):
    """Fits a sinusoid along one parameter a step. ``SOFFOptimizer`` explains the settings."""

    shots: int = 100
    reset_interval: int = 32

    def initial_state(self, size: int) -> State:
        return State()

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return np.full(size, self.shots)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        return state, TracePoint(given, self.shots, needs_gradient=False)

    def ask(self, state: State, view: View) -> tuple[State, ValuesRequest]:
        x = view.given
        frequencies = _frequencies(view.structure)
        in_turn = ((state.parameter + n) % x.size for n in range(x.size))
        parameter = next((index for index in in_turn if frequencies[index]), 0)
        frequency = float(frequencies[parameter])
        quarter_period = np.zeros(x.size)
        quarter_period[parameter] = math.pi / 2 / (frequency or 1.0)
        points = [x + quarter_period, x - quarter_period]

        # A cost on samples has no digest. It need not be the sinusoid, so its fit is never reused.
        problem = view.structure.fingerprint(x)
        is_unchanged = problem and problem == state.problem and view.is_continued
        if not is_unchanged or state.k % self.reset_interval == 0 or view.wants_value:
            points.append(x)
        state = state._replace(parameter=parameter, problem=problem, point=x, frequency=frequency)
        return state, ValuesRequest(points, self.shots)

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        size = state.point.size
        up, down = measured.means[:2]
        centre = measured.values[2] if len(measured.values) > 2 else None

        # f(x + t) = mean + cosine * cos(frequency * t) + sine * sin(frequency * t)
        mean = (up + down) / 2
        sine = (up - down) / 2
        cosine = (centre.value if centre else state.value) - mean
        moved = state.point.copy()
        lowest = mean - math.hypot(sine, cosine)
        if state.frequency:
            phase = math.atan2(-sine, -cosine)
            if measured.box:
                room = measured.box.in_units(state.point, np.full(size, 1 / state.frequency))
                phase = _best_within(phase, room.of(np.array(state.parameter)))
                lowest = mean + cosine * math.cos(phase) + sine * math.sin(phase)
            moved[state.parameter] += phase / state.frequency

        gradient = np.full(size, np.nan)
        gradient[state.parameter] = sine * (state.frequency or 1.0)
        shots = np.zeros(size, dtype=np.int64)
        shots[state.parameter] = measured.shots
        state = state._replace(
            k=state.k + 1,
            parameter=(state.parameter + 1) % size,
            value=float(lowest),
        )
        return Outcome(moved, state, Report(gradient, np.full(size, np.nan), shots, centre))


def _best_within(best: float, room: Box) -> float:
    """Return the lowest phase within bounds, on a sinusoid whose minimum is at ``best``."""
    phases = room.clip(best + 2 * math.pi * np.array([0, -1, 1]))
    return float(phases[np.argmax(np.round(np.cos(phases - best), 12))])


def _frequencies(structure: CostStructure) -> np.ndarray:
    """Return the frequency of the cost in each parameter; zero for one that is not used."""
    if not (structure.is_linear and structure.has_affine_angles):
        raise _refusal("The cost", "is not linear in its measurements and angles")
    frequencies = structure.sinusoid_frequencies
    if np.isnan(frequencies).any():
        first = np.flatnonzero(np.isnan(frequencies))[0]
        cause = "feeds several gates, or a gate with several frequencies"
        raise _refusal(f"Parameter {first}", cause)
    return frequencies


def _refusal(subject: str, cause: str) -> ValueError:
    return ValueError(
        f"{subject} {cause}, so the dependence is not the one sinusoid that SOFF fits. "
        "Use a gradient-based optimizer, such as ICANSOptimizer."
    )
