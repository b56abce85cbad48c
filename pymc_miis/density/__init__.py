"""Batched densities and gradients behind one interface, with their back ends."""
