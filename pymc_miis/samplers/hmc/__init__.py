"""Hamiltonian Monte Carlo (HMC; Duane et al., 1987).

With the gradient g of the log density, a covariance C and a momentum p ~ N(0, inverse(C)), each
leapfrog step of size h is::

    p += h g(x) / 2;    x += h C p;    p += h g(x) / 2

The particles are the two ends of the path, weighted by exp(-energy). C is learnt from draws and
their gradients, as nutpie's mass matrix is: see `metric`.
"""
