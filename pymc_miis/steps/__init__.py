"""PyMC's step protocol, and the sweep over blocks behind it."""
