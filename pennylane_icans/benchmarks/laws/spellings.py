"""Ways to write one cost that should make no difference to an optimizer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane import numpy as pnp

from pennylane_icans.benchmarks.laws.circuits import Function
from pennylane_icans.benchmarks.laws.draws import pick

_JUST_WITHIN = 0.999


@dataclass(frozen=True, eq=False)
class Spelling:
    """How a cost is written, given the plain one.

    Attributes:
        start: the first parameters of the cost as it is written
        write: turns the plain cost into that one, whether it runs on a device or is exact
        radian: for each parameter, the change that matters as much as a radian does
        cost_unit: what the plain cost is multiplied by
        is_split: whether the plain cost is a sum over two QNodes
        clip: how far from the start the parameters are clipped, if they are
    """

    start: np.ndarray
    write: Callable[[Function], Function] = lambda plain: plain
    description: str = ""
    radian: float | np.ndarray = 1.0
    cost_unit: float = 1.0
    is_split: bool = False
    clip: float | None = None

    def to_params(self, angles: Any) -> Any:
        """Return the parameters at a point of exact descent, which works in radians.

        Under a clip they swing between the bounds, so descent never sticks in the flat beyond.
        """
        if self.clip is None:
            return angles * self.radian
        return self.start + self.clip * pnp.sin(angles / self.clip)

    def to_angles(self, params: np.ndarray) -> np.ndarray:
        """Invert ``to_params``. What is at or beyond a bound begins just within it."""
        if self.clip is None:
            return params / self.radian
        shares = np.clip((params - self.start) / self.clip, -_JUST_WITHIN, _JUST_WITHIN)
        return self.clip * np.arcsin(shares)


def _unused(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    count = pick(rng, (2, 8, 16))
    return Spelling(
        np.append(start, np.zeros(count)),
        lambda plain: lambda x: plain(x[: start.size]),
        f"{count} parameters feed no gate",
    )


def _parameter_units(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    units = {
        "degrees": np.full(start.size, 180 / np.pi),
        "turns": np.full(start.size, 1 / (2 * np.pi)),
        "units of their own": 10.0 ** rng.integers(-2, 3, start.size),
    }
    name = pick(rng, list(units))
    radian = units[name]
    return Spelling(
        start * radian, lambda plain: lambda x: plain(x / radian), f"angles in {name}", radian
    )


def _cost_units(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    factor = pick(rng, (1e-3, 27.2, 1e3))
    offset = factor * pick(rng, (0.0, -100.0))
    return Spelling(
        start,
        lambda plain: lambda x: factor * plain(x) + offset,
        f"times {factor:g}, plus {offset:g}",
        cost_unit=factor,
    )


def _classical(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    """Add a parabola whose own fall is near the circuit's, so that neither hides the other."""
    distance = pick(rng, (1.0, 5.0, 30.0))
    weight = float(f"{pick(rng, (0.3, 1.0, 3.0)) * fall / distance**2:.2g}")
    return Spelling(
        np.append(start, 0.0),
        lambda plain: lambda x: plain(x[:-1]) + weight * (x[-1] - distance) ** 2,
        f"plus {weight:g} (x - {distance:g})^2",
        np.append(np.ones(start.size), distance),
    )


def _clip(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    width = pick(rng, (0.4, 0.8, 1.5))
    return Spelling(
        start,
        lambda plain: lambda x: plain(pnp.clip(x, start - width, start + width)),
        f"within {width:g} of the start",
        clip=width,
    )


def _two_qnodes(rng: np.random.Generator, start: np.ndarray, fall: float) -> Spelling:
    return Spelling(start, is_split=True)


#: Each draws a spelling, given the start and the fall of the plain cost.
REWRITES: dict[str, Callable[[np.random.Generator, np.ndarray, float], Spelling]] = {
    "unused": _unused,
    "parameter-units": _parameter_units,
    "cost-units": _cost_units,
    "classical": _classical,
    "clip": _clip,
    "two-qnodes": _two_qnodes,
}
