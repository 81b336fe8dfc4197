"""Adds shots to a test for convergence in growing rounds, until it passes or cannot pass.

The *gain* is how much lower descent could still bring the cost. Each round narrows its error bar.
"""

from pennylane_icans.driver.step import Step
from pennylane_icans.optimizers.convergence.local_model import LocalModel
from pennylane_icans.optimizers.convergence.surroundings import FEWEST_SHOTS, Surroundings
from pennylane_icans.spending.ledger import Prices

#: The first round costs about this part of what the steps of the run have cost.
FIRST_ROUND_PART = 0.15
#: A whole test may cost at most so many times as much as those steps.
MOST_PRICE_RATIO = 6.0
#: A round is planned to multiply the shots so far by at least this.
LEAST_GROWTH = 1.5
#: It multiplies them by at most this.
MOST_GROWTH = 6.0
#: The rounds are sized so that, at a true minimum, the bound is this part of the precision.
TARGET_PART = 0.75
#: A test fails at once if the gain is so many standard errors above that target.
FAILING_SIGMAS = 1.5
#: The Hessian needs no more shots once every curvature is this many times its shot error.
CLEAR_CURVATURE = 4.0
#: The search for the growth that a test needs goes up by this factor.
_SEARCH_FACTOR = 1.2
#: It ends at this growth.
_SEARCH_LIMIT = 1e6


class Rounds:
    """The rounds of one test. Their sizes count the shots of a circuit at one side of the point.

    Attributes:
        smallest_price: the price of a round with the fewest shots
    """

    def __init__(
        self, step: Step, surroundings: Surroundings, precision: float, prices: Prices
    ) -> None:
        self._step = step
        self._surroundings = surroundings
        self._precision = precision
        self._target = TARGET_PART * precision
        self._prices = prices
        self._smallest_bill = surroundings.smallest_bill()
        self.smallest_price = self._price(FEWEST_SHOTS)

    def model_within_precision(self, steps_price: float) -> LocalModel | None:
        """Measure until the upper bound on the gain is below the precision.

        Args:
            steps_price: what the steps of the run have cost so far

        Returns:
            The model that gave that bound. It is None if the gain is clearly too large, or if it
            would take too many shots to tell.
        """
        surroundings = self._surroundings
        first_multiple = max(1.0, FIRST_ROUND_PART * steps_price / self.smallest_price)
        model = surroundings.measure(FEWEST_SHOTS * first_multiple, with_sides=True)
        while model.gain() >= self._precision:
            if model.gain(sigmas=-FAILING_SIGMAS) > self._target:
                return None
            needed_shots = surroundings.shots * self._needed_growth(model)
            if not self._can_afford(needed_shots, steps_price) or not surroundings.has_shot_noise:
                return None
            next_total = min(needed_shots, MOST_GROWTH * surroundings.shots)
            is_hessian_unclear = bool((model.curvature < CLEAR_CURVATURE * model.shot_error).any())
            model = surroundings.measure(next_total - surroundings.shots, is_hessian_unclear)
        return model

    def _needed_growth(self, model: LocalModel) -> float:
        """Return the factor of shots at which a true minimum of this shape meets the target."""
        if not model.is_curved.any():  # Such a Hessian says nothing yet of what the test will need.
            return MOST_GROWTH
        growth = LEAST_GROWTH
        while model.gain_at_a_minimum(growth) > self._target and growth < _SEARCH_LIMIT:
            growth *= _SEARCH_FACTOR
        return growth

    def _can_afford(self, total_shots: float, steps_price: float) -> bool:
        """Tell whether a test of this size is in proportion to the run, and fits its budget."""
        if self._price(total_shots) > MOST_PRICE_RATIO * steps_price:
            return False
        missing_shots = total_shots - self._surroundings.shots
        of_all_circuits = round(self._smallest_bill.shots * missing_shots / FEWEST_SHOTS)
        rest_of_test = self._smallest_bill._replace(shots=of_all_circuits)
        return self._step.account.funds.steps_left(rest_of_test) >= 1

    def _price(self, shots: float) -> float:
        """Return the price of one round of this size."""
        bill = self._smallest_bill
        return self._prices.of(bill.shots * shots / FEWEST_SHOTS, bill.circuits, bill.calls)
