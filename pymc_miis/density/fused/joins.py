"""Fold the pieces of a join where they are computed, and never store the join.

A sum by group, such as the gradient of ``effect[group]``, is scheduled as stages that scatter their
rows into one buffer and a fold that reads them back. The scattering takes most of the time.
"""

import functools
from collections import Counter

import numpy as np

from pymc_miis.density.fused.schedule import Buffer, Expression, Stage
from pymc_miis.density.fused.tables import ordered
from pymc_miis.graph.nodes import IDENTITY


def sources(buffer: Buffer) -> list[Buffer]:
    """List what a buffer is filled from, once for each expression that reads it."""
    expressions = (x for stage in buffer.stages for x in ordered([y for y, _ in stage.writes]))
    return [x.buffer for x in expressions if x.buffer is not None] + buffer.operand_buffers


def fold_joins_in_pieces(result: Buffer) -> None:
    """Replace, among the stages behind `result`, each fold that is the only reader of a join."""
    buffers, readers = [result], Counter[Buffer]()
    for buffer in buffers:
        for source in sources(buffer):
            readers[source] += 1
            if readers[source] == 1:
                buffers.append(source)
    for buffer in buffers:
        buffer.stages = [_in_pieces(stage, readers) or stage for stage in buffer.stages]


def _in_pieces(stage: Stage, readers: Counter[Buffer]) -> Stage | None:
    (root, positions), fold = stage.writes[0], stage.fold
    join = root.buffer
    if fold not in IDENTITY or root.function != "load" or join is None or readers[join] > 1:
        return None
    if not join.stages or any(piece.fold for piece in join.stages):
        return None
    pieces = [write for piece in join.stages for write in piece.writes]
    written = np.concatenate([rows for _, rows in pieces])
    targets, target_of_read = np.unique(positions, return_inverse=True)
    each_once = all(np.array_equal(np.sort(x), np.arange(join.size)) for x in (root.table, written))
    if not each_once or len(pieces) * targets.size > join.size:
        return None
    target_of = target_of_read[np.argsort(root.table)]
    everywhere, totals = np.arange(targets.size), []
    for value, rows in pieces:
        total = Buffer(targets.size, value.per_particle, [Stage([(value, target_of[rows])], fold)])
        if (empty := np.setdiff1d(everywhere, target_of[rows])).size:
            identity = Expression("table", table=np.full(empty.size, IDENTITY[fold]))
            total.stages.append(Stage([(identity, empty)]))
        totals.append(Expression("load", table=everywhere, buffer=total))
    return Stage([(functools.reduce(lambda x, y: Expression(fold, (x, y)), totals), targets)])
