"""A transport map that takes a posterior to about a standard normal.

It is a small normalising flow. An affine map comes first, then a bend of each coordinate, then a
triangular map, and then another bend. Points are rows.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.layers import bend, solve_triangular, triangular, unbend

LAYERS = (bend, triangular, bend)
_INVERSES = (unbend, solve_triangular, unbend)


def identity_layers(size: int) -> tuple[NDArray, ...]:
    return np.zeros((size, 4)), np.zeros((2 * size, 2 * size + 1)), np.zeros((size, 4))


class Flow:
    """Maps x to (x - centre) @ inverse(axes), and that through the `LAYERS`, if it has any."""

    def __init__(self, centre: NDArray, axes: NDArray, layers: tuple[NDArray, ...] = ()) -> None:
        self.centre, self.axes, self.layers = centre, axes, layers
        self._whitening, self._log_volume = np.linalg.inv(axes).T, np.linalg.slogdet(axes)[1]

    def whitened(self, points: NDArray) -> NDArray:
        """Return the points as the layers take them, which is as columns."""
        return self._whitening @ (points - self.centre).T

    def to_latent(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the images, and the log Jacobians."""
        images, total = self.whitened(points), np.full(len(points), -self._log_volume)
        for layer, parameters in zip(LAYERS, self.layers, strict=False):
            images, log_jacobians, _ = layer(parameters, images)
            total += log_jacobians
        return images.T, total

    def from_latent(self, latent: NDArray) -> NDArray:
        images = np.ascontiguousarray(latent.T)
        for inverse, parameters in zip(_INVERSES[::-1], self.layers[::-1], strict=False):
            images = inverse(parameters, images)
        return self.centre + images.T @ self.axes
