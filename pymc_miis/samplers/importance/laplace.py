"""A Laplace approximation of a conditional density, made afresh for the other blocks' values.

Terms that read only the block are fitted in warm-up. The rest are evaluated on a small stencil at
each update, and Newton steps start from a frozen anchor. A Gaussian is matched exactly.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.costs import density_cost, fit_cost
from pymc_miis.adaptation.quadratic import Newton, groups_first, groups_last
from pymc_miis.adaptation.schedule import LAST_INITIALISATION
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Density, Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.structs import Floats, Floats2, Floats3, Places2, Struct
from pymc_miis.samplers.importance.moments import GaussianFit

_LARGEST_PAIRED_FIT = 4  # beyond this, cross terms cost more at each update than they gain
_LARGEST_SCATTERED_FIT = 12  # a least-squares fit takes three points per coefficient
_FIRST_SCATTER = 40  # updates; it needs a frame that is about right
_REACH = 4.0  # of a first Newton step, in sds. It doubles, so ten steps go anywhere.
_MOST_STEPS = 10


class FrozenPart(Struct):
    """The part of the fit that only warm-up changes. The groups are the last axis."""

    anchor: Floats2
    offsets: Floats3  # the stencil around the anchor, with the groups first
    coefficients: Floats2
    hessian: Floats3  # how the gradient of the frozen terms falls as the centre moves
    entries: Places2  # the (point, coefficient) of each of the stencil's `multipliers`
    multipliers: Floats
    is_exact: int  # whether the terms that are evaluated are a quadratic

    def __init__(self, target: Target, newton: Newton) -> None:
        self._target, self._newton = target, newton
        n_groups, size = target.elements.shape
        newton.is_diagonal = not target.couples_coordinates
        is_paired = target.couples_coordinates and size <= _LARGEST_PAIRED_FIT
        self._is_complete = is_paired or not target.couples_coordinates
        self._stencil = stencil = quadratic.star(size, is_paired)
        self.entries = np.argwhere(stencil.solver)
        self.multipliers = stencil.solver[stencil.solver != 0]
        self.anchor = np.zeros((size, n_groups))
        self.hessian = np.zeros((size, size, n_groups))
        self.offsets = np.zeros((n_groups, *stencil.points.shape))
        self.coefficients = np.zeros((stencil.solver.shape[1], n_groups))

    def freeze(self, anchor: NDArray, root: NDArray, state: NDArray, thorough: bool) -> None:
        """Fix the frame, and fit what will not be fitted again. Arrays have the groups first."""
        target, newton, size = self._target, self._newton, anchor.shape[1]
        own_axes = quadratic.axes_of(root)
        frame, axes = root, own_axes
        if newton.is_diagonal:
            widths = np.linalg.norm(axes, axis=2)[..., None]
            frame, axes = np.eye(size) / widths, np.eye(size) * widths
        self.anchor[...] = anchor.T
        self.offsets[...] = axes @ self._stencil.points
        newton.typical[...] = groups_last(root)
        newton.frame[...] = groups_last(frame)

        full = quadratic.star(size, True)
        row, column = np.tril_indices(size)
        frozen = np.zeros(self.coefficients.shape[::-1])
        if target.static is not None:
            scatters = thorough and size <= _LARGEST_SCATTERED_FIT
            stencil = quadratic.scatter(size) if scatters else full
            fit = self._fit_where_finite(target.static, state, stencil, own_axes)
            gradient, precision = quadratic.unpack(fit, size)
            change = root.swapaxes(1, 2) @ axes
            precision = change.swapaxes(1, 2) @ precision @ change
            frozen[:, :size] = np.einsum("gi,gij->gj", gradient, change)
            frozen[:, size:] = precision[:, row, column]
            self.hessian[...] = groups_last(frame @ precision)
        stencil = self._stencil if self._is_complete else full
        moving = self._fit_where_finite(target.moving, state, stencil, axes)
        if not self._is_complete:
            frozen[:, size:] += moving[:, size:] * (row != column)
        self.coefficients[...] = frozen.T

        far = 4 * quadratic.scatter(size).points[:, :4]
        found = target.moving(state, anchor[..., None] + axes @ far)
        misfit = np.ptp(found - moving @ quadratic.monomials(far), axis=1)
        self.is_exact = bool(self._is_complete and np.all(misfit < 1e-5))
        newton.reach = np.inf if self.is_exact else _REACH * size**0.5

    def _fit_where_finite(
        self, density: Density, state: NDArray, stencil: quadratic.Stencil, axes: NDArray
    ) -> NDArray:
        """Fit on the stencil, or on a narrower one where that leaves the support."""
        size = axes.shape[1]
        fit = np.full((len(axes), stencil.solver.shape[1]), np.nan)
        for scale in (1.0, 0.3, 0.03):
            if not (missing := ~np.isfinite(fit).all(axis=1)).any():
                break
            narrow = stencil.fit(density(state, stencil.place(self.anchor.T, scale * axes)))
            narrow[:, size:] /= scale
            fit[missing] = narrow[missing] / scale
        return np.where(np.isfinite(fit).all(axis=1, keepdims=True), fit, 0.0)


class LaplaceFit(GaussianFit):
    frozen: FrozenPart
    _newton: Newton
    _solve: Call
    _evaluate: Call
    _stencil_points: Floats3
    _values: Floats2
    _rises: Floats2  # of the values over the stencil's centre, as (point, group)
    _longest_step: Floats2
    _n_steps: int
    _n_updates: int
    _means: Floats2
    _roots: Floats3
    _log_scales: Floats2
    _count: int

    def __init__(self, cloud: Cloud, target: Target) -> None:
        self.points, self.weights = cloud.points, cloud.weights
        self._target, self._state = target, cloud.state
        n_groups, size = target.elements.shape
        self._newton = Newton(size, n_groups)
        self.frozen = FrozenPart(target, self._newton)
        self.centre, self.root = self._newton.peak, self._newton.root
        self._stencil_points = np.zeros_like(self.frozen.offsets)
        self._values = np.zeros(self._stencil_points.shape[::2])
        self._rises = np.zeros(self._values.shape[::-1])
        evaluation = Evaluation(target.moving, cloud.state, self._stencil_points, self._values)
        self._evaluate = evaluation.evaluate
        # A density is far from quadratic in a coordinate that its transform exponentiates.
        self._longest_step = np.where(np.isfinite(cloud.limit.T), 1.0, np.inf)
        self._means, self._log_scales = np.zeros((2, size, n_groups))
        self._roots = np.zeros_like(self.root)
        self.information = np.zeros(n_groups)

    @property
    def is_gaussian(self) -> bool:
        return bool(self.frozen.is_exact) and self._target.static is None

    @property
    def lightest_tail(self) -> float:
        """A curvature is known better than moments are."""
        return 0.0 if self.is_gaussian else 0.06

    def reset(self, centre: NDArray, root: NDArray, state: NDArray, thorough: bool = False) -> None:
        self.frozen.freeze(centre, root, state, thorough)
        self._means[...] = self._roots[...] = self._log_scales[...] = self._count = 0

    def typical_root(self) -> NDArray:
        return groups_first(self._newton.typical)

    def calls(self) -> list[Call]:
        # Compiling this takes seconds, so it waits until the move is to run.
        self._solve = self._newton.solve
        return [self._fit]

    def learning_calls(self) -> list[Call]:
        return [self._observe]

    def refit(self, iteration: int) -> None:
        # A Gaussian is matched exactly, whatever the anchor.
        if not self._count or (self.is_gaussian and iteration > LAST_INITIALISATION):
            return
        centre = self._means / self._count
        root = self._roots / self._count * np.exp(self._log_scales / self._count)[:, None]
        # A fit from far outside the bulk may have overflowed.
        is_sound = np.isfinite(np.log(np.diagonal(root)).T + root.sum(axis=1) + centre).all(axis=0)
        centre = np.where(is_sound, centre, self.frozen.anchor)
        root = np.where(is_sound, root, self._newton.typical)
        self.reset(centre.T, groups_first(root), self._state, iteration >= _FIRST_SCATTER)
        self._n_steps //= 2
        self._n_updates //= 2

    def cost(self) -> float:
        n_groups, size, n_points = self._stencil_points.shape
        step = density_cost(self._target.moving.cost, n_points) + fit_cost(n_groups, size)
        return step * (self._n_steps + 1) / (self._n_updates + 1)

    @routine
    def _fit(self) -> int:
        newton, size = self._newton, len(self.centre)
        first_reach = newton.reach
        start, peak = newton.start.reshape(-1), newton.peak.reshape(-1)
        longest = self._longest_step.reshape(-1)
        # The start is frozen, and never the block's own value, which would bias the draws.
        batched.copy(start, self.frozen.anchor.reshape(-1))
        self._n_updates += 1
        for _ in range(_MOST_STEPS):
            if _fit_quadratic(self) or run(self._solve):
                return 1
            self._n_steps += 1
            total = largest = 0.0
            for group in range(len(newton.length)):
                total += newton.length[group]
                largest = max(largest, newton.length[group])
            if self.frozen.is_exact or (total < 1.5 * len(start) and largest < 16 * size):
                break
            for place in range(len(start)):
                step = peak[place] - start[place]
                start[place] += min(max(step, -longest[place]), longest[place])
            newton.reach *= 2
        newton.reach = first_reach
        return 0

    @routine
    def _observe(self) -> int:
        root, roots = self.root, self._roots
        for group in range(len(self.weights)):
            for i in range(len(root)):
                self._means[i, group] += batched.dot(self.points[group, i], self.weights[group])
                # Scales are averaged in logs, so that the neck of a funnel does not take over.
                self._log_scales[i, group] += math.log(root[i, i, group])
                inverse = 1 / root[i, i, group]
                for j in range(i + 1):
                    roots[i, j, group] += root[i, j, group] * inverse
        self._count += 1
        return 0


@inner
def _fit_quadratic(fit: LaplaceFit) -> int:
    """Fill Newton's coefficients, from the frozen terms and a stencil around its start."""
    frozen, points, values, rises = fit.frozen, fit._stencil_points, fit._values, fit._rises
    starts, coefficients = fit._newton.start, fit._newton.coefficients
    n_groups, size, n_points = points.shape
    for group in range(n_groups):
        for i in range(size):
            for n in range(n_points):
                points[group, i, n] = starts[i, group] + frozen.offsets[group, i, n]
    if run(fit._evaluate):
        return 1
    for group in range(n_groups):
        for n in range(n_points):
            rises[n, group] = values[group, n] - values[group, 0]
    batched.copy(coefficients.reshape(-1), frozen.coefficients.reshape(-1))
    shift = rises[0]  # the centre's own row is free
    for j in range(size):
        batched.copy(shift, starts[j])
        batched.add_multiple(shift, -1.0, frozen.anchor[j])
        for i in range(size):
            batched.subtract_product(coefficients[i], shift, frozen.hessian[j, i])
    for entry in range(len(frozen.multipliers)):
        point, place = frozen.entries[entry, 0], frozen.entries[entry, 1]
        if point:
            batched.add_multiple(coefficients[place], frozen.multipliers[entry], rises[point])
    return 0
