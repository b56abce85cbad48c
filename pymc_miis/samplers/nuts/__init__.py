"""The No-U-Turn Sampler (NUTS; Hoffman and Gelman, 2014), in Betancourt's (2017) multinomial form.

With the gradient g of the log density, a covariance C and a momentum p ~ N(0, inverse(C)), each
leapfrog step of size h is::

    p += h g(x) / 2;    x += h C p;    p += h g(x) / 2

The orbit doubles, forwards or backwards at random, until it turns back on itself. Its points are
the particles, weighted by exp(-energy): see `orbit`. C is learnt from draws and their gradients, as
nutpie's mass matrix is: see `metric`.

This is the baseline. Warm-up races every other strategy for continuous unknowns against it.
"""
