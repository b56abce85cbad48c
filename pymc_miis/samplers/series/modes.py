"""Say whether the states of a real series have several modes, between which no gradient leads."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats3, Struct

_SCANNING_COST, _N_SCANS = 3e7, (8, 32)  # nanoseconds, and the fewest and most scans
_GRID, _SHIFT = np.sinh(np.linspace(-5, 5, 128)), 2.0
_DIP = 1.0  # of the log density, between two modes
_N_UPDATES, _N_PATHS, _FIRST_UPDATES = 32, 8, 16  # kept, of each, and left out as a transient
_FEWEST_VALUES = 4  # that make a cluster
_VALLEY = 2.0  # sds of the wider cluster, without a value


def may_have_modes(joint: Target, elements: NDArray) -> bool:
    """Scan a few of `elements` for a dip between two peaks, with the others near their start."""
    start, own = joint.graph.start.copy(), joint.elements[..., None]
    rng = np.random.default_rng(0)  # all chains share the plan, which no seed may change
    count = np.clip(_SCANNING_COST // density_cost(joint.density.cost, len(_GRID)), *_N_SCANS)
    for element in rng.choice(elements, int(count)):
        start[elements] = joint.graph.start[elements] + rng.uniform(-_SHIFT, _SHIFT, len(elements))
        with np.errstate(all="ignore"):
            values = joint.density(start, start[own] + (own == element) * _GRID)[0]
        values = values[np.isfinite(values)]
        rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
        if np.any(rims - values > _DIP + 1e-6 * np.abs(values)):
            return True
    return False


class Valleys(Struct):
    """Looks among warm-up's last paths for an element whose values lie in two clusters.

    Until it has seen enough of them, it takes it that there is one.
    """

    _cloud: Cloud
    _paths: Floats3  # a ring, as (stage, update, path)
    _n_updates: int

    def __init__(self, cloud: Cloud) -> None:
        self._cloud, self.is_suspected, self._is_found = cloud, True, False
        _, length, count = cloud.points.shape
        self._paths = np.zeros((length, _N_UPDATES, min(count, _N_PATHS)))

    @routine
    def observe(self) -> int:
        paths, points, place = self._paths, self._cloud.points[0], self._n_updates % _N_UPDATES
        for stage in range(len(paths)):
            for n in range(paths.shape[2]):
                paths[stage, place, n] = points[stage, n]
        self._n_updates += 1
        return 0

    def review(self) -> None:
        if self._n_updates >= _FIRST_UPDATES + _N_UPDATES and not self._is_found:
            self.is_suspected = self._is_found = any(map(_has_valley, self._paths))


def _has_valley(values: NDArray) -> bool:
    values = np.unique(values)
    gaps = np.diff(values)[_FEWEST_VALUES - 1 : 1 - _FEWEST_VALUES]
    if not gaps.size:
        return False
    cut = gaps.argmax() + _FEWEST_VALUES
    return bool(gaps.max() > _VALLEY * max(values[:cut].std(), values[cut:].std()))
