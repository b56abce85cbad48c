"""The block's log density at rows of points, and what is done where the user's code fails."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.structure.transforms import angle_elements, nearest_copies

_NEGLIGIBLE = 10.0  # a fall of the log density; if a failure is nearer, other points will show it
_MOST_BISECTIONS = 10


class Calls:
    """Evaluates `target` given `state`. Each angle is confined to the turn around `centre`."""

    def __init__(self, target: Target, state: NDArray, centre: NDArray) -> None:
        self._target, self._state, self._centre = target, state, centre
        self._rejections = target.graph.rejections
        self._is_angle = angle_elements(target.graph)[target.elements[0]]

    def confined(self, point: NDArray) -> NDArray:
        return nearest_copies(point, self._centre, self._is_angle)

    def _evaluate(self, points: NDArray) -> NDArray:
        if self._is_angle.any():
            # The density never sees a point that is not finite.
            points = np.where(
                (self.confined(points) == points).all(axis=1)[:, None], points, np.inf
            )
        values = self._target.density(self._state, np.ascontiguousarray(points.T)[None])[0]
        return np.where(np.isfinite(points).all(axis=1), values, -np.inf)

    def overlooking(self, points: NDArray) -> NDArray:
        """Give NaN where the model raises an error. A search must go where no chain would."""
        with self._rejections.overlooking():
            return self._evaluate(points)

    def send_ahead(self, points: NDArray) -> None:
        """Let idle workers evaluate points that will probably be wanted. The memo keeps them."""
        if self._target.workers is not None:
            self.overlooking(points)

    def __call__(self, points: NDArray, near: NDArray) -> NDArray:
        """Give no density where the model fails, unless there is mass on the way from `near`."""
        if self._rejections.is_on:
            return self._evaluate(points)
        with self._rejections.overlooking() as failures:
            values = self._evaluate(points)
        if failures.count:
            for n in np.flatnonzero(np.isnan(values)):
                if self._has_mass_beside(points[n], near):
                    self._evaluate(points[n, None])  # raises the model's own error
                else:
                    values[n] = -np.inf
            self._rejections.count += failures.count
            self._rejections.example = failures.example
        return values

    def _has_mass_beside(self, far: NDArray, near: NDArray) -> bool:
        least = self.overlooking(near[None])[0] - _NEGLIGIBLE
        for _ in range(_MOST_BISECTIONS):
            middle = (far + near) / 2
            if (value := self.overlooking(middle[None])[0]) < least:
                return False
            far, near = (middle, near) if np.isnan(value) else (far, middle)
        return True
