"""The optimizers of this package behind Torch's interface. Importing this imports Torch."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch

from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.tracing.torch.front import Closure

__all__ = ["Optimizer"]


class Optimizer(torch.optim.Optimizer):
    """A ``torch.optim.Optimizer`` that chooses and counts the shots of a model's QNodes.

    Args:
        params: such as ``model.parameters()``. Those that require no gradient are left alone.
        optimizer: one of this package's; by default an :class:`AutoCANSOptimizer`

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
        super().__init__(params, {})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "optimizer": self.optimizer}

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
            closure: computes and returns the loss. It is called once, and need not call
                ``backward()``.

        Raises:
            ShotBudgetExhausted: if not even the smallest step fits in the budget
        """
        if not callable(closure):
            raise TypeError(
                f"step got closure={closure!r}. It chooses the shots of every circuit, so it must "
                "run the model itself: call optimizer.step(lambda: loss_fn(model(x), y))."
            )
        groups = self.param_groups
        trained = [p for group in groups for p in group["params"] if p.requires_grad]
        cost = Closure(closure, trained)
        if isinstance(self.optimizer, AutoCANSOptimizer):  # It measures the loss in any case.
            new = self.optimizer.step(cost, trained)
        else:
            new, _ = self.optimizer.step_and_cost(cost, trained)
        with torch.no_grad():
            for parameter, value in zip(trained, new):
                parameter.copy_(value)
        assert self.optimizer.last_step is not None
        return torch.tensor(self.optimizer.last_step.value, dtype=torch.float64)

    def state_dict(self) -> dict[str, Any]:
        """Torch's own entries, and under ``"icans"`` the state of the wrapped optimizer."""
        return {**super().state_dict(), "icans": self.optimizer.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict`. Load the model's own as well."""
        if "icans" not in state_dict:
            raise ValueError(
                f"The state has the entries {sorted(state_dict)} and none named 'icans'. Pass the "
                "state_dict() of a pennylane_icans.torch.Optimizer."
            )
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "icans"})
        self.optimizer.load_state_dict(state_dict["icans"])
