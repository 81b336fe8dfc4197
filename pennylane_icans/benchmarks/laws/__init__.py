"""Measure whether the default optimizer keeps five laws on problems that nobody chose.

This folder uses only the package's public names, so a copy of it also measures an earlier release.
"""

from pennylane_icans.benchmarks.laws.problems import Problem, problem

__all__ = ["Problem", "problem"]
