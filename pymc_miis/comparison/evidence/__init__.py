"""The marginal likelihood, by bridge sampling between the draws and a fit to half of them.

The fit q is a mixture for a few *leaders*, and a Gaussian for the *body* given them (`frame`). With
the ratios l = p / q at the draws and at fresh points from q, the evidence Z solves (`bridge`)::

    Z = mean_q[l / (s l + (1 - s) Z)] / mean_p[1 / (s l + (1 - s) Z)]

This is the optimal bridge (Bennett, 1976; Meng and Wong, 1996). Where p and q overlap too little,
each point is first annealed to the other end (`annealing`), and its weight takes the place of l
(Crooks, 2000). Separated modes are bridged one by one (`clusters`), and copies of a mode under
relabelling are folded into one (`symmetry`).
"""
