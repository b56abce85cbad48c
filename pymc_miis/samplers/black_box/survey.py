"""What warm-up does before the chain moves: climb, look for other modes, and refine the fit."""

import itertools

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.asking import Paused, Search, together
from pymc_miis.samplers.black_box.climb import Peak, bulk_of, laplace
from pymc_miis.samplers.black_box.learning import Learner
from pymc_miis.samplers.black_box.loss import Batch
from pymc_miis.samplers.black_box.mixture import Mixture
from pymc_miis.samplers.black_box.modes import find_modes, first_peak, weighty

_BATCH = 64  # points for each mode
_FEWEST_BATCHES, _MOST_BATCHES = 6, 32  # of a round
_GROWTH = 1.25  # from one round to the next
_LEAST_BUDGET, _BUDGET_PER_ELEMENT = 10_000, 1000  # calls, after which a poor fit must do


class Survey(Paused):
    """Without draws from the prior, it only climbs from `start`.

    Attributes
    ----------
    learner
        What has been fitted, once there is something that a chain can run on.
    """

    def __init__(self, start: NDArray, prior_draws: NDArray | None, seed: int) -> None:
        super().__init__()
        self._start, self._prior_draws, self._seed = start, prior_draws, seed
        self.learner: Learner | None = None

    def run(self) -> Search[None]:
        self.learner, rng = None, np.random.default_rng(self._seed)
        (height,) = yield self._start[None]
        peaks: list[Peak] = [(yield from first_peak(self._start, height))]
        if self._prior_draws is not None:
            peaks = yield from find_modes(peaks[0], self._prior_draws, rng)
        bulks = yield from together([bulk_of(peak, rng) for peak in peaks])
        self.learner = Learner(weighty(bulks), rng)
        if self._prior_draws is not None:
            yield from _refine(self.learner, rng)


def _refine(learner: Learner, rng: np.random.Generator) -> Search[None]:
    """Draw from the fit and fit again, in ever longer rounds, until that gains no more."""
    size, n_peaks = learner.mixture.size, len(learner.mixture.modes)
    n_batches = max(_FEWEST_BATCHES, size * (size + 3) // 2 // _BATCH)
    n_left = _LEAST_BUDGET + _BUDGET_PER_ELEMENT * min(size, 20)
    for number in itertools.count():
        # A mode that is fitted badly looks light, so all get the same share.
        even = Mixture(learner.mixture.modes, power=0.0)
        points = even.from_latent(*even.draw_latent(n_batches * _BATCH * n_peaks, rng))
        columns = points, (yield points), even.log_density(points)
        for batch in zip(*(np.split(x, n_batches) for x in columns), strict=True):
            learner.add(Batch(*batch))
        learner.refit()
        n_left, n_batches = n_left - len(points), min(round(_GROWTH * n_batches), _MOST_BATCHES)
        if number > 1 and (gap := learner.gap()) is not None:
            learner.patch((yield from laplace(gap)))
            # It needs two rounds to find its shape.
            n_left = max(n_left, n_batches * _BATCH * n_peaks + 1)
        if learner.is_settled or n_left <= 0:
            return
