"""The model with some discrete unknowns summed out, as a graph that every move can run on."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node
from pymc_miis.structure.labels import Reading, Tables

FEW_STATES = 8  # summing so few out costs a small multiple of what the joint density does


def _log_sum(columns: Sequence[TensorVariable]) -> TensorVariable:
    if len(columns) == 2:
        return pt.maximum(*columns) + pt.softplus(-abs(columns[0] - columns[1]))
    top = disconnected_grad(pt.max(pt.stack(columns), axis=0))
    return top + pt.log(sum(pt.exp(x - top) for x in columns))


def _of_groups(graph: ModelGraph, table: Node) -> TensorVariable:
    if table.shape[1] <= FEW_STATES:
        return _log_sum([graph.lift(nodes.take([table], x)) for x in table.positions.T])
    values = graph.lift(table).reshape(table.shape)
    top = disconnected_grad(values.max(axis=1))
    return top + pt.log(pt.exp(values - top[:, None]).sum(axis=1))


def _filtered(
    first: TensorVariable, later: TensorVariable, links: TensorVariable
) -> TensorVariable:
    """The forward algorithm, in logarithms so that no path is lost to underflow."""
    count = links.type.shape[1]

    def advance(new: TensorVariable, pair: TensorVariable, last: TensorVariable) -> TensorVariable:
        return new + _log_sum([last[state] + pair[state] for state in range(count)])

    return pytensor.scan(advance, [later, links], first, return_updates=False)


def _part(graph: ModelGraph, table: Node, positions: NDArray) -> TensorVariable:
    lifted = graph.lift(nodes.take([table], positions))
    return pt.specify_shape(lifted.reshape(positions.shape), positions.shape)


def _forward(graph: ModelGraph, own: Node, pairs: Node) -> tuple[TensorVariable, TensorVariable]:
    """Return the forward message of the first time, and those of all later ones."""
    first = _part(graph, own, own.positions[0])
    later = _part(graph, own, own.positions[1:])
    return first, _filtered(first, later, _part(graph, pairs, pairs.positions))


def forward_messages(graph: ModelGraph, own: Node, pairs: Node) -> Node:
    """Return the log density of each (time, state) with all earlier states summed out."""
    first, later = _forward(graph, own, pairs)
    return graph.lower(pt.concatenate([first[None], later]))


def _of_chain(graph: ModelGraph, own: Node, pairs: Node) -> tuple[TensorVariable, TensorVariable]:
    """Return the log of the sum over all paths, and something with the same gradient.

    By Fisher's identity, that gradient is the smoothed mean of the tables' own. Written so, it
    needs only a second plain scan, where PyTensor's gradient of the first could not be fused.
    """
    rows, links = own.positions, pairs.positions
    first, forward = _forward(graph, own, pairs)
    total = _log_sum([forward[-1][state] for state in range(own.shape[1])])
    last = _part(graph, own, rows[-1])
    reversed_links = _part(graph, pairs, links[::-1].swapaxes(1, 2))
    backward = _filtered(last, _part(graph, own, rows[-2::-1]), reversed_links)
    past = pt.concatenate([first[None], forward[:-1]])
    future = pt.concatenate([backward[:-1][::-1], last[None]])
    steps = _part(graph, pairs, links)
    chances = disconnected_grad(pt.exp(past[:, :, None] + steps + future[:, None] - total))
    states = pt.concatenate([chances[:1].sum(axis=2), chances.sum(axis=1)])
    return total, (chances * steps).sum() + (states * _part(graph, own, rows)).sum()


def summed_out(graph: ModelGraph, reading: Reading, tables: Tables) -> ModelGraph:
    """Replace the rows that read the labels by one density, under the first label's name."""
    label, touched = tables.names[0], {*graph.readers(tables.names), *tables.names}
    addends: dict[str, list[TensorVariable]] = {label: []}
    for term in (x for x in graph.terms if x.name in touched):
        if (rows := reading.other_rows(term).astype(int)).size:
            addends.setdefault(term.name, []).append(graph.lift(nodes.take([term.node], rows)))
    stand_ins = {}
    if tables.pairs is None:
        addends[label] += [_of_groups(graph, table) for table in tables.own]
    else:
        total, stand_in = _of_chain(graph, tables.own[0], tables.pairs)
        stand_ins[label] = sum((x.sum() for x in addends[label]), start=stand_in)
        addends[label].append(total)
    densities = {
        name: pt.concatenate([x.ravel() for x in parts]) for name, parts in addends.items()
    }
    return graph.with_densities(touched, densities, tables.names, stand_ins)
