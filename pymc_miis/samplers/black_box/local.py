"""Local steps, for a point whose weight w exceeds that of all the fresh particles, W.

Resampling would hardly ever leave such a point. So the density p is split in two, and the chain
is in the second part with the chance 1 - W / w::

    p = q min(w, W) + q max(w - W, 0)

There it takes steps that keep the second part. W does not depend on the point, so p is kept too.
With a good fit no point has such a weight, and the steps cost nothing.

Each is a preconditioned Crank-Nicolson step in the latent space of one of q's components (Cotter et
al., 2013; for a Student t, Kamatani, 2018). That keeps the component, so Metropolis's ratio is just
that of max(w - W, 0).
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.samplers.black_box.mixture import N_KINDS, Mixture, log_sum_exp

_ACCEPTANCE = 0.27
_AHEAD = 6  # steps that are drawn at once, on the guess that all are refused
_JITTER = 0.7  # of the log of a step's size, since a far tail may want another than the bulk


def _log_excess(log_weight: float, log_level: float) -> float:
    if not log_level < log_weight < np.inf:
        return -np.inf
    return log_weight + np.log(-np.expm1(log_level - log_weight))


class LocalSteps:
    """The sizes of the steps, by the kind of component, and their tuning."""

    def __init__(self, size: int) -> None:
        self._log_sizes = np.full(N_KINDS, np.log(min(1.5 / np.sqrt(size), 0.5)))
        self._n_tuned = np.zeros(N_KINDS)

    def walk(
        self,
        point: NDArray,
        log_weight: float,
        log_level: float,
        n_steps: int,
        mixture: Mixture,
        calls: Calls,
        rng: np.random.Generator,
        tunes: bool,
    ) -> NDArray:
        """Return where `point` goes. `log_level` is the log of W."""
        excess = _log_excess(log_weight, log_level)
        if not excess > log_weight - rng.standard_exponential():
            return point
        log_parts = mixture.log_parts(point[None])[0]
        while n_steps:
            # Each step draws its component afresh, so that it is the same kernel as any other.
            labels = mixture.draw_labels(log_parts, min(n_steps, _AHEAD), rng)
            offers = self._offers(point, labels, mixture, rng)
            calls.send_ahead(offers)
            for label, offer, parts in zip(labels, offers, mixture.log_parts(offers), strict=True):
                n_steps -= 1
                offered = _log_excess(calls(offer[None], point)[0] - log_sum_exp(parts), log_level)
                if tunes:
                    self._tune(label % N_KINDS, np.exp(min(offered - excess, 0.0)))
                if offered - excess > -rng.standard_exponential():
                    point, log_parts, excess = offer, parts, offered
                    break
        return point

    def _offers(
        self, point: NDArray, labels: NDArray, mixture: Mixture, rng: np.random.Generator
    ) -> NDArray:
        log_sizes = self._log_sizes[labels % N_KINDS] + rng.uniform(-_JITTER, _JITTER, len(labels))
        points = np.tile(point, (len(labels), 1))
        return mixture.nudged(labels, points, np.minimum(np.exp(log_sizes), 1.0), rng)

    def _tune(self, kind: int, acceptance: float) -> None:
        """Robbins and Monro's rule, whose gain stays high enough to follow a new fit."""
        self._n_tuned[kind] += 1
        gain = max(1 / np.sqrt(self._n_tuned[kind] + 10), 0.03)
        self._log_sizes[kind] = min(self._log_sizes[kind] + gain * (acceptance - _ACCEPTANCE), 0.0)
