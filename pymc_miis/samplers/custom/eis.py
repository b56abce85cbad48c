"""Efficient importance sampling, and the defensive mixture that bounds its weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.newton import first_guess
from pymc_miis.adaptation.schedule import ends_window
from pymc_miis.samplers.base.proposal import Conditional, Particles, Proposal
from pymc_miis.samplers.custom.families import Distributions, Family, mixture_particles

EIS_REACH = 50.0  # it has few rounds, and only guards against a flat fit
EIS_ROUNDS, EIS_SETTLED = (2, 10), 1.0  # the least and most; a last shift in sds that ends them


class _Gaussian:
    def __init__(self, centre: NDArray, root: NDArray) -> None:
        self.centre, self.root = centre, root

    def log_density(self, points: NDArray, conditional: Conditional) -> NDArray:
        squares = (self._whiten(points) ** 2).sum(axis=1)
        peak = np.log(np.diagonal(self.root, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        return peak[:, None] - squares / 2

    def to_uniform(self, value: NDArray, conditional: Conditional) -> NDArray:
        return ndtr(self._whiten(value[..., None])[..., 0])

    def from_uniform(self, uniforms: NDArray, conditional: Conditional) -> NDArray:
        with np.errstate(invalid="ignore"):
            return self.place(ndtri(uniforms))

    def place(self, normal: NDArray) -> NDArray:
        return self.centre[..., None] + quadratic.axes_of(self.root) @ normal

    def _whiten(self, points: NDArray) -> NDArray:
        return self.root.swapaxes(1, 2) @ (points - self.centre[..., None])

    def distance(self, other: "_Gaussian") -> float:
        """Return how far the other's centre is from this one's, in its sds, for the worst group."""
        return np.linalg.norm(self._whiten(other.centre[..., None]), axis=1).max()

    def refitted(self, coefficients: NDArray) -> "_Gaussian":
        """Return the Gaussian of a quadratic whose frame is this one."""
        newton = quadratic.Newton(*self.centre.shape[::-1])
        newton.coefficients, newton.start = coefficients.T, self.centre.T
        newton.frame = newton.typical = quadratic.groups_last(self.root)
        newton.reach = EIS_REACH
        newton.solve()
        return _Gaussian(newton.peak.T, quadratic.groups_first(newton.root))


class EIS(Proposal):
    """A Gaussian proposal from Richard and Zhang's efficient importance sampling.

    At each update it regresses the conditional log density on a quadratic, at points from the
    previous round's Gaussian that use common random numbers. The first round starts from a
    Gaussian that warm-up froze, never from the current value. Its tails are light, so wrap it in
    `Defensive` unless the target's are lighter.

    Parameters
    ----------
    rounds : int, optional
        The number of regressions per update. By default two, and up to ten while the fit still
        moves.
    n_points : int, optional
        The least number of points in a regression. By default, about three per coefficient.
    """

    grouped = True

    def __init__(self, rounds: int | None = None, n_points: int | None = None) -> None:
        for name, count in (("rounds", rounds), ("n_points", n_points)):
            if count is not None and (not isinstance(count, int | np.integer) or count < 1):
                raise ValueError(f"{name} is {count!r}. Pass a positive integer.")
        self.rounds, self.n_points = rounds, n_points

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        costly = conditional.target.density.is_black_box
        found = first_guess(conditional.log_density, initial, conditional.limit, costly)
        self._anchor = _Gaussian(found.centre, found.root)
        self._stencil = quadratic.scatter(initial.shape[1], self.n_points or 0)
        self._seen: list[_Gaussian] = []
        self._iteration = 0
        self._last: _Gaussian | None = None

    def family(self, conditional: Conditional) -> Family:
        if self._last is None or conditional.target.follows_others:
            self._last = self._fit(conditional)
        return self._last

    def _fit(self, conditional: Conditional) -> _Gaussian:
        # A fit that stops short of a distant conditional traps the chain there. When to stop
        # depends on the other blocks alone, like the fit itself, so the update stays valid.
        least, most = (self.rounds, self.rounds) if self.rounds else EIS_ROUNDS
        fit = self._anchor
        for done in range(1, most + 1):
            values = conditional.log_density(fit.place(self._stencil.points))
            before, fit = fit, fit.refitted(self._stencil.fit(values))
            if done >= least and fit.distance(before) < EIS_SETTLED:
                break
        return fit

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Particles:
        scheme = conditional.scheme or "stratified"
        return mixture_particles(
            [self.family(conditional)], np.ones(1), retained, scheme, conditional
        )

    def tune(self, points: NDArray, weights: NDArray, conditional: Conditional) -> None:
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

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Particles:
        main = self._main.family(conditional) if isinstance(self._main, EIS) else self._main
        scheme = conditional.scheme or "stratified"
        return mixture_particles([main, self._prior], self._shares, retained, scheme, conditional)

    def tune(self, points: NDArray, weights: NDArray, conditional: Conditional) -> None:
        if isinstance(self._main, EIS):
            self._main.tune(points, weights, conditional)
