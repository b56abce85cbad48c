"""Update a hierarchy's global values while its latent values are carried along.

Alternating between the two is slow wherever they are tightly linked: in a funnel, in a
non-centred model with strong data, or between an intercept and its effects. Here each group's
latent value is held fixed *in units of its fitted conditional*::

    x(theta) = centre(theta) + root(theta)^-T e,    e = root(theta_0)^T (x - centre(theta_0))

That is a change of variables, so the density of theta given e is the joint density at x(theta)
times the Jacobian, whatever the fit. With a good fit it is nearly the marginal density.
"""

from collections.abc import Sequence

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.proposals.fits import FollowingFit


class CarriedTarget(Target):
    """The distribution of the `leaders`, as one group, that carries the `followers` along."""

    def __init__(self, leaders: NDArray, followers: Sequence[Target]) -> None:
        self.graph, self.elements = followers[0].graph, leaders[None]
        self.names = sorted(self.graph.names_of(leaders))
        self.follows_others = False
        self.density = self.carrier = Carrier(leaders, followers)  # type: ignore[assignment]


class Carrier:
    is_black_box = False

    def __init__(self, leaders: NDArray, followers: Sequence[Target]) -> None:
        self._leaders, self._followers = leaders, followers
        everything = np.concatenate([*(x.elements.reshape(-1) for x in followers), leaders])
        self._joint = Target(followers[0].graph, everything[None], None).density
        self._moving = [target.moving_with(leaders) for target in followers]
        self.is_fused = all(x.is_fused for x in (self._joint, *self._moving))
        self.fits: list[FollowingFit] = []
        self.carried: list[NDArray] = []  # each follower's particles in the last call
        self._shapes = [target.elements.shape for target in followers]
        self._origin = np.zeros(len(leaders))
        self._lines: list[tuple[NDArray, NDArray]] = []

    def nanoseconds(self) -> float:
        """Estimate what a particle costs."""
        return self._joint.cost / 3 + sum(
            (1 + 2 * size) * moving.cost / 3 + 30 * n_groups * size**2
            for moving, (n_groups, size) in zip(self._moving, self._shapes, strict=True)
        )

    def linearise(self, state: NDArray, origin: NDArray, widths: NDArray) -> None:
        """Freeze a linear guess of each group's centre, from which one Newton step is enough."""
        arms = np.diag(widths)
        settings = origin[:, None] + np.hstack([np.zeros((len(arms), 1)), arms, -arms])
        self._origin, self._lines = origin, []
        for number, fit in enumerate(self.fits):
            centres = np.repeat(fit.anchor[:, None], settings.shape[1], axis=1)
            for _ in range(1 if fit.is_exact else 4):
                centres = self._fit(number, state, settings, centres)[0].reshape(centres.shape)
            above, below = np.split(centres[:, 1:], 2, axis=1)
            self._lines.append((centres[:, :1], (above - below) / (2 * widths[:, None])))

    def _fit(
        self, number: int, state: NDArray, settings: NDArray, starts: NDArray
    ) -> tuple[NDArray, NDArray]:
        fit, (n_groups, count, size) = self.fits[number], starts.shape
        batch = np.empty((n_groups * size + len(settings), count, fit.offsets.shape[2]))
        batch[n_groups * size :] = settings[..., None]
        design = batch[: n_groups * size].reshape(n_groups, size, count, -1)
        np.add(starts.swapaxes(1, 2)[..., None], fit.offsets[:, :, None], out=design)
        values = self._moving[number].with_passengers(state, batch.reshape(len(batch), -1))
        return fit.step_from(starts, values)

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        settings, current = points[0], state[self._leaders]
        starts_here = np.array_equal(settings[:, 0], current)
        if not starts_here:
            settings = np.column_stack([current, settings])
        count = settings.shape[1]
        self.carried, log_jacobian = [], np.zeros(count)
        for number, (middle, slopes) in enumerate(self._lines):
            starts = middle + (settings.T - self._origin) @ slopes
            centre, root = self._fit(number, state, settings, starts)
            own = state[self._followers[number].elements]
            self.carried.append(_carry(own, centre, root, log_jacobian))
        whole = np.concatenate([*(x.reshape(-1, count) for x in self.carried), settings])
        log_density = self._joint(state, whole[None]) + log_jacobian
        log_density[~(log_density < np.inf)] = -np.inf  # the blocks' own updates report faults
        return log_density if starts_here else np.ascontiguousarray(log_density[:, 1:])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _carry(current: NDArray, centre: NDArray, root: NDArray, log_jacobian: NDArray) -> NDArray:
    (n_groups, size), count = current.shape, len(log_jacobian)
    points = np.empty((n_groups, size, count))
    residual, offset = np.empty(size), np.empty(size)
    for group in range(n_groups):
        own = group * count
        for i in range(size):
            residual[i] = 0.0
            for j in range(i, size):
                residual[i] += root[own, j, i] * (current[group, j] - centre[own, j])
            points[group, i, 0] = current[group, i]
        for n in range(1, count):
            ratio = 1.0
            for i in range(size - 1, -1, -1):
                total = residual[i]
                for j in range(i + 1, size):
                    total -= root[own + n, j, i] * offset[j]
                inverse = 1 / root[own + n, i, i]
                offset[i] = total * inverse
                ratio *= root[own, i, i] * inverse
                points[group, i, n] = centre[own + n, i] + offset[i]
            log_jacobian[n] += np.log(ratio)
    return points
