"""Circuits of excitations near a basis state: the focused plan and the Newton rule."""
