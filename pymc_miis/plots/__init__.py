"""Plots in plain matplotlib, so that they do not depend on ArviZ's generation."""
