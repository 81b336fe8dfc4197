"""The front end for costs in Torch."""
