"""The optimiser's local model in many dimensions: SciPy's L-BFGS, in units of conditional sds."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_miis.adaptation.initialisation import climbing_rise
from pymc_miis.adaptation.optimiser import Expansion

_STEPS = 40  # of L-BFGS in a round, after which the sds are measured anew
_SCALING_ROUNDS = 8  # each changes an sd at most thirtyfold


class QuasiNewtonModel:
    """Of one group. `bounded` marks the coordinates that a transform exponentiates.

    `evaluate` maps a position to its log density, followed by the gradient.
    """

    def __init__(
        self,
        evaluate: Callable[[NDArray], NDArray],
        sds: NDArray,
        bounded: NDArray,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate, self._sds, self._bounded, self._rng = evaluate, sds, bounded, rng

    def log_density(self, points: NDArray) -> NDArray:
        return np.array([[self._evaluate(point)[0] for point in points[0].T]])

    def sds_at(self, position: NDArray) -> NDArray:
        """Improve the conditional sds, from the change of the gradient over small steps."""
        here, sds = self._evaluate(position)[1:], self._sds
        for _ in range(_SCALING_ROUNDS):
            shifts = 1e-2 * sds * self._rng.choice([-1.0, 1.0], (2, len(position)))
            changes = np.array([self._evaluate(position + shift)[1:] - here for shift in shifts])
            curvatures = np.sqrt(np.mean(changes**2, axis=0)) / (1e-2 * sds)
            found = curvatures**-0.5
            sds = np.where(found > 0, np.minimum(found, 30 * sds), sds / 30)
            sds = np.where(self._bounded, np.minimum(sds, 1), sds)
        self._sds = sds
        return sds

    def expand(self, centre: NDArray) -> Expansion:
        """Maximise over the locations, scatter them, and then maximise over the bounded scales.

        Without the scatter, equal effects would pull their scale to zero.
        """
        start, bounded = centre[0], self._bounded
        sds = self.sds_at(start)
        position = self._ascend(start, ~bounded, np.inf)
        scattered = position + ~bounded * sds * self._rng.standard_normal(len(start))
        if np.isfinite(self._evaluate(scattered)[0]):
            position = scattered
        position = self._ascend(position, bounded, 5.0)
        return Expansion(
            log_density=self._evaluate(start)[:1],
            step=(position - start)[None],
            frame=sds[None],
            log_volume=np.log(sds).sum(keepdims=True),
            tolerance=np.array([climbing_rise(len(start))]),
        )

    def _ascend(self, start: NDArray, free: NDArray, reach: float) -> NDArray:
        """Maximise over the `free` coordinates, each of which moves by at most `reach`."""
        first = self._evaluate(start)
        # L-BFGS's first step has length one, so a unit is about the distance to the peak.
        distance = max(float(np.linalg.norm((first[1:] * self._sds)[free])), 1.0)
        if not (free.any() and np.isfinite(distance)):
            return start
        units = distance * self._sds[free]

        def position_at(steps: NDArray) -> NDArray:
            position = start.copy()
            position[free] += units * steps
            return position

        def loss(steps: NDArray) -> tuple[float, NDArray]:
            found = self._evaluate(position_at(steps))
            if not np.isfinite(found.sum()):
                return 1 + steps @ steps, 2 * steps
            return (first[0] - found[0]) / distance**2, -found[1:][free] * units / distance**2

        bounds = np.outer(reach / units, [-1, 1]) if np.isfinite(reach) else None
        options = {"maxiter": _STEPS, "ftol": 0, "gtol": 0.1 / distance}
        result = minimize(
            loss, 0 * units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        position = position_at(result.x)
        return position if self._evaluate(position)[0] > first[0] else start
