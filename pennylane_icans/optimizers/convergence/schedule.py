"""Decides when to test a run for convergence, and runs the parts of the test in turn.

The next test is due once the steps of the run have cost twice what they had at the last one, and
at least as much as all tests so far.
"""

import math

from pennylane_icans.driver.step import Step
from pennylane_icans.errors import ShotBudgetExhausted, warn
from pennylane_icans.optimizers.convergence.probes import finds_nothing_lower
from pennylane_icans.optimizers.convergence.rounds import Rounds
from pennylane_icans.optimizers.convergence.surroundings import Surroundings
from pennylane_icans.spending.ledger import Bill, Prices

#: A test measures the whole Hessian, so a cost with more parameters than these is never tested.
MOST_PARAMETERS = 500
#: Between two tests, the price of all steps so far grows by at least this factor.
SPACING = 2


class ConvergenceTest:
    """Tests whether what descent can still gain is below ``precision``.

    Args:
        precision: how far the cost may be above a local minimum
        size: the number of parameters
        prices: the prices by which the tests are weighed against the steps of the run
    """

    def __init__(self, precision: float, size: int, prices: Prices) -> None:
        self._precision = precision
        self._prices = prices
        #: The price of all tests so far.
        self._tests_price = 0.0
        #: What the steps must have cost before the next test.
        self._due_at = 0.0
        if size > MOST_PARAMETERS:
            self._due_at = math.inf
            warn(
                f"precision= tests convergence for up to {MOST_PARAMETERS} parameters, and there "
                f"are {size:,}. The run will use its whole budget, and then measure the value."
            )

    def is_due(self, spent: Bill) -> bool:
        """Tell whether a run that has spent so much should call ``has_converged`` now."""
        return self._steps_price(spent) >= self._due_at

    def has_converged(self, step: Step, spent: Bill) -> bool:
        """Test the parameters of ``step``, unless that is too dear for a run that spent so much."""
        steps_price = self._steps_price(spent)
        self._due_at = SPACING * steps_price
        try:
            return self._passes(step, steps_price)
        except ShotBudgetExhausted:  # A later test would have even less to spend.
            self._due_at = math.inf
            return False
        except ValueError:  # The cost is not defined all around this point, so no test can tell.
            return False
        finally:
            self._tests_price += self._prices.of(*step.account.ledger.spent)
            self._due_at = max(self._due_at, self._tests_price)

    def _steps_price(self, spent: Bill) -> float:
        """Return the price of what the run has spent, without its tests."""
        return self._prices.of(*spent) - self._tests_price

    def _passes(self, step: Step, steps_price: float) -> bool:
        """Run one test. It is put off if its smallest round costs more than all steps so far."""
        surroundings = Surroundings(step)
        if len(surroundings.used_parameters) == 0:
            return False
        rounds = Rounds(step, surroundings, self._precision, self._prices)
        if rounds.smallest_price > steps_price:
            self._due_at = rounds.smallest_price
            return False
        model = rounds.model_within_precision(steps_price)
        if model is None:
            return False
        return finds_nothing_lower(step, surroundings.probes(model), self._precision)
