"""Efficient importance sampling, and the defensive mixture that bounds its weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_miis.kernel import Cloud, Outcome
from pymc_miis.proposals import quadratic, transport
from pymc_miis.proposals.base import Conditional, Proposal
from pymc_miis.proposals.families import Distributions, Family, mixture_cloud
from pymc_miis.proposals.fits import ends_window
from pymc_miis.proposals.fitted import first_guess


class _Gaussian:
    def __init__(self, centre: NDArray, root: NDArray) -> None:
        self.centre, self.root = centre, root

    def log_density(self, points: NDArray, conditional: Conditional) -> NDArray:
        squares = (transport.whiten(points, self.centre, self.root) ** 2).sum(axis=1)
        peak = np.log(np.diagonal(self.root, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        return peak[:, None] - squares / 2

    def to_uniform(self, value: NDArray, conditional: Conditional) -> NDArray:
        return ndtr(transport.whiten(value[..., None], self.centre, self.root)[..., 0])

    def from_uniform(self, uniforms: NDArray, conditional: Conditional) -> NDArray:
        with np.errstate(invalid="ignore"):
            return self.place(ndtri(uniforms))

    def place(self, normal: NDArray) -> NDArray:
        return transport.from_normal(normal, normal.shape[2], self.centre, self.root, 1.0, 0.0)[0]


class EIS(Proposal):
    """A Gaussian proposal from Richard and Zhang's efficient importance sampling.

    At each update it regresses the conditional log density on a quadratic, at points from the
    previous round's Gaussian that use common random numbers. The first round starts from a
    Gaussian that warm-up froze, never from the current value. Its tails are light, so wrap it in
    `Defensive` unless the target's are lighter.

    Parameters
    ----------
    rounds : int
        The number of regressions per update.
    n_points : int, optional
        The least number of points in a regression. By default, about three per coefficient.
    """

    grouped = True

    def __init__(self, rounds: int = 2, n_points: int | None = None) -> None:
        for name, count in (("rounds", rounds), ("n_points", 1 if n_points is None else n_points)):
            if not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"{name} is {count!r}. Pass a positive integer.")
        self.rounds, self.n_points = rounds, n_points

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        self._anchor = _Gaussian(*first_guess(initial, conditional, True))
        design = quadratic.scatter(initial.shape[1], self.n_points or 0)
        self._design, self._normal = design, np.tile(design.points, (len(initial), 1, 1))
        self._seen: list[_Gaussian] = []
        self._iteration = 0
        self._last: _Gaussian | None = None

    def family(self, conditional: Conditional) -> Family:
        if self._last is None or conditional.target.follows_others:
            fit = self._anchor
            for _ in range(self.rounds):
                coefficients = self._design.fit(conditional.log_density(fit.place(self._normal)))
                found = quadratic.newton(coefficients, fit.centre, fit.root, False, fit.root, 50.0)
                fit = _Gaussian(*found[:2])
            self._last = fit
        return self._last

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        scheme = conditional.scheme or "stratified"
        return mixture_cloud([self.family(conditional)], np.ones(1), retained, scheme, conditional)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        assert self._last is not None
        self._iteration += 1
        self._seen = [*self._seen[-31:], self._last]
        if ends_window(self._iteration):
            recent = self._seen[len(self._seen) // 2 :]
            self._anchor = _Gaussian(
                np.mean([fit.centre for fit in recent], axis=0),
                np.mean([fit.root for fit in recent], axis=0),
            )
            self._last = None


class Defensive(Proposal):
    """Hesterberg's mixture of a proposal with the prior, which bounds the weights.

    Unless the scheme is ``"independent"``, the components are stratified: each gets its share of
    the particles, or of the mirrored pairs, as nearly as can be.

    Parameters
    ----------
    proposal : EIS or PyMC distribution
        The main component. By default, ``EIS()``.
    prior_weight : float
        The prior's share, between 0 and 1. The paper uses one half.
    """

    grouped = True

    def __init__(self, proposal: Any = None, prior_weight: float = 0.5) -> None:
        if not 0 < prior_weight < 1:
            raise ValueError(f"prior_weight is {prior_weight}. Pass a number between 0 and 1.")
        self.proposal = EIS() if proposal is None else proposal
        self.prior_weight = prior_weight


class PriorMixture(Proposal):
    """A `Defensive` proposal, bound to the compiled prior of its groups."""

    grouped = True

    def __init__(self, main: EIS | Distributions, prior: Distributions, weight: float) -> None:
        self._main, self._prior, self._shares = main, prior, np.array([1 - weight, weight])

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        if isinstance(self._main, EIS):
            self._main.start(initial, conditional, tuning)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        main = self._main.family(conditional) if isinstance(self._main, EIS) else self._main
        scheme = conditional.scheme or "stratified"
        return mixture_cloud([main, self._prior], self._shares, retained, scheme, conditional)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        if isinstance(self._main, EIS):
            self._main.learn(outcome, conditional)
