"""Sum a hidden series out by a particle filter, given the leaders.

At a draw the filter is conditional on the draw's path. The ratio is then that of particle MCMC's
extended target (Andrieu, Doucet and Holenstein, 2010), so the bridge is exact for any filter.
"""

import contextlib
import textwrap
import warnings
from collections.abc import Collection

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import PYTHON_CALL_COST
from pymc_miis.comparison.evidence.frame import Leaders, SummingFrame, Swarm
from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.random import Random
from pymc_miis.samplers.series.analysis import paths
from pymc_miis.samplers.series.analysis.order import families
from pymc_miis.samplers.series.analysis.paths import Path
from pymc_miis.samplers.series.analysis.tape import Unprovable
from pymc_miis.samplers.series.filter import most_particles
from pymc_miis.samplers.series.likelihood import Likelihood
from pymc_miis.samplers.series.modes import may_have_modes
from pymc_miis.samplers.series.path_update import check_scores
from pymc_miis.structure.support import state_range

_N_TUNINGS = 6


def hidden_series(integrand: Integrand, flat: Collection[str]) -> Path | None:
    """Return a path that no Gaussian could fit, or one that may give `flat` variables a prior."""
    graph, names = integrand.graph, integrand.names
    if graph.black_box_names:
        return None
    if not (core := paths.counted_series(graph, names, False)):
        reals = [name for name in names if not graph.is_discrete(name)]
        core = families(graph, flat) or paths.real_series(graph, reals)
        elements = graph.elements([name for family in core for name in family])
        if not (core and (flat or may_have_modes(integrand.target, elements))):
            return None
    with contextlib.suppress(Unprovable):
        path = paths.find_path(graph, core, names)
        return path if path.is_sequential else None
    return None


def with_laws(graph: ModelGraph, path: Path | None) -> set[str]:
    """Name the variables of which every element completes a row that is no observation."""
    if path is None:
        return set()
    stages = path.stages
    has_law = np.array([not all(x for _, x in template.addends) for template in stages.templates])
    return set(path.names) - graph.names_of(stages.elements[~has_law[stages.kinds]])


def warn_of_uniforms(graph: ModelGraph, path: Path) -> None:
    """A uniform prior that only carries a Potential's law still counts, as all constants do."""
    names = [x for x in path.names if isinstance(graph.model[x].owner.op, pm.DiscreteUniform)]
    potentials = {x.name for x in graph.model.potentials}
    if names := [name for name in names if not potentials.isdisjoint(graph.readers([name]))]:
        total = sum(np.log1p(np.diff(state_range(graph, name), axis=0)).sum() for name in names)
        listed = textwrap.shorten(", ".join(names), 60)
        warnings.warn(
            f"The evidence includes {-total:.4f} from the uniform priors of {listed}. Where a "
            "Potential gives the series its law, that is no part of the model. Take it out, or "
            "compare only models that have the same ranges.",
            stacklevel=3,
        )


class SeriesFrame(SummingFrame):
    """`points` are draws to fit to."""

    def __init__(
        self,
        integrand: Integrand,
        path: Path,
        rng: np.random.Generator,
        leaders: Leaders,
        points: NDArray,
    ) -> None:
        self._integrand, self._leaders, self.effort = integrand, leaders, 1
        self._columns = np.searchsorted(integrand.elements, path.stages.elements)
        self._state = state = integrand.state.copy()
        self._likelihood = likelihood = Likelihood(
            integrand.densities, path.stages, state, Random(rng)
        )
        filter, drawn = likelihood.filter, points[:, self._columns]
        filter.start(drawn.mean(axis=0), np.where(np.ptp(drawn, axis=0), drawn.std(axis=0), 1.0))
        filter.learns = True
        for point in points[:: -(-len(points) // _N_TUNINGS)]:
            state[integrand.elements] = point
            likelihood.tune()
        filter.learns, self._count = False, likelihood.count
        check_scores(likelihood, integrand.densities.target(path.stages.elements[None]), state)

    @property
    def cost(self) -> float:
        return PYTHON_CALL_COST + self._likelihood.cost()

    def _swarm(self, leaders: NDArray, reals: NDArray | None) -> Swarm:
        integrand, likelihood = self._integrand, self._likelihood
        likelihood.count = min(self._count * self.effort, most_particles(likelihood.stages))
        points, logs = self._leaders.placed(leaders)
        for n in np.flatnonzero(np.isfinite(logs)):
            self._state[integrand.elements[self._leaders.columns]] = points[
                n, self._leaders.columns
            ]
            likelihood.load(self._state)
            logs[n] += likelihood.run(None if reals is None else reals[n, self._columns])
            logs[n] -= likelihood.filter.path_score
            points[n, self._columns] = likelihood.filter.path
        if (alive := np.isfinite(logs)).any():
            logs[alive] += integrand(points[alive])
        return Swarm(leaders, leaders[:, :0], np.where(logs < np.inf, logs, -np.inf))
