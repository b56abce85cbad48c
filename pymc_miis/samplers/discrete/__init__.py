"""Discrete unknowns."""
