"""A chain's one filter, as its moves and Python see it. Warm-up sets its number of particles."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.evaluator import Evaluator
from pymc_miis.density.store import Densities
from pymc_miis.graph.nodes import Node
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.series.analysis.stages import Stages
from pymc_miis.samplers.series.filter import FEWEST_PARTICLES, Filter, filter_cost, most_particles

# About 1 is best for one proposal of a filter whose variance falls as 1 / N (Doucet et al., 2015).
# It is less where the variance falls faster.
_BEST_VARIANCE = 0.6
_N_REPLICATES = 12
_WEIGHTLESS = 3.0  # how much further below the median a log estimate lies makes no difference
_IMPOSSIBLE = -1e100
_FIRST_GAIN, _LAST_GAIN = 0.7, 0.25


def given_values(densities: Densities, stages: Stages, elements: NDArray) -> Evaluator:
    """Return the function from particles of some parameters to the stages' given values."""

    def make() -> Evaluator:
        places: dict[Node, list[tuple[int, int]]] = {}
        for place, (node, row) in enumerate(stages.given):
            places.setdefault(node, []).append((row, place))
        requests = [(node, np.array(x)[:, 0], np.array(x)[:, 1]) for node, x in places.items()]
        return Evaluator(densities.graph, elements, requests, len(stages.given))

    return densities.cached((stages, elements.tobytes()), make)


class Likelihood(Stateful):
    """The filter's estimates, with the parameters as `state` has them.

    Attributes
    ----------
    count
        The particles that the log estimate needs.
    """

    def __init__(
        self, densities: Densities, stages: Stages, state: NDArray, random: Random
    ) -> None:
        self.stages, self.filter, self._state = stages, Filter(stages, random), state
        self.given = given_values(densities, stages, np.empty(0, int))
        self.count, self._n_tunings = self.filter.count, 0

    def cost(self) -> float:
        return filter_cost(self.stages, self.count)

    def load(self, state: NDArray) -> None:
        if self.stages.given:
            given = self.given(state, np.empty((0, 1)))
            self.filter.values[len(self.stages.numbers) :] = given[:, 0]
        self.filter.load()

    def run(self, retained: NDArray | None = None) -> float:
        """Return the log of an estimate. The filter has a path that goes with it, and its score."""
        filter = self.filter
        filter.count, filter.is_conditional = self.count, retained is not None
        if retained is not None:
            filter.path[...] = retained
        filter.run()
        return filter.log_estimate

    def measure(self) -> float:
        """Return the variance of the log estimate, under the parameters that are loaded.

        For a normal one that is also the gain from retaining a path. That gain shows as well if the
        path lies where the filter seldom goes.
        """
        plain = np.maximum([self.run() for _ in range(_N_REPLICATES)], _IMPOSSIBLE)
        plain = np.maximum(plain, np.median(plain) - _WEIGHTLESS)
        path = self._state[self.stages.elements]
        gain = np.mean([self.run(path) for _ in range(_N_REPLICATES // 3)]) - plain.mean()
        return float(max(plain.var(ddof=1), gain))

    def tune(self) -> None:
        self.filter.histograms.refit()
        self.load(self._state)
        variance = self.measure()
        gain = max(_FIRST_GAIN / (1 + self._n_tunings / 4), _LAST_GAIN)
        wanted = self.count * np.clip((variance / _BEST_VARIANCE) ** gain, 0.5, 2.0)
        self.count = int(
            np.clip(round(wanted / 8) * 8, FEWEST_PARTICLES, most_particles(self.stages))
        )
        self._n_tunings += 1
