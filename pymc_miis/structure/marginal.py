"""The model with some discrete unknowns summed out, as a graph that every move can run on."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node
from pymc_miis.structure.labels import Reading, Tables

_FEW_STATES = 8


def _log_sum(columns: Sequence[TensorVariable]) -> TensorVariable:
    if len(columns) == 2:
        return pt.maximum(*columns) + pt.softplus(-abs(columns[0] - columns[1]))
    top = disconnected_grad(pt.max(pt.stack(columns), axis=0))
    return top + pt.log(sum(pt.exp(x - top) for x in columns))


def _of_groups(graph: ModelGraph, table: Node) -> TensorVariable:
    if table.shape[1] <= _FEW_STATES:
        return _log_sum([graph.lift(nodes.take([table], x)) for x in table.positions.T])
    values = graph.lift(table).reshape(table.shape)
    top = disconnected_grad(values.max(axis=1))
    return top + pt.log(pt.exp(values - top[:, None]).sum(axis=1))


def _of_chain(graph: ModelGraph, own: Node, pairs: Node) -> TensorVariable:
    """The forward algorithm, in logarithms so that no path is lost to underflow."""
    count = own.shape[1]

    def advance(new: TensorVariable, pair: TensorVariable, last: TensorVariable) -> TensorVariable:
        return new + _log_sum([last[state] + pair[state] for state in range(count)])

    first, later, links = (
        pt.specify_shape(graph.lift(x).reshape(x.shape), x.shape)
        for x in (nodes.take([own], own.positions[0]), nodes.take([own], own.positions[1:]), pairs)
    )
    last = pytensor.scan(advance, [later, links], first, return_updates=False)[-1]
    return _log_sum([last[state] for state in range(count)])


def summed_out(graph: ModelGraph, reading: Reading, tables: Tables) -> ModelGraph:
    """Replace the rows that read the labels by one density, under the first label's name."""
    if tables.pairs is None:
        addends = {tables.names[0]: [_of_groups(graph, table) for table in tables.own]}
    else:
        addends = {tables.names[0]: [_of_chain(graph, tables.own[0], tables.pairs)]}
    touched = {*graph.readers(tables.names), *tables.names}
    for term in (x for x in graph.terms if x.name in touched):
        if (rows := reading.other_rows(term).astype(int)).size:
            addends.setdefault(term.name, []).append(graph.lift(nodes.take([term.node], rows)))
    densities = {
        name: pt.concatenate([x.ravel() for x in parts]) for name, parts in addends.items()
    }
    return graph.with_densities(touched, densities, tables.names)
