"""The model method: values at a few points a step, and a Gaussian process through all of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.base import MeasuredValues, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.classical import classical_minimum
from pennylane_icans.methods.published.rules import MOST_SHOTS
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.methods.surrogate import rule
from pennylane_icans.methods.surrogate.clipping import UserClip
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.spending.pacer import PROBE_SHOTS, Tariff, Wish, pace, unhurried_size

#: With more parameters, the points that the model holds would be those of too few steps.
MOST_PARAMETERS = 40
#: ``method="auto"`` takes it if a parameter's gates are so many times those on one wire.
WIDTH = 2.0
#: The first length of the kernel along a parameter, in radians at its local frequency.
LENGTH = 1.05
#: A budget is split into so many steps.
STEPS = 14
#: Over those, the shots grow by this factor.
GROWTH = 5.5
#: Beyond so many shots a circuit, a budget also buys more steps, to follow curved valleys.
AMPLE_SHOTS = 300
STEPS_A_PARAMETER = 4
MOST_STEPS = 60
#: Without a budget, the first steps have so many shots a circuit.
FIRST_SHOTS = 32


class State(NamedTuple):
    """The state of the rule, which sees only the parameters that need measuring.

    The others are *separate*: they enter the cost through a classical term of their own, or not
    at all. They are set without a shot, by descent on that term.

    Attributes:
        params: all the parameters, as the latest step returned them
        is_separate: 1 for each parameter that is
        classical_fall: how far the step in progress has lowered the cost by such a descent
        pushed_back: the sign of each modelled parameter's change by the user before this step
    """

    params: np.ndarray
    is_separate: np.ndarray
    rule: rule.State = rule.State()
    classical_fall: float = 0.0
    pushed_back: np.ndarray = np.zeros(0)

    @property
    def modelled(self) -> np.ndarray:
        """Whether the model holds each parameter."""
        return self.is_separate == 0

    def with_modelled(self, modelled: np.ndarray) -> np.ndarray:
        """Return all the parameters, given those of the model."""
        params = self.params.copy()
        params[self.modelled] = modelled
        return params


@dataclass(frozen=True)
class ModelMethod(Method[State]):
    """Sizes the steps of the rule in ``rule.py``, and hands it what they measure."""

    min_shots: int = 2
    max_shots: int | None = None

    def initial_state(self, size: int) -> State:
        return State(np.zeros(size), np.zeros(size, dtype=np.int64))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return np.full(size, self._clipped(_unplanned_shots(state)))

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        if state.rule.steps:
            pushed_back = np.sign(given - state.params)[state.modelled]
            of_rule = rule.continue_from(state.rule, given[state.modelled])
            state = state._replace(rule=of_rule, pushed_back=pushed_back)
        look_shots = self._clipped(_unplanned_shots(state))
        return state, TracePoint(given, look_shots, needs_gradient=False)

    def ask(self, state: State, view: View) -> tuple[State, ValuesRequest]:
        given = view.given
        is_first = not state.rule.steps
        if is_first:
            state = _started(given, view.structure)
        separate = ~state.modelled
        if separate.any() and (is_first or (given != state.params)[separate].any()):
            params, fall = classical_minimum(view, separate)
            state = state._replace(params=params, classical_fall=fall)
        shots = self._clipped(self._shots(state, view))
        points = rule.next_points(state.rule, shots, view.generator())
        if view.box:
            points = view.box.of(state.modelled).clip(points)
        return state, ValuesRequest(list(map(state.with_modelled, points)), shots, with_errors=True)

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        # Each point's own variance would weigh lucky points up, so the step's points share theirs.
        noise = float(np.mean([value.variance + value.bias**2 for value in measured.values]))
        noise = noise or float(np.mean([value.standard_error**2 for value in measured.values]))
        points = np.asarray(request.points)[:, state.modelled]
        clip = UserClip(state.rule.centre, state.pushed_back)
        box = clip.added_to(measured.box.of(state.modelled) if measured.box else None)
        update = rule.update(state.rule, points, measured.means, noise, measured.shots, box)

        size = len(state.params)
        gradient = np.zeros(size)
        gradient[state.modelled] = update.gradient
        variance = np.zeros(size)
        variance[state.modelled] = update.variance
        at_centre = measured.values[0]
        before = at_centre._replace(value=at_centre.value + state.classical_fall)
        params = state.with_modelled(clip.tested(update.state.centre, state.rule.lengths))
        params = measured.box.clip(params) if measured.box else params
        state = State(params, state.is_separate, update.state)
        return Outcome(
            params, state, Report(gradient, variance, np.full(size, measured.shots), before)
        )

    def after_change(self, state: State, is_lasting: bool) -> State:
        return state._replace(rule=rule.without_points(state.rule)) if is_lasting else state

    def failures(self, state: State) -> int:
        return state.rule.failures

    def _clipped(self, shots: float) -> int:
        return int(max(self.min_shots, min(shots, self.max_shots or MOST_SHOTS)))

    def _shots(self, state: State, view: View) -> float:
        """Return the shots a circuit of the next step."""
        funds = view.funds
        unplanned = _unplanned_shots(state)
        if funds.planned_fraction_used is None and not funds.prices:
            return unplanned
        size = len(state.rule.centre)
        probe_shots = self._clipped(PROBE_SHOTS)
        probe = view.quote(ValuesRequest([view.given] * (2 * size + 1), probe_shots))
        tariff = Tariff.of(probe, probe_shots)
        ample_steps = funds.steps_in_all(tariff.bill(AMPLE_SHOTS)._replace(circuits=0, calls=0))
        useful_steps = min(STEPS_A_PARAMETER * size, MOST_STEPS)
        steps = max(STEPS, min(math.sqrt(STEPS * ample_steps), useful_steps))
        wish = Wish(unplanned, self.min_shots, steps=steps, growth=GROWTH ** (1 / steps))
        return pace(wish, tariff, funds).size


def why_model(view: View) -> str:
    """Say why the model should open a run on the cost in view, or return "" if it should not."""
    if not view.structure.has_gradient:
        return "the cost has no gradient"
    is_suited = suits_values(view.structure, view.given.size)
    return "few parameters each drive a layer of gates" if is_suited else ""


def suits_values(structure: CostStructure, size: int) -> bool:
    """Tell whether a cost has no gradient, or few parameters that each drive a layer of gates."""
    if not structure.has_gradient:
        return True
    # On a data set, each point would pay for every row.
    if structure.copies > 1 or structure.layer_width < WIDTH:
        return False
    return _parameters_in_use(structure, size) <= MOST_PARAMETERS


def _parameters_in_use(structure: CostStructure, size: int) -> int:
    """Only a cost with a gradient shows for certain which parameters it ignores."""
    if size <= MOST_PARAMETERS or not (structure.has_gradient and structure.has_affine_angles):
        return size
    return int(np.count_nonzero(structure.squared_frequencies))


def _unplanned_shots(state: State) -> float:
    return max(FIRST_SHOTS, unhurried_size(state.rule.shots))


def _started(start: np.ndarray, structure: CostStructure) -> State:
    size = _parameters_in_use(structure, start.size)
    if size > MOST_PARAMETERS:
        raise ValueError(
            f"The model method holds at most {MOST_PARAMETERS} parameters, and there are {size}. "
            'If the cost has a gradient, use method="gradient". If it has none, as on samples, '
            "use icans.baselines.SPSAOptimizer, or train fewer parameters."
        )
    is_separate = structure.separate_parameters(start)
    if is_separate.all():  # The model needs a parameter, even if only to find it flat.
        is_separate = ~is_separate
    lengths = LENGTH / structure.local_frequencies
    of_rule = rule.initial_state(start[~is_separate], lengths[~is_separate])
    return State(start, is_separate.astype(np.int64), of_rule)
