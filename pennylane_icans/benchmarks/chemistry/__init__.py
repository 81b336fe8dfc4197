"""Prints the tables on growing circuits: ``python -m pennylane_icans.benchmarks.chemistry``."""
