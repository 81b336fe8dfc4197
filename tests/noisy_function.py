"""Drives a method on a NumPy function with Gaussian noise: no QNode, no device and no step."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from pennylane_icans.gradients.bounds import Geometry
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import MeasuredGradient, MeasuredValues, View
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.budget import Budget
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill


def structure_of_rotations(size, **changes):
    """That of an energy whose parameters are each the angle of one rotation."""
    ones = np.ones(size)
    fields = {
        "trace": None,
        "has_gradient": True,
        "is_linear": True,
        "has_affine_angles": True,
        "has_branched": False,
        "degree": 1,
        "trained_gates": size,
        "copies": 1,
        "value_circuits": 1,
        "lipschitz": 1.0,
        "geometry": Geometry(),
        "squared_frequencies": ones,
        "gates_fed": ones,
        "angle_shares": np.zeros(0),
        "local_frequencies": ones,
        "sinusoid_frequencies": ones,
        "layer_width": 1.0,
        "signature": np.ones(1),
        "random_value": np.inf,
        "classical_parameters": np.zeros(0, dtype=int),
        "term_only_parameters": np.zeros(size, dtype=bool),
        "is_overparametrized": False,
        "separate_parameters": lambda point: np.zeros(size, dtype=bool),
        "fingerprint": lambda point: "the same",
    }
    return SimpleNamespace(**{**fields, **changes})


@dataclass
class NoisyFunction:
    """A function that is a sinusoid along each parameter. One shot has a variance of one."""

    function: object
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)

    def bill(self, request):
        if isinstance(request, GradientRequest):
            shots = 2 * request.shots.sum() + request.unshifted_shots
            return Bill(int(shots), 2 * len(request.point) + 1, 1)
        return Bill(request.shots * len(request.points), len(request.points), 1)

    def value(self, x, shots):
        mean = self.function(x) + self.rng.normal() / np.sqrt(shots)
        return Value(mean, 1 / shots, 0.0, 1 / np.sqrt(shots))

    def gradient(self, request, structure, funds):
        shifts = np.pi / 2 * np.eye(len(request.point))
        up, down = (
            np.array([self.value(x, n).value for x, n in zip(points, request.shots)])
            for points in (request.point + shifts, request.point - shifts)
        )
        value = None
        if request.unshifted_shots:
            value = self.value(request.point, request.unshifted_shots)
        return MeasuredGradient(
            request=request,
            gradient=(up - down) / 2,
            variance=0.5 / request.shots,
            shot_variance=0.5 / request.shots,
            shots=request.shots,
            total_shots=self.bill(request).shots,
            value=value,
            curvature=(up + down) / 2 - value.value if value else np.zeros(0),
            structure=structure,
            funds=funds,
        )

    def minimize(self, method, x, shot_budget, **structure):
        """Return the parameters and the state after the last step that fits in the budget."""
        structure = structure_of_rotations(x.size, **structure)
        funds = Funds((Budget(shot_budget),))
        state = method.initial_state(x.size)
        while True:
            view = View(x, structure, Plan(), funds, self.bill, lambda: self.rng, True)
            asking, request = method.ask(method.prepare(state, x)[0], view)
            funds = funds._replace(total=funds.total.plus(self.bill(request)))
            if funds.total.shots > shot_budget:
                return x, state
            if isinstance(request, GradientRequest):
                measured = self.gradient(request, structure, funds)
                outcome = method.tell_gradient(asking, request, measured)
            else:
                values = [self.value(point, request.shots) for point in request.points]
                measured = MeasuredValues(values, request.shots, self.bill(request).shots, funds)
                outcome = method.tell_values(asking, request, measured)
            x, state = outcome.params, outcome.state
