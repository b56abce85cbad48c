"""Find the modes: climb from wherever those found so far explain the density worst.

The starts are drawn at several temperatures, from the prior down towards the known modes.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.asking import Search, together
from pymc_miis.samplers.black_box.climb import Peak, climb, laplace

MOST_ROUNDS, _IDLE_ROUNDS = 8, 2
DRAWS_PER_RUNG = 48
N_PRIOR_DRAWS = MOST_ROUNDS * DRAWS_PER_RUNG
NEGLIGIBLE_MASS = 12.0  # the log of the ratio beyond which no default run could tell
_MOST_MODES = 8
_POWERS = (0.003, 0.02, 0.1)  # of a mode's density, on the rungs below the prior
_SAME_MODE = 3.0  # sds
_LEAST_VALLEY = 1.5  # one flow covers a shallower dip in the log density
_WAY = np.linspace(0, 1, 10)[1:-1]
_FIRST_SCALE = 0.1


def first_peak(start: NDArray, height: float) -> Search[Peak]:
    axes = _FIRST_SCALE * np.eye(len(start))
    peak = yield from climb(Peak(start, height, axes), lambda _: False)
    assert peak is not None
    return (yield from laplace(peak))


def find_modes(first: Peak, prior_draws: NDArray, rng: np.random.Generator) -> Search[list[Peak]]:
    """Return the peaks. The search ends when some rounds in a row add none."""
    peaks, n_idle = [first], 0

    def is_known(here: Peak) -> bool:
        return any(x.squared_distances(here.point) < _SAME_MODE**2 for x in peaks)

    for draws in np.split(prior_draws, MOST_ROUNDS):
        starts = yield from _starts(peaks, draws, prior_draws, rng)
        found = yield from together([climb(start, is_known) for start in starts])
        n_known = len(peaks)
        for peak in sorted(filter(None, found), key=lambda x: -x.height):
            if not is_known(peak) and (yield from _is_apart(peak, peaks)):
                peaks.append((yield from laplace(peak)))
        n_idle = n_idle + 1 if len(peaks) == n_known else 0
        if n_idle == _IDLE_ROUNDS:
            break
    return peaks


def _is_apart(peak: Peak, others: list[Peak]) -> Search[bool]:
    """Say whether a valley lies between it and each peak that is not far lower (Ursem, 1999)."""
    others = [x for x in others if x.height > peak.height - _LEAST_VALLEY]
    if not others:
        return True
    gaps = np.array([x.point - peak.point for x in others])
    values = yield (peak.point + _WAY[:, None, None] * gaps).reshape(-1, len(peak.point))
    lowest = values.reshape(len(_WAY), -1).min(axis=0)
    return bool((lowest < peak.height - _LEAST_VALLEY - 4 * peak.noise).all())


def weighty(peaks: list[Peak]) -> list[Peak]:
    """Return those that matter, the heaviest first."""
    peaks = sorted(peaks, key=lambda x: -x.log_mass)[:_MOST_MODES]
    return [x for x in peaks if x.log_mass > peaks[0].log_mass - NEGLIGIBLE_MASS]


def _starts(
    peaks: list[Peak], draws: NDArray, prior_draws: NDArray, rng: np.random.Generator
) -> Search[list[Peak]]:
    """Return the least explained point of each rung, and the two best draws from the prior."""
    known = weighty(peaks)
    around = [known[n] for n in rng.integers(len(known), size=len(_POWERS))]
    rungs = [_tempered(x, y, prior_draws, rng) for x, y in zip(around, _POWERS, strict=True)]
    points = np.vstack([draws, *rungs])
    values = yield points
    falls = np.array([x.squared_distances(points) / 2 for x in peaks])
    heights = np.array([x.height for x in peaks])
    nearest = (heights[:, None] - falls).argmax(axis=0)
    explained = (heights[nearest] - values) / (1 + falls[nearest, np.arange(len(points))])
    least = explained.reshape(-1, DRAWS_PER_RUNG).argmin(axis=1)
    chosen = {*(least + DRAWS_PER_RUNG * np.arange(len(least)))}
    chosen |= {*np.argsort(-values[:DRAWS_PER_RUNG])[:2]}
    alive = [n for n in sorted(chosen) if values[n] > -np.inf]
    guides = [peaks[n] for n in nearest]
    return [Peak(points[n], values[n], guides[n].axes, guides[n].noise) for n in alive]


def _tempered(peak: Peak, power: float, prior_draws: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw from the prior times a power of the mode's density, taking both for Gaussian."""
    low, centre, high = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    # In the mode's own frame. A prior that cannot be drawn from counts as flat.
    scaled = peak.axes * np.where(high > low, 2 / (high - low), 0.0)
    precision = scaled @ scaled.T + power * np.eye(len(centre))
    pull = scaled @ np.where(high > low, 2 * (centre - peak.point) / (high - low), 0.0)
    variances, turn = np.linalg.eigh(precision)
    variances = 1 / np.maximum(variances, power)
    noise = rng.standard_normal((DRAWS_PER_RUNG, len(centre)))
    return peak.point + (pull @ turn * variances + noise * np.sqrt(variances)) @ turn.T @ peak.axes
