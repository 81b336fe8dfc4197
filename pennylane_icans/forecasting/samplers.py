"""Samplers that send nothing. Their outcomes come from the substitutes of the cost's devices."""

from collections.abc import Sequence
from typing import Any, Protocol, cast

import numpy as np

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.forecasting.substitutes import Substitutes
from pennylane_icans.mitigation.sampler import MitigatingSampler
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.sampling.remote.courier import BillingAccount
from pennylane_icans.sampling.sampler import Order, Sampler
from pennylane_icans.spending.ledger import Bill


class RehearsalSampler(Sampler):
    """Cuts a job up and bills it as the real device's provider would, and simulates its shots."""

    def __init__(self, substitutes: Substitutes, sampling: str, seed: int) -> None:
        super().__init__(sampling, seed)
        self._substitutes = substitutes

    def run(self, order: Order, account: BillingAccount) -> list[Any]:
        results = []
        for batch in _as_run(order):
            simulated, engine = self._substitutes.simulated(batch)
            results.append(self._draw(simulated, engine, self.generator(None)))
        account.ledger.add(order.bill)
        return results


class MitigatingRehearsalSampler(RehearsalSampler, MitigatingSampler):
    """The same with calibration circuits and their correction."""


def _as_run(order: Order) -> list[Batch]:
    """Return the batches with the shots that their provider would return."""
    batches = list(order.batches)
    for submission, indices in order.submissions:
        sizes = [batch.shots.size for batch in submission.batches]
        schedule = submission.schedule
        scheduled = np.bincount(schedule.indices, schedule.shots, sum(sizes)).astype(np.int64)
        for index, shots in zip(indices, np.split(scheduled, np.cumsum(sizes)[:-1])):
            batch = batches[index]
            if not batch.drawn:  # Of such a batch, the shots beyond the wanted ones are dropped.
                batches[index] = batch._replace(shots=shots.reshape(batch.shots.shape))
    return batches


class Counting(Protocol):
    """Turns probabilities into counts, in the place of a random generator."""

    def multinomial(self, shots: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return counts in the shape of ``probabilities``, whose last axis is the outcome."""


class ExpectedCounts:
    """Gives each outcome just its share of the shots, which need not be whole."""

    def multinomial(self, shots: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return shots[..., None] * probabilities


class StratifiedCounts:
    """Deals evenly spaced quantiles out to the circuits, at random.

    Each circuit's counts scatter as real ones do, but their sum does not. With the same seed, a
    small change of the probabilities changes only a few shots.
    """

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def multinomial(self, shots: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        total = int(shots.sum())
        quantiles = (self._rng.permutation(total) + 0.5) / total
        hands = np.split(quantiles, np.cumsum(shots)[:-1])
        cumulative = np.cumsum(probabilities, axis=-1).reshape(len(hands), -1)
        below = [np.searchsorted(np.sort(hand), edges) for hand, edges in zip(hands, cumulative)]
        return np.diff(below, prepend=0).reshape(probabilities.shape)


class ScoringSampler(Sampler):
    """Gives counts without shot noise, for scoring. It has no jobs and no bill."""

    def __init__(self, substitutes: Substitutes, counting: Counting, seed: int) -> None:
        super().__init__("auto", seed)
        self._substitutes = substitutes
        self._counting = cast(np.random.Generator, counting)

    def order(self, batches: Sequence[Batch], max_shots: int | None = None) -> Any:
        for batch in batches:
            self._substitutes.check_size(batch)
        return super().order(batches, max_shots)

    def _order(self, batches: Sequence[Batch], engines: list[Engine | None]) -> Order:
        return Order(batches, engines, bills=[], submissions=[], bill=Bill(), planned=Bill())

    def run(self, order: Order, account: BillingAccount) -> list[Any]:
        simulations = map(self._substitutes.simulated, order.batches)
        return [self._draw(batch, engine, self._counting) for batch, engine in simulations]


class MitigatingScoringSampler(ScoringSampler, MitigatingSampler):
    """Scores the cost without its readout errors, which is what a mitigated run minimises."""
