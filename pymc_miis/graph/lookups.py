"""Reads and writes at an index that is not known, as switches on its value."""

import numpy as np

from pymc_miis.graph import nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Lookup, Node

MOST_CHOICES = 64  # every choice is computed, so beyond this PyTensor's own indexing is faster


def read(lookup: Lookup) -> Node:
    """Return the value of a lookup, with a switch for each entry that it might read."""
    table, offset = lookup.inputs
    result: Node = nodes.broadcast(nodes.constant(np.nan), lookup.shape)
    for choice in lookup.choices:
        entry = nodes.take([table], (lookup.base + choice).reshape(lookup.shape))
        result = apply("switch", apply("eq", offset, choice), entry, result)
    return result


def write(lookup: Lookup, update: Node, adds: bool) -> Node | None:
    """Return a lookup's table with `update` put in the entries that it reads, or added to them.

    An index out of range gives NaN. Return None if two elements might read one entry.
    """
    table, offset = lookup.inputs
    if lookup.size * lookup.choices.size > table.size:
        return None
    entries = np.add.outer(lookup.base, lookup.choices).reshape(-1)
    if np.unique(entries).size < entries.size:
        return None
    writers = np.repeat(np.arange(lookup.size), lookup.choices.size)
    offsets, old = nodes.take([offset], writers), nodes.take([table], entries)
    new = nodes.take([nodes.broadcast(update, lookup.shape)], writers)
    is_hit = apply("eq", offsets, nodes.constant(np.tile(lookup.choices, lookup.size)))
    written = apply("switch", is_hit, apply("add", old, new) if adds else new, old)
    checked = apply("switch", apply("isnan", offsets), np.nan, written)
    return nodes.put(table, entries, checked)
