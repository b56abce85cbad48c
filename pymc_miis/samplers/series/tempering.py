"""Find a posterior whose likelihood is noisy, by population Monte Carlo (Cappé et al., 2008).

A Gaussian is fitted again and again, to the posterior given ever more of the series (Chopin, 2002).
The whole likelihood would not do: an epidemic that peaks at the wrong time fits worse than none, so
from afar its slope leads away from the truth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

_POINTS_PER_ELEMENT, _ELITE_SHARE = 16, 0.25
_LEAST_GROWTH, _FIRST_SHARE = 1.2, 0.03  # of the stages that count
_MOST_FINAL_ROUNDS = 6
_POWERS = 0.8 ** np.arange(120)


class Population(NamedTuple):
    best: NDArray
    centre: NDArray
    axes: NDArray


def temper(
    evaluate: Callable[[NDArray], NDArray], centre: NDArray, sds: NDArray, rng: np.random.Generator
) -> Population:
    """`evaluate` maps points to their log posteriors, as (stages that count less one, point)."""
    size, axes = len(centre), np.diag(sds)
    best, highest, count, n_final = centre, -np.inf, 0, 0
    while n_final < _MOST_FINAL_ROUNDS:
        white = rng.standard_normal((size, _POINTS_PER_ELEMENT * (size + 1)))
        points = centre[:, None] + axes @ white
        logs = evaluate(points)
        logs = np.where(logs < np.inf, logs, -np.inf)
        if logs[-1].max() > highest:
            best, highest = points[:, logs[-1].argmax()], logs[-1].max()
        logs += (white**2).sum(axis=0) / 2
        bearable = int(np.flatnonzero(_are_even(logs, white.shape[1])).max(initial=-1)) + 1
        least = max(_LEAST_GROWTH * count + 1, _FIRST_SHARE * len(logs))
        count = min(max(bearable, int(least)), len(logs))
        n_final += _MOST_FINAL_ROUNDS if bearable == len(logs) else count == len(logs)
        if (n_possible := np.isfinite(own := logs[count - 1]).sum()) <= size:
            centre, axes = points[:, own.argmax()] if n_possible else best, axes / 3
            continue
        flattened = np.outer(_POWERS, own)
        weights = special.softmax(flattened[_are_even(flattened, n_possible).argmax()])
        centre = points @ weights
        # From the last centre, which stretches it along the way that the population goes.
        spread = (white * weights) @ white.T + weights.max() * np.eye(size)
        axes = axes @ np.linalg.cholesky(spread)
    return Population(best, centre, axes)


def _are_even(log_weights: NDArray, n_points: int) -> NDArray:
    return _ELITE_SHARE * n_points * (special.softmax(log_weights, axis=1) ** 2).sum(axis=1) <= 1
