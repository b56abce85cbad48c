"""Plan the moves of fields: an orbit for each, and moves of the scales that it follows."""

from dataclasses import replace

import numpy as np

from pymc_miis.adaptation.costs import DRAW_COST, FREE_PARTICLES, trajectory_cost
from pymc_miis.density.gradient import gradient_of
from pymc_miis.density.store import Densities
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.simd import WIDTH
from pymc_miis.samplers.base.plans import BlockPlan, FieldPlan, MovePlan
from pymc_miis.samplers.latent_gaussian.joint_update import bearing_cost
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.fields import find_fields
from pymc_miis.structure.support import state_ranges

COSTLIEST_SELECTION = 3e9  # indicators times the multiplications of a factor: a second a sweep
SMALL_BLOCK = 10  # one fitted proposal serves so few elements better than a field
MOST_SCALES = 100  # each few of them take a move, and so a factorisation
SCALES_PER_MOVE = 7  # more make the weights of a few particles uneven
CHEAP_GLOBALS = 0.5  # of the groups' cost; a global value that reads all the data costs as much


def field_particle_count(each: float) -> int:
    return next((n for n in (24, 16) if n * each < FREE_PARTICLES), 8)


def selection(densities: Densities, block: BlockPlan, names: list[str]) -> BlockPlan | None:
    """Let a field among `names` follow a block of indicators, if each switches a part of it."""
    graph, size = densities.graph, block.elements.size
    if graph.without & {Shortcut.FIELDS, Shortcut.GRADIENT}:
        return None
    low, high = (x[block.elements, None] for x in state_ranges(graph, block.names))
    if block.backend == "black box" or np.any(high - low != 1) or size > graph.elements(names).size:
        return None
    fields = find_fields(graph, names, least=size)
    if len(fields) != 1 or graph.elements(names).size - fields[0].size > MOST_SCALES:
        return None
    precision, members = fields[0], graph.elements(names)
    is_switched = np.isin(block.elements, precision.inputs[precision.shaping]).all()
    if not is_switched or set(graph.readers(names)) & set(graph.black_box_names):
        return None
    if size * precision.work > COSTLIEST_SELECTION or gradient_of(graph, names) is None:
        return None
    field = FieldPlan(precision, members, np.setdiff1d(members, precision.elements), WIDTH)
    elements, settings = block.elements[:, None], {"low": low, "high": high}
    flips = MovePlan("enumeration", elements, 2, settings=settings, field=field)
    return replace(block, kind="selection", n_particles=2, groups=[(0, elements)], updates=[flips])


def suits_passes(densities: Densities, blocks: list[BlockPlan], fields: list[MovePlan]) -> bool:
    """Say whether this is a large, centred hierarchy with one grouping and an inexact fit.

    Its global values then cost little, and the scores of its groups tell the controls all that
    those depend on. So passes give more precise means than a field, and can use threads.
    """
    latent = [x for x in blocks if len(x.sizes) >= MANY_GROUPS and len(x.elements) > MOST_SCALES]
    if len(latent) != 1 or latent[0].colours.any() or not all(x.updates for x in blocks):
        return False
    costs = [
        sum(densities.target(x.elements).density.cost for x in y.updates)
        for y in (*latent, *blocks)
    ]
    is_exact = not any(x.field and x.field.precision.sites for x in fields)
    # Without scales to follow, as in a block that was given, a field adds nothing to the groups.
    carrying = [x.cost for x in fields if x.proposal == "fitted"]
    is_large = sum(carrying) > DRAW_COST or not carrying
    return not is_exact and is_large and sum(costs[1:]) < (1 + CHEAP_GLOBALS) * costs[0]


def field_moves(
    densities: Densities, blocks: list[BlockPlan], names: list[str], given: FieldPlan | None
) -> list[MovePlan]:
    """Return moves that together cover all of `names`, or none. A selection gives its field."""
    graph, members = densities.graph, densities.graph.elements(names)
    is_small = len(blocks) == 1 and len(blocks[0].sizes) == 1 and members.size <= SMALL_BLOCK
    if not given and (is_small or any(block.backend == "black box" for block in blocks)):
        return []
    fields = [given.precision] if given else find_fields(graph, names)
    scales = [name for name in names if not any(name in field.names for field in fields)]
    if not fields or graph.elements(scales).size > MOST_SCALES:
        return []
    # A scale moves with the smallest field whose spread it sets, as that can take up most of its
    # change. Any other scale moves with the smallest of all.
    shaping = [set(graph.names_of(field.inputs[field.shaping])) for field in fields]
    shaping[-1] |= set(scales).difference(*shaping)
    shaping = [own.difference(*shaping[number + 1 :]) for number, own in enumerate(shaping)]
    units, moves = densities.target(members[None]).density.cost, []
    for precision, own in zip(fields, shaping, strict=True):
        leaders = graph.elements([name for name in scales if name in own])
        n_moves = -(-leaders.size // SCALES_PER_MOVE)
        each = bearing_cost(precision.work, units, members.size, 8) / 8
        count = min(field_particle_count(each * n_moves), *(x.n_particles for x in blocks))
        count = min(count, WIDTH) if given or count < WIDTH else count // WIDTH * WIDTH
        field = given or FieldPlan(precision, members, leaders, count)
        settings = {"follows": False, "local": True}
        cost = trajectory_cost(units, members.size) / 2
        moves.append(MovePlan("orbit", members[None], 2, cost=cost, field=field))
        moves += [
            MovePlan("fitted", part[None], count, 0, settings, None, count * each, field)
            for part in (np.array_split(leaders, n_moves) if n_moves else ())
        ]
    return moves
