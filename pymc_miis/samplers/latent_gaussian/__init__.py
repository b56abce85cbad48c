"""Latent Gaussian fields: effects, series and maps that are near Gaussian given hyperparameters.

Warm-up fits a Gaussian Markov random field (GMRF) to the field x for any hyperparameters theta,
with the sparse precision L L' and the mean m. In u = L'(x - m), a sweep is::

    theta | u      importance sampling, with weights p(theta, x(theta, u)) / det L(theta)
    u | theta      split HMC (Shahbaba, Lan, Johnson and Neal, 2014)

The first is the joint update of Knorr-Held and Rue (2002), made by a Laplace transport map as in
Osmundsen, Kleppe and Liesenfeld (2021). A poor fit costs efficiency and never exactness.
"""
