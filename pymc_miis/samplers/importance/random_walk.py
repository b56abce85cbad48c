"""The paper's random walk (Algorithm 5)."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic, step_size
from pymc_miis.adaptation.step_size import StepSizes
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats2, Floats3
from pymc_miis.samplers.base import designs
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.importance.fitted import FIRST_SHAPE, FittedProposer
from pymc_miis.samplers.importance.moments import MomentFit
from pymc_miis.structure.transforms import integer_elements

WALK_SUCCESS = 0.65  # near the best for the distance moved, with many particles


class RandomWalk(FittedProposer):
    """Draws xi around the current value, and the particles around xi, from one normal law.

    As eta(xi | x) = q(x | xi), the weights are the target density alone. An integer is first
    spread uniformly over the reals that round to it, whose density is then its probability.
    """

    _steps: StepSizes
    _is_integer: Floats2
    offsets: Floats3  # y - xi, and the sum of the fresh particles' offsets from xi
    _independent: int

    def __init__(self, cloud: Cloud, view: Conditional, covariance: NDArray | None) -> None:
        super().__init__(cloud, view)
        n_groups, size = view.shape
        self.fit, self._covariance = MomentFit(self.placed, cloud.weights), covariance
        self._steps = StepSizes(1.7 / size**0.5 if covariance is None else 1.0, n_groups)
        self._is_integer = integer_elements(view.target.graph)[view.target.elements]
        self.offsets = np.zeros((n_groups, size, 2))
        self._independent = view.scheme == "independent"

    def start(self, state: NDArray, learns: bool) -> None:
        super().start(state, learns and not self._is_integer.any())
        if self._covariance is not None:
            root = quadratic.root_of(np.linalg.cholesky(self._covariance)[None])
            self.fit.reset(state[self.cloud.elements], root, state)

    def initialise(self, carry: Carry) -> bool:
        return self._covariance is None and not self._is_integer.any() and super().initialise(carry)

    def may_be_far(self) -> bool:
        return self.iteration < FIRST_SHAPE

    def calls(self) -> list[Call]:
        return [self._propose]

    def learning_calls(self) -> list[Call]:
        return [*self.fit.learning_calls(), self._observe] * (self._covariance is None)

    def refit(self, is_last: bool) -> None:
        if self.iteration >= FIRST_SHAPE:
            self.fit.refit(self.iteration)
            self._steps.fade()

    @routine
    def _propose(self) -> int:
        cloud, normal, offsets = self.cloud, self.normal, self.offsets
        count, size, n_groups = normal.shape
        fill_normal(cloud.random, normal[0].reshape(-1), normal[1].reshape(-1))
        designs.draw_normals(self.design)
        designs.mirror(self.design)
        for n in range(count):
            batched.unwhiten(normal[n], self.fit.root)
        batched.clear(cloud.log_correction.reshape(-1))
        for group in range(n_groups):
            scale = self._steps.values[group]
            for i in range(size):
                value = cloud.state[cloud.elements[group, i]]
                is_integer = self._is_integer[group, i]
                spread = value + (uniform(cloud.random) - 0.5) if is_integer else value
                own, fresh = scale * normal[0, i, group], 0.0
                self.placed[group, i, 0], cloud.points[group, i, 0] = spread, value
                for n in range(1, count):
                    fresh += scale * normal[n, i, group]
                    point = self.placed[group, i, n] = spread + (scale * normal[n, i, group] - own)
                    if is_integer and not abs(point) < 2.0**53:
                        point, cloud.log_correction[group, n] = value, -np.inf
                    cloud.points[group, i, n] = np.rint(point) if is_integer else point
                offsets[group, i, 0], offsets[group, i, 1] = own, fresh * self._independent
        return 0

    @routine
    def _observe(self) -> int:
        count, size, n_groups = self.normal.shape
        self.iteration += 1
        # Barker's rule (N = 2) does best when it moves about a sixth of the time.
        wanted = WALK_SUCCESS * (1 - 1 / count) ** 1.7
        for group in range(n_groups):
            leaving = self.cloud.leaving[group]
            self.fit.information[group] += 0.05 + leaving * 2 / size
            step_size.adapt(self._steps, group, leaving - wanted)
        return 0
