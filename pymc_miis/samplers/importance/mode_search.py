"""Search for separated modes of small groups, from dispersed starts and within a budget."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.newton import LogDensity, find_mode
from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.structure.transforms import nearest_copies

LARGEST_SEARCH = 12  # coordinates; in more, a start seldom falls into a second basin
MOST_SEPARATE_MODES = 8
N_PRIOR_STARTS = 24
RAY_POINTS = 10  # from a mode towards a start, to see whether the density rises again
LEAST_VALLEY = 1.5  # a shallower dip in the log density hinders no heavy-tailed proposal
LEAST_MODE_MASS = 12.0  # the log of the ratio beyond which no default run could tell

_ROUNDS = 12  # that a start is reckoned to take
_MOST_AT_ONCE, _BLIND_STARTS = 16, 3
_BENT_REACH = 5.0  # along a log scale, where a far start only overflows
_NARROWING = 10.0  # the chain's fit may span several modes already, and a frame soon widens
_SAME_MODE = 3.0  # sds


def search_budget(n_groups: int, size: int, cost: float, costly: bool) -> int:
    """Return how many points a search may evaluate: about a tenth of a default run's time."""
    if size > LARGEST_SEARCH or n_groups > 32:
        return 0
    return 1500 if costly else int(np.clip(15e6 / (cost + 5000), 1200, 3000))


class FoundModes(NamedTuple):
    """By group and mode, the heaviest first. A mode that a group lacks has no mass."""

    centres: NDArray
    roots: NDArray
    log_masses: NDArray
    has_left: NDArray  # by group: whether the mode of the chain's state was negligible


class _Mode(NamedTuple):
    centre: NDArray
    root: NDArray
    log_density: float
    log_mass: float


class ModeSearch:
    """`bounded` flags, by group, the coordinates that a transform exponentiates.

    `is_angle` flags those whose density repeats.
    """

    def __init__(
        self,
        log_density: LogDensity,
        bounded: NDArray,
        is_angle: NDArray,
        rng: np.random.Generator,
        budget: int,
    ) -> None:
        self._is_angle = is_angle
        self._log_density, self._bounded, self._rng, self._left = log_density, bounded, rng, budget
        size = bounded.shape[1]
        self._each = _ROUNDS * (quadratic.star(size, True).points.shape[1] + 8)

    def run(
        self, start: NDArray, root: NDArray, hints: NDArray, swaps: list[NDArray]
    ) -> FoundModes | None:
        """Return the modes, unless each group has only that of `start`.

        `hints` are further starts, as (group, coordinate, start). `swaps` are orders of the
        coordinates under which a mode may have a twin.
        """
        self._start, self._root = start, root * _NARROWING
        self._modes: list[list[_Mode]] = [[] for _ in start]
        starts, n_risen = self._dispersed(start, root, hints)
        count = min(n_risen + _BLIND_STARTS, max(self._left // self._each, 2), _MOST_AT_ONCE)
        twins = [start[:, x, None] for x in swaps]
        own = self._add(np.dstack([start[..., None], *twins, starts[..., :count]]))
        if not all(self._modes):
            return None
        # Twins of twins: they are few, and a search from them is short.
        done = 1
        while swaps and done < min(map(len, self._modes)) < MOST_SEPARATE_MODES:
            centre, done = np.array([modes[done].centre for modes in self._modes]), done + 1
            self._add(np.dstack([centre[:, x, None] for x in swaps]))
        return self._result(own)

    def _evaluate(self, points: NDArray) -> NDArray:
        """Evaluate at (group, coordinate, point). A model may well fail so far from its bulk."""
        self._left -= points.shape[2]
        try:
            log_densities = self._log_density(np.ascontiguousarray(points))
        except MemoryError:
            raise
        except Exception:
            return np.full(points.shape[::2], -np.inf)
        return finite_or_lowest(log_densities)

    def _dispersed(self, centre: NDArray, root: NDArray, hints: NDArray) -> tuple[NDArray, int]:
        """Return starts, first those on the way to which the density rises again, and how many."""
        (n_groups, size), rng = centre.shape, self._rng
        count = int(np.clip(self._left // (4 * RAY_POINTS), 8, 64))
        directions = rng.standard_normal((size, count))
        directions[:, : 2 * size] = np.hstack([np.eye(size), -np.eye(size)])[:, :count]
        directions *= np.exp(rng.uniform(np.log(30), np.log(300), count)) / np.linalg.norm(
            directions, axis=0
        )
        mirrored = np.where(self._bounded, centre, -centre)[..., None]
        hints = np.dstack([mirrored, hints])[..., : count // 2] - centre[..., None]
        offsets = np.dstack([hints, quadratic.axes_of(root) @ directions])[..., :count]
        reach = np.abs(offsets * self._bounded[..., None]).max(axis=1, keepdims=True)
        offsets = np.nan_to_num(offsets / np.maximum(reach / _BENT_REACH, 1))
        shares = np.linspace(0, 1, RAY_POINTS + 1)[1:] ** 1.5
        rays = centre[..., None, None] + offsets[..., None] * shares
        log_densities = self._evaluate(rays.reshape(n_groups, size, -1)).reshape(
            n_groups, count, -1
        )
        log_densities = np.maximum(log_densities, -1e300)
        rises = log_densities - np.minimum.accumulate(log_densities, axis=2)
        has_risen = rises.max(axis=2) > LEAST_VALLEY
        # Where it has not, the start is the farthest point that is not ruled out.
        scores = np.where(has_risen[..., None], np.where(rises > 0, log_densities, -np.inf), shares)
        along = np.where(log_densities > -1e300, scores, -np.inf).argmax(axis=2)
        starts = np.take_along_axis(rays, along[:, None, :, None], axis=3)[..., 0]
        order = np.argsort(rng.random((n_groups, count)) - has_risen, axis=1)
        return np.take_along_axis(starts, order[:, None], axis=2), int(has_risen.sum(axis=1).max())

    def _add(self, starts: NDArray) -> NDArray:
        """Climb from starts (group, coordinate, start), all at once, and keep the new modes.

        Return the log mass that each group's first start led to.
        """
        n_groups, size, count = starts.shape

        def by_start(points: NDArray) -> NDArray:
            if self._left < -self._each * _MOST_AT_ONCE:
                return np.full(points.shape[::2], -np.inf)
            wide = points.reshape(n_groups, count, size, -1).swapaxes(1, 2)
            return self._evaluate(wide.reshape(n_groups, size, -1)).reshape(n_groups * count, -1)

        flat, roots = starts.swapaxes(1, 2).reshape(-1, size), np.repeat(self._root, count, axis=0)
        found = find_mode(
            by_start, flat, np.repeat(self._bounded, count, axis=0), roots, 2 * _ROUNDS
        )
        centres = found.centre.reshape(n_groups, count, size)
        centres = nearest_copies(centres, self._start[:, None], self._is_angle[:, None])
        log_densities = self._evaluate(centres.swapaxes(1, 2))
        roots = found.root.reshape(n_groups, count, size, size)
        masses = log_densities - np.log(np.diagonal(roots, axis1=2, axis2=3)).sum(axis=2)
        for group, modes in enumerate(self._modes):
            for n in np.argsort(-np.nan_to_num(masses[group], nan=-np.inf)):
                mode = _Mode(
                    centres[group, n], roots[group, n], log_densities[group, n], masses[group, n]
                )
                least = max((x.log_mass for x in modes), default=-np.inf) - LEAST_MODE_MASS
                if least < mode.log_mass < np.inf and all(
                    self._differ(group, mode, x) for x in modes
                ):
                    modes.append(mode)
        return masses[:, 0]

    def _differ(self, group: int, first: _Mode, second: _Mode) -> bool:
        gap = nearest_copies(second.centre, first.centre, self._is_angle[group]) - first.centre
        if min(np.linalg.norm(gap @ x.root) for x in (first, second)) < _SAME_MODE:
            return False
        line = np.repeat(self._start[..., None], RAY_POINTS - 2, axis=2)
        line[group] = first.centre[:, None] + gap[:, None] * np.linspace(0, 1, RAY_POINTS)[1:-1]
        lowest = self._evaluate(line)[group].min()
        return bool(lowest < min(first.log_density, second.log_density) - LEAST_VALLEY)

    def _result(self, own: NDArray) -> FoundModes | None:
        kept = []
        for modes in self._modes:
            modes = sorted(modes, key=lambda x: -x.log_mass)[:MOST_SEPARATE_MODES]
            kept.append([x for x in modes if x.log_mass > modes[0].log_mass - LEAST_MODE_MASS])
        has_left = own < np.array([x[0].log_mass for x in kept]) - LEAST_MODE_MASS
        if (count := max(map(len, kept))) == 1 and not has_left.any():
            return None
        padded = [x + [x[0]._replace(log_mass=-np.inf)] * (count - len(x)) for x in kept]
        centres, roots, _, masses = (
            np.array([[x[n] for x in y] for y in padded]) for n in range(4)
        )
        return FoundModes(centres, roots, masses, has_left)
