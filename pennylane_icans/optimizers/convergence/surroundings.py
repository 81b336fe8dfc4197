"""Measures the gradient and the Hessian at one point, for the test for convergence.

The gradient is measured at the point itself, the *centre*, and at two *sides* for each parameter.
The difference between two sides is a row of the Hessian. Each parameter is rescaled to radians of
the gates that it feeds, so that the same distances suit every cost.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.frequencies import (
    local_frequencies,
    parameter_scales,
    sinusoid_frequencies,
)
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.requests import Point, measure, quote
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import STEP_RESAMPLES
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.methods.surrogate.method import suits_values
from pennylane_icans.optimizers.convergence.local_model import Estimate, LocalModel
from pennylane_icans.planning.plan import Narrowed
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.undifferentiated import Kind

#: A finite difference goes this many radians to either side.
DIFFERENCE_ANGLE = 0.4
#: The Hessian from such differences is wrong by up to this part of the largest curvature.
DIFFERENCE_ERROR = 0.03
#: Along a single sinusoid the sides are a quarter period away, and the difference is exact.
QUARTER_PERIOD = math.pi / 2
#: The fewest shots of a circuit at a side.
FEWEST_SHOTS = 4
#: Where a plan shares out the shots itself, they count as if each parameter had so many circuits.
NARROWED_CIRCUITS = 100


class _Scales(NamedTuple):
    """How the parameters that the cost may depend on turn its gates.

    Attributes:
        indices: their places among all parameters
        per_radian: the change of each that amounts to one radian
        is_sinusoid: whether the cost is known to be a single sinusoid in each
    """

    indices: np.ndarray
    per_radian: np.ndarray
    is_sinusoid: np.ndarray


class Surroundings:
    """The gradients at the centre and at its sides, pooled over rounds of shots.

    Attributes:
        used_parameters: the indices of the parameters that the cost may depend on near the centre
        shots: the sizes of all rounds so far, added up
    """

    def __init__(self, step: Step) -> None:
        self._step = step
        self._centre = step.arguments.x
        layout = step.layout(self._centre, FEWEST_SHOTS)
        self._by_values = _prefers_values(step, layout)
        scales = _scales_of(layout, self._by_values)
        self._narrowed: Narrowed | None = None
        if not self._by_values:
            self._narrowed = step.plan.narrowed(step.trace(self._centre, FEWEST_SHOTS))
        if self._narrowed:
            can_move = self._narrowed.has_slope[scales.indices]
            scales = _Scales(*(of_each[can_move] for of_each in scales))
        self.used_parameters = scales.indices
        self._per_radian = scales.per_radian
        # Near a basis state, each excitation gives very nearly one sinusoid.
        is_wide = scales.is_sinusoid | bool(self._narrowed and layout.linear is not None)
        self._side_angles = np.where(is_wide, QUARTER_PERIOD, DIFFERENCE_ANGLE)
        self._relative_error = 0.0 if scales.is_sinusoid.all() else DIFFERENCE_ERROR
        self._sides = self._to_either_side(self._centre, self._side_angles)

        #: The radians of each parameter in one unit of the model.
        self._stretch = np.ones(len(self.used_parameters))
        self.shots = 0.0
        # These have a row for the centre, and then one for each side. Rounds count by their size.
        rows = 1 + len(self._sides)
        self._weighted_gradients = np.zeros((rows, len(self.used_parameters)))
        self._weighted_variances = np.zeros((rows, len(self.used_parameters)))
        self._weights = np.zeros((rows, 1))

    @property
    def has_shot_noise(self) -> bool:
        """Whether any round has shown a variance. If none has, more shots would change nothing."""
        return bool(self._weighted_variances.any())

    def smallest_bill(self) -> Bill:
        """Return the bill of a round with ``FEWEST_SHOTS``. All sides are priced as the first."""
        requests = self._requests(FEWEST_SHOTS)
        centre = quote(self._step, requests[0])
        side = quote(self._step, requests[1])
        sides = len(self._sides)
        return Bill(
            shots=centre.shots + sides * side.shots,
            circuits=(1 + sides) * centre.circuits,
            calls=centre.calls,
        )

    def measure(self, shots: float, with_sides: bool) -> LocalModel:
        """Run one more round as one job, and return the model that all rounds give.

        Args:
            shots: the size of the round, which is the shots of a circuit at one side
            with_sides: False measures the centre alone, and so leaves the Hessian as it is
        """
        shots = min(shots, self._most_shots)
        requests = self._requests(shots)
        if not with_sides:
            requests = requests[:1]
        measured = measure(self._step, requests)
        gradients = [self._gradient(points) for points in measured]
        first_point = measured[0][0]
        if isinstance(first_point, Samples):
            self._step.learn([first_point])

        for row, gradient in enumerate(gradients):
            self._weighted_gradients[row] += gradient.mean * shots
            self._weighted_variances[row] += gradient.variance * shots**2
            self._weights[row] += shots
        self.shots += shots
        return self._model()

    def probes(self, model: LocalModel) -> np.ndarray:
        """Return the points, one a row, at which to look for a lower cost."""
        moves = model.probes(self._step.generator())
        points = np.tile(self._centre, (len(moves), 1))
        points[:, self.used_parameters] += moves * self._per_radian * self._stretch
        return self._step.box.clip(points) if self._step.box else points

    @property
    def _most_shots(self) -> float:
        """The most shots that the plan allows a circuit."""
        return self._step.plan.max_shots or math.inf

    def _to_either_side(self, point: np.ndarray, angles: np.ndarray | float) -> list[np.ndarray]:
        """Return the point moved up along each used parameter, and then down along each."""
        directions = np.eye(point.size)[self.used_parameters]
        moves = directions * (angles * self._per_radian)[:, None]
        return [*(point + moves), *(point - moves)]

    def _requests(self, shots: float) -> list[Request]:
        """Ask for the centre and then for each side. The centre gets as many shots as all sides."""
        centre = self._request(self._centre, shots * len(self._sides))
        sides = [self._request(side, shots) for side in self._sides]
        return [centre, *sides]

    def _request(self, point: np.ndarray, shots: float) -> Request:
        """Ask for what gives the gradient at one point."""
        allowed_shots = min(shots, self._most_shots)
        if self._narrowed:
            total = allowed_shots * NARROWED_CIRCUITS * len(self.used_parameters)
            traced = self._step.trace(point, FEWEST_SHOTS)
            return self._narrowed.request(
                traced, point, total, partial(self._step.generator, traced)
            )
        whole_shots = round(max(2, allowed_shots))  # A variance needs two.
        if self._by_values:
            return ValuesRequest(self._to_either_side(point, DIFFERENCE_ANGLE), whole_shots)
        return GradientRequest(point, np.full(point.size, whole_shots))

    def _gradient(self, measured: list[Point]) -> Estimate:
        """Turn the answer to a request into the derivatives by the used parameters, in radians."""
        if self._by_values:
            return _central_differences(measured)
        samples = measured[0]
        assert isinstance(samples, Samples)
        gradient, variance = samples.gradient()
        return Estimate(
            mean=gradient[self.used_parameters] * self._per_radian,
            variance=variance[self.used_parameters] * self._per_radian**2,
        )

    def _model(self) -> LocalModel:
        """Pool the rounds, and take the Hessian from the differences between the sides."""
        gradients = self._weighted_gradients / self._weights
        variances = self._weighted_variances / self._weights**2
        count = len(self.used_parameters)
        up = slice(1, 1 + count)
        down = slice(1 + count, None)
        # The sine stands in place of the angle, which makes the difference exact for a sinusoid.
        span = 2 * np.sin(self._side_angles)[:, None]
        hessian = Estimate(
            mean=(gradients[up] - gradients[down]) / span,
            variance=(variances[up] + variances[down]) / span**2,
        )
        gradient = Estimate(mean=gradients[0], variance=variances[0])
        if self._narrowed:
            self._stretch = _equalising(np.diag(hessian.mean))
            both = np.outer(self._stretch, self._stretch)
            hessian = Estimate(hessian.mean * both, hessian.variance * both**2)
            gradient = Estimate(gradient.mean * self._stretch, gradient.variance * self._stretch**2)
        box = self._step.box
        if box is None:
            return LocalModel.of(gradient, hessian, self._relative_error)
        used = self.used_parameters
        room = box.of(used).in_units(self._centre[used], self._per_radian * self._stretch)
        return LocalModel.within(room, gradient, hessian, self._relative_error)


def _equalising(curvature: np.ndarray) -> np.ndarray:
    """Return units, within a factor of two, in which the parameters all curve alike.

    The noise of an excitation grows with its curvature. In radians, that of the stiffest would hide
    the curvature of the softest.
    """
    typical = max(float(np.median(curvature)), 1e-300)
    return np.clip(curvature / typical, 1 / 4, 4) ** -0.5


def _prefers_values(step: Step, layout: Layout) -> bool:
    """Tell whether to take each gradient from differences of values, and not by parameter shifts.

    Differences take fewer circuits than shifting each of many gates.
    """
    centre = step.arguments.x
    traced = step.trace(centre, FEWEST_SHOTS) if step.kind is Kind.DIFFERENTIABLE else None
    return suits_values(CostStructure(lambda: layout, traced), centre.size)


def _scales_of(layout: Layout, by_values: bool) -> _Scales:
    """Find the parameters that matter, and their scales, from the gates that they feed."""
    squared_frequency, gates_fed = parameter_scales(layout)
    if by_values:
        squared_frequency = local_frequencies(layout) ** 2
        gates_fed = np.ones(layout.size)
    # An angle such as x * y has no slope at zero, and still depends on its parameters.
    may_hide_parameters = not layout.angles_are_affine or layout.outer.has_branched
    used = np.flatnonzero((squared_frequency > 0) | may_hide_parameters)

    sinusoid_frequency = sinusoid_frequencies(layout)
    can_be_exact = not (may_hide_parameters or by_values)
    is_sinusoid = (sinusoid_frequency > 0) & can_be_exact

    # The gates of a parameter are taken to act together. One with no frequency is given one.
    squared_rate = squared_frequency * gates_fed + (squared_frequency == 0)
    squared_rate = np.where(is_sinusoid, sinusoid_frequency**2, squared_rate)
    per_radian = 1 / np.sqrt(squared_rate[used])
    return _Scales(used, per_radian, is_sinusoid[used])


def _central_differences(measured: list[Point]) -> Estimate:
    """Return a gradient from the values above a point in each parameter, and then below it."""
    estimates = [point.value_with_error(STEP_RESAMPLES) for point in measured]
    values = [estimate.value for estimate in estimates]
    squared_errors = [estimate.variance + estimate.bias**2 for estimate in estimates]
    value_up, value_down = np.reshape(values, (2, -1))
    variance_up, variance_down = np.reshape(squared_errors, (2, -1))
    span = 2 * math.sin(DIFFERENCE_ANGLE)
    return Estimate(
        mean=(value_up - value_down) / span,
        variance=(variance_up + variance_down) / span**2,
    )
