"""Fresh particles, drawn many updates ahead. They do not depend on the chain, so that is valid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.samplers.black_box.mixture import Mixture

_STOCK = 1024  # particles; the same with any executor, which therefore changes no draw


class Particles(NamedTuple):
    """If they are mirrored, each even row and the next are a pair."""

    points: NDArray
    labels: NDArray
    log_proposals: NDArray


class Supply:
    def __init__(self, mixture: Mixture, count: int, is_mirrored: bool) -> None:
        self.mixture, self._count, self._is_mirrored = mixture, count, is_mirrored
        self._stock = Particles(np.empty(0), np.empty(0), np.empty(0))
        self._n_taken = self._n_sent = 0

    def take(self, rng: np.random.Generator, calls: Calls, load: int) -> Particles:
        """Return the next update's. With a `load`, the workers get that many points at a time."""
        if self._n_taken == len(self._stock.points):
            self._stock = self._drawn(max(_STOCK // self._count, 1) * self._count, rng)
            self._n_taken = self._n_sent = 0
        first, self._n_taken = self._n_taken, self._n_taken + self._count
        if load and self._n_taken > self._n_sent:
            end = self._n_sent + load * -((self._n_sent - self._n_taken) // load)
            calls.send_ahead(self._stock.points[self._n_sent : end])
            self._n_sent = end
        return Particles(*(x[first : self._n_taken] for x in self._stock))

    def _drawn(self, count: int, rng: np.random.Generator) -> Particles:
        labels, latent = self.mixture.draw_latent(count // (1 + self._is_mirrored), rng)
        if self._is_mirrored:
            labels, latent = np.repeat(labels, 2), np.hstack([latent, -latent]).reshape(count, -1)
        points = self.mixture.from_latent(labels, latent)
        return Particles(points, labels, self.mixture.log_density(points))
