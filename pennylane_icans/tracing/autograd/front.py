"""Trace a cost that is written in ``pennylane.numpy``, by calling it once on autograd's boxes."""

import hashlib
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval
from pennylane.tape import QuantumScript

from pennylane_icans.circuits.jacobian import MANY_ROWS, Entries, LateEntries
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.errors import warn
from pennylane_icans.memo import Memo
from pennylane_icans.operators import is_differentiated
from pennylane_icans.tracing import graph
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.arguments.frameworks import foreign_framework, mixed_frameworks_error
from pennylane_icans.tracing.autograd.lazy import LOOKUPS, MeasuredBox, MeasuredNode
from pennylane_icans.tracing.autograd.outer import AutogradOuter
from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.front import EntryList, OtherFramework, nested_gradient_error
from pennylane_icans.tracing.graph import GraphNode, ParameterNode, SparseJacobian, unboxed
from pennylane_icans.tracing.readings import EstimateLookup, Estimates, NeedsValue
from pennylane_icans.tracing.recording import Look, Recorded

#: Words that show, in the error of another library, that it could not take one of our boxes.
_UNTRACEABLE_MESSAGES = (
    "ArrayBox",
    "MeasuredBox",
    "DiscreteBox",
    "with a sequence",
    "are valid indices",
)
_checked_costs: Memo[None] = Memo(1024)


class _Call(CostCall):
    """One call of a cost on autograd's boxes.

    Attributes:
        level: the trace level of the boxes that follow the parameters
    """

    xp = anp

    def __init__(self, x: np.ndarray, look: Look | None, nudge: int = 0) -> None:
        super().__init__(x, look)
        self.level = graph.new_level()
        self._measured_level = graph.new_level()
        self.lookup.nudge = nudge
        LOOKUPS[self._measured_level] = self.lookup
        self._jacobians: dict[GraphNode, SparseJacobian] = {}

    def is_trained(self, value: Any) -> bool:
        if type(value) is ArrayBox and value._trace == self.level:  # the usual case
            return True
        if not isinstance(value, Box):
            self._check_framework(value)
            return False
        if isinstance(value._node, MeasuredNode):
            return True
        if not isinstance(value, MeasuredBox) and not isinstance(value._node, ParameterNode):
            raise nested_gradient_error("qml.grad or qml.jacobian")
        return value._trace == self.level

    def _check_framework(self, value: Any) -> None:
        """Hand a cost with nothing trained to the framework of its arrays, and refuse a mixture."""
        name = foreign_framework(value)
        if name and not self.x.size:
            raise OtherFramework(name)
        if name and is_differentiated(value):
            raise mixed_frameworks_error("autograd", name, f"a circuit gets a trained {name} array")

    def is_measured(self, value: Any) -> bool:
        return isinstance(value, MeasuredBox) and self.node_of(value) is not None

    def number(self, value: Any) -> Any:
        return self.lookup.estimate(value._node) if self.is_measured(value) else unboxed(value)

    def node_of(self, value: Any) -> GraphNode | None:
        is_measured = isinstance(value, Box) and value._trace == self._measured_level
        return value._node if is_measured else None

    def measured(self, index: Any) -> Any:
        # The placeholders are finite and all differ, so that linear algebra accepts them.
        placeholder = np.asarray(0.3 + 0.1 * np.sin(1.0 + np.square(index)))[()]
        return MeasuredBox(placeholder, self._measured_level, MeasuredNode.new_root(index))

    def differentiate(
        self, tape: QuantumScript, angles: dict[int, Any], copies: np.ndarray, entries: EntryList
    ) -> None:
        if graph.constant_log.constants is not None:
            graph.log_constants(tape.get_parameters(trainable_only=False))
        # Most angles are just a parameter. Their entries are made together, which is faster.
        plain_slots = []
        plain_parameters = []
        for slot, angle in angles.items():
            if isinstance(angle._node.index, np.integer):
                plain_slots.append(slot)
                plain_parameters.append(angle._node.index)
            else:
                self.angles_are_affine &= angle._node.degree <= 1
                entries.append(self._entries_of(angle, slot, copies))
        if plain_slots:
            entries.append(Entries(copies[:, None], np.array(plain_slots), plain_parameters, 1.0))

    def _entries_of(self, angle: Box, slot: int, copies: np.ndarray) -> Entries | LateEntries:
        """Differentiate an angle that is a function of the parameters, or a batch of such."""
        node = angle._node
        if np.size(getval(angle)) > MANY_ROWS:
            return LateEntries([slot], partial(_entries_of_rows, node, self.x, slot, copies))
        if node not in self._jacobians:
            self._jacobians[node] = graph.jacobian(node, self.x)
        rows, parameters, slopes = self._jacobians[node]
        is_batch = np.ndim(getval(angle)) > 0
        return Entries(copies[rows] if is_batch else copies[:, None], slot, parameters, slopes)

    def run(self, cost: Callable[..., Any], arguments: Arguments, kwargs: dict) -> GraphNode:
        """Call the cost, and return the graph node of its result."""
        indices = arguments.split(np.arange(self.x.size))
        boxes = [
            ParameterNode.new_root(index).box(values.copy(), self.level)
            for index, values in zip(indices, arguments.split(self.x))
        ]
        enclosing_log = graph.constant_log.constants
        graph.constant_log.constants = None
        try:
            with self.recording():
                return self.output_node(cost(*arguments.replace(boxes), **kwargs))
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if not any(symptom in str(error) for symptom in _UNTRACEABLE_MESSAGES):
                raise
            if _passes_through_jax(error):
                raise TypeError(
                    "The cost is written in JAX, and its trained arguments are not JAX arrays. "
                    "Convert the start with jnp.asarray, or with jax.tree.map(jnp.asarray, params)."
                ) from error
            raise ValueError(
                f"The cost cannot be followed by autograd ({type(error).__name__}: {error}). This "
                "comes from math, plain NumPy or assignment into an array, used on a trained or "
                "measured value. Compute with qml.numpy functions."
            ) from error
        finally:
            graph.constant_log.constants = enclosing_log


def _entries_of_rows(
    node: GraphNode, x: np.ndarray, slot: int, copies: np.ndarray, is_wanted: np.ndarray
) -> list[Entries]:
    """Return the Jacobian entries of the wanted rows of a broadcast angle."""
    wanted = np.flatnonzero(is_wanted[copies])
    if not len(wanted):
        return []
    rows, parameters, slopes = graph.jacobian(node, x, wanted)
    return [Entries(copies[rows], slot, parameters, slopes)]


def trace_autograd(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray, look: Look | None
) -> Trace:
    """Trace a cost in autograd at the parameters ``x``."""
    call = _Call(x, look)
    end = call.run(cost, arguments, kwargs)
    if constants := call.lookup.constants:
        when_nudged = partial(_constants_when_nudged, cost, arguments, kwargs, x, call.lookup)
        code: Any = getattr(cost, "__code__", type(cost))
        key = code, _digest(constants)
        _checked_costs.get(key, lambda: _check_no_untracked_numbers(constants, when_nudged))
    return call.finish(end, lambda: AutogradOuter(end, call, call.level))


def _constants_when_nudged(
    cost: Callable[..., Any],
    arguments: Arguments,
    kwargs: dict,
    x: np.ndarray,
    first_call: EstimateLookup,
    nudge: int,
) -> list[bytes] | None:
    """Call the cost again on the same estimates, and return its constants, or None if it fails."""

    def look_again(_: Recorded, size: int) -> Estimates:
        plain, smooth = first_call.from_looks
        return Estimates(plain[:size].copy(), smooth[:size].copy())

    call = _Call(x, look_again, nudge)
    try:
        call.run(cost, arguments, kwargs)
    except NeedsValue, ArithmeticError, ValueError:
        return None
    return call.lookup.constants


def _passes_through_jax(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("jax.") for frame, _ in frames)


def _digest(constants: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(constants)).digest()


def _check_no_untracked_numbers(
    found: list[bytes], when_nudged: Callable[[int], list[bytes] | None]
) -> None:
    """Refuse a cost whose result depends on a plain number that it took from a measured value.

    ``when_nudged(nudge)`` calls the cost again with such numbers moved slightly, and returns the
    constants that entered the graph. A dependence changes them in both directions, whereas a tie in
    a comparison changes them in one direction only, or alike in both.
    """
    nudged_up = when_nudged(1)
    if nudged_up == found or when_nudged(-1) in (found, nudged_up):
        return
    what = (
        "takes a plain number from a measured value (by float, item, math, unwrapping or "
        "assignment into an array)"
    )
    remedy = "Compute with the value itself and qml.numpy; keep plain numbers for logs and tests."
    if when_nudged(0) == found:
        raise ValueError(
            f"The cost {what} and computes its result with it, so that part of the gradient "
            f"cannot be followed. {remedy}"
        )
    warn(
        f"The cost {what}, and differs from call to call. If its result depends on that number, "
        f"that part of the gradient is missing. {remedy}"
    )
