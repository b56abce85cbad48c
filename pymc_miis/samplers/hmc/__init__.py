"""Hamiltonian Monte Carlo (HMC; Duane et al., 1987) with Neal's (1994) windows of states.

With the gradient g of the log density, a covariance C and a momentum p ~ N(0, inverse(C)), each
leapfrog step of size h is::

    p += h g(x) / 2;    x += h C p;    p += h g(x) / 2

The particles are a window of steps at each end of the path, weighted by exp(-energy). C is learnt
from draws and their gradients, as nutpie's mass matrix is: see `metric`.
"""
