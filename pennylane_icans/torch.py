"""The optimizers of this package behind Torch's interface. Importing this imports Torch."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.turns import Extras, TakenStep
from pennylane_icans.errors import warn
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.torch.front import Closure

__all__ = ["Optimizer"]
#: Schedulers need an ``lr`` in every group. This one sets no step size.
_DEFAULTS = {"lr": 1.0}


class Optimizer(torch.optim.Optimizer):
    """A ``torch.optim.Optimizer`` that chooses and counts the shots of a model's QNodes.

    Args:
        params: such as ``model.parameters()``. Those that require no gradient are left alone.
        optimizer: one of this package's; by default an :class:`AutoCANSOptimizer`

    Raises:
        TypeError: if ``optimizer`` is not one of this package's
        ValueError: if a parameter group has options of its own

    Example:
        >>> import torch
        >>> from pennylane_icans.torch import Optimizer
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> x = torch.nn.Parameter(torch.tensor(1.0))
        >>> optimizer = Optimizer([x])
        >>> while optimizer.total_shots_used < 1000:
        ...     loss = optimizer.step(lambda: circuit(x))
        >>> circuit(x).item() < -0.98
        True
    """

    def __init__(self, params: Iterable[Any], optimizer: ShotOptimizer | None = None) -> None:
        self.optimizer = Controls(AutoCANSOptimizer() if optimizer is None else optimizer).optimizer
        self._trained: list[bool] | None = None
        super().__init__(params, dict(_DEFAULTS))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "optimizer": self.optimizer, "_trained": self._trained}

    def reset(self) -> None:
        """Forget all earlier steps and their shots. The parameters stay as they are."""
        self.optimizer.reset()
        self._trained = None

    def restart(self) -> None:
        """Forget what the rule has learnt. The shots so far still count against the budget."""
        self.optimizer.restart()

    @property
    def total_shots_used(self) -> int:
        """The shots that have run in all steps, failed ones included."""
        return self.optimizer.total_shots_used

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. One rule serves them all, so a group has no options."""
        if options := sorted(set(param_group) - {"params", "param_names"}):
            raise ValueError(
                f"A parameter group has the options {options}, which would have no effect. Set a "
                "step size on the optimizer that this one wraps, and add weight decay to the loss."
            )
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> torch.Tensor:
        """Update the parameters once, and return an estimate of the loss before that.

        Args:
            closure: computes and returns the loss. It is called once. If it calls ``backward()``,
                that loss is minimised, whatever it returns. Afterwards ``grad`` holds the
                estimated gradient, and has been added to for parameters of other optimizers.

        Returns:
            The estimated loss, as a tensor that needs no gradient.

        Raises:
            ShotBudgetExhausted: if not even the smallest step fits in the budget
        """
        if not callable(closure):
            raise TypeError(
                f"step got closure={closure!r}. It chooses the shots of every circuit, so it must "
                "run the model itself: call optimizer.step(lambda: loss_fn(model(x), y))."
            )
        trained = self._select_trained()
        cost = Closure(closure, trained)
        call = Call(cost, Arguments((trained,)), {})
        # AutoCANS measures the loss in any case.
        wants_value = not isinstance(self.optimizer, AutoCANSOptimizer)
        taken = Controls(self.optimizer).take_step(call, Conditions(), Extras(wants_value))
        new = call.arguments.output(taken.params)
        self._fill_gradients(cost, call.arguments, taken)
        with torch.no_grad():
            for parameter, value in zip(trained, new):
                parameter.copy_(value)
        return torch.tensor(taken.record.value, dtype=torch.float64)

    def _select_trained(self) -> list[torch.Tensor]:
        """Return what requires a gradient. If that has changed, the rule starts again from here."""
        if any(group["lr"] != _DEFAULTS["lr"] for group in self.param_groups):
            warn(
                "A scheduler has changed lr, which has no effect: the wrapped optimizer chooses "
                "its step sizes and shots together. Remove the scheduler."
            )
        parameters = [p for group in self.param_groups for p in group["params"]]
        trained = [p.requires_grad for p in parameters]
        before = getattr(self, "_trained", None)
        if before and np.flatnonzero(before).tolist() != np.flatnonzero(trained).tolist():
            self.optimizer.restart()
        self._trained = trained
        return [p for p in parameters if p.requires_grad]

    def _fill_gradients(self, cost: Closure, arguments: Arguments, taken: TakenStep) -> None:
        """Set ``grad`` of the trained tensors, and add to that of any others in the loss."""
        gradient = taken.record.gradient
        if np.isfinite(gradient).all():
            for parameter, part in zip(cost.trained, arguments.split(gradient)):
                parameter.grad = torch.tensor(part, dtype=parameter.dtype)
        calls = [call for call in cost.calls if call.others]
        samples = taken.points[0]
        if isinstance(taken.request, GradientRequest) and isinstance(samples, Samples):
            for call in calls:
                if samples.layout.outer is call.outer:
                    call.backward_to_others(samples.features, samples.angle_slopes())
        elif calls:
            warn(
                "The loss has parameters that this optimizer does not own, and its method measures "
                "no gradient, so their grad stays empty. Freeze them, or use "
                "AutoCANSOptimizer(method='gradient')."
            )

    def state_dict(self) -> dict[str, Any]:
        """Torch's own entries, and under ``"icans"`` the state of the wrapped optimizer."""
        return {
            **super().state_dict(),
            "icans": self.optimizer.state_dict(),
            "trained": self._trained,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict`. Load the model's own as well."""
        if "icans" not in state_dict:
            raise ValueError(
                f"The state has the entries {sorted(state_dict)} and none named 'icans'. Pass the "
                "state_dict() of a pennylane_icans.torch.Optimizer."
            )
        groups = [{**_DEFAULTS, **group} for group in state_dict["param_groups"]]
        super().load_state_dict({"state": state_dict["state"], "param_groups": groups})
        self.optimizer.load_state_dict(state_dict["icans"])
        self._trained = state_dict.get("trained")
