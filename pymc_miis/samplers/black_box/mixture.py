"""The proposal: for each mode, a flow of a normal and two heavier components that guard it.

The guards make it a defensive mixture (Hesterberg, 1995). One is the flow of a Student t. The other
is a plain Student t, which holds even where the flow bends the wrong way.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.samplers.black_box.flow import Flow

DEGREES = np.array([np.inf, 6.0, 4.0])  # of freedom, for each kind of component
_KIND_SHARES = np.array([0.85, 0.1, 0.05])
N_KINDS = len(DEGREES)


class Mode(NamedTuple):
    """A patch is no mode of the posterior, but covers what the others' flows cannot follow."""

    flow: Flow
    plain: Flow
    log_mass: float
    is_patch: bool = False


def log_sum_exp(values: NDArray) -> NDArray:
    """Sum over the last axis. SciPy's function would take as long as a cheap black box."""
    return np.logaddexp.reduce(values, axis=-1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A component's label is ``N_KINDS * mode + kind``.

    The modes' shares go by a `power` of their masses, since a light one is the hardest to weigh.
    """

    modes: tuple[Mode, ...]
    power: float = 0.5

    def __post_init__(self) -> None:
        shares = special.softmax([self.power * mode.log_mass for mode in self.modes])
        half, degrees = self.size / 2, DEGREES[1:]
        student = special.gammaln(degrees / 2 + half) - special.gammaln(degrees / 2)
        constants = np.append(0.0, student - half * np.log(degrees / 2)) - half * np.log(2 * np.pi)
        self.shares: NDArray
        self._constants: NDArray
        object.__setattr__(self, "shares", np.outer(shares, _KIND_SHARES).reshape(-1))
        object.__setattr__(self, "_constants", np.tile(constants, len(shares)))

    @property
    def size(self) -> int:
        return len(self.modes[0].flow.centre)

    def flow_of(self, label: int) -> Flow:
        mode = self.modes[label // N_KINDS]
        return mode.plain if label % N_KINDS == N_KINDS - 1 else mode.flow

    def draw_latent(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Return independent labels, and points of their components' latent spaces."""
        labels = rng.choice(len(self.shares), count, p=self.shares)
        latent, degrees = rng.standard_normal((count, self.size)), DEGREES[labels % N_KINDS]
        heavy = np.isfinite(degrees)
        latent[heavy] *= np.sqrt(degrees[heavy] / rng.chisquare(degrees[heavy]))[:, None]
        return labels, latent

    def latent_at(self, levels: NDArray) -> tuple[NDArray, NDArray]:
        """As `draw_latent`, by inversion of rows of ``size + 2`` uniforms."""
        labels = np.searchsorted(np.cumsum(self.shares)[:-1], levels[:, 0])
        latent, degrees = special.ndtri(levels[:, 2:]), DEGREES[labels % N_KINDS]
        heavy = np.isfinite(degrees)
        squares = special.chdtri(degrees[heavy], levels[heavy, 1])
        latent[heavy] *= np.sqrt(degrees[heavy] / squares)[:, None]
        return labels, latent

    def draw_labels(self, log_parts: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        """Draw labels given one point, or one for each, by Gumbel's trick."""
        return (log_parts + rng.gumbel(size=(count, len(self.shares)))).argmax(axis=1)

    def nudged(
        self, labels: NDArray, points: NDArray, sizes: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Take Crank-Nicolson steps of `sizes` up to 1, which are reversible for each component."""
        latent, sizes = self.to_latent(labels, points), sizes[:, None]
        noise, degrees = rng.standard_normal(latent.shape), DEGREES[labels % N_KINDS]
        # A Student t is a normal with a random scale, which is drawn given the point.
        heavy = np.isfinite(degrees)
        spread = degrees[heavy] + (latent[heavy] ** 2).sum(axis=1)
        noise[heavy] *= np.sqrt(spread / rng.chisquare(degrees[heavy] + self.size))[:, None]
        return self.from_latent(labels, np.sqrt(1 - sizes**2) * latent + sizes * noise)

    def to_latent(self, labels: NDArray, points: NDArray) -> NDArray:
        latent = np.empty_like(points)
        for label in set(labels.tolist()):
            latent[labels == label] = self.flow_of(label).to_latent(points[labels == label])[0]
        return latent

    def from_latent(self, labels: NDArray, latent: NDArray) -> NDArray:
        points = np.empty_like(latent)
        for label in set(labels.tolist()):
            points[labels == label] = self.flow_of(label).from_latent(latent[labels == label])
        return points

    def log_parts(self, points: NDArray) -> NDArray:
        """Return the log of each component's density times its share, as (point, label)."""
        parts = np.empty((len(points), len(self.modes), N_KINDS))
        for number, mode in enumerate(self.modes):
            for flow, kinds in ((mode.flow, (0, 1)), (mode.plain, (2,))):
                latent, log_jacobians = flow.to_latent(points)
                squares = np.einsum("ni,ni->n", latent, latent)
                for kind in kinds:
                    parts[:, number, kind] = log_jacobians - self._fall(squares, DEGREES[kind])
        flat = parts.reshape(len(points), -1) + self._constants + np.log(self.shares)
        return finite_or_lowest(flat)

    def _fall(self, squares: NDArray, degrees: float) -> NDArray:
        if degrees == np.inf:
            return squares / 2
        return (degrees + self.size) / 2 * np.log1p(squares / degrees)

    def log_density(self, points: NDArray) -> NDArray:
        return log_sum_exp(self.log_parts(points))

    def log_responsibilities(self, points: NDArray) -> NDArray:
        """Return the log of each mode's part of the density, as (point, mode)."""
        by_mode = log_sum_exp(self.log_parts(points).reshape(len(points), -1, N_KINDS))
        return by_mode - log_sum_exp(by_mode)[:, None]
