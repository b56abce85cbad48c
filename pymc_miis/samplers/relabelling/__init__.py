"""Swap a mixture's components, with their weights and labels, where the prior tells them apart.

Under a stick-breaking prior each order of the clusters has its own mass, and no local move leads
from one to another (Papaspiliopoulos and Roberts, 2008). The particles are all the orders of a few
positions, which are chosen without reading the state. They form an orbit of a group that keeps
volume, so their weights are their densities (Liu and Sabatti, 2000).
"""
