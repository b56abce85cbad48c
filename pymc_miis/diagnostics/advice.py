"""Name what is wrong with a block, and a remedy that is open to it and not in use already."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators import ranks
from pymc_miis.estimators.convergence import OTHER_MODE, trapped_group
from pymc_miis.estimators.errors import plain_ess
from pymc_miis.estimators.guard import is_rare
from pymc_miis.estimators.labelled import element_labels
from pymc_miis.estimators.regression import time_last
from pymc_miis.estimators.unseen import misses_mode, unseen_shift
from pymc_miis.record.format import LOW_MOVE_RATE
from pymc_miis.record.reader import BlockRecord, Record

_LEAST_ESS, _AMPLE_ESS, _LEAST_SHARE, _WORST_R_HAT = 100, 400, 0.15, 1.04
_CURABLE_SHARE = 0.1
_NOTABLE_SHIFT = 0.02  # in sds: about the error of a default run's plain mean
_HEAVY_TAIL, _FUNNEL_CORRELATION = 0.9, 0.7
_CLEAR_GAP, _MOST_LABELS = 4.0, 12  # in sds of the gap; exchangeable values have about 1.3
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
    if invalid := int(block.step["invalid"][..., block.number].sum()):
        yield (
            f"{invalid} particles had a NaN density and got no weight. Look for the log or the "
            "root of a negative number in the model."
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
    if is_audited and misses_mode(block.step):
        yield f"The draws {OTHER_MODE}."
    if name := _switching(record, block):
        yield (
            f"The elements of {name} swap their labels, so the mean of each mixes the components. "
            "Give it transform=pm.distributions.transforms.ordered, with an ordered initval."
        )
    elif (trapped := trapped_group(block)) is not None:
        remedy = _unused_setting(record, block) or "Narrow the priors of what it switches on."
        yield (
            f"{group_label(record, block, trapped)} is held in place by other unknowns, although "
            f"other values are likely. {remedy}"
        )
    else:
        yield from _of_mixing(record, block)


def _of_mixing(record: Record, block: BlockRecord) -> Iterator[str]:
    traits = block.header.traits
    rates, ess = block["moved"].mean(axis=(0, 1)), block["ess"]
    remedy, count = _unused_setting(record, block), ess[..., 0].size
    # Where a setting would cure it, slowness is worth naming sooner.
    least = max(min(_LEAST_ESS, _LEAST_SHARE * count), _CURABLE_SHARE * count * bool(remedy))
    faults, slow = [], _slow_elements(record, block, least)
    worst = min(slow, key=lambda x: x.ess, default=None)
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
    if worst:
        label = element_labels(worst.name, record.draws(worst.name))[worst.element]
        faults.append(f"{label} mixes slowly (plain ESS {worst.ess:.0f}, R-hat {worst.r_hat:.2f}).")
        for scale in slow if remedy else ():
            if partner := _funnel_partner(record, scale):
                faults.append(f"{scale.name} forms a funnel with {partner}.")
        remedy = remedy or _last_resort(worst)
    if faults:
        remedy = remedy or "Take more draws, and compare chains with other initvals."
        yield " ".join(filter(None, [*faults, block.header.obstacle, remedy]))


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


def _last_resort(worst: _Mixing) -> str:
    within = plain_ess(worst.series[:, None])
    if (
        len(within) > 1
        and worst.r_hat > 1.1
        and within.min() > _LEAST_SHARE * worst.series.shape[1]
    ):
        return (
            "Each chain mixes well, but in a mode of its own. Constrain the model, by a sign or an "
            "order, so that one mode is left."
        )
    return f"Take {np.ceil(_AMPLE_ESS / max(worst.ess, 1)):.0f} times as many draws."


def _slow_elements(record: Record, block: BlockRecord, least: float) -> list[_Mixing]:
    """Of each variable, return the slowest element whose ESS is too low or whose chains differ."""
    slow = []
    for name in (x for x in block.header.variables if x in record.posterior):
        draws, found = record.draws(name).values, list[_Mixing]()
        count = draws.shape[0] * draws.shape[1]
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
                    _Mixing(ess[row], r_hat[row], name, start + int(row), series[row].copy())
                )
            found = sorted(found, key=lambda x: x.ess)[:1]
        slow += found
    return slow


def _funnel_partner(record: Record, scale: _Mixing) -> str | None:
    """Find a continuous vector whose spread rises and falls with a positive, continuous value."""
    if record.draws(scale.name).dtype.kind != "f" or not np.all(scale.series > 0):
        return None
    names = (x for block in record.blocks for x in block.header.variables if x in record.posterior)
    for name in (x for x in names if x != scale.name):
        if (draws := record.draws(name).values).dtype.kind == "f" and draws[0, 0].size >= 3:
            spread = np.log(draws.reshape(scale.series.size, -1).std(axis=1) + 1e-300)
            if (
                abs(np.corrcoef(spread, np.log(scale.series).reshape(-1))[0, 1])
                > _FUNNEL_CORRELATION
            ):
                return name
    return None


def _switching(record: Record, block: BlockRecord) -> str | None:
    """Find a vector whose sorted values lie clearly apart, while their order changes."""
    if any(x.header.traits.switching for x in record.blocks):
        return None  # twin predictors take turns, as they should
    for name in (x for x in block.header.variables if x in record.posterior):
        draws = record.draws(name).values
        for axis in range(
            2, draws.ndim if draws.dtype.kind == "f" and draws[0, 0].size <= 200 else 0
        ):
            if not 2 <= draws.shape[axis] <= _MOST_LABELS:
                continue
            values = np.moveaxis(draws, axis, -1).reshape(
                draws.shape[0] * draws.shape[1], -1, draws.shape[axis]
            )
            order = np.argsort(values, axis=2)
            gaps = np.diff(np.take_along_axis(values, order, axis=2), axis=2)
            lower = np.cumsum(2**order, axis=2)[..., :-1]  # which elements lie below each gap
            is_swapped = np.mean(lower != np.median(lower, axis=0), axis=0) > 0.002
            if np.any((gaps.mean(axis=0) > _CLEAR_GAP * gaps.std(axis=0)) & is_swapped):
                return name
    return None
