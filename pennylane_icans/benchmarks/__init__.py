"""Compare optimizers over many seeds, on the paper's tasks or on your own cost."""

from pennylane_icans.benchmarks.compare import Comparison, compare

__all__ = ["Comparison", "compare"]
