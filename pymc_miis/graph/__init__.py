"""From a PyMC model to blocks, groups and batched conditional log densities."""
