"""Annealed importance sampling (Neal, 2001) along q (p / q) ** power, in either direction.

The leaders take Crank-Nicolson steps that keep q, with the whitened body held. The body takes split
HMC, whose rotation keeps q too. So only the power of p / q decides what is accepted.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from pymc_miis.comparison.evidence.frame import Frame, Swarm
from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.density.gradient import gradient_for

_ACCEPTANCE = 0.65
_MOST_LEAPS = 6


class Annealer:
    """Without a gradient, the body's path is one rotation, which is a Crank-Nicolson step."""

    def __init__(self, frame: Frame, integrand: Integrand, rng: np.random.Generator) -> None:
        self._frame, self._integrand, self._rng = frame, integrand, rng
        graph, elements = integrand.graph, integrand.elements[frame.body.columns]
        self._gradient = gradient_for(graph, graph.names_of(elements)) if elements.size else None
        self._rows = np.argsort(np.argsort(elements))  # of the body, in the gradient
        self._angle, self._reach = 0.5, 0.5

    @property
    def _n_leaps(self) -> int:
        return int(np.clip(round(1.2 / self._angle), 1, _MOST_LEAPS)) if self._gradient else 1

    @property
    def n_evaluations(self) -> float:
        """What a step costs, in densities."""
        return 2 + (4 * (self._n_leaps + 1) if self._gradient else 0)

    def tune(self, swarm: Swarm) -> None:
        """Choose the sizes of the steps at some draws, before any is annealed."""
        for gain in 2 / np.arange(1, 9) ** 0.5:
            swarm, rate = self._move_leaders(swarm, 1.0)
            self._reach = min(self._reach * np.exp(gain * (rate - _ACCEPTANCE / 2)), 1.0)
            swarm, rate = self._move_body(swarm, 1.0)
            aim = _ACCEPTANCE if self._gradient else _ACCEPTANCE / 2
            self._angle = min(self._angle * np.exp(gain * (rate - aim)), 1.2)

    def log_weights(self, swarm: Swarm, n_steps: int, from_draws: bool) -> NDArray:
        """Return the logs of the weights that paths from the fit to the draws' law would have."""
        shares = np.linspace(0, 1, n_steps + 2)
        powers = shares**2 * (3 - 2 * shares)  # slowest at the ends, where a tail may be missing
        moves = [self._move_leaders, self._move_body]
        if from_draws:
            # Crooks's identity needs each path to be the other direction's, run backwards.
            powers, moves = powers[::-1], moves[::-1]
        total = np.abs(powers[1] - powers[0]) * swarm.log_ratios
        for power, following in itertools.pairwise(powers[1:]):
            for move in moves:
                swarm, _ = move(swarm, power)
            total = total + np.abs(following - power) * swarm.log_ratios
        return total

    def _accepted(self, old: Swarm, new: Swarm, rises: NDArray) -> tuple[Swarm, float]:
        is_taken = rises > -self._rng.standard_exponential(len(rises))
        kept = (
            np.where(is_taken.reshape(-1, *[1] * (x.ndim - 1)), y, x)
            for x, y in zip(old, new, strict=True)
        )
        return Swarm(*kept), float(is_taken.mean())

    def _move_leaders(self, swarm: Swarm, power: float) -> tuple[Swarm, float]:
        mixture, rng, count = self._frame.leaders.mixture, self._rng, len(swarm.leaders)
        if mixture is None:
            return swarm, 1.0
        labels = mixture.draw_labels(mixture.log_parts(swarm.leaders), count, rng)
        sizes = np.minimum(self._reach * np.exp(rng.uniform(-1, 1, count)), 1.0)
        new = self._frame.swarm(mixture.nudged(labels, swarm.leaders, sizes, rng), swarm.white)
        return self._accepted(swarm, new, power * (new.log_ratios - swarm.log_ratios))

    def _move_body(self, swarm: Swarm, power: float) -> tuple[Swarm, float]:
        if not swarm.white.size:
            return swarm, 1.0
        white, momenta = swarm.white, self._rng.standard_normal(swarm.white.shape)
        angles = self._angle * self._rng.uniform(0.7, 1.3, (len(white), 1))
        points, _ = self._frame.lead(swarm.leaders)
        energies = (white**2 + momenta**2).sum(axis=1) / 2
        force = power * self._force(points, white)
        for _ in range(self._n_leaps):
            momenta = momenta + angles / 2 * force
            white, momenta = (
                np.cos(angles) * white + np.sin(angles) * momenta,
                np.cos(angles) * momenta - np.sin(angles) * white,
            )
            force = power * self._force(points, white)
            momenta = momenta + angles / 2 * force
        new = self._frame.swarm(swarm.leaders, white)
        rises = power * (new.log_ratios - swarm.log_ratios)
        return self._accepted(
            swarm, new, rises + energies - (white**2 + momenta**2).sum(axis=1) / 2
        )

    def _force(self, points: NDArray, white: NDArray) -> NDArray | float:
        """Return the gradient of log p / q in the white body. Any function of it is valid."""
        if self._gradient is None:
            return 0.0
        body, integrand = self._frame.body, self._integrand
        points[:, body.columns], state = body.coloured(white), integrand.state.copy()
        gradients = np.zeros(white.shape)
        for n in np.flatnonzero(np.isfinite(points).all(axis=1)):
            state[integrand.elements] = points[n]
            found = self._gradient(state, state[self._gradient.elements, None])
            gradients[n] = found[1 + self._rows, 0]
        forces = body.pulled_back(gradients) + white
        return np.where(np.isfinite(forces), forces, 0.0)
