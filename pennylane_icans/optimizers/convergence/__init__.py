"""The test for convergence, which ends a run once descent can gain less than its precision.

A test stays at one point. It measures the gradient there and to either side of each parameter
(``surroundings``), which gives a bound on what descent can gain (``local_model``). It adds shots
until that bound is clearly above the precision or below it (``rounds``). It then looks for a lower
cost along the directions that have no clear curvature (``probes``). Tests take many shots, so they
are spaced out over a run (``schedule``).
"""

from pennylane_icans.optimizers.convergence.schedule import ConvergenceTest

__all__ = ["ConvergenceTest"]
