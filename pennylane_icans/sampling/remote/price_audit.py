"""Compare the prices that the user gave with what a provider declares and bills."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from pennylane_icans.errors import warn
from pennylane_icans.spending.ledger import Bill, Prices

#: Prices may be off by this part without a warning.
TOLERANCE = 0.25
#: Services round the time of a job to whole seconds.
_RESOLUTION = 1.0


class PriceAudit:
    """Warns once if a shot is priced below what it must cost, and once if the bills disagree."""

    def __init__(self) -> None:
        self._jobs: list[tuple[Bill, float]] = []
        self._doubts_shot = self._doubts_bill = False

    def compare_shot(self, least: tuple[float, str] | None, prices: Prices | None) -> None:
        """Check the price of a shot against the least that a device declares, in its unit."""
        if self._doubts_shot or not (least and prices):
            return
        price, unit = least
        if price > (1 + TOLERANCE) * prices.shot:
            self._doubts_shot = True
            warn(
                f"The given price of a shot, {prices.shot:g}, is far below the device's: by its "
                f"own figures a shot costs at least {price:.3g} {unit}. If your prices are in "
                f"{unit}, the bill will exceed the reported price and any price_budget. Use at "
                f"least {_rounded(replace(prices, shot=price))}."
            )

    def compare_bill(self, bill: Bill, seconds: float | None, prices: Prices | None) -> None:
        """Take note of the time that a job was billed, and check the sum over all jobs."""
        if self._doubts_bill or seconds is None or prices is None:
            return
        self._jobs.append((bill, seconds))
        billed = sum(own for _, own in self._jobs)
        priced = sum(prices.of(*own) for own, _ in self._jobs)
        if abs(billed - priced) > max(TOLERANCE * priced, _RESOLUTION):
            self._doubts_bill = True
            warn(
                f"The service billed {billed:.4g} s for {len(self._jobs)} job(s) whose price is "
                f"{priced:.4g} at {prices}. The reported price and price_budget count in the given "
                f"prices. In seconds, {_rounded(self._fit(prices))} would fit the bill; start a "
                "new run with those."
            )

    def _fit(self, prices: Prices) -> Prices:
        """Fit the prices of a shot and of a job, or one of them if all jobs had about one size."""
        shots = np.array([bill.shots for bill, _ in self._jobs], float)
        seconds = np.array([own for _, own in self._jobs])
        if shots.max() >= 2 * shots.min():
            scale = shots.max()
            (shot, job), _ = nnls(np.column_stack([shots / scale, np.ones(len(shots))]), seconds)
            return Prices(shot=shot / scale, job=job)
        for_shots, total = prices.shot * shots.mean(), seconds.mean()
        if for_shots < min(total, prices.job / 10):  # So few shots cannot explain the difference.
            return Prices(shot=prices.shot, job=total - for_shots)
        job = prices.job if prices.job < total else 0.0
        return Prices(shot=(total - job) / shots.mean(), job=job)


def _rounded(prices: Prices) -> str:
    given = (f"{name}={value:.3g}" for name, value in vars(prices).items() if value)
    return f"icans.Prices({', '.join(given)})"
