"""Shotgun stochastic search (Hans, Dobra and West, 2007) over the placements of some integers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.adaptation.newton import find_mode
from pymc_miis.density.conditional import Target
from pymc_miis.structure.transforms import saturation_limits

_N_ROUNDS, _FEWEST, _MOST = 30, 64, 400  # and placements in each
_BUDGET = 3e9  # nanoseconds
_NEWTON_ROUNDS = 8
_POWERS = (0.15, 0.4, 1.0)  # of the masses by which parents are chosen, in turn
_N_TRIED = 256  # settings of the reals, to tell the form
_CHUNK = 2048  # points
# What a model's integers are: the points, the gaps between them, or the points in any order.
POINTS, GAPS, UNORDERED = range(3)


class Fits(NamedTuple):
    """For each placement: the log of its mass, and the reals' mode and precision root there."""

    placements: NDArray
    log_masses: NDArray
    centres: NDArray
    roots: NDArray

    def taken(self, rows: NDArray) -> "Fits":
        return Fits(*(x[rows] for x in self))


class Search:
    """The target's coordinates are the integers, between `low` and `high`, and then some reals.

    Placements are points, whichever `form` the integers have.
    """

    def __init__(
        self, target: Target, state: NDArray, low: NDArray, high: NDArray, rng: np.random.Generator
    ) -> None:
        self._target, self._state, self._low, self._high, self._rng = target, state, low, high, rng
        self._reals = target.elements[0, len(low) :]
        self._bounded = np.isfinite(saturation_limits(target.graph, self._reals))
        self.form = self._guess_form()

    def _guess_form(self) -> int:
        """A step of the first gap moves all the points, unless the second gap undoes it.

        A wrong guess costs only time.
        """
        own, size = self._state[self._target.elements[0]], len(self._low)
        first, second = np.eye(2, len(own))
        spread, turned = own.copy(), own.copy()
        spread[:size] = np.rint(np.linspace(self._low.max(), self._high.min(), size + 2)[1:-1])
        turned[:size] = np.roll(spread[:size], 1)
        shifts = self._rng.standard_normal((len(own), _N_TRIED))
        shifts[:size] = 0.0
        here, alone, undone, one, other = (
            self._target.density(self._state, (x[:, None] + shifts)[None])[0]
            for x in (own, own + first, own + first - second, spread, turned)
        )
        if np.isfinite(one).all() and np.allclose(one, other, rtol=1e-9):
            return UNORDERED
        return GAPS if np.median(abs(undone - here)) < np.median(abs(alone - here)) else POINTS

    def run(self) -> Fits:
        own, size = self._state[self._target.elements], len(self._low)
        n_points = _NEWTON_ROUNDS * (self._reals.size + 2) ** 2 // 3
        each = density_cost(self._target.density.cost, n_points)
        count = int(np.clip(_BUDGET / (_N_ROUNDS * each), _FEWEST, _MOST))
        first = np.cumsum(own[0, :size]) if self.form == GAPS else own[0, :size]
        first = np.sort(first) if self.form == UNORDERED else first
        found, seen = self._fitted(first[None], own[:, size:], most_rounds=50), {first.tobytes()}
        for number in range(_N_ROUNDS if len(found.log_masses) else 0):
            chances = special.softmax(_POWERS[number % len(_POWERS)] * found.log_masses)
            parents = found.taken(self._rng.choice(len(chances), 2 * count, p=chances))
            children = self._children(parents.placements, is_wild=number == 0)
            unseen = {x.tobytes(): n for n, x in enumerate(children) if x.tobytes() not in seen}
            rows = list(unseen.values())[:count]
            seen.update(list(unseen)[:count])
            new = self._fitted(children[rows], parents.centres[rows])
            found = Fits(*map(np.concatenate, zip(found, new, strict=True)))
        return found

    def _children(self, parents: NDArray, is_wild: bool) -> NDArray:
        """Move one point anywhere, or some a little. An order that they have is kept."""
        rng, (count, size) = self._rng, parents.shape
        anywhere = rng.integers(self._low, self._high + 1, parents.shape)
        # Where one placement has a change, others are likely to.
        known = rng.choice(parents.reshape(-1), parents.shape) + rng.integers(-2, 3, parents.shape)
        anywhere = np.where(rng.random(parents.shape) < 0.5 * (not is_wild), known, anywhere)
        is_chosen = is_wild | (rng.integers(size, size=(count, 1)) == np.arange(size))
        reach = np.log(1 + np.max(self._high - self._low) / 10)
        is_moved = is_chosen | (rng.random(parents.shape) < 0.3)
        scales = np.exp(rng.uniform(-0.5, reach, (count, 1))) * is_moved
        near = parents + np.rint(scales * rng.standard_normal(parents.shape))
        is_far = is_wild | (rng.random((count, 1)) < 0.5)
        children = np.where(is_far, np.where(is_chosen, anywhere, parents), near)
        children += 0.0  # a zero has one spelling, as a key
        if self.form != POINTS:
            return np.sort(children)
        ranks = np.argsort(np.argsort(parents, axis=1, kind="stable"), axis=1)
        ordered = np.take_along_axis(np.sort(children), ranks, axis=1)
        # Some are left as they fall, for integers that play different roles.
        return np.where(rng.random((count, 1)) < 0.85, ordered, children)

    def _log_density(self, placements: NDArray, reals: NDArray) -> NDArray:
        """Map reals (placement, coordinate, point) to (placement, point)."""
        count, _, n_points = reals.shape
        placements = np.diff(placements, prepend=0) if self.form == GAPS else placements
        whole = np.concatenate([np.repeat(placements[..., None], n_points, axis=2), reals], axis=1)
        points = whole.swapaxes(0, 1).reshape(whole.shape[1], -1)
        starts = range(0, points.shape[1], _CHUNK)
        values = [
            self._target.density(self._state, points[None, :, n : n + _CHUNK])[0] for n in starts
        ]
        return np.concatenate([np.empty(0), *values]).reshape(count, n_points)

    def _fitted(
        self, placements: NDArray, starts: NDArray, most_rounds: int = _NEWTON_ROUNDS
    ) -> Fits:
        own = self._log_density(placements, starts[..., None])[:, 0]
        size = starts.shape[1]
        fits = Fits(placements, own, starts, np.zeros((len(own), size, size)))
        fits = fits.taken(np.isfinite(own))
        if not fits.centres.size:
            return fits
        mode = find_mode(
            lambda reals: self._log_density(fits.placements, reals),
            fits.centres,
            np.tile(self._bounded, (len(fits.centres), 1)),
            most_rounds=most_rounds,
        )
        fits = Fits(fits.placements, fits.log_masses + mode.log_mass, mode.centre, mode.root)
        return fits.taken(np.isfinite(fits.log_masses) & np.isfinite(fits.roots).all(axis=(1, 2)))
