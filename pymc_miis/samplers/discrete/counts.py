"""The default proposal for an integer with many states: a table, and heavy tails at each mode.

The table is a list of knots on the real line, between any two of which a draw is equally likely.
Each mode that a scan of the conditional density has found adds a law with the tails of Cauchy's.
A particle is a rounded draw from their mixture. So every integer can be proposed, and neither a
spike, a minor mode, nor the flank of a mode that faces a wide gap is left to chance.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import proposal_cost
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.density.store import Prior
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import uniform
from pymc_miis.native.structs import Floats, Floats2
from pymc_miis.samplers.base import designs
from pymc_miis.samplers.base.designs import Design
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.discrete import scan

KNOTS_BY_POWER = {1.0: 24, 0.25: 10}  # a root of the density is wider, and lifts minor modes
TABLE_SHARE = 0.75  # the rest goes to the heavy tails around the modes
KEPT_COUNTS = 48  # picks, of which every third is a knot
BLACK_BOX_SCANS = (16, 64)  # a scan takes about a hundred calls


def scan_breadth(n_groups: int, costly: bool) -> int:
    """Return how many draws from the prior, and points across the range, a scan tries."""
    return 16 if costly else int(np.clip(20_000 // n_groups, 16, 512))


class Counts(Proposer):
    """Each group is one integer, between `low` and `high`, which may be infinite."""

    _knots: Floats2
    _modes: Floats2
    _widths: Floats2
    _design: Design
    _recent: Floats2  # a ring of the last picks

    def __init__(
        self, cloud: Cloud, view: Conditional, low: NDArray, high: NDArray, prior: Prior
    ) -> None:
        self.cloud, self._view, self._prior = cloud, view, prior
        self._low, self._high, n_groups = low, high, view.shape[0]
        self._design = Design(view.scheme or "stratified", view.n_particles, n_groups, cloud.random)
        self._knots, self._modes, self._widths = np.zeros((3, n_groups, 0))
        self._recent = np.zeros((n_groups, KEPT_COUNTS))

    def start(self, state: NDArray, learns: bool) -> None:
        self._scan(state)

    def initialise(self, carry: Carry) -> bool:
        values = self._scan(self.cloud.state)
        current = self.cloud.state[self.cloud.elements]
        rise = values.highest - self._view.log_density(current[..., None])[:, 0]
        far = rise > far_rise(1)
        self.cloud.state[self.cloud.elements[far, 0]] = values.best_point[far]
        self.iteration *= not far.any()
        return bool(far.any())

    def refit(self, is_last: bool) -> None:
        costly = self._view.target.density.is_black_box
        if not costly or self.iteration in BLACK_BOX_SCANS:
            self._scan(self.cloud.state)

    def _scan(self, state: NDArray) -> scan.Scan:
        target, rng, n_groups = self._view.target, self._view.rng, len(self._low)
        breadth = scan_breadth(n_groups, target.density.is_black_box)
        guesses = [
            self._knots,
            self._modes,
            self._prior(target.elements[:, 0], breadth, state, rng),
        ]
        if np.isfinite(span := self._high - self._low).any():
            guesses.append(self._low + span * (np.arange(breadth) + rng.random()) / breadth)
        found = scan.scan(
            lambda points: target.density(state, points[:, None]),
            state[target.elements],
            np.hstack(guesses),
            self._low,
            self._high,
        )
        # The picks show how far the conditional wanders as the other unknowns move.
        recent = np.sort(self._recent[:, : self.iteration], axis=1)[:, 1::3]
        knots = [found.quantiles(*pair) for pair in KNOTS_BY_POWER.items()]
        knots.append(recent + rng.uniform(-0.49, 0.49, recent.shape))
        self._knots, (self._modes, widths) = np.sort(np.hstack(knots), axis=1), found.modes()
        self._widths = np.maximum(widths / 2, 0.2)
        return found

    def calls(self) -> list[Call]:
        return [self._propose]

    def learning_calls(self) -> list[Call]:
        return [self._observe]

    def cost(self) -> float:
        return 3 * proposal_cost(*self.cloud.points.shape)

    @routine
    def _propose(self) -> int:
        cloud, places = self.cloud, self._design.values
        for group in range(len(self._knots)):
            # The retained integer stands for one interval of uniforms in each part of the mixture.
            value, total = cloud.state[cloud.elements[group, 0]], 0.0
            for part in range(1 + self._modes.shape[1]):
                below, share = _interval(self, group, part, value)
                total += share
                inside = total * uniform(cloud.random)
                if inside < share:
                    places[0, group] = below + inside
        designs.draw_uniforms(self._design)
        for group in range(len(self._knots)):
            own = cloud.state[cloud.elements[group, 0]]
            for n in range(len(places)):
                value, total = np.rint(_quantile(self, group, places[n, group])) if n else own, 0.0
                exists = abs(value) < 2.0**52
                for part in range(1 + self._modes.shape[1] if exists else 0):
                    total += _interval(self, group, part, value)[1]
                cloud.points[group, 0, n] = value if exists else own
                cloud.log_correction[group, n] = -math.log(total) if total > 0 else -np.inf
        return 0

    @routine
    def _observe(self) -> int:
        place = self.iteration % self._recent.shape[1]
        for group in range(len(self._recent)):
            self._recent[group, place] = self.cloud.state[self.cloud.elements[group, 0]]
        self.iteration += 1
        return 0


@inner
def _quantile(counts: Counts, group: int, place: float) -> float:
    """Map a uniform to the real line. The table takes the first stretch, and then each mode."""
    knots, n_modes = counts._knots[group], counts._modes.shape[1]
    if place < TABLE_SHARE:
        place *= (len(knots) - 1) / TABLE_SHARE
        gap = min(int(place), len(knots) - 2)
        return knots[gap] + (place - gap) * (knots[gap + 1] - knots[gap])
    place = (place - TABLE_SHARE) / (1 - TABLE_SHARE) * n_modes
    mode = min(int(place), n_modes - 1)
    signed = 2 * (place - mode) - 1
    return counts._modes[group, mode] + counts._widths[group, mode] * signed / (1 - abs(signed))


@inner
def _table_below(knots: Floats, x: float) -> float:
    if x <= knots[0] or x >= knots[-1]:
        return 0.0 if x <= knots[0] else TABLE_SHARE
    low, length = 0, len(knots)
    while length > 1:
        half = length >> 1
        low += half if knots[np.uint64(low + half)] <= x else 0
        length -= half
    gaps = low + (x - knots[low]) / (knots[low + 1] - knots[low])
    return gaps * TABLE_SHARE / (len(knots) - 1)


@inner
def _interval(counts: Counts, group: int, part: int, value: float) -> tuple[float, float]:
    """Return the start and the length of the uniforms that one part maps to an integer."""
    if part == 0:
        below = _table_below(counts._knots[group], value - 0.5)
        return below, _table_below(counts._knots[group], value + 0.5) - below
    share = (1 - TABLE_SHARE) / counts._modes.shape[1]
    offset, width = value - counts._modes[group, part - 1], counts._widths[group, part - 1]
    below = part - 0.5 + (offset - 0.5) / (width + abs(offset - 0.5)) / 2
    # The length is written so that nothing cancels, however far out the integer is.
    middle = width + abs(offset)
    length = width / 2 / (middle * middle - 0.25) if offset else 0.5 / (width + 0.5)
    return TABLE_SHARE + share * below, share * length
