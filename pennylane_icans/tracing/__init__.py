"""Run a cost, and record its circuits and how angles and output depend on the parameters."""
