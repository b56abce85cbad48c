"""The density whose integral is the evidence: with labels summed out, and with every constant."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.comparison.evidence.constants import missing_constant
from pymc_miis.comparison.posterior import Posterior
from pymc_miis.density.conditional import total_log_density
from pymc_miis.density.store import Densities
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.structure.transforms import angle_elements, nearest_copies
from pymc_miis.sweep.planner import make_plan

_UNWANTED = ("latent_gaussian", "nuts", "spike_and_slab", "transport")  # these sum nothing out
_N_VERIFIED = 8


class Integrand:
    """A function of points, as rows, that hold the unknowns which are not summed out.

    Attributes
    ----------
    elements
        The places of those unknowns in the flat state.
    state
        A flat state that holds the rest.
    cost
        The nanoseconds of a point.
    """

    def __init__(self, posterior: Posterior, states: NDArray) -> None:
        self.state = posterior.state.copy()
        self.densities = self._with_labels_summed(posterior, states)
        graph = self.graph = self.densities.graph
        self.names = [name for name in graph.unknowns if name not in graph.summed]
        self.elements = graph.elements(self.names)
        self.target = self.densities.target(self.elements[None])
        self.cost = density_cost(self.target.density.cost, 4) / 4
        self._is_angle = angle_elements(graph)[self.elements]
        self._centre = np.angle(np.exp(1j * states[:, self.elements] * self._is_angle).mean(axis=0))
        self.state[self.elements] = self.points_of(self.state)
        self._calls = Calls(self.target, self.state, self._centre)
        tried = self.points_of(states[:: -(-len(states) // _N_VERIFIED)])
        self.target.density.verify(self.state, np.ascontiguousarray(tried.T)[None])
        self._constant = 0.0
        exact = total_log_density(graph, self.state) + graph.idle + missing_constant(posterior)
        self._constant = exact - self(self.state[None, self.elements])[0]

    def _with_labels_summed(self, posterior: Posterior, states: NDArray) -> Densities:
        """Sum out what the sampler would, but a count only if its window holds all its mass."""
        graph = posterior.graph
        if len({graph.is_discrete(name) for name in graph.unknowns}) == 1:
            return posterior.densities
        densities, switches = posterior.densities, Switches(dict.fromkeys(_UNWANTED, False))
        options = Options("", list(graph.unknowns), None, None, "moments", True, "auto")
        options.switches = switches
        for block in make_plan(densities, options).blocks:
            if block.prelude is None:
                continue
            low, high = states[:, block.elements].min(axis=0), states[:, block.elements].max(axis=0)
            self.state[block.elements] = (low + high) // 2
            if 2 * (high - low).max() > block.prelude.n_particles:
                densities.marginal = densities
        return densities.marginal

    def points_of(self, states: NDArray) -> NDArray:
        """Each angle is taken in the one turn that the integral covers."""
        return nearest_copies(states[..., self.elements], self._centre, self._is_angle)

    def __call__(self, points: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            values = self._calls(points, self.state[self.elements]) + self._constant
        return np.where(values < np.inf, values, -np.inf)
