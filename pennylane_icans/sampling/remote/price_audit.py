"""Compare the prices that the user gave with what a provider declares and bills."""

from collections import deque
from contextlib import suppress
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pennylane_icans.errors import warn
from pennylane_icans.sampling.remote.service import RemoteProvider
from pennylane_icans.spending.ledger import Bill, Prices

#: Prices may be off by this part without a warning.
TOLERANCE = 0.25
#: Services round the time of a job to whole seconds.
_RESOLUTION = 1.0
#: A service is asked again about at most so many jobs whose time it did not know yet.
_MOST_PENDING = 3


class _FinishedJob(NamedTuple):
    id: str
    bill: Bill


class _TimedJob(NamedTuple):
    bill: Bill
    seconds: float


class PriceAudit:
    """Warns, once for each cause, where the price that a run counts is not what is billed."""

    def __init__(self) -> None:
        self._timed: list[_TimedJob] = []
        self._pending: dict[str, deque[_FinishedJob]] = {}  # by machine
        self._warned: set[str] = set()

    def _warn_once(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            warn(message)

    def check_billing(self, provider: RemoteProvider, prices: Prices | None) -> None:
        """Warn of a real machine without prices, and of a session, which no prices describe."""
        if prices is None and provider.usual_prices:
            self._warn_once(
                "no prices",
                f"{provider.name} is a real machine, and the run has no prices. It takes a job to "
                "be free, so it may send hundreds of small ones. Give minimize or "
                f"AutoCANSOptimizer prices={provider.usual_prices}.",
            )
        if provider.is_in_session:
            self._warn_once(
                "session",
                f"The jobs on {provider.name} run in a session, which is billed by the clock, "
                "between jobs too. The reported price leaves that time out, so a price_budget "
                "cannot limit the bill. Give the session a max_time, or use a Batch or no session.",
            )

    def compare_shot(self, provider: RemoteProvider, prices: Prices | None) -> None:
        """Check the price of a shot against the least that a device declares, in its unit."""
        if prices is None:
            return
        least = provider.least_shot_price
        if least is not None and least.price > (1 + TOLERANCE) * prices.shot:
            self._warn_once(
                "shot",
                f"The given price of a shot, {prices.shot:g}, is far below the device's: by its "
                f"own figures a shot costs at least {least.price:.3g} {least.unit}. If your prices "
                f"are in {least.unit}, the bill will exceed the reported price and any "
                f"price_budget. Use at least {as_code(replace(prices, shot=least.price))}.",
            )

    def compare_bill(
        self, provider: RemoteProvider, job_id: str, bill: Bill, prices: Prices | None
    ) -> None:
        """Take note of a job that has finished, and check the time that all so far were billed."""
        if prices is None or "bill" in self._warned:
            return
        pending = self._pending.setdefault(provider.machine, deque(maxlen=_MOST_PENDING))
        pending.append(_FinishedJob(job_id, bill))
        for job in list(pending):
            with suppress(Exception):  # The comparison can do without one job.
                seconds = provider.seconds_billed(job.id)
                if seconds is not None:
                    pending.remove(job)
                    self._timed.append(_TimedJob(job.bill, seconds))

        billed = sum(job.seconds for job in self._timed)
        priced = sum(prices.of(*job.bill) for job in self._timed)
        if abs(billed - priced) > max(TOLERANCE * priced, _RESOLUTION):
            self._warn_once(
                "bill",
                f"The service billed {billed:.4g} s for {len(self._timed)} job(s) whose price is "
                f"{priced:.4g} at {prices}. The reported price and price_budget count in the given "
                f"prices. In seconds, {as_code(self._fit(prices))} would fit the bill; start a "
                "new run with those.",
            )

    def _fit(self, prices: Prices) -> Prices:
        """Fit the prices of a shot and of a job, or one of them if all jobs had about one size."""
        shots = np.array([job.bill.shots for job in self._timed], float)
        seconds = np.array([job.seconds for job in self._timed])
        if shots.max() >= 2 * shots.min():
            scale = shots.max()
            design = np.column_stack([shots / scale, np.ones(len(shots))])
            (scaled_shot, job), _ = nnls(design, seconds)
            return Prices(shot=scaled_shot / scale, job=job)
        total = seconds.mean()
        for_shots = prices.shot * shots.mean()
        if for_shots < min(total, prices.job / 10):  # So few shots cannot explain the difference.
            return Prices(shot=prices.shot, job=total - for_shots)
        job = prices.job if prices.job < total else 0.0
        return Prices(shot=(total - job) / shots.mean(), job=job)


def as_code(prices: Prices) -> str:
    """Return the call that makes these prices, to three digits."""
    given = (f"{name}={value:.3g}" for name, value in asdict(prices).items() if value)
    return f"icans.Prices({', '.join(given)})"
