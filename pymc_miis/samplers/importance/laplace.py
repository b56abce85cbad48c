"""A quadratic fit to a conditional density, made afresh for the other blocks' values.

Terms that read only the block are fitted in warm-up. The rest are evaluated on a small stencil at
each update, and Newton steps start from a frozen anchor. A Gaussian is matched exactly.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.costs import density_cost, fit_cost
from pymc_miis.adaptation.quadratic import Newton, groups_first, groups_last
from pymc_miis.adaptation.schedule import LAST_ARRIVAL
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Density, Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.structs import Floats, Floats2, Floats3, Floats4, Places2, Struct
from pymc_miis.samplers.importance.moments import GaussianFit

LIGHTEST_FOLLOWING_TAIL = 0.06  # a curvature is known better
LARGEST_PAIRED_FIT = 4  # beyond this, cross terms cost more at each update than they gain
LARGEST_SCATTERED_FIT = 12  # a least-squares fit takes three points per coefficient
FIRST_SCATTER = 40  # it needs a frame that is about right
NEWTON_REACH, MOST_NEWTON_STEPS = 4.0, 10  # in sds; the reach doubles, so ten steps go anywhere


class FrozenPart(Struct):
    """The part of the fit that only warm-up changes. The groups are the last axis."""

    anchor: Floats2
    typical: Floats3  # the usual precision root
    frame: Floats3
    is_diagonal: int
    is_exact: int  # whether the terms that are evaluated are a quadratic
    offsets: Floats3  # the stencil around the anchor, with the groups first
    coefficients: Floats2
    slopes: Floats3  # how the gradient of the frozen terms falls as the centre moves
    entries: Places2  # the (point, coefficient) of each of the stencil's `factors`
    factors: Floats

    def __init__(self, target: Target) -> None:
        self._target, (n_groups, size) = target, target.elements.shape
        self.is_diagonal = not target.couples_coordinates
        self._paired = not self.is_diagonal and size <= LARGEST_PAIRED_FIT
        self._stencil = stencil = quadratic.star(size, self._paired)
        self.entries = np.argwhere(stencil.solver)
        self.factors = stencil.solver[stencil.solver != 0]
        self.anchor = np.zeros((size, n_groups))
        self.typical, self.frame, self.slopes = np.zeros((3, size, size, n_groups))
        self.offsets = np.zeros((n_groups, *stencil.points.shape))
        self.coefficients = np.zeros((stencil.solver.shape[1], n_groups))

    def freeze(self, anchor: NDArray, root: NDArray, state: NDArray, thorough: bool) -> None:
        """Fix the frame, and fit what will not be fitted again. Arrays have the groups first."""
        target, size = self._target, anchor.shape[1]
        self.anchor[...], self.typical[...] = anchor.T, groups_last(root)
        frame, axes = root, (own_axes := quadratic.axes_of(root))
        if self.is_diagonal:
            widths = np.linalg.norm(axes, axis=2)[..., None]
            frame, axes = np.eye(size) / widths, np.eye(size) * widths
        self.frame[...], self.offsets[...] = groups_last(frame), axes @ self._stencil.points
        full, (row, column) = quadratic.star(size, True), np.tril_indices(size)
        frozen = np.zeros(self.coefficients.shape[::-1])
        if target.static is not None:
            scatters = thorough and size <= LARGEST_SCATTERED_FIT
            stencil = quadratic.scatter(size) if scatters else full
            fit = self._fit_where_finite(target.static, state, stencil, own_axes)
            gradient, precision = quadratic.unpack(fit, size)
            change = root.swapaxes(1, 2) @ axes
            precision = change.swapaxes(1, 2) @ precision @ change
            frozen[:, :size] = np.einsum("gi,gij->gj", gradient, change)
            frozen[:, size:] = precision[:, row, column]
            self.slopes[...] = groups_last(frame @ precision)
        complete = self.is_diagonal or self._paired
        moving = self._fit_where_finite(
            target.moving, state, self._stencil if complete else full, axes
        )
        if not complete:
            frozen[:, size:] += moving[:, size:] * (row != column)
        self.coefficients[...] = frozen.T
        far = 4 * quadratic.scatter(size).points[:, :4]
        found = target.moving(state, anchor[..., None] + axes @ far)
        error = np.ptp(found - moving @ quadratic.monomials(far), axis=1)
        self.is_exact = bool(complete and np.all(error < 1e-5))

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


class NewtonStep(Struct):
    """One Newton step from `newton.start`, for each of several settings of other unknowns.

    Newton's last axis runs over the settings, and within them over the groups. `passengers` has
    the values of the `n_passengers` unknowns that differ between settings, by setting and point.
    """

    frozen: FrozenPart
    newton: Newton
    passengers: Floats3
    _points: Floats4
    _values: Floats3
    _by_point: Floats2
    _evaluate: Call
    _solve: Call

    def __init__(
        self, frozen: FrozenPart, density: Density, state: NDArray, count: int, n_passengers: int
    ) -> None:
        n_groups, size, n_points = frozen.offsets.shape
        self.frozen, self.newton = frozen, Newton(size, count * n_groups)
        rows = np.zeros((n_groups * size + n_passengers, count, n_points))
        self._points = rows[: n_groups * size].reshape(n_groups, size, count, n_points)
        self.passengers = rows[n_groups * size :]
        self._values = np.zeros((n_groups, count, n_points))
        self._by_point = np.zeros((n_points, count * n_groups))
        points = rows.reshape(len(rows), -1) if n_passengers else self._points[:, :, 0]
        function = density.with_passengers if n_passengers else None
        out = self._values.reshape(n_groups, -1)
        self._evaluate = Evaluation(density, state, points, out, function).evaluate
        self._density = density

    def linked(self) -> Call:
        """Return `step`. Compiling it takes seconds, so that waits until a move is to run."""
        self._solve = self.newton.solve
        return self.step

    def adopt(self, reach: float) -> None:
        """Take over what has just been frozen."""
        frozen, newton, count = self.frozen, self.newton, self._values.shape[1]
        newton.frame[...], newton.typical[...] = np.tile([frozen.frame, frozen.typical], count)
        newton.is_diagonal = frozen.is_diagonal
        newton.reach = np.inf if frozen.is_exact else reach * len(frozen.anchor) ** 0.5

    def cost(self) -> float:
        n_groups, size, count, n_points = self._points.shape
        each = density_cost(self._density.cost, count * n_points)
        return each + fit_cost(n_groups * count, size)

    @routine
    def step(self) -> int:
        frozen, points, values, by_point = self.frozen, self._points, self._values, self._by_point
        starts, coefficients, offsets = self.newton.start, self.newton.coefficients, frozen.offsets
        n_groups, size, count, n_points = points.shape
        for group in range(n_groups):
            for i in range(size):
                for setting in range(count):
                    start = starts[i, np.uint64(setting * n_groups + group)]
                    for n in range(n_points):
                        points[group, i, setting, n] = start + offsets[group, i, n]
        if run(self._evaluate):
            return 1
        for setting in range(count):
            first, last = setting * n_groups, (setting + 1) * n_groups
            for group in range(n_groups):
                for n in range(n_points):
                    rise = values[group, setting, n] - values[group, setting, 0]
                    by_point[n, np.uint64(first + group)] = rise
            for place in range(len(coefficients)):
                batched.copy(coefficients[place][first:last], frozen.coefficients[place])
            for j in range(size):
                shift = by_point[0][first:last]
                batched.copy(shift, starts[j][first:last])
                batched.add_multiple(shift, -1.0, frozen.anchor[j])
                for i in range(size):
                    batched.subtract_product(
                        coefficients[i][first:last], shift, frozen.slopes[j, i]
                    )
        for entry in range(len(frozen.factors)):
            point, place = frozen.entries[entry, 0], frozen.entries[entry, 1]
            if point:
                batched.add_multiple(coefficients[place], frozen.factors[entry], by_point[point])
        return run(self._solve)


class LaplaceFit(GaussianFit):
    frozen: FrozenPart
    _newton: Newton
    _step: Call
    _longest_step: Floats2
    _n_steps: int
    _n_updates: int
    _means: Floats2
    _roots: Floats3
    _log_scales: Floats2
    _count: int

    keeps_its_widening = True

    def __init__(self, cloud: Cloud, target: Target) -> None:
        self.points, self.weights, self.frozen = cloud.points, cloud.weights, FrozenPart(target)
        self._probe = NewtonStep(self.frozen, target.moving, cloud.state, 1, 0)
        self._newton = self._probe.newton
        self.centre, self.root = self._newton.peak, self._newton.root
        # A density is far from quadratic in a coordinate that its transform exponentiates.
        self._longest_step = np.where(np.isfinite(cloud.limit.T), 1.0, np.inf)
        self._means, self._log_scales = np.zeros((2, *self.centre.shape))
        self._roots, self.information = np.zeros_like(self.root), np.zeros(len(self.weights))
        self._state, self._has_static = cloud.state, target.static is not None

    @property
    def lightest_tail(self) -> float:  # type: ignore[override]
        gaussian = self.frozen.is_exact and not self._has_static
        return 0.0 if gaussian else LIGHTEST_FOLLOWING_TAIL

    def reset(self, centre: NDArray, root: NDArray, state: NDArray, thorough: bool = False) -> None:
        self.frozen.freeze(centre, root, state, thorough)
        self._probe.adopt(NEWTON_REACH)
        self._means[...] = self._roots[...] = self._log_scales[...] = self._count = 0

    def typical_root(self) -> NDArray:
        return groups_first(self.frozen.typical)

    def calls(self) -> list[Call]:
        self._step = self._probe.linked()
        return [self._follow]

    def learning_calls(self) -> list[Call]:
        return [self._observe]

    def refit(self, iteration: int) -> None:
        # A Gaussian is matched exactly, whatever the anchor.
        is_final = self.frozen.is_exact and not self._has_static and iteration > LAST_ARRIVAL
        if (count := self._count) and not is_final:
            root = self._roots / count * np.exp(self._log_scales / count)[:, None]
            # A fit from far outside the bulk may have overflowed.
            centre = self._means / count
            is_sound = np.isfinite(np.log(np.diagonal(root)).T + root.sum(axis=1) + centre).all(0)
            centre = np.where(is_sound, centre, self.frozen.anchor)
            root = np.where(is_sound, root, self.frozen.typical)
            self.reset(centre.T, groups_first(root), self._state, iteration >= FIRST_SCATTER)
            self._n_steps, self._n_updates = self._n_steps // 2, self._n_updates // 2

    def cost(self) -> float:
        return self._probe.cost() * (self._n_steps + 1) / (self._n_updates + 1)

    @routine
    def _follow(self) -> int:
        newton, reach, size = self._newton, self._newton.reach, len(self.centre)
        start, peak = newton.start.reshape(-1), newton.peak.reshape(-1)
        longest = self._longest_step.reshape(-1)
        batched.copy(start, self.frozen.anchor.reshape(-1))
        self._n_updates += 1
        for _ in range(MOST_NEWTON_STEPS):
            if run(self._step):
                return 1
            self._n_steps += 1
            total = largest = 0.0
            for group in range(len(newton.length)):
                total, largest = total + newton.length[group], max(largest, newton.length[group])
            if self.frozen.is_exact or (total < 1.5 * len(start) and largest < 16 * size):
                break
            for place in range(len(start)):
                start[place] += min(
                    max(peak[place] - start[place], -longest[place]), longest[place]
                )
            newton.reach *= 2
        newton.reach = reach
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
