"""The fit q, and the coordinates in which its body is a standard normal. Points are rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.comparison.evidence.bodies import Body
from pymc_miis.comparison.evidence.integers import Integers
from pymc_miis.comparison.evidence.nets import uniforms
from pymc_miis.samplers.black_box.mixture import Mixture


class Swarm(NamedTuple):
    """Particles: their leaders as reals, their whitened bodies, and the log of p / q at each."""

    leaders: NDArray
    white: NDArray
    log_ratios: NDArray


def region_of(mixtures: list[Mixture], leaders: NDArray) -> NDArray:
    """Give each point to one of some separated mixtures."""
    if len(mixtures) <= 1:
        return np.zeros(len(leaders), int)
    return np.argmax([x.log_density(leaders) for x in mixtures], axis=0)


def _mirrored(rows: NDArray) -> NDArray:
    return np.hstack([rows, -rows]).reshape(2 * len(rows), rows.shape[1])


@dataclass(frozen=True)
class Leaders:
    """Some `columns` of points of `size`, confined to the region of ``mixtures[number]``.

    Without columns there are no mixtures.
    """

    columns: NDArray
    size: int
    integers: Integers
    mixtures: list[Mixture]
    number: int

    @property
    def mixture(self) -> Mixture | None:
        return self.mixtures[self.number] if self.mixtures else None

    def fresh(
        self, pairs: tuple[int, int], most: int, rng: np.random.Generator
    ) -> Iterator[NDArray]:
        """Draw a layout of `pairs`, at `most` so many at a time. Each is two mirrored rows."""
        for levels in uniforms(pairs, len(self.columns) + 2, most, rng):
            if self.mixture is None:
                yield np.empty((2 * len(levels), 0))
                continue
            labels, latent = self.mixture.latent_at(levels)
            yield self.mixture.from_latent(np.repeat(labels, 2), _mirrored(latent))

    def placed(self, leaders: NDArray) -> tuple[NDArray, NDArray]:
        """Return points that lack the body, and the leaders' part of log p / q."""
        reals = np.zeros((len(leaders), self.size))
        reals[:, self.columns] = leaders
        points, logs = self.integers.rounded(reals)
        if self.mixture is not None:
            logs -= self.mixture.log_density(leaders)
        return points, np.where(region_of(self.mixtures, leaders) == self.number, logs, -np.inf)


class Frame:
    def __init__(
        self, log_density: Callable[[NDArray], NDArray], leaders: Leaders, body: Body
    ) -> None:
        self._log_density, self.leaders = log_density, leaders
        self.body, self.cost = body, body.cost

    def lead(self, leaders: NDArray) -> tuple[NDArray, NDArray]:
        """Set the body's leaders. Return points that lack the body, and their part of log p / q."""
        points, logs = self.leaders.placed(leaders)
        log_volumes = self.body.given(points) + len(self.body.columns) / 2 * np.log(2 * np.pi)
        return points, logs + log_volumes

    def _ratios(self, points: NDArray, logs: NDArray, white: NDArray) -> NDArray:
        total = logs + np.einsum("ni,ni->n", white, white) / 2
        if (alive := np.isfinite(total)).any():
            total[alive] += self._log_density(points if alive.all() else points[alive])
        return np.where(total < np.inf, total, -np.inf)

    def swarm(self, leaders: NDArray, white: NDArray) -> Swarm:
        points, logs = self.lead(leaders)
        points[:, self.body.columns] = self.body.coloured(white)
        return Swarm(leaders, white, self._ratios(points, logs, white))

    def of_draws(self, reals: NDArray) -> Iterator[Swarm]:
        for first in range(0, len(reals), self.body.capacity):
            own = reals[first : first + self.body.capacity]
            points, logs = self.lead(own[:, self.leaders.columns])
            points[:, self.body.columns] = own[:, self.body.columns]
            white = self.body.whitened(own[:, self.body.columns])
            yield Swarm(own[:, self.leaders.columns], white, self._ratios(points, logs, white))

    def fresh(self, pairs: tuple[int, int], rng: np.random.Generator) -> Iterator[Swarm]:
        for leaders in self.leaders.fresh(pairs, self.body.capacity // 2, rng):
            white = rng.standard_normal((len(leaders) // 2, len(self.body.columns)))
            yield self.swarm(leaders, _mirrored(white))


class SummingFrame:
    """Stands in for a `Frame`, and sums the body out by particles. `effort` scales their number."""

    effort: int
    _leaders: Leaders

    @property
    def cost(self) -> float:
        raise NotImplementedError

    def _swarm(self, leaders: NDArray, reals: NDArray | None) -> Swarm:
        """`reals` are the draws that the leaders come from, if they do."""
        raise NotImplementedError

    def of_draws(self, reals: NDArray) -> Iterator[Swarm]:
        for own in (reals[first : first + 64] for first in range(0, len(reals), 64)):
            yield self._swarm(own[:, self._leaders.columns], own)

    def fresh(self, pairs: tuple[int, int], rng: np.random.Generator) -> Iterator[Swarm]:
        return (self._swarm(x, None) for x in self._leaders.fresh(pairs, 32, rng))
