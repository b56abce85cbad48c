"""The health of each block, and what to try where it is poor."""
