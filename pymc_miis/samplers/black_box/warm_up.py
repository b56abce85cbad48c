"""One chain's warm-up: the survey, a little in each sweep, and then fits to its own particles."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.samplers.black_box.learning import Learner
from pymc_miis.samplers.black_box.loss import Batch
from pymc_miis.samplers.black_box.mixture import Mixture
from pymc_miis.samplers.black_box.survey import Survey

_QUOTA = 64  # calls of the survey in one sweep, at least
_GROWTH = 0.04  # of the calls so far, so that even a long survey ends within the default warm-up


class WarmUp:
    """Surveys the density given `state`, from the block's values `start`.

    There are `prior_draws` only if the block's density depends on no other unknown.
    """

    def __init__(
        self, state: NDArray, start: NDArray, prior_draws: NDArray | None, seed: int
    ) -> None:
        self.state, self.has_jumped = state, False
        self._survey, self._stands_alone = Survey(start, prior_draws, seed), prior_draws is not None
        self._size, self._n_calls, self._highest = len(start), 0, -np.inf

    @property
    def is_surveying(self) -> bool:
        return not self._survey.is_done

    @property
    def has_fit(self) -> bool:
        return self._survey.learner is not None

    @property
    def _learner(self) -> Learner:
        assert self._survey.learner is not None
        return self._survey.learner

    @property
    def mixture(self) -> Mixture:
        return self._learner.mixture

    @property
    def needs_no_chain(self) -> bool:
        """Whether an update would only waste its calls."""
        return self.is_surveying or (self._stands_alone and self._learner.is_settled)

    @property
    def has_failed(self) -> bool:
        """A conditional that moves with the other unknowns always looks poorly fitted."""
        return self._stands_alone and self._learner.is_poor

    @property
    def newest_batch(self) -> Batch | None:
        return self._learner.batches[-1] if self.has_fit and self._learner.batches else None

    def survey_on(self, calls: Calls) -> NDArray | None:
        """Make one sweep's calls. Return their best point, if it is the best so far."""
        end, best = self._n_calls + max(_QUOTA, 2 * self._size, int(_GROWTH * self._n_calls)), None
        while self._n_calls < end and self.is_surveying:
            points = self._survey.asked()
            calls.send_ahead(points)
            values = finite_or_lowest(calls.overlooking(points[: end - self._n_calls]))
            if values.max() > self._highest:
                self.has_jumped |= values.max() - self._highest > far_rise(self._size)
                self._highest, best = values.max(), points[values.argmax()]
            self._n_calls += len(values)
            self._survey.answer(values)
        return best

    def add(self, points: NDArray, log_densities: NDArray, log_proposals: NDArray) -> None:
        self._learner.add(Batch(points, finite_or_lowest(log_densities), log_proposals))

    def refit(self) -> bool:
        """Say whether there is a new fit."""
        if self.is_surveying or not self._learner.is_due:
            return False
        self._learner.refit()
        return True
