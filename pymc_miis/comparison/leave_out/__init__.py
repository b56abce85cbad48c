"""Cross-validation from one posterior, with the effects that left-out data inform integrated out.

A *unit* is a row or a group of rows. With its effects x and all other unknowns u, its predictive
density is one over the posterior mean of the ratio::

    r(u) = integral of cavity(x | u) dx / integral of cavity(x | u) likelihood(x, u) dx

The *cavity* is all of the density but the unit's own rows. Any choice of x is exact (Vehtari et
al., 2016; Merkle et al., 2019), and a good one leaves the ratios a light tail, which is then
smoothed (`pareto`). Effects that few rows read are integrated for all units at once (`effects`), in
coordinates that undo a running sum (`coordinates`) or keep a constrained one (`sums`). Where tails
stay heavy, x is a whole chain of labels (`chains`), or a line through the whole field (`cavities`).
"""
