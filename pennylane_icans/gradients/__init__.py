"""Trace a cost, plan its circuits and shots, and estimate its gradient from the counts."""
