"""Discrete unknowns: Gibbs sampling by enumeration, and ways to loosen their hold on the rest.

A group with few states has them all as its particles, so its weights are exact::

    w_k = p(z = k | the other unknowns)

An integer with many states gets an independence proposal from a table (`counts`). Continuous
unknowns move on sum_z p(z, x) where they can (`marginalisation`; Liu, 1994), by the forward
algorithm for a hidden Markov chain (`forward_backward`). Indicators of a spike-and-slab prior move
with their coefficients instead (`spike_and_slab`).
"""
