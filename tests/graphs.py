"""Build the graph and the densities of a model, without a sampler."""

import numpy as np

from pymc_miis import _compat
from pymc_miis.density.conditional import Target
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.groups import Coupling
from tests.helpers import interpreted

BACKENDS = ("auto", "pytensor")


def graph_of(model, backend="auto"):
    names = [x.name for x in model.free_RVs]
    return ModelGraph(model, names, _compat.initial_point(model), interpreted(), backend)


def target_of(graph, *names):
    """Return the conditional of variables whose groups all have one size."""
    ((_, elements),) = Coupling(graph, names).groups().batches()
    return Target(graph, elements, None)


def along(graph, name, values):
    """Return the log density at values of a scalar variable, less that at the first."""
    found = target_of(graph, name).density(graph.start, np.array(values, float)[None, None])[0]
    return found - found[0]
