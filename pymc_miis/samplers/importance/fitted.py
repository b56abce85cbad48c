"""What the proposals that are shaped by a Gaussian fit share: their arrays, and their start."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import proposal_cost
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.adaptation.newton import FIRST_SCALE, first_guess
from pymc_miis.kernel import Cloud
from pymc_miis.native.structs import Floats3
from pymc_miis.samplers.base.designs import Design
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.importance.moments import GaussianFit
from pymc_miis.structure.transforms import transformed_elements

FIRST_SHAPE = 24  # updates before the particles say more of a proposal's shape than its first guess


class FittedProposer(Proposer):
    fit: GaussianFit
    design: Design
    normal: Floats3  # the design's values, as (particle, coordinate, group)
    placed: Floats3  # the particles on the scale of the fit, as (group, coordinate, particle)

    def __init__(self, cloud: Cloud, view: Conditional) -> None:
        self.cloud, self._view = cloud, view
        n_groups, size = view.shape
        count = view.n_particles
        self.design = Design(view.scheme or "stratified", count, n_groups * size, cloud.random)
        self.normal = self.design.values.reshape(count, size, n_groups)
        self.placed = np.zeros((n_groups, size, count))
        self._is_initialised = False

    def start(self, state: NDArray, learns: bool) -> None:
        n_groups, size = self._view.shape
        scale = FIRST_SCALE if learns else 1
        root = np.tile(np.eye(size) / scale, (n_groups, 1, 1))
        self.fit.reset(state[self._view.target.elements], root, state)

    def initialise(self, carry: Carry) -> bool:
        target, state = self._view.target, self.cloud.state
        elements = target.elements
        found = first_guess(
            carry.carried_density,
            state[elements],
            self._view.limit,
            target.density.is_black_box,
            self.fit.typical_root(),
            plain=~transformed_elements(target.graph)[elements].any(axis=0),
            origin=target.graph.start[elements],
        )
        is_far = found.rise > far_rise(elements.shape[1])
        if is_far.any():
            carry.jump(np.where(is_far[:, None], found.centre, state[elements]))
        if is_far.any() or not self._is_initialised:
            self.restart(found.centre, found.root)
        self._is_initialised = True
        return bool(is_far.any())

    def restart(self, centre: NDArray, root: NDArray) -> None:
        self.fit.reset(centre, root, self.cloud.state)

    def cost(self) -> float:
        return self.fit.cost() + proposal_cost(*self.placed.shape)
