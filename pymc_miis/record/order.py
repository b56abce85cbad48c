"""Put a result's draws back in the order of their run, and refuse a choice that is no run.

Error bars rest on the order of the draws. A control has mean zero, and particles stand for a draw,
only if the draws were chosen without a look at their values. The labels are the witness of both.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_DIMS = ("chain", "draw")
_SHORTEST_RUN = 10  # or a bootstrap could pass for a join of runs
_SHORTEST_STRETCH, _NARROWEST_GAP = 40, 10  # of slices that were joined
WHOLE_RESULTS = "Select or join whole results, and not the posterior alone."
_REMEDY = (
    "Select chains, and slices of draws with any step. For a mean given an event, estimate the "
    "event and its product with the quantity from all the draws. For a resample, use ArviZ's own "
    "summary."
)


def by_chain_and_draw(group: xr.Dataset) -> xr.Dataset:
    """Return a group with both dims, also if they were stacked or one label was selected."""
    strays = [dim for dim in _DIMS if dim in group.coords and group[dim].dims not in ((), (dim,))]
    if strays:
        stacked, *others = group[strays[0]].dims
        if others or len(strays) < 2 or stacked in _DIMS:
            raise ValueError(f"These draws were picked one by one. {_REMEDY}")
        if stacked not in group.indexes:
            group = group.set_index({stacked: _DIMS})
        if not group.indexes[stacked].is_unique:
            raise ValueError(f"Some of these draws are repeated. {_REMEDY}")
        group = group.unstack([stacked])
    return group.expand_dims([dim for dim in _DIMS if dim not in group.dims])


def _has_repeats(labels: NDArray) -> bool:
    return len(set(labels.tolist())) < len(labels)


def paired(posterior: xr.Dataset, stats: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the chains and draws that both groups have, with the draws in order."""
    for dim in _DIMS:
        ours, theirs = posterior[dim].values, stats[dim].values
        if np.array_equal(ours, theirs):
            continue
        places = {label: place for place, label in enumerate(theirs.tolist())}
        kept = np.array([label in places for label in ours.tolist()], bool)
        if _has_repeats(theirs) or (ours.size and not kept.any()):
            raise ValueError(
                f"The posterior and the sample stats have different labels for {dim!r}, so they "
                f"cannot be paired. {WHOLE_RESULTS}"
            )
        posterior = posterior.isel({dim: kept})
        stats = stats.isel({dim: np.array([places[x] for x in ours[kept].tolist()], int)})
    labels = draw_numbers(posterior)
    if (np.diff(labels) < 0).any() and not _has_repeats(labels):
        order = np.argsort(labels)
        return posterior.isel(draw=order), stats.isel(draw=order)
    return posterior, stats


def draw_numbers(group: xr.Dataset) -> NDArray:
    """Return the draws' labels, or their places if the labels tell no order."""
    labels = group["draw"].values
    return labels.astype(float) if labels.dtype.kind in "iuf" else np.arange(len(labels)) * 1.0


def runs(labels: NDArray) -> list[NDArray]:
    """Return the places of each run's draws. The labels start again where runs were joined."""
    found = np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels) <= 0) + 1)
    # The first draws of a join may end anywhere in a run.
    if any(len(run) < _SHORTEST_RUN for run in found[:-1]):
        raise ValueError(
            "These draws are repeated, or are joined runs out of order, so their error cannot be "
            f"judged. {_REMEDY}"
        )
    return found


def _is_even(labels: NDArray) -> bool:
    steps = np.diff(labels)
    if np.allclose(steps, steps[:1]):
        return True
    # Thinning to a given number of draws rounds its step.
    line = np.linspace(labels[0], labels[-1], len(labels))
    return bool(steps.min() >= 2 and np.ptp(steps) <= 1 and np.abs(labels - line).max() <= 1)


def has_gaps(labels: NDArray) -> bool:
    """Say whether one run's labels are of several long slices, and raise if they are less even."""
    if _is_even(labels):
        return False
    steps = np.diff(labels)
    stretches = np.split(labels, np.flatnonzero(steps > _NARROWEST_GAP * steps.min()) + 1)
    are_long = all(len(stretch) >= _SHORTEST_STRETCH for stretch in stretches[:-1])
    if are_long and all(map(_is_even, stretches)):
        return True
    raise ValueError(
        "These draws are not evenly spaced, as after a mask or a random choice. If their values "
        f"had a say in that, the weights and controls no longer describe them. {_REMEDY}"
    )
