"""The plan as a short table."""

from pymc_miis.samplers.base.plans import Plan

HEADINGS = (
    "variables", "groups", "moves", "N", "back end", "stores", "kept together by",
)  # fmt: skip


def rows(plan: Plan, stores: list[str]) -> list[tuple[str, ...]]:
    """Return a row per block. A move that runs only if warm-up finds that it pays has a "?"."""
    moves = [[block.kind] for block in plan.blocks]
    for kinds, block in zip(moves, plan.blocks, strict=True):
        kinds += ["summed out"] * block.is_summed
    for region in plan.regions:
        fields = [x.field.precision.names for n in region.fields if (x := plan.extras[n]).field]
        for number in region.blocks:
            if region.trajectory is not None and plan.blocks[number].updates:
                moves[number].append("trajectory" + "?" * (not region.required))
            if region.suits_passes:
                moves[number].append("field?")
            elif fields:
                roles = [any(x in names for names in fields) for x in plan.blocks[number].names]
                role = " and ".join(["field"] * any(roles) + ["scales"] * (not all(roles)))
                rivals = [] if region.keeps_fields else moves[number]
                moves[number] = [role, *(kind.rstrip("?") + "?" for kind in rivals)]
    for extra in plan.extras:
        if extra.followers is not None:
            moves[extra.followers].append("carried?")
    table: list[tuple[str, ...]] = []
    for block, kinds, store in zip(plan.blocks, moves, stores, strict=True):
        smallest, largest, n_colours = block.sizes.min(), block.sizes.max(), block.colours.max() + 1
        groups = f"{len(block.sizes)} of size {smallest}" + f" to {largest}" * int(
            largest > smallest
        )
        groups += f", in {n_colours} colours" * int(n_colours > 1)
        reason = "a joint proposal" if largest > 1 else "nothing"
        reason = "the terms of " + ", ".join(block.culprits) if block.culprits else reason
        names, count = ", ".join(block.names), str(block.n_particles)
        table.append((names, groups, ", ".join(kinds), count, block.backend, store, reason))
    return table
