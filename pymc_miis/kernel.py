"""The conditional importance sampler: one update of many independent groups.

This is steps 1.1 to 1.5 of the paper's Algorithm 6, which is Algorithm 2 for one block. With
y = `current`, m = the conditional density and, from the proposal, eta and q_i::

    xi  ~ eta(. | y)                                  auxiliary
    x_k ~ T(y, .)                                     retained, at a slot k
    x_i ~ q(. | x_k, xi) for every other i            cloud.points
    w_i = m(x_i) eta(xi | x_i) / q_i(x_i | xi)        log density + cloud.log_correction
    K   ~ w / sum(w)                                  pick
    y'  ~ T(x_K, .)                                   value

Arrays have the axes (group, coordinate, particle), or some of them in that order.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.arrays import exp_in_place

if TYPE_CHECKING:
    from pymc_miis.proposals.base import Conditional, Kernel, Proposal


@dataclass(slots=True)
class Cloud:
    """Particles, with log eta(xi | x_i) - log q_i(x_i | xi) up to a constant per group."""

    points: NDArray
    log_correction: NDArray
    slot: NDArray


@dataclass(slots=True)
class Outcome:
    """The weighted particles of an update. A particle without weight is a copy of the retained."""

    points: NDArray
    weights: NDArray
    slot: NDArray
    pick: NDArray
    value: NDArray
    moved: NDArray
    weight_ess: NDArray
    leaving: NDArray  # the probability that the pick was not the retained particle
    n_invalid: int


class InfiniteDensityError(ValueError):
    """The density is plus infinity at `point`, or is not finite at a retained particle."""

    def __init__(self, point: NDArray) -> None:
        super().__init__(point)
        self.point = point


_FINE, _BAD_DENSITY, _BAD_CORRECTION = range(3)


def update(
    current: NDArray, proposal: "Proposal", kernel: "Kernel | None", conditional: "Conditional"
) -> Outcome:
    """Move every group once."""
    auxiliary = proposal.draw_auxiliary(current, conditional)

    def given_auxiliary(points: NDArray) -> NDArray:
        return conditional.log_density(points) + proposal.log_auxiliary(
            auxiliary, points, conditional
        )

    retained = current if kernel is None else kernel.move(current, given_auxiliary, conditional)
    cloud = proposal.propose(retained, auxiliary, conditional)
    log_density = conditional.log_density(cloud.points)
    uniforms = conditional.rng.random(len(current))
    weights, pick, value, moved, ess, leaving, n_invalid, fault, group, particle = weigh(
        cloud.points, log_density, cloud.log_correction, cloud.slot, uniforms, conditional.edge
    )
    if fault == _BAD_DENSITY:
        point = retained.copy()
        point[group] = cloud.points[group, :, particle]
        raise InfiniteDensityError(point)
    if fault == _BAD_CORRECTION:
        raise ValueError(
            f"The proposal for {conditional} has no finite density at a value that the chain "
            "holds or that it proposed. Use a proposal that covers the variable's whole support."
        )
    if kernel is not None:
        value = kernel.move(value, given_auxiliary, conditional)
    return Outcome(cloud.points, weights, cloud.slot, pick, value, moved, ess, leaving, n_invalid)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def weigh(
    points: NDArray,
    log_density: NDArray,
    log_correction: NDArray,
    slot: NDArray,
    uniforms: NDArray,
    edge: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray, NDArray, int, int, int, int]:
    """Normalise each group's weights and pick by them. Overwrites the particles without weight."""
    n_groups, n_coordinates, n_particles = points.shape
    weights, pick = np.empty((n_groups, n_particles)), np.empty(n_groups, np.int64)
    value, ess = np.empty((n_groups, n_coordinates)), np.empty(n_groups)
    moved, leaving, n_invalid = np.zeros(n_groups, np.bool_), np.empty(n_groups), 0
    for group in range(n_groups):
        kept, highest = slot[group], -np.inf
        for n in range(n_particles):
            density, correction = log_density[group, n], log_correction[group, n]
            log_weight = density + correction
            if not abs(log_weight) < np.inf:
                # So far out, a transform rounds to the edge of the support, where densities fail.
                inside = correction != -np.inf
                for i in range(n_coordinates):
                    inside &= abs(points[group, i, n]) < edge[group, i]
                fault = _FINE
                if (inside and density == np.inf) or (n == kept and not abs(density) < np.inf):
                    fault = _BAD_DENSITY
                elif n == kept or (inside and density > -np.inf):
                    fault = _BAD_CORRECTION
                if fault != _FINE:
                    return weights, pick, value, moved, ess, leaving, n_invalid, fault, group, n
                n_invalid += inside and density != density
                log_weight = -np.inf
            weights[group, n] = log_weight
            highest = max(highest, log_weight)
        for n in range(n_particles):
            weights[group, n] -= highest
    exp_in_place(weights)
    for group in range(n_groups):
        kept, total = slot[group], 0.0
        for n in range(n_particles):
            total += weights[group, n]
        chosen, passed, squares, scale = kept, 0.0, 0.0, 1 / total
        for n in range(n_particles):
            weight = weights[group, n] * scale
            weights[group, n] = weight
            squares += weight * weight
            if weight == 0:
                for i in range(n_coordinates):
                    points[group, i, n] = points[group, i, kept]
            chosen = n if (weight > 0) & (passed <= uniforms[group]) else chosen
            passed += weight
        pick[group], ess[group], leaving[group] = chosen, 1 / squares, 1 - weights[group, kept]
        for i in range(n_coordinates):
            value[group, i] = points[group, i, chosen]
            moved[group] |= value[group, i] != points[group, i, kept]
    return weights, pick, value, moved, ess, leaving, n_invalid, _FINE, 0, 0


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def weighted_moments(values: NDArray, weights: NDArray, group: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and variance of each row of `values` under the weights of its group."""
    means, variances = np.empty(len(values)), np.empty(len(values))
    for row in range(len(values)):
        mine, mean, variance = group[row], 0.0, 0.0
        for n in range(values.shape[1]):
            mean += weights[mine, n] * values[row, n]
        for n in range(values.shape[1]):
            variance += weights[mine, n] * (values[row, n] - mean) ** 2
        means[row], variances[row] = mean, variance
    return means, variances
