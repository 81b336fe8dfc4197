"""The steps of tracing one call of a cost that are the same in autograd, JAX and Torch."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_icans import patches
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.circuits.outer import Outer
from pennylane_icans.tracing.graph import GraphNode, unboxed
from pennylane_icans.tracing.readings import EstimateLookup, NeedsValue
from pennylane_icans.tracing.recording import Look, Recorder, ShotVector


class CostCall:
    """One call of a cost at the parameters ``x``. A subclass adds the rest of a ``Front``.

    Attributes:
        xp: the framework's namespace of array functions
    """

    xp: Any

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        self.x = x
        self.recorder = Recorder(self, look)  # type: ignore[arg-type]
        self.lookup = EstimateLookup(self.recorder.look)
        self.angles_are_affine = True

    def qnode_inputs(self, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
        return args, kwargs

    def each_tape(self, tape: QuantumScript, record: Callable[[QuantumScript], Any]) -> Any:
        return record(tape)

    def measured(self, index: Any) -> Any:
        raise NotImplementedError

    def node_of(self, value: Any) -> GraphNode | None:
        """Return the node of a value that depends on this call's measurements, or else None."""
        raise NotImplementedError

    def measured_zero(self) -> Any:
        """Return a zero that counts as a measured value."""
        return self.xp.sum(self.measured(np.arange(0)))

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the QNode calls that are made inside the block, instead of running them."""
        try:
            with patches.intercepted(self.recorder):
                yield
        except NeedsValue as stopped:
            raise NeedsValue(self.recorder.recorded()) from stopped
        finally:
            self.lookup.look = None

    def output_node(self, output: Any) -> Any:
        """Check that the cost returned one real number from a QNode, and return its node."""
        output = output[0] if isinstance(output, ShotVector) else output
        if isinstance(output, np.ndarray) and output.dtype == object and output.size == 1:
            output = output.item()
        node = self.node_of(output)
        value = output if node and hasattr(output, "shape") else unboxed(output)
        if isinstance(value, tuple | list | dict):
            raise _container_error(value)
        shape = tuple(getattr(value, "shape", ()))
        if math.prod(shape) != 1:
            raise _not_scalar_error(f"an array of shape {shape}")
        if node is None:
            # The branch that the cost took may be constant, as in a hinge loss.
            is_number = isinstance(value, Real) or hasattr(value, "dtype")
            if not (self.lookup.has_branched and is_number):
                raise ValueError(
                    f"The cost returned {value!r}, which depends on no QNode result, so there are "
                    "no shots to spend. Return a function of a QNode, or use one of PennyLane's "
                    "own optimizers."
                )
            return self.output_node(self.measured_zero() + output)
        if "complex" not in str(value.dtype):
            return node
        # A sum of Pauli terms can be complex by its dtype alone.
        if node.degree != 1:
            raise ValueError(
                "The cost returned a complex number. Return its real part or its modulus."
            )
        return self.node_of(self.xp.real(output))

    def finish(self, end: GraphNode, make_outer: Callable[[], Outer]) -> Trace:
        """Put the trace together, once the cost has returned the value with the node ``end``."""
        if self.lookup.has_branched:
            self.lookup.freeze_comparisons(end)
        recorded = self.recorder.recorded()
        blocks = [block for block, _ in recorded]
        angles = [of_block for _, of_block in recorded]
        return Layout.trace(blocks, angles, make_outer(), self.x.size, self.angles_are_affine)


def _container_error(output: tuple | list | dict) -> ValueError:
    if isinstance(output, list):
        return _not_scalar_error("a list")
    key = repr(next(iter(output), "loss")) if isinstance(output, dict) else 0
    return ValueError(
        f"The cost returned a {type(output).__name__}, and it must return a scalar. If that is a "
        "loss with extra results, as for has_aux, return the loss alone: "
        f"lambda *args, **data: cost(*args, **data)[{key}]. If they are its terms, add them up."
    )


def _not_scalar_error(kind: str) -> ValueError:
    return ValueError(
        f"The cost returned {kind}, and it must return a scalar. Reduce it to one number, for "
        "example with lambda p: qml.math.sum(qml.math.stack(circuit(p)))."
    )
