"""Search lines through recent draws for what the draws themselves cannot show.

Walls and jumps decide which elements of the gradient may serve as controls, and mass beyond the
draws widens every error bar. The audit only reads the chain, so it cannot change the law of the
draws. Most of it runs as warm-up ends. It goes on, ever more seldom, since a longer run claims a
smaller error.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.audit import tails
from pymc_miis.audit.tails import MOST_LEADS
from pymc_miis.audit.walls import Fault, Line
from pymc_miis.density.gradient import Gradient
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.structs import Stateful
from pymc_miis.structure.transforms import angle_elements

FIRST_LINES = 12  # as warm-up ends; a wall that is found then spoils no draw's other controls
SWEEPS_PER_AUDIT_DRAW, FEWEST_AUDIT_DRAWS = 4, 6
MOST_WALLS = 3  # that are told apart; a posterior with more may have any number
PROFILES_PER_LEAD = 3
LEAST_UNSEEN_SHIFT = 1e-4  # in sds


def draws_kept_for_audit(size: int) -> int:
    return int(np.clip(4_000_000 // size, 8, 32))


def searches_line(n_draws: int) -> bool:
    """Say whether a line is searched now: after 4, 16, 36, 64, ... kept draws."""
    return n_draws > 0 and n_draws % 4 == 0 and math.isqrt(n_draws) ** 2 == n_draws


def _evaluate(gradient: Gradient, state: NDArray, position: NDArray) -> NDArray:
    try:
        return gradient(state, position[:, None])[:, 0]
    except (ArithmeticError, ValueError, AssertionError, IndexError):
        # A line reaches where no draw would, and a factorisation or a check may fail there.
        return np.full(1 + len(position), np.nan)


class Tails(Stateful):
    """The directions in which mass lies far out, and how far the draws have gone along each."""

    def __init__(self, is_angle: NDArray) -> None:
        self._is_angle, self._n_leads, size = is_angle, 0, len(is_angle)
        self._normals, self._masses = np.zeros((0, size)), np.zeros((0, len(tails.PLACES)))
        self._centres, self._farthest, self._n_draws = np.zeros((3, 0))
        self._shift = 0.0

    def __bool__(self) -> bool:
        return bool(len(self._normals))

    def _within_a_turn(self, gradient: Gradient, state: NDArray, position: NDArray) -> NDArray:
        """An angle's next copy is no second mode."""
        turns = (position - state[gradient.elements])[self._is_angle[gradient.elements]]
        if np.any(np.abs(turns) > np.pi):
            return np.full(1 + len(position), -np.inf)
        return _evaluate(gradient, state, position)

    def search(self, gradient: Gradient, states: NDArray, first: int, second: int) -> None:
        """Follow the line through two of the states outwards, past the first."""
        if self._n_leads >= MOST_LEADS:
            return
        elements, positions = gradient.elements, states[:, gradient.elements]
        evaluators = [functools.partial(self._within_a_turn, gradient, state) for state in states]
        direction = positions[first] - positions[second]
        normal = tails.lead(evaluators[first], positions[first], direction)
        if normal is None:
            return
        self._n_leads += 1
        spread = positions.std(axis=0)
        normal = tails.sharpened(evaluators[first], positions[first], normal, spread)
        normal /= (positions @ normal).std()
        centre = (positions @ normal).mean()
        places = positions @ normal - centre
        # The curvature is that of the bulk, so it is taken at a draw in the middle.
        middle = np.argsort(np.abs(places))[:PROFILES_PER_LEAD]
        way = tails.aim(evaluators[middle[0]], positions[middle[0]], normal, spread)
        way /= way @ normal
        if not np.isfinite(way).all():
            return
        profiles = []
        for row in middle:
            profiles.append(tails.profile(evaluators[row], positions[row] - places[row] * way, way))
            if tails.unseen_shift(profiles[0], places.max(), 0) < LEAST_UNSEEN_SHIFT:
                return
        self._normals = np.vstack([self._normals, np.zeros(states.shape[1])])
        self._normals[-1, elements] = normal
        # One line through the mouth of a funnel has far more mass outside than the posterior has.
        self._masses = np.vstack([self._masses, np.median(profiles, axis=0)])
        self._centres = np.append(self._centres, centre)
        self._farthest = np.append(self._farthest, -np.inf)
        self._n_draws = np.append(self._n_draws, 0)

    def observe(self, state: NDArray) -> float:
        """Note a kept draw, and return the largest shift that the draws so far leave unseen."""
        places = self._normals @ state - self._centres
        self._n_draws += 1
        if (places > self._farthest).any() or self._n_draws[-1] % 16 == 1:
            self._farthest = np.maximum(self._farthest, places)
            self._shift = max(map(tails.unseen_shift, self._masses, self._farthest, self._n_draws))
        return self._shift


class Audit(Stateful):
    """Keeps some recent states, and searches the lines through pairs of them.

    Attributes
    ----------
    trusted
        One for each element of the state whose gradient has passed, and zero for the rest. A wall
        that is parallel to an element's axis leaves the mean of its gradient at zero.
    n_lines
        How many lines have been searched.
    kinds
        A bit for each kind of fault that they met.
    """

    def __init__(self, graph: ModelGraph, state: NDArray, rng: np.random.Generator) -> None:
        self._graph, self._state, self._rng = graph, state, rng
        self._recent = np.zeros((draws_kept_for_audit(graph.size), graph.size))
        self._n_recent = self._n_discoveries = self.n_lines = self.kinds = 0
        self.trusted, self.tails = np.ones(graph.size), Tails(angle_elements(graph))

    def remember(self) -> None:
        self._recent[self._n_recent % len(self._recent)] = self._state
        self._n_recent += 1

    @np.errstate(all="ignore")
    def search(self, gradients: Sequence[Gradient], n_lines: int, seeks_tails: bool) -> None:
        """Search lines through the latest states, each with another that is chosen at random."""
        count = min(self._n_recent, len(self._recent))
        if count < FEWEST_AUDIT_DRAWS or not gradients:
            return
        states, rejections = self._recent[:count], self._graph.rejections
        counted = rejections.count, rejections.example
        for number in range(n_lines):
            first = (self._n_recent - 1 - number) % count
            second = (first + int(self._rng.integers(1, count))) % count
            for gradient in gradients:
                self._search_for_walls(gradient, states, first, second)
                if seeks_tails:
                    self.tails.search(gradient, states, first, second)
                    self.tails.search(gradient, states, second, first)
            self.n_lines += 1
        # Errors so far out are none of the chain's.
        rejections.count, rejections.example = counted

    def _search_for_walls(
        self, gradient: Gradient, states: NDArray, first: int, second: int
    ) -> None:
        elements = gradient.elements
        if not self.trusted[elements].any():
            return
        positions = states[:, elements]
        direction = positions[first] - positions[second]
        offsets = positions - positions.mean(axis=0)
        evaluate = functools.partial(_evaluate, gradient, states[first])
        line = Line(evaluate, positions[first], direction, offsets, self._rng)
        for fault in line.faults(self.trusted[elements] > 0):
            self._distrust(elements, fault)

    def _distrust(self, elements: NDArray, fault: Fault) -> None:
        touched = elements[fault.touched]
        if self.trusted[touched].any():
            self.kinds |= 1 << fault.kind
            self._n_discoveries += 1
            self.trusted[touched] = 0.0
        # Where lines keep meeting new walls, as with a bound on each effect, they have not met all.
        if self._n_discoveries > MOST_WALLS:
            self.trusted[elements] = 0.0
