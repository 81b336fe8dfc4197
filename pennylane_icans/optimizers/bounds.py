"""Reads the ``bounds`` argument, and matches it to the parameters of a cost."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans.box import Box
from pennylane_icans.tracing.arguments import Arguments

#: One side of the bounds in JSON's types: None, a number, or lists and dictionaries of those.
Side = Any
#: A start may lie outside by this part of its size, which is the rounding of single precision.
_ROUNDING = float(np.finfo(np.float32).eps)


class _Trained(NamedTuple):
    """Stands for the trained array with this index, in a copy of the arguments."""

    array: int


def checked_bounds(bounds: Any) -> list[Side] | None:
    """Return ``[low, high]`` in JSON's types, with None where there is no bound."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds={bounds!r} is no pair. Pass (low, high), where each is a number, None, or "
            "shaped like the trained parameters. For SciPy's pairs, pass tuple(zip(*pairs))."
        )
    low = _plain(bounds[0], -math.inf)
    high = _plain(bounds[1], math.inf)
    if isinstance(low, float) and isinstance(high, float):
        _check_order(Box(np.array([low]), np.array([high])))
    return [low, high]


def box_for(bounds: list[Side], arguments: Arguments) -> Box:
    """Return the bounds of each parameter.

    Raises:
        ValueError: if they have the wrong shape, a low is above its high, or the parameters are
            outside
    """
    low, high = bounds
    box = Box(_flat(low, arguments, -math.inf), _flat(high, arguments, math.inf))
    _check_order(box)
    x = arguments.x
    is_outside = np.abs(x - box.clip(x)) > _ROUNDING * np.abs(x)
    if is_outside.any():
        index = int(is_outside.argmax())
        raise ValueError(
            f"Parameter {index} is {x[index]:g}, counting through all the trained arrays from 0. "
            f"That is outside its bounds of {box.low[index]:g} and {box.high[index]:g}. "
            "Start inside, for example with np.clip, or widen the bounds."
        )
    return _safe_from_rounding(box, arguments)


def _plain(side: Any, unbounded: float) -> Side:
    if side is None:
        return None
    if isinstance(side, Mapping):
        return {str(key): _plain(entry, unbounded) for key, entry in side.items()}
    if isinstance(side, tuple | list):
        return [_plain(entry, unbounded) for entry in side]
    array = np.asarray(qml.math.to_numpy(side) if hasattr(side, "shape") else side)
    if array.ndim:
        return _plain(array.tolist(), unbounded)
    if array.dtype.kind in "fiu" and (np.isfinite(array) or array == unbounded):
        return float(array) if np.isfinite(array) else None
    raise ValueError(
        f"bounds holds {side!r} on its {'low' if unbounded < 0 else 'high'} side, where no "
        "parameter can be compared with it. Use a real number, or None for no bound."
    )


def _check_order(box: Box) -> None:
    is_empty = box.low > box.high
    if is_empty.any():
        index = int(is_empty.argmax())
        raise ValueError(
            f"bounds has a low of {box.low[index]:g} above its high of {box.high[index]:g}, so no "
            "value is allowed. Pass (low, high), with all the lows first. For SciPy's pairs, pass "
            "tuple(zip(*pairs))."
        )


def _flat(side: Side, arguments: Arguments, unbounded: float) -> np.ndarray:
    """Return one side with an entry for each parameter."""
    shapes = arguments.shapes
    markers = [_Trained(index) for index in range(len(shapes))]
    marked = arguments.replace(markers)
    # It may be shaped like what a step returns, or list the trained arrays alone, or be flat.
    for like, of_arrays in (
        (marked[0] if len(marked) == 1 else marked, shapes),
        (markers, shapes),
        (markers[0], [arguments.x.shape]),
    ):
        try:
            entries = dict(_paired(side, like))
            arrays = [_filled(entries[index], shape) for index, shape in enumerate(of_arrays)]
        except KeyError, TypeError, ValueError:
            continue
        flat = np.concatenate(arrays, axis=None)
        return np.where(np.isnan(flat), unbounded, flat)
    raise ValueError(
        f"The {'low' if unbounded < 0 else 'high'} side of bounds does not match the trained "
        f"parameters, whose shapes are {list(shapes)}. Pass a number, None, something shaped like "
        f"them, or a flat list of {arguments.x.size}. For one bound a row, pass a column such as "
        "[[1], [2]]."
    )


def _filled(entry: Side, shape: tuple[int, ...]) -> np.ndarray:
    """Repeat a number, or an array along its axes of length one.

    Raises:
        ValueError: if it lacks an axis. A list could then be meant for the rows or the columns.
    """
    array = np.array(entry, dtype=float)
    if array.size > 1 and array.ndim != len(shape):
        raise ValueError
    return np.broadcast_to(array, shape)


def _paired(side: Side, like: Any) -> list[tuple[int, Side]]:
    """Return the index of each trained array in ``like``, with the part of a side that is its.

    Raises:
        ValueError: if the side has another structure, or a bound for something that is not trained
    """
    if isinstance(like, _Trained):
        return [(like.array, side)]
    if isinstance(side, dict) and isinstance(like, Mapping):
        parts = [(side[str(key)], entry) for key, entry in like.items()]
        return [pair for part, entry in parts for pair in _paired(part, entry)]
    if isinstance(side, list) and isinstance(like, list | tuple):
        parts = list(zip(side, like, strict=True))
        return [pair for part, entry in parts for pair in _paired(part, entry)]
    indices = _trained_in(like)
    if isinstance(side, list | dict) or (side is not None and not indices):
        raise ValueError
    return [(index, side) for index in indices]


def _trained_in(like: Any) -> list[int]:
    if isinstance(like, _Trained):
        return [like.array]
    entries = like.values() if isinstance(like, Mapping) else like
    if not isinstance(like, Mapping | list | tuple):
        return []
    return [index for entry in entries for index in _trained_in(entry)]


def _safe_from_rounding(box: Box, arguments: Arguments) -> Box:
    """Move in the bounds that the parameters' own precision would round outward."""

    def moved_in(side: np.ndarray, inward: int) -> np.ndarray:
        finite = np.where(np.isfinite(side), side, 0.0)
        rounds_outward = inward * (arguments.rounded(finite) - finite) < 0
        return side + inward * _ROUNDING * np.abs(finite) * (rounds_outward & (box.low < box.high))

    return Box(moved_in(box.low, 1), moved_in(box.high, -1))
