"""Users' proposals, in the general conditional importance sampler of the paper's Algorithm 1.

With an auxiliary variable xi ~ eta(. | x), and particles whose marginals are q_n::

    w_n = p(x_n | the other unknowns) eta(xi | x_n) / q_n(x_n | xi)

The proposal may be a `Proposal`, a PyMC distribution, efficient importance sampling (EIS; Richard
and Zhang, 2007) or a defensive mixture (Hesterberg, 1995). All run in Python.
"""
