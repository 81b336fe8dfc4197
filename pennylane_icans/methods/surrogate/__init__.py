"""The model method: values at a few points a step, and a Gaussian process through them."""
