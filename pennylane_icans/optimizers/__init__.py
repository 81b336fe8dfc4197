"""The optimizer classes, their pure rules, and ``minimize``."""
