"""The one accumulator of values: their weighted mean, and its error bar."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from pennylane_icans.gradients.value import Value


@dataclass(frozen=True)
class Pool:
    """Independent estimates of one cost. Pools add up with ``+``.

    The weights must not depend on the outcomes, or the mean has a bias. Shots are a good choice.

    Attributes:
        weight: the sum of the weights
        squared_weight: the sum of their squares
        mean: the weighted mean of the values
        scatter: the weighted sum of their squared deviations from it
        noise: the sum of their squared standard errors, with squared weights
        bias: the weighted sum of their biases, which do not average out
    """

    weight: float = 0.0
    squared_weight: float = 0.0
    mean: float = 0.0
    scatter: float = 0.0
    noise: float = 0.0
    bias: float = 0.0

    @classmethod
    def of(cls, value: Value, weight: float = 1.0) -> Pool:
        """Return the pool of a single estimate."""
        return cls(
            weight=weight,
            squared_weight=weight**2,
            mean=value.value,
            noise=weight**2 * max(value.standard_error**2 - value.bias**2, value.variance),
            bias=weight * value.bias,
        )

    @classmethod
    def of_all(cls, values: Iterable[Value]) -> Pool:
        """Return the pool of some estimates that count alike."""
        return sum(map(cls.of, values), cls())

    def __add__(self, other: Pool) -> Pool:
        """Join two pools as Chan, Golub and LeVeque do, so that an offset costs no digits."""
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        return Pool(
            weight=weight,
            squared_weight=self.squared_weight + other.squared_weight,
            mean=self.mean + gap * other.weight / weight,
            scatter=self.scatter + other.scatter + gap**2 * self.weight * other.weight / weight,
            noise=self.noise + other.noise,
            bias=self.bias + other.bias,
        )

    def faded(self, retention: float) -> Pool:
        """Return the pool with every weight multiplied by ``retention``, for a running mean."""
        return replace(
            self,
            weight=retention * self.weight,
            squared_weight=retention**2 * self.squared_weight,
            scatter=retention * self.scatter,
            noise=retention**2 * self.noise,
            bias=retention * self.bias,
        )

    def value(self) -> Value:
        """Return the mean. Its error is from the estimates' own or their scatter, the larger."""
        concentration = self.squared_weight / self.weight**2
        variance = self.noise / self.weight**2
        if concentration < 1 - 1e-9:
            of_scatter = self.scatter / self.weight * concentration / (1 - concentration)
            variance = max(variance, of_scatter)
        bias = self.bias / self.weight
        return Value(self.mean, variance, bias, math.sqrt(variance + bias**2))
