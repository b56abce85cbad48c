"""Preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White, 2013), for a poor fit.

On the normal scale, with ``rho**2 + step**2 = 1``, an update draws the auxiliary variable
``xi = rho * z + step * e``, and then particles from xi in the same way. That step is reversible for
the standard normal, so eta(xi | x) / q(x | xi) is one over the fitted density, just as it is for an
independent proposal, whose step is 1.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import step_size
from pymc_miis.adaptation.schedule import FADING, FEWEST_TRIES
from pymc_miis.adaptation.step_size import StepSizes
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import inner
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3, Struct
from pymc_miis.samplers.base import designs
from pymc_miis.samplers.base.designs import Design

_FIRST_SHARE = 0.4  # until the fit has been judged, it may be bad
_SUCCESS = 0.55  # near the best for the distance moved


class CrankNicolson(Struct):
    """Draws the design of each group by a local step, or else independently."""

    is_on: int
    steps: StepSizes
    taken: Floats  # by group, the last update's step
    _shares: Floats  # and the chance of a local one
    _middle: Floats2
    _tries: Floats  # of independent updates
    _successes: Floats

    def __init__(self, n_groups: int, size: int, is_allowed: bool) -> None:
        self._is_allowed = is_allowed
        self.steps = StepSizes(min(0.7, 1.5 / size**0.5), n_groups, highest=0.9)
        self.taken, self._shares, self._tries, self._successes = np.ones((4, n_groups))
        self._middle = np.zeros((size, n_groups))
        self.restart()

    def restart(self) -> None:
        self.is_on = self._is_allowed
        self.steps.restart()
        self._shares[...] = _FIRST_SHARE
        self._tries[...] = self._successes[...] = 0.0

    @property
    def quality(self) -> NDArray:
        """Each group's chance that an independent update moves it, relative to a perfect fit."""
        return (self._successes + 0.1) / (self._tries + 0.2)

    def is_poor(self, least_quality: float) -> bool:
        return bool(np.any((self.quality < least_quality) & (self._tries >= 1)))

    def refit(self) -> None:
        if self._tries.mean() >= FEWEST_TRIES:
            # Local steps blunt the controls, so a good fit makes none.
            self._shares[...] = np.select(
                [self.quality < 0.15, self.quality < 0.5, self.quality < 0.75],
                [0.9, 0.5, 0.25],
                0.0,
            )
            self.is_on = self._is_allowed and bool(self._shares.any())
        if not self.is_on:
            self.taken[...] = 1.0
        self.steps.fade()
        self._tries[...] *= FADING
        self._successes[...] *= FADING


@inner
def draw(pcn: CrankNicolson, design: Design, normal: Floats3) -> None:
    """Fill `normal`, the design's values as (particle, coordinate, group), given the first."""
    if not pcn.is_on:
        designs.draw_normals(design)
        return
    middle, taken, random = pcn._middle, pcn.taken, design.random
    count, size, n_groups = normal.shape
    fill_normal(random, middle.reshape(-1), normal[1].reshape(-1))
    for group in range(n_groups):
        is_local = uniform(random) < pcn._shares[group]
        step = step_size.jittered(pcn.steps, group, random) if is_local else 1.0
        rho = np.sqrt(1 - step**2)
        taken[group] = step
        for i in range(size):
            auxiliary = rho * normal[0, i, group] + step * middle[i, group]
            middle[i, group] = rho * auxiliary
            normal[0, i, group] = (normal[0, i, group] - middle[i, group]) / step
    designs.draw_normals(design)
    designs.mirror(design)
    for n in range(count):
        for i in range(size):
            for group in range(n_groups):
                normal[n, i, group] = middle[i, group] + taken[group] * normal[n, i, group]


@inner
def observe(pcn: CrankNicolson, cloud: Cloud) -> None:
    most_leaving = 1 - 1 / cloud.weights.shape[1]
    for group in range(len(pcn.taken)):
        success = min(cloud.leaving[group] / most_leaving, 1.0)
        if pcn.taken[group] < 1:
            step_size.adapt(pcn.steps, group, success - _SUCCESS)
        else:
            pcn._tries[group] += 1
            pcn._successes[group] += success
