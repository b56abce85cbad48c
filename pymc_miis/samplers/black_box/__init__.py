"""Importance sampling from a fitted transport map, for dear densities without a gradient.

Warm-up climbs to the modes (`climb`, `modes`), and fits a map for each (`flow`) to the values of
the density that it has paid for (`loss`, `survey`). Their mixture q (`mixture`) is then frozen.
With the true density p, an update is iterated sampling importance resampling (`update`)::

    x_i ~ q, in mirrored pairs;    w_i = p(x_i) / q(x_i);    pick one by weight

A point that outweighs all the fresh ones takes local steps as well (`local`). The fit decides only
how fast the chain is. See Parno and Marzouk (2018) for maps as proposals, and Samsonov et al.
(2022) for local steps beside the resampling.
"""
