"""The posterior moments of a two-state MMPP by quadrature, so that no sampler judges itself.

In the paper's coordinates the tails are thin and bent, since the data fix the mean rate even where
one state is never visited. So the grid is over the log of the mean rate, the logit of psi1's share
of it, the log of q12 + q21 and the logit of q12's share of that. The Jacobian is one.
"""

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from examples.benchmarks.paper import mmpp

_REACH = (2.5, 12.0, 7.0, 12.0)  # of the grid from the mode, along each axis


def _logs(points: NDArray) -> NDArray:
    mean, low, speed, high = np.moveaxis(points, -1, 0)
    share = special.log_expit
    excess = mean + share(-low) - share(high)
    return np.stack([mean + share(low), excess, speed + share(high), speed + share(-high)], axis=-1)


def _point(rates: NDArray) -> NDArray:
    psi1, psi2, q12, q21 = rates
    mean = (psi1 * q21 + psi2 * q12) / (q12 + q21)
    return np.log([mean, psi1 / (mean - psi1), q12 + q21, q12 / q21])


@numba.njit(cache=True)
def _heights(logs: NDArray, gaps: NDArray, prior_means: NDArray) -> NDArray:
    return np.array([mmpp.log_posterior(x, gaps, prior_means) for x in logs])


def moments(gaps: NDArray, prior_means: NDArray, guess: NDArray, size: int = 36) -> NDArray:
    """Return the means and the variances of the four rates, from `size` nodes along each axis."""

    def depth(point: NDArray) -> float:
        return -mmpp.log_posterior(_logs(point), gaps, prior_means)

    mode, steps = optimize.minimize(depth, _point(guess)).x, 1e-3 * np.eye(4)
    curvatures = [(depth(mode + x) + depth(mode - x) - 2 * depth(mode)) / 1e-6 for x in steps]
    # The nodes are dense at the mode, and thin out geometrically in the tails.
    widths = 2 / np.sqrt(curvatures)
    even = np.linspace(-1, 1, size)[:, None] * np.arcsinh(_REACH / widths)
    even = np.stack(np.meshgrid(*even.T, indexing="ij"), axis=-1).reshape(-1, 4)
    logs = _logs(mode + widths * np.sinh(even))
    mass = special.softmax(_heights(logs, gaps, prior_means) + np.log(np.cosh(even)).sum(axis=1))
    rates = mmpp.to_rates(logs)
    return np.array([mass @ rates, mass @ (rates - mass @ rates) ** 2])
