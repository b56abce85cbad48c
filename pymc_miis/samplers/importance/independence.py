"""The default proposal for continuous groups: a standard normal under a chain of transforms."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.adaptation.schedule import FADING
from pymc_miis.density.store import Prior
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats, Places2
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.base.transform import Transform
from pymc_miis.samplers.importance import manly, mixture, pcn, tukey
from pymc_miis.samplers.importance.affine import Affine
from pymc_miis.samplers.importance.fitted import FIRST_SHAPE, FittedProposer
from pymc_miis.samplers.importance.laplace import LaplaceFit
from pymc_miis.samplers.importance.manly import Manly
from pymc_miis.samplers.importance.mixture import ModeMixture
from pymc_miis.samplers.importance.mode_search import N_PRIOR_STARTS, ModeSearch, search_budget
from pymc_miis.samplers.importance.moments import MomentFit
from pymc_miis.samplers.importance.pcn import CrankNicolson
from pymc_miis.samplers.importance.tukey import TukeyH
from pymc_miis.structure.transforms import angle_elements, relabellings

_TURN = 2 * np.pi
_SUSPECT_QUALITY = 0.25  # a fit this poor may be far from the bulk
_SKEWED_TAIL = 0.7  # a skewed target has far tails that warm-up has not seen
_LOOSE_SCALE = 0.35  # a log scale with a larger sd tends to have an exponential tail towards zero
_FIRST_SKEWNESS = 96  # updates that it takes to tell a skewness of a quarter from none
_EVEN_QUALITY = 0.7  # worse particles are too uneven to judge skewness by


class IndependenceProposal(FittedProposer):
    """Warm-up fits the transforms. None of them ever reads the block's own value.

    Parameters
    ----------
    follows
        Whether the fit may follow the other blocks.
    is_free
        Whether it may use auxiliary variables, as pCN steps and a mixture do. Under a user's kernel
        it may not, as that would need their density.
    """

    tails: TukeyH
    skew: Manly
    modes: ModeMixture
    local: CrankNicolson
    _previous: Floats  # the first coordinate of the last pick
    _angles: Places2  # the group and the coordinate of each
    _turns: Floats  # how far each lies from its copy that is nearest to the fit

    def __init__(
        self,
        cloud: Cloud,
        view: Conditional,
        follows: bool,
        is_free: bool,
        prior: Prior,
        switches: Switches,
    ) -> None:
        super().__init__(cloud, view)
        self._is_free, self._prior, self._switches = is_free, prior, switches
        n_groups, size = view.shape
        target = view.target
        follows = follows and target.follows_others and size <= LARGEST_FITTED_GROUP
        if follows and not target.moving.is_black_box and switches.allows("importance.laplace"):
            self.fit = LaplaceFit(cloud, target)
            self.placed = cloud.points
        else:
            self.fit = MomentFit(self.placed, cloud.weights)
        self._affine = Affine(cloud, self.fit, self.design, self.placed)
        self.tails = TukeyH(self.design, cloud.log_correction)
        self._angles = np.argwhere(angle_elements(target.graph)[target.elements])
        self._turns = np.zeros(len(self._angles))
        may_skew = self.fit.stands_still and not self._angles.size
        self.skew = Manly(cloud, self.normal[0], self.placed, learns=may_skew)
        self.modes = ModeMixture(cloud, self.normal[0], self.placed)
        self.local = CrankNicolson(n_groups, size, is_free and switches.allows("importance.pcn"))
        self._previous = np.ones(n_groups)

    @classmethod
    def of_leaders(cls, cloud: Cloud, view: Conditional, builder: Builder) -> Self:
        """For the first coordinates of a cloud whose others are carried."""
        prior, switches = builder.joint.prior_draws, builder.options.switches
        return cls(cloud, view, follows=False, is_free=True, prior=prior, switches=switches)

    def restart(self, centre: NDArray, root: NDArray) -> None:
        super().restart(centre, root)
        self.local.restart()
        self.skew.forget()
        self.modes.forget()
        self.tails.radii[...] = 0.0

    @property
    def n_modes(self) -> int:
        return int(self.modes.count)

    def explore(self, carry: Carry) -> None:
        view, state = self._view, self.cloud.state
        graph, elements = view.target.graph, view.target.elements
        n_groups, size = view.shape
        if not (self._is_free and self.fit.stands_still and carry.keeps_modes):
            return
        budget = search_budget(n_groups, size, carry.cost() / view.n_particles, carry.is_costly)
        if not (budget and self._switches.allows("importance.mixture")):
            return
        draws = self._prior(elements.reshape(-1), N_PRIOR_STARTS, state, view.rng)
        hints = np.dstack([draws.reshape(n_groups, size, -1), graph.start[elements][..., None]])
        bounded, is_angle = np.isfinite(view.limit), angle_elements(graph)[elements]
        search = ModeSearch(carry.carried_density, bounded, is_angle, view.rng, budget)
        swaps = relabellings(graph, elements)
        found = search.run(state[elements], self.fit.typical_root(), hints, swaps)
        if found is not None:
            carry.jump(np.where(found.has_left[:, None], found.centres[:, 0], state[elements]))
            self.restart(found.centres[:, 0], found.roots[:, 0])
            self.modes.adopt(found)

    def may_be_far(self) -> bool:
        return self.n_modes == 1 and self.local.is_poor(_SUSPECT_QUALITY)

    def calls(self) -> list[Call]:
        # From the unknowns towards the standard normal.
        transforms: list[Transform] = [self.skew, self.modes, self._affine, self.tails]
        forward = [call for x in transforms for call in x.forward_calls()]
        backward = [call for x in reversed(transforms) for call in x.backward_calls()]
        return [*self.fit.calls(), self._load, *forward, self._draw, *backward, self._retain]

    def learning_calls(self) -> list[Call]:
        return [*self.fit.learning_calls(), self._observe]

    @routine
    def _load(self) -> int:
        own, state, elements = self.normal[0], self.cloud.state, self.cloud.elements
        for i in range(own.shape[0]):
            for group in range(own.shape[1]):
                own[i, group] = state[elements[group, i]]
        for k in range(len(self._angles)):
            group, i = self._angles[k, 0], self._angles[k, 1]
            self._turns[k] = _TURN * np.rint((own[i, group] - self.fit.centre[i, group]) / _TURN)
            own[i, group] -= self._turns[k]
        return 0

    @routine
    def _draw(self) -> int:
        pcn.draw(self.local, self.design, self.normal)
        return 0

    @routine
    def _retain(self) -> int:
        cloud, corrections = self.cloud, self.cloud.log_correction
        n_groups, size, count = self.placed.shape
        # An angle is drawn given which copy it is in. A tail that reached the next would stick.
        for k in range(len(self._angles)):
            group, i = self._angles[k, 0], self._angles[k, 1]
            for n in range(1, count):
                if abs(cloud.points[group, i, n] - self.fit.centre[i, group]) > _TURN / 2:
                    corrections[group, n] = -np.inf
                cloud.points[group, i, n] += self._turns[k]
        for group in range(n_groups):
            for i in range(size):
                # Exactly, so that rounding never moves a chain that stays.
                cloud.points[group, i, 0] = cloud.state[cloud.elements[group, i]]
            if not abs(corrections[group, 0]) < np.inf:
                # The value is too far from the fit for doubles. It would have all the weight.
                for n in range(count):
                    corrections[group, n] = -np.inf if n else 0.0
        return 0

    @routine
    def _observe(self) -> int:
        cloud = self.cloud
        self.iteration += 1
        for group in range(len(self._previous)):
            moved_between = cloud.points[group, 0, 0] != self._previous[group]
            self._previous[group] = cloud.points[group, 0, cloud.pick[group]]
            fresh = (cloud.weight_ess[group] - 1) / 2 * self.local.taken[group] ** 2
            self.fit.information[group] += fresh + 0.05 + 0.5 * moved_between
        pcn.observe(self.local, cloud)
        tukey.observe(self.tails, cloud.weights, self.iteration)
        manly.observe(self.skew)
        mixture.observe(self.modes)
        return 0

    def refit(self, is_last: bool) -> None:
        is_even = self.local.quality.min() > _EVEN_QUALITY
        self.fit.refit(self.iteration)
        self.modes.refit()
        self.local.refit()
        self._refit_tails()
        is_due = is_even and self.n_modes == 1 and self.iteration >= _FIRST_SKEWNESS
        if is_due and self.skew.is_ready and self._switches.allows("importance.manly"):
            self._take_out_skewness()

    def _refit_tails(self) -> None:
        is_due = self.iteration >= FIRST_SHAPE and self.tails.radii.any()
        if is_due and self._switches.allows("importance.tails"):
            is_skewed = self.skew.is_on or self._has_loose_scale()
            self.tails.choose_shape(_SKEWED_TAIL if is_skewed else self.fit.lightest_tail)
            if self.fit.stands_still:
                # Matched moments have set the scale, and too narrow costs far more than too wide.
                self.tails.scale = 1.05
        self.tails.radii[...] *= FADING

    def _has_loose_scale(self) -> bool:
        if not self.fit.stands_still:
            return False
        spread = np.linalg.norm(quadratic.axes_of(self.fit.typical_root()), axis=2)
        return bool((spread[np.isfinite(self._view.limit)] > _LOOSE_SCALE).any())

    def _take_out_skewness(self) -> None:
        if (found := self.skew.fit()) is not None:
            self.fit.reset(*found, self.cloud.state)
            self.tails.tail = _SKEWED_TAIL / self._view.shape[1]
            self.tails.radii[...] = 0.0
