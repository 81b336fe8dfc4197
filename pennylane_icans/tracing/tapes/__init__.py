"""Reads the gates and measurements of a recorded tape."""
