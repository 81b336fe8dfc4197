"""Run a cost, recording its circuits and how angles and outputs depend on the parameters."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pennylane_icans import compat, patches
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.errors import NoShiftRule
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.autograd.front import trace_autograd
from pennylane_icans.tracing.front import WITHOUT_SHIFT_RULES, OtherFramework
from pennylane_icans.tracing.readings import NeedsValue
from pennylane_icans.tracing.recording import Look


def trace(
    cost: Callable[..., Any],
    arguments: Arguments,
    kwargs: dict,
    x: np.ndarray,
    look: Look | None = None,
) -> Trace:
    """Trace ``cost`` with its trained arguments set to the flat vector ``x``.

    Circuits run only through ``look``. If the cost needs a number that this does not give,
    ``NeedsValue`` is raised with what has been recorded until then.
    """
    compat.check_no_capture()
    if isinstance(cost, TracedOnce):
        return cost.at(x) if x.size else trace(cost.cost, arguments, kwargs, x, look)
    if type(cost).__name__ == "QJIT":
        raise patches.qjit_error()
    if not callable(cost):
        raise TypeError(f"The cost {cost!r} is not callable. Pass the QNode or function itself.")
    patches.check()
    with patches.jit_disabled():
        try:
            return _tracer_for(arguments.framework.name)(cost, arguments, kwargs, x, look)
        except OtherFramework as found:
            return _tracer_for(*found.args)(cost, arguments, kwargs, x, look)
        except Exception as error:
            # Many operators compute with NumPy or math, and so fail on a trained value alone.
            failure = _failure_in_operator(error) if x.size else None
            if failure and _works_untrained(cost, arguments, kwargs, x):
                raise NoShiftRule(
                    f"{failure}. It takes plain numbers, and no derivative passes through it. "
                    f"Build it from rotations, or freeze its parameters. {WITHOUT_SHIFT_RULES}"
                ) from error
            raise


def _failure_in_operator(error: BaseException | None) -> str | None:
    """Describe an error, or its cause, that came from a method of an operator."""
    while error is not None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if isinstance(op := frame.f_locals.get("self"), Operator):
                cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
                return f"The operator {type(op).__name__} fails on a trained value ({cause})"
        error = error.__cause__
    return None


def _works_untrained(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray
) -> bool:
    """Tell whether the cost can be traced with its parameters as constants. No circuit runs."""
    constants = Arguments(arguments.at(x), trains=False)
    try:
        trace(cost, constants, kwargs, constants.x)
    except NeedsValue:
        return True
    except Exception:
        return False
    return True


def _tracer_for(name: str) -> Callable[..., Trace]:
    if name == "JAX":
        from pennylane_icans.tracing.jax.front import trace_jax

        return trace_jax
    if name == "Torch":
        from pennylane_icans.tracing.torch.front import trace_torch

        return trace_torch
    return trace_autograd


class TracedOnce:
    """A cost whose circuits and data never change, so that one trace serves every step.

    Its angles must be affine in the parameters, and it must have no classical terms.
    """

    def __init__(self, cost: Callable[..., Any], *args: Any) -> None:
        self.cost = cost
        arguments = Arguments(args)
        self._x = arguments.x
        try:
            self._trace = trace(cost, arguments, {}, arguments.x)
        except NeedsValue:
            raise ValueError(
                "This cost cannot be traced once: it looks at measured values. Let it be traced "
                "at every step."
            ) from None
        if not self._trace.layout.angles_are_affine or self._trace.layout.outer.has_terms:
            raise ValueError(
                "This cost cannot be traced once: the parameters must enter only through gate "
                "angles that are affine in them. Let it be traced at every step."
            )

    def __call__(self, *args: Any) -> Any:
        return self.cost(*args)

    def at(self, x: np.ndarray) -> Trace:
        """Return the trace at other parameters, without calling the cost."""
        layout = self._trace.layout
        change = x - self._x
        pairs = zip(layout.blocks, self._trace.angles)
        return Trace(layout, [block.moved(angles, change) for block, angles in pairs])
