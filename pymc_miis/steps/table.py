"""The plan as a short table."""

import numpy as np

from pymc_miis.samplers.base.plans import BlockPlan, Candidate, MovePlan, Plan, Region

HEADINGS = (
    "variables", "groups", "strategies", "N", "back end", "stores", "kept together by",
)  # fmt: skip


def rows(plan: Plan, stores: list[str]) -> list[tuple[str, ...]]:
    """Return a row per block. A strategy that runs only if warm-up finds that it pays has a "?"."""
    regions = {number: region for region in plan.regions for number in region.blocks}
    table: list[tuple[str, ...]] = []
    for number, (block, store) in enumerate(zip(plan.blocks, stores, strict=True)):
        names = ", ".join(block.names)
        beside = [x for x, moves in plan.beside.items() if _reach(moves, block)]
        strategies = ", ".join(_strategies(block, regions.get(number)) + beside)
        count = str(block.n_particles)
        table.append((names, _groups(block), strategies, count, block.backend, store, _ties(block)))
    return table


def _reach(moves: list[MovePlan], block: BlockPlan) -> bool:
    return any(np.isin(move.elements, block.elements).any() for move in moves)


def _strategies(block: BlockPlan, region: Region | None) -> list[str]:
    own = list(dict.fromkeys(filter(None, [block.strategy, block.tied_by])))
    if region is None:
        return own
    first = next((x for x in region.candidates if not x.is_baseline), None)
    rivals = [x for x in region.candidates if x is not first]
    if first is None:
        others = [x.strategy if x.is_required else x.strategy + "?" for x in rivals]
        return list(dict.fromkeys(own + others))
    others = [] if first.is_exact else [x.strategy for x in rivals]
    return [_with_roles(first, block), *(name + "?" for name in dict.fromkeys(others))]


def _with_roles(candidate: Candidate, block: BlockPlan) -> str:
    roles = sorted({candidate.roles[name] for name in block.names if name in candidate.roles})
    return f"{candidate.strategy} ({' and '.join(roles)})" if roles else candidate.strategy


def _groups(block: BlockPlan) -> str:
    smallest, largest = block.sizes.min(), block.sizes.max()
    text = f"{len(block.sizes)} of size {smallest}"
    if largest > smallest:
        text += f" to {largest}"
    if block.colours.any():
        text += f", in {block.colours.max() + 1} colours"
    return text


def _ties(block: BlockPlan) -> str:
    if block.culprits:
        return "the terms of " + ", ".join(block.culprits)
    return "a joint proposal" if block.sizes.max() > 1 else "nothing"
