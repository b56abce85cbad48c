"""One chain's updates: the recorded pass over some groups, and the moves that help it mix."""

import copy

import numpy as np
from numpy.typing import NDArray

from pymc_miis import kernel
from pymc_miis.density.conditional import Target, check_density
from pymc_miis.kernel import InfiniteDensityError, Outcome
from pymc_miis.proposals.base import Conditional, Kernel, Proposal
from pymc_miis.proposals.fits import FollowingFit, MomentFit
from pymc_miis.proposals.fitted import Fitted
from pymc_miis.proposals.quadratic import axes_of
from pymc_miis.proposals.trajectory import Trajectory
from pymc_miis.steps.carried import CarriedTarget
from pymc_miis.steps.controls import Layout, Scores, ValueControls

_TRAJECTORY_CHECKS, _POOR_FIT, _TRAJECTORY_PARTICLES = (64, 128, 192, 256, 512), 0.8, 16
_LINEARISE_AT = (0, 16, 48, 128, 384)


class Update:
    """Repeated calls of the kernel on one target, which write to the chain's state."""

    def __init__(
        self,
        conditional: Conditional,
        proposal: Proposal,
        layout: Layout,
        transition: Kernel | None = None,
    ) -> None:
        self.conditional, self.proposal, self._transition = conditional, proposal, transition
        self.target, self._layout = conditional.target, layout
        self.values = ValueControls(layout, self.target.elements)
        self._started = False

    def start(self, tuning: bool) -> None:
        if not self._started:
            # Without warm-up, even the first update must not depend on the value it moves.
            source = self.conditional.state if tuning else self.target.graph.start
            initial = source[self.target.elements]
            self.proposal.start(initial, self.conditional, tuning)
            self._started = True

    def run(self, tuning: bool) -> Outcome:
        self.start(tuning)
        conditional, elements = self.conditional, self.target.elements
        current = conditional.state[elements]
        try:
            outcome = kernel.update(current, self.proposal, self._transition, conditional)
        except InfiniteDensityError as fault:
            state = conditional.state.copy()
            state[elements] = fault.point
            remedy = "Change the model so that its density is bounded and defined there."
            check_density(self.target.graph, state, "at a particle", remedy)
            raise ValueError(f"The log density of {conditional} is not finite. {remedy}") from None
        conditional.state[elements] = outcome.value
        if tuning:
            self.proposal.learn(outcome, conditional)
        return outcome

    def finish_tuning(self) -> None:
        if self._started:
            self.proposal.finish_tuning(self.conditional)


class Pass(Update):
    """The recorded update of some of a block's groups.

    If warm-up finds the fitted proposal poor, a trajectory moves the groups first.
    """

    def __init__(
        self,
        conditional: Conditional,
        template: Proposal,
        layout: Layout,
        transition: Kernel | None,
    ) -> None:
        super().__init__(conditional, copy.deepcopy(template), layout, copy.deepcopy(transition))
        self.helper: Update | None = None
        self.scores: Scores | None = None
        self.score_rows: NDArray | None = None
        self.may_be_helped = isinstance(template, Fitted) and transition is None

    @np.errstate(all="ignore")  # a thread does not inherit the sweep's setting
    def advance(self, tuning: bool, controls: NDArray | None) -> Outcome:
        if self.helper is not None:
            helped = self.helper.run(tuning)
            if controls is not None:
                self.values.write_unrecorded(controls, helped)
        outcome = self.run(tuning)
        if controls is not None:
            self.values.write(controls, outcome, self.proposal.own_controls())
            if self.scores is not None:
                self.score_rows = self.scores(outcome.points, outcome.weights, outcome.pick)
        return outcome

    def consider_helper(self) -> None:
        guide, own = self.proposal, self.conditional
        if not isinstance(guide, Fitted) or guide.iteration not in _TRAJECTORY_CHECKS:
            return
        limit = _POOR_FIT / 2 if self.target.density.is_black_box else _POOR_FIT
        poor = own.shape[1] > 1 and np.quantile(guide.quality, 0.25) < limit
        if poor and self.may_be_helped and self.helper is None and self.target.has_gradient:
            conditional = Conditional(self.target, own.state, _TRAJECTORY_PARTICLES, None, own.rng)
            self.helper = Update(conditional, Trajectory(guide), self._layout)

    @property
    def following_fit(self) -> FollowingFit | None:
        fit = getattr(self.proposal, "fit", None) if isinstance(self.proposal, Fitted) else None
        return fit if isinstance(fit, FollowingFit) else None


class CarriedMove(Update):
    """An update of global values that takes the groups of `followers` along."""

    def __init__(
        self, conditional: Conditional, followers: list[Pass], layout: Layout, scores: slice
    ) -> None:
        self._fitted = Fitted(follows=False)
        super().__init__(conditional, self._fitted, layout)
        assert isinstance(conditional.target, CarriedTarget)
        self._carrier, self._followers, self._scores = conditional.target.carrier, followers, scores
        self._carrier.fits = [fit for x in followers if (fit := x.following_fit) is not None]
        state = conditional.state
        self._carrier.linearise(
            state, state[self.target.elements[0]], np.full(conditional.shape[1], 1e-3)
        )
        self.start(True)

    def advance(self, tuning: bool, controls: NDArray | None) -> None:
        if tuning and self._fitted.iteration in _LINEARISE_AT:
            fit = self._fitted.fit
            assert isinstance(fit, MomentFit)
            widths = np.linalg.norm(axes_of(fit.root)[0], axis=1)
            self._carrier.linearise(self.conditional.state, fit.centre[0], widths)
        outcome = self.run(tuning)
        pick, weights = outcome.pick[0], outcome.weights[0]
        for follower, points in zip(self._followers, self._carrier.carried, strict=True):
            target: Target = follower.target
            self.conditional.state[target.elements] = points[:, :, pick]
            if controls is not None and follower.scores is not None:
                points[:, :, weights == 0] = 0.0
                shared = np.tile(weights, (len(points), 1)), np.full(len(points), pick)
                controls[self._scores] += follower.scores(points, *shared)[1]
        if controls is not None:
            self.values.write_unrecorded(controls, outcome)
