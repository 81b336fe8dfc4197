"""What the front ends for JAX and Torch share.

As in autograd, the cost runs once. What it does with measured values is recorded as a graph of the
framework's own operations, which the framework replays and differentiates once there are samples.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from pennylane_icans import patches
from pennylane_icans.limits import MAX_JACOBIAN, check_limit
from pennylane_icans.planning.layout import Layout, Trace
from pennylane_icans.tracing.front import not_a_scalar, not_measured
from pennylane_icans.tracing.graph import GraphNode, Sparse, ancestry
from pennylane_icans.tracing.readings import NeedsValue, Readings
from pennylane_icans.tracing.recording import Look, Recorder, ShotVector


class Operation(GraphNode):
    """``fun`` of the values of ``parents``, or with an ``index``, some of the features.

    Attributes:
        squared: the degree of its square, which for a norm is less than twice its own
    """

    __slots__ = ("squared",)

    def __init__(
        self,
        fun: Any = None,
        parents: Sequence[Operation] = (),
        degree: float = 1,
        is_discrete: bool = False,
        index: Any = None,
    ) -> None:
        self.fun, self.parents, self.index = fun, tuple(parents), index
        self.argnums, self.args, self.kwargs = tuple(range(len(parents))), tuple(parents), {}
        self.degree = math.inf if is_discrete else degree
        self.squared, self.value = 2 * self.degree, is_discrete or 0.0

    def as_number(self, value: Any) -> Any:
        return np.asarray(value.detach() if hasattr(value, "detach") else value)


def power_degree(base: Operation, exponent: Any) -> float:
    """The degree of a measured value to a fixed power."""
    if exponent == 2:
        return base.squared
    return base.degree * exponent if exponent >= 1 and exponent % 1 == 0 else math.inf


class ForeignCall:
    """One call of a cost. A subclass adds the rest of a ``Front``."""

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        self.x = x
        self.recorder = Recorder(self, look)  # type: ignore[arg-type]
        self.readings = Readings(self.recorder.look)
        self._uses: list[tuple[Any, int, np.ndarray, list[tuple]]] = []

    def each_tape(self, tape: Any, record: Callable[[Any], Any]) -> Any:
        return record(tape)

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[tuple]
    ) -> None:
        self._uses += [(angle, slot, copies, entries) for slot, angle in angles.items()]

    def jacobian(self, angles: list[Any]) -> tuple[Sparse, bool]:
        """That of all the entries of some angles in turn, by rows, and whether it is constant."""
        raise NotImplementedError

    @contextmanager
    def recording(self) -> Iterator[None]:
        """The block in which the cost runs."""
        try:
            with patches.intercepted(self.recorder):
                yield
        except NeedsValue as stopped:
            raise NeedsValue(self.recorder.recorded()) from stopped
        finally:
            self.readings.look = None

    def scalar(self, output: Any, is_measured: Callable[[Any], bool], zero: Callable) -> Any:
        """What the cost returned, as one measured number. ``zero`` makes a measured zero."""
        output = output[0] if isinstance(output, ShotVector) else output
        if isinstance(output, tuple | list | dict):
            raise not_a_scalar(f"a {type(output).__name__}")
        if math.prod(shape := tuple(getattr(output, "shape", ()))) != 1:
            raise not_a_scalar(f"an array of shape {shape}")
        if not is_measured(output):
            if not self.readings.has_branched or output is None:
                raise not_measured(output)
            output = zero() + output  # The branch that was taken is flat.
        if "complex" in str(output.dtype):
            if output.node.degree != 1:
                raise ValueError(
                    "The cost returned a complex number. Return its real part or its modulus."
                )
            return output.real
        return output

    def trace(self, end: Operation, outer: Callable[[], ForeignOuter]) -> Trace:
        """Put the trace together, once the cost has returned ``end``."""
        if self.readings.has_branched:
            self.readings.fix_decisions(end)
        angles = list({id(use[0]): use[0] for use in self._uses}.values())
        is_affine = True
        if angles:
            (rows, columns, slopes), is_affine = self.jacobian(angles)
            if not np.isfinite(slopes).all():
                raise ValueError(
                    "The derivative of a gate's angle is not finite at these parameters. Start "
                    "from a point where the cost is differentiable."
                )
            firsts = np.cumsum([0, *(math.prod(angle.shape) for angle in angles)])
            bounds = np.searchsorted(rows, firsts)
            place = {id(angle): k for k, angle in enumerate(angles)}
            for angle, slot, copies, entries in self._uses:
                own = slice(*bounds[(k := place[id(angle)]) : k + 2])
                is_batch = math.prod(angle.shape) > 1
                copy = copies[rows[own] - firsts[k]] if is_batch else copies[:, None]
                entries.append((copy, slot, columns[own], slopes[own]))
        blocks, values = map(list, zip(*self.recorder.recorded()))
        return Layout.trace(blocks, values, outer(), self.x.size, is_affine)


def check_jacobian(entries: int) -> None:
    """Refuse a Jacobian of the angles that would not fit in memory."""
    what = "derivatives of gate angles by parameters"
    check_limit(entries, MAX_JACOBIAN, what, "Use smaller minibatches, or freeze some layers.")


class ForeignOuter:
    """An ``Outer`` from three functions of the features that the framework computes."""

    term_parameters: np.ndarray

    def __init__(self, end: Operation, call: ForeignCall) -> None:
        self.degree, self.has_branched = end.degree, call.readings.has_branched
        self.n_features, self._size = call.recorder.n_features, call.x.size
        self._end, self._order = end, ancestry([end])
        self._readings = weakref.ref(call.readings)
        self.used = np.zeros(self.n_features, dtype=bool)
        for node in self._order:
            if node.index is not None:
                self.used[node.index] = True
        self._last: tuple[bytes, Any] = b"-", None

    def _value(self, m: np.ndarray) -> float:
        raise NotImplementedError

    def _gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _second(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> list[np.ndarray]:
        """The change of both parts of the gradient along each row of ``dm`` and ``dx``."""
        raise NotImplementedError

    def remember(self, estimates: Callable[[], Any]) -> None:
        if readings := self._readings():
            readings.later = cache(estimates)

    @property
    def has_terms(self) -> bool:
        return bool(len(self.term_parameters))

    def value(self, m: np.ndarray) -> float:
        return self._value(m) if self._end.index is None else float(m[self._end.index].item())

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._end.index is not None:
            ones = np.bincount(np.ravel(self._end.index), minlength=len(m))
            return ones * 1.0, np.zeros(self._size)
        if m.tobytes() != self._last[0]:
            self._last = m.tobytes(), self._gradient(m)
        return self._last[1][0].copy(), self._last[1][1].copy()

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        terms, columns = terms and self.has_terms, slopes.shape[1]
        if columns < self.n_features:
            return self._second(m, slopes.T, np.eye(columns) if terms else None)[0].T
        of_features, of_terms = self._second(m, np.eye(self.n_features), None)
        return of_features @ slopes + (of_terms if terms else 0.0)

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda dx: self._second(m, np.zeros((1, len(m))), dx[None])[1][0]
