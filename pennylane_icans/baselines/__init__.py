"""Fixed-shot optimizers to compare against, with the same contract, ledger and budget."""

from pennylane_icans.baselines.descent import AdamOptimizer, GradientDescentOptimizer
from pennylane_icans.baselines.soff import SOFFOptimizer
from pennylane_icans.baselines.spsa import SPSAOptimizer

__all__ = ["AdamOptimizer", "GradientDescentOptimizer", "SOFFOptimizer", "SPSAOptimizer"]
