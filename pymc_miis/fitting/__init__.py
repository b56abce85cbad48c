"""Numerical tools that proposals share: designs of particles, and quadratic fits."""
