"""Make the plan: the blocks, and the further moves that warm-up may add to them."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost, fit_cost, trajectory_cost
from pymc_miis.density.store import Densities
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan, Plan, Region
from pymc_miis.samplers.hmc.trajectory import PATH_PARTICLES
from pymc_miis.samplers.importance.laplace_transport import MOST_LEADERS, carried_particle_count
from pymc_miis.samplers.latent_gaussian.strategy import field_moves, suits_passes
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.sweep.blocks import BlockPlanner, gradient_for

_MOST_GLOBALS = 32


def global_elements(graph: ModelGraph) -> NDArray:
    """Return the elements of the smallest variables, as many as a regression can afford."""
    names = sorted(graph.unknowns, key=lambda name: graph.unknowns[name].size)
    totals = np.cumsum([graph.unknowns[name].size for name in names])
    return np.sort(graph.elements(names[: np.searchsorted(totals, _MOST_GLOBALS, side="right")]))


def make_plan(densities: Densities, options: Options) -> Plan:
    graph, planner = densities.graph, BlockPlanner(densities, options)
    plan = Plan(options.step, planner.blocks(), [], [], [])
    if options.walk and (names := [x for x in options.names if graph.is_discrete(x)]):
        # A walk alone would never reach a spike or a second mode of an integer.
        plan.extras.extend(planner.discrete(names).updates)
        plan.required.extend(range(len(plan.extras)))
    if options.kernel is None:
        for members in _territories(plan.blocks, options):
            _add_territory(plan, densities.marginal, options, members)
    return plan


def _territories(blocks: list[BlockPlan], options: Options) -> list[list[int]]:
    """Join the blocks that the step chose itself. A trajectory stays within one that was given."""
    given = {name for block in options.blocks or [] for name in block}
    default = [
        number
        for number, block in enumerate(blocks)
        if all(x.proposal == "fitted" for x in block.updates)
    ]
    own = [number for number in default if blocks[number].names[0] not in given]
    return [[number] for number in default if number not in own] + [own] * bool(own)


def _add_territory(plan: Plan, densities: Densities, options: Options, members: list[int]) -> None:
    graph, blocks, first = densities.graph, [plan.blocks[x] for x in members], len(plan.extras)
    names = [name for name in graph.unknowns if any(name in block.names for block in blocks)]
    required, trajectory = not all(block.updates for block in blocks), None
    if required and gradient_for(graph, names) is None:
        # Some other block has no gradient, so each goes its own way.
        for number in members:
            _add_territory(plan, densities, options, [number])
        return
    is_coupled = len(blocks) > 1 or blocks[0].sizes.max() > 1 or blocks[0].colours.any()
    if required or (options.adapt and is_coupled):
        elements, trajectory = graph.elements(names)[None], first
        count = min(block.n_particles for block in blocks)
        count = count if required else min(count, PATH_PARTICLES)
        units = max(
            sum(densities.target(x.elements).density.cost for x in b.updates) for b in blocks
        )
        cost = trajectory_cost(units, elements.size)
        plan.extras.append(MovePlan("trajectory", elements, count, cost=cost))
    has_fields = options.adapt and Shortcut.FIELDS not in graph.without
    if has_fields:
        plan.extras.extend(filter(None, (_carried(plan, densities, x) for x in members)))
    first_of_fields = len(plan.extras)
    given = next((x.updates[0].field for x in plan.blocks if x.kind == "selection"), None)
    if given or (has_fields and trajectory is not None):
        plan.extras.extend(field_moves(densities, blocks, names, given))
    extras = list(range(first, len(plan.extras)))
    fields = extras[first_of_fields - first :]
    suits = not given and suits_passes(densities, blocks, plan.extras[first_of_fields:])
    region = Region(members, extras, trajectory, fields, [first] * required, bool(given), suits)
    plan.regions.append(region)


def _carried(plan: Plan, densities: Densities, number: int) -> MovePlan | None:
    """Return a move of the global values under which a block of many groups follows them."""
    block = plan.blocks[number]
    targets = [densities.target(x.elements) for x in block.updates]
    if len(block.sizes) < MANY_GROUPS or block.colours.any() or block.backend == "black box":
        return None
    if not targets or not all(target.follows_others for target in targets):
        return None
    others = [
        x
        for x in plan.blocks
        if x.kind == "fitted" and x.backend != "black box" and len(x.elements) < len(block.elements)
    ]
    leaders = np.intersect1d(global_elements(densities.graph), block.neighbours)
    leaders = leaders[np.isin(leaders, np.concatenate([[], *(x.elements for x in others)]))]
    if not 0 < leaders.size <= MOST_LEADERS:
        return None
    each = 0.0
    for target in targets:
        n_groups, size = target.elements.shape
        units = target.density.cost + (1 + 2 * size) * target.moving.cost
        each += density_cost(units, 16) / 16 + 1.5 * fit_cost(16 * n_groups, size) / 16
    count, settings = carried_particle_count(each), {"follows": False, "local": True}
    return MovePlan("fitted", leaders[None], count, 0, settings, number, count * each)
