"""Importance sampling within Gibbs, and the random walk (Mendes, Scharth and Kohn).

The default is the paper's Algorithm 7: each group draws N - 1 particles from an independence
proposal q, keeps its value as the N-th, and picks one with the weights::

    w_n = p(x_n | the other unknowns) / q(x_n)

q is a standard normal under a chain of transforms: Tukey's h for heavy tails, a Gaussian fit by
moments or by Laplace's method, and then Manly's transformation for skewness or a mixture over
modes. Where the fit is poor, some updates are preconditioned Crank-Nicolson (pCN) steps.
`random_walk` is the paper's Algorithm 5.
"""
