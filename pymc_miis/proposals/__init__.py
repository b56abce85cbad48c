"""Particles and their log correction, and the tuning of both."""
