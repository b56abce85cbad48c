"""Particles along a Hamiltonian trajectory, for groups that no fitted density matches."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.kernel import Cloud, Outcome
from pymc_miis.proposals import quadratic
from pymc_miis.proposals.base import Conditional, Proposal
from pymc_miis.proposals.fits import ends_window
from pymc_miis.proposals.fitted import Fitted

_DURATION, _MOST_STEPS, _WANTED_ACCEPTANCE, _FIRST_WINDOW = 6.0, 256, 0.85, 8


class Trajectory(Proposal):
    """Leapfrog steps forwards and backwards from the retained particle, at a uniform slot.

    The auxiliary variable is the momentum. Leapfrog is reversible and keeps volume, so every
    point of the path would have produced the same path, and its correction is minus its kinetic
    energy. The metric is `guide`'s fit, or else a diagonal one learnt from draws and gradients.
    """

    grouped = True

    def __init__(self, guide: Fitted | None = None) -> None:
        self._guide = guide

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        self._step = np.full(len(initial), 0.5 * initial.shape[1] ** -0.25)
        slope = np.abs(conditional.target.gradient(conditional.state, initial))
        self._widths = 1 / np.sqrt(1 + np.nan_to_num(slope))
        self._seen: list[tuple[NDArray, NDArray]] = []
        self._iteration = self._since_refit = 0
        self._root: NDArray | None = None

    def _metric(self) -> NDArray | None:
        if self._guide is not None and self._root is not self._guide.fit.root:
            self._root = self._guide.fit.root
            self._axes = quadratic.axes_of(self._root)
        return None if self._guide is None else self._axes

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        rng, count, axes = conditional.rng, conditional.n_particles, self._metric()
        step = self._step[:, None] * rng.uniform(0.4, 1.2)
        stride = int(np.ceil(min(_DURATION / np.median(self._step), _MOST_STEPS) / count))

        def force(position: NDArray) -> NDArray:
            slope = conditional.target.gradient(conditional.state, position)
            return slope * self._widths if axes is None else (slope[:, None] @ axes)[:, 0]

        groups, slot = np.arange(len(retained)), rng.integers(count, size=len(retained))
        first = rng.standard_normal(retained.shape)
        points, kinetic = np.empty((*retained.shape, count)), np.empty((len(retained), count))
        points[groups, :, slot], kinetic[groups, slot] = retained, (first**2).sum(axis=1) / 2
        self._retained, self._force = retained, force(retained)
        position, momentum, pull = retained, first, self._force
        for done in range(1, count):
            # Each group runs forwards to the last slot, and then backwards from its own.
            turns = (slot + done == count)[:, None]
            position, pull = np.where(turns, retained, position), np.where(turns, self._force, pull)
            momentum = np.where(turns, -first, momentum)
            for _ in range(stride):
                momentum = momentum + step / 2 * pull
                velocity = (
                    momentum * self._widths
                    if axes is None
                    else (axes @ momentum[..., None])[..., 0]
                )
                position = position + step * velocity
                pull = force(
                    position
                    if np.isfinite(position.sum())
                    else np.where(np.isfinite(position), position, retained)
                )
                momentum = momentum + step / 2 * pull
            place = np.where(slot + done < count, slot + done, count - 1 - done)
            points[groups, :, place], kinetic[groups, place] = (
                position,
                (momentum**2).sum(axis=1) / 2,
            )
        # A path that has blown up has no weight, and its NaN is no fault of the model.
        lost = ~np.isfinite(kinetic) | ~np.isfinite(points).all(axis=1)
        points = np.where(lost[:, None], retained[..., None], points)
        return Cloud(points, np.where(lost, -np.inf, -kinetic), slot)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        self._iteration += 1
        self._since_refit += 1
        own = np.take_along_axis(outcome.weights, outcome.slot[:, None], axis=1)
        with np.errstate(all="ignore"):
            accepted = np.where(outcome.weights > 0, np.minimum(outcome.weights / own, 1), 0)
        acceptance = (accepted.sum(axis=1) - 1) / (conditional.n_particles - 1)
        self._step *= np.exp(2 * (acceptance - _WANTED_ACCEPTANCE) / (self._since_refit + 2) ** 0.6)
        self._step = np.minimum(self._step, 2.0)
        if self._guide is None:
            self._seen.append((self._retained, self._force / self._widths))
            if ends_window(self._iteration) and self._iteration >= _FIRST_WINDOW:
                draws, slopes = np.std(self._seen, axis=0)
                with np.errstate(all="ignore"):
                    widths = np.sqrt(draws / slopes)
                self._widths = np.where(np.isfinite(widths) & (widths > 0), widths, self._widths)
                self._seen = self._seen[len(self._seen) // 2 :]
                self._since_refit //= 4
