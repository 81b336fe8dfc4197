"""The front end for costs that are written in ``pennylane.numpy``."""
