"""A latent Gaussian field's approximation, fitted to draws and applied to rows of points."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.native.calls import routine
from pymc_miis.native.simd import WIDTH
from pymc_miis.native.structs import Floats, Floats2, Struct
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.latent_gaussian import cholesky
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision
from pymc_miis.samplers.latent_gaussian.approximation import Approximation, FieldPlan
from pymc_miis.samplers.latent_gaussian.cholesky import Cholesky
from pymc_miis.samplers.latent_gaussian.plans import atoms_of

_NUMBERS_AT_ONCE = 250_000
_WHITEN, _COLOUR, _PULL_BACK = range(3)


class Field(Struct):
    """A latent Gaussian field's own approximation, fitted for the hyperparameters in `points`."""

    _factor: Cholesky
    _rows: Floats2  # each with the spare entry that the factor's functions need
    _vectors: Floats2
    _numbers: Floats
    _count: int
    _task: int

    def __init__(
        self, target: Target, state: NDArray, precision: Precision, points: NDArray
    ) -> None:
        graph, members, size = target.graph, target.elements[0], precision.size
        self.columns = np.searchsorted(members, precision.elements)
        self._is_moving = np.isin(precision.inputs, members)
        self._inputs = np.searchsorted(members, precision.inputs[self._is_moving])
        n_numbers = 2 * size + len(precision.pattern.rows) + precision.factors.count
        self.capacity = WIDTH * int(np.clip(_NUMBERS_AT_ONCE // (WIDTH * n_numbers), 1, 64))
        self.cost = 0.15 * precision.work + 4 * n_numbers + 10 * size
        states = np.tile(state, (len(points), 1))
        states[:, members] = points
        plan = FieldPlan(precision, members, precision.inputs[self._is_moving], WIDTH)
        atoms, joint = atoms_of(graph, precision), target.density
        fit = Approximation(graph, plan, atoms, joint, states[0].copy(), Switches())
        fit.fit_to(states)
        self._factor = Cholesky(precision, atoms, fit.state, self.capacity)
        for name in ("weights", "shifting", "origin", "reach", "shifts"):
            setattr(self._factor, name, getattr(fit.factor, name))
        self._factor.settings[...] = fit.state[precision.inputs, None]
        self._rows, self._numbers = np.zeros((self.capacity, size + 1)), np.zeros(len(fit.here))

    def given(self, points: NDArray) -> NDArray:
        self._count = len(points)
        self._factor.settings[self._is_moving, : len(points)] = points[:, self._inputs].T
        self._factor.compute()
        return self._factor.log_volume[: len(points)].copy()

    def _applied(self, task: int, values: NDArray) -> NDArray:
        self._task, self._rows[: len(values), :-1] = task, values
        self._apply()
        return self._rows[: len(values), :-1].copy()

    @routine
    def _apply(self) -> int:
        factor, numbers, size = self._factor, self._numbers, self._rows.shape[1] - 1
        for n in range(self._count):
            row = self._rows[n]
            cholesky.copy_lane(factor, n, numbers)
            row[size] = 0.0
            if self._task == _WHITEN:
                cholesky.to_coordinates(factor, row)
                cholesky.whiten(factor, numbers, row)
            elif self._task == _COLOUR:
                for i in range(size):
                    row[i] += numbers[size + i]
                cholesky.unwhiten(factor, numbers, row)
            else:
                cholesky.pull_back(factor, numbers, row)
        return 0

    def whitened(self, values: NDArray) -> NDArray:
        return self._applied(_WHITEN, values)

    def coloured(self, white: NDArray) -> NDArray:
        return self._applied(_COLOUR, white)

    def pulled_back(self, gradients: NDArray) -> NDArray:
        return self._applied(_PULL_BACK, gradients)

    def covariance_times(self, lane: int, vectors: NDArray) -> NDArray:
        """Multiply any number of rows by the covariance for one of the points that were given."""
        self._count, self._vectors = lane, np.column_stack([vectors, np.zeros(len(vectors))])
        self._multiply()
        return self._vectors[:, :-1]

    @routine
    def _multiply(self) -> int:
        cholesky.copy_lane(self._factor, self._count, self._numbers)
        for n in range(len(self._vectors)):
            cholesky.pull_back(self._factor, self._numbers, self._vectors[n])
            cholesky.unwhiten(self._factor, self._numbers, self._vectors[n])
        return 0
