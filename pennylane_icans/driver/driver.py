"""The driver of an optimizer: it takes the steps, and keeps all that they spend and learn."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.driver.step import DryStep, Step
from pennylane_icans.driver.turns import Extras, TakenStep, Turn, take_step
from pennylane_icans.gradients.estimate import StepEstimate
from pennylane_icans.methods.base import Method
from pennylane_icans.planning.plan import Plan, PlanMemory
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.spending.account import Account
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.arguments import Arguments, is_finite


class Call(NamedTuple):
    """A cost with the arguments that the user passed."""

    cost: Callable[..., Any]
    arguments: Arguments
    kwargs: dict[str, Any]

    def flat(self, output: Any) -> np.ndarray:
        """Return the trained parameters in what a step has returned, as one flat vector."""
        arguments = self.arguments
        return arguments.flat([output] if len(arguments.args) == 1 else output)


class Progress(NamedTuple):
    """All that a finished step leaves behind. It is committed in one assignment.

    Attributes:
        shapes: those of the trained arguments
        x: the parameters that the step returned, as one flat vector
        state: that of the method
    """

    steps: int
    shapes: tuple[tuple[int, ...], ...]
    x: np.ndarray
    state: Any
    last_step: StepEstimate
    plan_memory: PlanMemory


class Driver:
    """Runs a method step by step. When a step fails, only the count of what was spent changes.

    Attributes:
        progress: what the latest finished step left; None before the first
        total: all that finished and failed attempts have spent
        failed_attempts: the part of that which attempts at the next step spent
        before_restart: the part of it that was spent before the latest restart
        shots_used: the shots of the latest attempt at a step
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.progress: Progress | None = None
        self.total = Bill()
        self.failed_attempts = Bill()
        self.before_restart = Bill()
        self.shots_used = 0
        self._attempt: Account | None = None

    @property
    def spent_by_attempt(self) -> Bill:
        """What the attempt in progress has spent. It joins ``total`` when the attempt ends."""
        return self._attempt.ledger.spent if self._attempt else Bill()

    @property
    def plan_memory(self) -> PlanMemory:
        """What the plans of the steps so far have learnt."""
        return self.progress.plan_memory if self.progress else PlanMemory()

    def restart(self) -> None:
        """Forget the progress. Results that a failed step has paid for still count as unspent."""
        self.progress = None
        self.before_restart = self.total.minus(self.sampler.receipts.prepaid)

    def step(
        self, call: Call, method: Method, plan: Plan, conditions: Conditions, extras: Extras
    ) -> TakenStep:
        """Take a step of a method, and commit it if it succeeds."""
        turn = self._turn(call.arguments, method, extras)
        with self.attempt(call, plan, conditions) as step:
            try:
                taken = take_step(step, turn)
                if not is_finite(taken.params):
                    raise ValueError(
                        "The update overflowed. Scale the cost down, or lower stepsize."
                    )
            except BaseException:
                # A refund can make an attempt's shots negative.
                self.shots_used = max(0, self.spent_by_attempt.shots) or self.shots_used
                raise
            self.progress = Progress(
                steps=self.progress.steps + 1 if self.progress else 1,
                shapes=call.arguments.shapes,
                x=taken.params,
                state=taken.state,
                last_step=taken.record,
                plan_memory=step.plan.memory,
            )
            self.shots_used = max(0, self.spent_by_attempt.shots)
            self.failed_attempts = Bill()
            self.take_job_ids()
        return taken

    def rehearse[Found](
        self,
        call: Call,
        method: Method,
        plan: Plan,
        conditions: Conditions,
        find: Callable[[DryStep, Turn], Found],
    ) -> Found:
        """Find out something about the next step. Nothing is sent, and nothing changes."""
        turn = self._turn(call.arguments, method, Extras())
        step = DryStep(*call, self.sampler, plan, self._new_account(conditions))
        self.sampler.begin()
        try:
            return find(step, turn)
        finally:
            self.sampler.suspend(Bill())

    @contextmanager
    def attempt(self, call: Call, plan: Plan, conditions: Conditions) -> Iterator[Step]:
        """Measure something on this account. If that fails, keep what a repetition can use."""
        self._attempt = self._new_account(conditions)
        step = Step(*call, self.sampler, plan, self._attempt)
        self.sampler.begin()
        try:
            yield step
        except BaseException as error:
            spent = self._end_attempt()
            self.failed_attempts = self.failed_attempts.plus(spent)
            if step.is_sampled and isinstance(error, Exception):
                self.sampler.settle()  # Samples that made the attempt fail would do so again.
            else:
                self.sampler.suspend(spent)
            raise
        self._end_attempt()
        self.sampler.settle()

    def take_job_ids(self) -> list[str]:
        """Return the jobs that were billed since the latest step, which then count as recorded."""
        job_ids = self.sampler.receipts.job_ids
        self.sampler.receipts.job_ids = []
        return job_ids

    def _new_account(self, conditions: Conditions) -> Account:
        return Account(conditions, self.total, self.failed_attempts, self.sampler.receipts.prepaid)

    def _end_attempt(self) -> Bill:
        spent = self.spent_by_attempt
        self.total = self.total.plus(spent)
        self._attempt = None
        return spent

    def _turn(self, arguments: Arguments, method: Method, extras: Extras) -> Turn:
        """Pair the method with its state, which must be for parameters of the same shapes."""
        before = self.progress
        if before is None:
            return Turn(method, method.initial_state(arguments.x.size), None, extras)
        if before.shapes != arguments.shapes:
            raise ValueError(
                f"The trainable arguments have the shapes {list(arguments.shapes)}, and earlier "
                f"steps had {list(before.shapes)}. Call restart() to go on with the same ledger "
                "and budget, or reset() to start from zero."
            )
        arguments.refine(before.x)
        return Turn(method, before.state, before.x, extras)
