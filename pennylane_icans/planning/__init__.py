"""Shift rules, measurement groups and shots: which circuits run, and how often."""
