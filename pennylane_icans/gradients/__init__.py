"""From counts to the gradient, its variance, the curvature and the value."""
