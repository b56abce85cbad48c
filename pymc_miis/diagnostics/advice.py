"""Name what is wrong with a block, and a remedy that is open to it and not in use already."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.diagnostics import causes
from pymc_miis.estimators import ranks
from pymc_miis.estimators.convergence import OTHER_MODE, trapped_group
from pymc_miis.estimators.errors import plain_ess
from pymc_miis.estimators.guard import is_rare
from pymc_miis.estimators.regression import time_last
from pymc_miis.estimators.selection import element_labels
from pymc_miis.estimators.trouble import Trouble, frozen_chains, mode_centres, trouble_of
from pymc_miis.estimators.unseen import misses_mode, unseen_shift
from pymc_miis.record.format import LOW_MOVE_RATE
from pymc_miis.record.reader import BlockRecord, Record, is_frequent

_LEAST_ESS, _AMPLE_ESS, _LEAST_SHARE, _WORST_R_HAT = 100, 400, 0.15, 1.04
_CURABLE_SHARE = 0.1
_NOTABLE_SHIFT = 0.02  # in sds: about the error of a default run's plain mean
_HEAVY_TAIL = 0.9
_SLICE_VALUES = 500_000


class _Mixing(NamedTuple):
    """Of one element of a variable."""

    ess: float
    r_hat: float
    name: str
    element: int
    series: NDArray  # (chain, draw)


def group_label(record: Record, block: BlockRecord, group: int) -> str:
    """Name a group by its elements, with ":" along the axes that it spans."""
    labels = []
    for name in block.header.variables:
        shape = block.header.outputs.get(name)
        if shape is None or not (members := np.flatnonzero(block.groups(name) == group)).size:
            continue
        axes = [np.arange(length) for length in shape]
        if record.same_shape(name, shape) and not record.is_changed(name, block.step):
            axes = [record.draws(name)[dim].values for dim in record.draws(name).dims[2:]]
        places = np.unravel_index(members, shape) if shape else ()
        entries = [
            str(axis[place[0]]) if np.ptp(place) == 0 else ":"
            for axis, place in zip(axes, places, strict=True)
        ]
        labels.append(f"{name}[{', '.join(entries)}]" if entries else name)
    return " & ".join(labels) or f"group {group}"


def advice(record: Record, block: BlockRecord) -> Iterator[str]:
    if is_frequent(invalid := block.step["invalid"][..., block.number]):
        yield (
            f"{int(invalid.sum())} particles had a NaN density and got no weight. Look for the "
            "log or the root of a negative number in the model."
        )
    rejected = int(block.step["rejected"].sum()) if "rejected" in block.step else 0
    if rejected and block is block.step.blocks[-1]:
        yield (
            f"The model raised an error at {rejected} particles, which got no weight. Make sure "
            "that the posterior has no mass where it fails."
        )
    is_audited = not block.step.header.audited.keys().isdisjoint(block.header.variables)
    if is_audited and (shift := unseen_shift(block.step)) > _NOTABLE_SHIFT:
        yield (
            f"A far tail or a second mode holds mass that no draw has reached, and can move a mean "
            f"by {shift:.2g} sds. The error bars allow for that. If it is not meant to be there, "
            "narrow the priors."
        )
    slow = _slow_elements(record, block)
    troubles = {_trouble(record, x) for x in slow if x.series.dtype.kind == "f"}
    has_mode, is_frozen = is_audited and misses_mode(block.step), Trouble.FROZEN in troubles
    if has_mode and Trouble.MODES not in troubles:  # which is told with the modes' places
        yield f"The draws {OTHER_MODE}."
    yield from _of_divergences(record, block)
    if not is_frozen and (names := causes.swapped(record, block)):
        yield (
            f"The elements of {', '.join(names)} swap their labels, so the mean of each mixes the "
            "components. Report what no order changes, such as predictions or sorted values, with "
            "f=. If the components have one prior, you can instead give their locations "
            "transform=pm.distributions.transforms.ordered, with an ordered initval."
        )
    elif (trapped := trapped_group(block)) is not None:
        remedy = _unused_setting(record, block) or "Narrow the priors of what it switches on."
        yield (
            f"{group_label(record, block, trapped)} is held in place by other unknowns, although "
            f"other values are likely. {remedy}"
        )
    else:
        yield from _of_mixing(record, block, slow, has_mode)


def _of_divergences(record: Record, block: BlockRecord) -> Iterator[str]:
    """Speak once in a run: at the block where they gather, or else the first that NUTS can move."""
    if not record.diverges:
        return
    name, words = causes.divergent_region(record) or (None, "")
    blocks = [x for x in record.blocks if name in x.header.variables]
    if block is next(
        iter(blocks + [x for x in record.blocks if x.header.traits.replaceable]), None
    ):
        is_tried = block.step.header.settings.get("short_steps")
        remedy = "Reparametrise" if is_tried else "Give it target_accept=0.99, or reparametrise"
        yield (
            f"The step had {record.divergences.sum()} divergences in {record.divergences.size} "
            f"draws{', mostly where ' * bool(words)}{words}. The draws may miss that region. "
            f"{remedy}: write effects as a scale times standard normals, and keep priors off "
            "sharp edges."
        )


def _trouble(record: Record, mixing: _Mixing) -> Trouble:
    return trouble_of(mixing.series, record.diverges)


def _of_mixing(
    record: Record, block: BlockRecord, slow: list[_Mixing], has_mode: bool
) -> Iterator[str]:
    traits = block.header.traits
    rates, ess = block["moved"].mean(axis=(0, 1)), block["ess"]
    setting, faults = _unused_setting(record, block), []
    worst = min(slow, key=lambda x: (list(Trouble).index(_trouble(record, x)), x.ess), default=None)
    # A certain value never moves, and is none the worse.
    may_be_certain = traits.enumerated or (traits.discrete and not worst)
    if traits.enumerated and block.may_be_trapped and not rates.any():
        faults.append("No label ever changed.")
    elif rates.min() < LOW_MOVE_RATE and not may_be_certain:
        faults.append(f"It rarely moves in {group_label(record, block, int(rates.argmin()))}.")
    elif traits.user_defined and ess.mean() < block.header.n_particles / 4:
        faults += ["One particle often takes all the weight."] * bool(
            np.quantile(ess, 0.01) < 1 / _HEAVY_TAIL
        )
    remedy = setting or "Raise n_particles, and compare chains from other initvals."
    if worst:
        cause, remedy = _cause_and_remedy(record, worst, setting, has_mode)
        faults.append(cause)
        for scale in slow if _trouble(record, worst) is not Trouble.MODES else ():
            if partner := causes.funnel_partner(record, scale.name, scale.series):
                faults.append(f"{scale.name} forms a funnel with {partner}.")
    if faults:
        yield " ".join(filter(None, [*faults, block.header.obstacle, remedy]))


def _cause_and_remedy(
    record: Record, worst: _Mixing, setting: str | None, has_mode: bool
) -> tuple[str, str]:
    label = element_labels(worst.name, record.draws(worst.name))[worst.element]
    figures, trouble = (
        f"(plain ESS {worst.ess:.0f}, R-hat {worst.r_hat:.2f})",
        _trouble(record, worst),
    )
    if trouble is Trouble.FROZEN:
        chains = record.posterior["chain"].values[frozen_chains(worst.series)]
        return (
            f"{label} is frozen in chain {', '.join(map(str, chains))} {figures}, so a longer run "
            "would not help.",
            setting
            or "Pass initvals in the bulk of the posterior, and tune=2000. If it freezes again, "
            "look for a spike or a wall there, such as a scale near zero, and narrow the prior.",
        )
    if trouble is Trouble.MODES and (centres := mode_centres(worst.series)):
        return (
            f"{label} has a second mode: the chains settle near {centres[0]:.3g} and near "
            f"{centres[1]:.3g}, and cannot weigh the two {figures}.",
            "Constrain the model, by a sign, an order or a prior, so that one mode is left.",
        )
    if trouble is Trouble.CRAWLING:
        partner = causes.ridge_partner(record, worst.name, worst.series)
        return (
            f"{label} crawls {figures}{f', on a ridge with {partner}' if partner else ''}.",
            setting
            or "The data may not pin it down. Narrow its prior, or rewrite the model in terms that "
            "they do pin down. If all chains drift one way, pass tune=2000.",
        )
    # Divergences and modes have had their own advice.
    is_plain = trouble is Trouble.SLOW and not has_mode
    more = f"Take {max(np.ceil(_AMPLE_ESS / max(worst.ess, 1)), 2):.0f} times as many draws."
    return f"{label} mixes slowly {figures}.", setting or more * is_plain


def _unused_setting(record: Record, block: BlockRecord) -> str | None:
    """Name the first of the defaults that this run did without."""
    step, settings = block.step, block.step.header.settings
    if block.header.traits.user_defined or settings.get("proposal"):
        return "Use the default proposal, or make yours wider, as Defensive does."
    if not settings.get("adapt", True):
        return "Leave adapt=True, so that warm-up fits the proposals."
    is_walk = any(x.header.traits.local for x in step.blocks)
    tuned = int(step["tuned"].min()) if "tuned" in step else None
    if tuned is not None and tuned < (1000 if is_walk else 300):
        return f"Warm-up had only {tuned} steps. Pass tune=1000."
    if is_walk or settings.get("blocks") or not settings.get("whole", len(record.steps) == 1):
        return "Give all the variables to one MIISGibbs() without blocks, which moves them jointly."
    if not settings.get("fused", True) and any(x.header.traits.discrete for x in step.blocks):
        return 'Leave backend="auto", under which discrete variables are summed out.'
    return None


def _slow_elements(record: Record, block: BlockRecord) -> list[_Mixing]:
    """Of each variable, return the slowest element whose ESS is too low or whose chains differ."""
    slow, count = [], block["moved"][..., 0].size
    # Where a setting would cure it, slowness is worth naming sooner.
    curable = _CURABLE_SHARE * count * bool(_unused_setting(record, block))
    least = max(min(_LEAST_ESS, _LEAST_SHARE * count), curable)
    for name in (x for x in block.header.variables if x in record.posterior):
        draws, found = record.draws(name).values, list[_Mixing]()
        flat, width = draws.reshape(*draws.shape[:2], -1), max(_SLICE_VALUES // count, 1)
        for start in range(0, flat.shape[2], width):
            series = time_last(flat, slice(start, start + width))
            r_hat, is_whole = ranks.rank_r_hat(series), draws.dtype.kind != "f"
            # A few far draws of a heavy tail would decide the ESS.
            ends = np.quantile(
                series[..., :: 1 + count // 400], [0.02, 0.98], axis=(1, 2), keepdims=True
            )
            ess = plain_ess(series if is_whole else np.clip(series, *ends))
            ess[(np.ptp(series, axis=(1, 2)) == 0) & (not is_whole)] = 1
            is_poor = (ess < least) | (r_hat > max(_WORST_R_HAT, 1 + 30 / count))
            for row in np.flatnonzero(is_poor & ~(is_whole & is_rare(series))):
                found.append(
                    _Mixing(ess[row], r_hat[row], name, start + int(row), flat[..., start + row])
                )
            found = sorted(found, key=lambda x: x.ess)[:1]
        slow += found
    return slow
