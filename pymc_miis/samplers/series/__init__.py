"""Particle MCMC (Andrieu, Doucet and Holenstein, 2010) for hidden series in the graph.

`analysis` writes the rows that read the path as *stages*, one for each of its elements x_t::

    s_t = F_t(s_{t-1}, x_t)        the state: all that later rows need of the past
    g_t(s_{t-1}, x_t)              the score: the rows that x_t completes

A filter (`filter`) proposes x_t from fits to each particle's own score (`proposal`, `histograms`),
and resamples (`resampling`). Two moves use it. One draws whole paths backwards through a
conditional filter (`backward`, `path_update`). The other gives each particle of the parameters a
filter of its own, whose estimate of the likelihood is unbiased (`parameter_update`).
"""
