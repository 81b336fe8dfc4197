"""The front end for costs in JAX."""
