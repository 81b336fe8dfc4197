"""The name under which the front ends import ``operators.is_differentiated``."""

from pennylane_icans.operators import is_differentiated as is_followed

__all__ = ["is_followed"]
