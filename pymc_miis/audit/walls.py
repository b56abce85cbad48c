"""Search one line for the places at which the gradient stops being a control.

The gradient of a log density has mean zero over the whole posterior. Over a run it has not, if the
density jumps, ends, or falls so steeply that no draw meets the fall. Along a line, the change of
the log density must equal the integral of its derivative. So that is integrated by adaptive
quadrature, which halves the stretch with the largest gap between the two::

    smooth        the gap shrinks thirtyfold with each halving, and at a kink twofold
    a wall        the gradient turns abruptly, by much more than the draws' spread explains
    a jump        the gap stays, however short the stretch
    an edge       the same, to a density of zero
    a mismatch    a very short stretch has a gap in proportion to its length

Nothing here reads the graph, so it does not matter how a model is written.
"""

import enum
import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.calls import compiled

# A line's stretches, in units of the way between two draws. Its ends are spread three times as
# wide as the draws, so one line in four crosses a wall that lies 3.5 sds out.
LINE_STARTS = (-2.5, -1.5, -0.5, 0.5)
MOST_HALVINGS = 8  # of a line's stretches, by when a smooth density's gaps are mostly gone
LEAST_JUMP = 1e-3  # of the log density; a smaller one biases a mean by less than any error bar
WALL_STEEPNESS = 6.0  # per sd; the kink of a Laplace prior has 2.8
WALL_STRETCH, WALL_ABRUPTNESS = 0.25, 0.75  # over a longer one, a horseshoe looks abrupt too

# Maps a position to its log density, followed by the gradient.
Evaluate = Callable[[NDArray], NDArray]

# Row i integrates the quartic through five evenly spaced values from the i-th to the next.
_QUADRATURE = np.array(
    [
        [251, 646, -264, 106, -19],
        [-19, 346, 456, -74, 11],
        [11, -74, 456, 346, -19],
        [-19, 106, -264, 646, 251],
    ]
) / 720  # fmt: skip
_FINEST, _VERY_SHORT = 2.0**-20, 2.0**-10
_ROUNDING = 1e-13  # of a log density that is a long sum
_LEAST_SHARE = 1e-3  # of a wall's normal; an element with less is biased by less than any error
_NUDGE, _MOST_NUDGES = 0.01, 64


def farthest_fall(size: int) -> float:
    """Return the fall of the log density at which a line ends. A Gaussian's is 3.75 an element."""
    return 12.0 + 6.0 * size


class Kind(enum.IntEnum):
    """In the order of `record.format.FAULTS`."""

    WALL = 0
    JUMP = 1
    EDGE = 2
    MISMATCH = 3


class Fault(NamedTuple):
    kind: Kind
    touched: NDArray  # flags the elements whose gradient has lost its mean of zero


@compiled
def _gaps(nodes: NDArray, spacing: float) -> NDArray:
    """Return, between each two of five nodes, the change that the derivatives do not explain."""
    gaps = np.zeros(4)
    for i in range(4):
        integral = 0.0
        for j in range(5):
            integral += spacing * _QUADRATURE[i, j] * nodes[j, 1]
        gap = abs(nodes[i + 1, 0] - nodes[i, 0] - integral)
        if (nodes[i, 0] > -np.inf) != (nodes[i + 1, 0] > -np.inf):
            gaps[i] = np.inf
        elif nodes[i, 0] > -np.inf:
            gaps[i] = gap if gap < 1e300 else 1e300
    return gaps


@compiled
def _sharp_turn(nodes: NDArray, lowest: float) -> int:
    """Return the one of five nodes at which the gradient turns as at a wall, or zero.

    A change of the gradient is measured by the spread of its products with the draws' offsets.
    That is its size in units of one over an sd, whatever the posterior's scales and correlations.
    """
    products = nodes[:, 2:]
    turns = products[:-2] - 2 * products[1:-1] + products[2:]
    sizes = np.array([turns[i].std() for i in range(3)])
    i = int(sizes.argmax())
    has_mass = nodes[i : i + 3, 0].max() > lowest
    # Many kinks at once turn the gradient too, but leave it about where it was.
    is_steep = min(sizes[i], (products[i + 2] - products[i]).std()) > WALL_STEEPNESS
    # A funnel also gets steep, but its turns at neighbouring nodes are alike.
    is_abrupt = (turns[0] - 2 * turns[1] + turns[2]).std() > WALL_ABRUPTNESS * sizes[i]
    return i + 1 if has_mass and is_steep and is_abrupt else 0


class Line:
    """The line through `origin` at place 0 and ``origin - direction`` at place -1: two draws.

    `offsets` has a row for each of some draws, less their mean.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        origin: NDArray,
        direction: NDArray,
        offsets: NDArray,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate, self._origin, self._direction = evaluate, origin, direction
        self._offsets, self._rng = offsets, rng
        self._projections = np.vstack([direction, offsets])
        self._gradients: dict[float, NDArray] = {}
        self._nodes: dict[float, NDArray] = {}  # the log density, derivative and the products
        self._lowest = self._node(0.0)[0] - farthest_fall(len(origin))

    def _position(self, place: float) -> NDArray:
        return self._origin + place * self._direction

    def _node(self, place: float) -> NDArray:
        if place not in self._nodes:
            found = self._evaluate(self._position(place))
            node = np.empty(1 + len(self._projections))
            node[0] = found[0] if abs(found[0]) < np.inf else -np.inf
            node[1:] = self._projections @ found[1:]
            self._nodes[place], self._gradients[place] = node, found[1:]
        return self._nodes[place]

    def _stretch(self, start: float, length: float) -> NDArray:
        return np.array([self._node(start + i * length / 4) for i in range(5)])

    def faults(self, trusted: NDArray) -> Iterator[Fault]:
        """Yield what the line meets. A jump or an edge is traced only to `trusted` elements."""
        if self._has_wrong_gradient():
            yield Fault(Kind.MISMATCH, trusted.copy())
            return
        waiting = [(start, 1.0) for start in LINE_STARTS]
        queue: list[tuple[float, float, float]] = []
        budget = MOST_HALVINGS
        while True:
            for start, length in waiting:
                nodes = self._stretch(start, length)
                if not nodes[:, 0].max() > self._lowest:
                    continue
                gaps = _gaps(nodes, length / 4)
                if turn := length <= WALL_STRETCH and _sharp_turn(nodes, self._lowest):
                    yield self._wall(start + turn * length / 4, length / 4)
                elif not gaps.max() > LEAST_JUMP + _ROUNDING * abs(self._lowest):
                    continue
                elif length > _FINEST:
                    heapq.heappush(queue, (-gaps.max(), start, length))
                else:
                    yield self._jump(start, length / 4, trusted)
            if not queue:
                return
            _, start, length = heapq.heappop(queue)
            # A gap that stays the largest is followed to the end, whatever that costs.
            budget -= (start, length) not in waiting
            if budget < 0:
                # Among many jumps none stays the largest, so the last one is followed alone.
                queue.clear()
            waiting = [(start, length / 2), (start + length / 2, length / 2)]

    def _has_wrong_gradient(self) -> bool:
        nodes = self._stretch(0.0, _VERY_SHORT)
        gap = _gaps(nodes, _VERY_SHORT / 4).max()
        # A kink or a wall that happens to lie here shows in the derivatives themselves.
        roughness = _VERY_SHORT * np.abs(np.diff(nodes[:, 1], 2)).sum()
        allowed = LEAST_JUMP * _VERY_SHORT / 4 + _ROUNDING * abs(self._lowest)
        return bool(np.isfinite(nodes[:, 0]).all() and not gap < allowed + roughness)

    def _wall(self, place: float, spacing: float) -> Fault:
        before, here, after = (self._gradients[place + i * spacing] for i in (-1, 0, 1))
        normal = before + after - 2 * here
        shares = np.abs(normal) * self._offsets.std(axis=0) / (self._offsets @ normal).std()
        return Fault(Kind.WALL, ~(shares < _LEAST_SHARE))

    def _jump(self, start: float, spacing: float, trusted: NDArray) -> Fault:
        """Find the elements that move a jump, by nudging ever smaller sets of them."""
        log_densities = self._stretch(start, 4 * spacing)[:, 0]
        first = int(np.nan_to_num(np.abs(np.diff(log_densities))).argmax())
        sides = [self._position(start + i * spacing) for i in (first, first + 1)]
        size = log_densities[first + 1] - log_densities[first]
        nudges = _NUDGE * self._offsets.std(axis=0) * self._rng.standard_normal(len(trusted))

        def stays(elements: NDArray) -> bool:
            shift = np.zeros(len(trusted))
            shift[elements] = nudges[elements]
            before, after = (self._evaluate(side + shift)[0] for side in sides)
            change = np.subtract(*np.where(np.isfinite([after, before]), [after, before], -np.inf))
            return bool(change == size or abs(change - size) < abs(size) / 2)

        touched, suspects = np.zeros(len(trusted), bool), [np.flatnonzero(trusted)]
        for number, elements in enumerate(suspects):
            if number < _MOST_NUDGES and stays(elements):
                continue
            if number < _MOST_NUDGES and len(elements) > 1:
                suspects.extend(np.array_split(elements, 2))
            else:
                touched[elements] = True
        return Fault(Kind.JUMP if np.isfinite(size) else Kind.EDGE, touched)
