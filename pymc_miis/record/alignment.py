"""Find the draws of a result that are finished, and arrange them as chains of one length."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.record import axes, identity, order

OWN_TYPE = "miis_dtype"  # the attribute of a variable that padding with NaN has made a float
_SHORTEST_PIECE, _SPARED_SHARE = 50, 0.02


def _by_draw(flags: xr.DataArray) -> NDArray:
    extra = [dim for dim in flags.dims if dim not in ("chain", "draw")]
    return flags.all(extra).transpose("chain", "draw").values


def _finished(stats: xr.Dataset, prefixes: Sequence[str]) -> NDArray:
    """Flag the kept draws. An interrupted Zarr trace, or a join of runs, has NaN for the rest."""
    names = [prefix + "weight_ess" for prefix in prefixes]
    for name in names:
        if name not in stats:
            raise axes.incomplete(name)
    written = [_by_draw(stats[name].notnull()) for name in names]
    finished = np.all(written, axis=0)
    if any((x.any(axis=1) != finished.any(axis=1)).any() for x in written):
        raise ValueError(
            "These chains come from steps with different settings or models, such as another "
            "n_particles, so their particles cannot be joined. Estimate from each run apart, or "
            "sample all with the same step."
        )
    # The store of a run that failed still has its warm-up among the draws.
    for name in {"in_warmup", "tune"}.intersection(map(str, stats)):
        finished &= ~_by_draw(stats[name] == 1)
    return finished


def _piece_length(lengths: NDArray) -> int:
    """Return the longest length of pieces that leaves out no draw, or else hardly any."""
    options = np.arange(lengths.max(), min(_SHORTEST_PIECE, lengths.max()) - 1, -1)
    lost = (lengths % options[:, None]).sum(axis=1)
    return int(
        options[np.argmax(lost <= (lost.min() and max(lost.min(), _SPARED_SHARE * lengths.sum())))]
    )


def _in_pieces(group: xr.Dataset, chains: NDArray, draws: NDArray) -> xr.Dataset:
    index = {"chain": xr.Variable("piece", chains), "draw": xr.Variable(("piece", "place"), draws)}
    cut = group.drop_vars(["chain", "draw"], errors="ignore").load().isel(index)
    cut = cut.rename_dims(piece="chain", place="draw")
    return cut.assign_coords(chain=np.arange(len(draws)), draw=np.arange(draws.shape[1]))


def _has_gaps(labels: NDArray, finished: NDArray) -> bool:
    """Say whether stretches of the draws were left out, and raise if the choice is less even."""
    patterns = {flags.tobytes(): flags for flags in finished}.values()
    runs = order.runs(labels)
    gaps = [order.has_gaps(labels[run][flags[run]]) for flags in patterns for run in runs]
    return any(gaps)


def _numbers_have_gaps(stats: xr.Dataset, prefix: str) -> bool:
    """Say the same by the step's own count of its sweeps, which new labels cannot hide."""
    if prefix + "number" not in stats:
        return False
    values = stats.variables[prefix + "number"].transpose("chain", "draw", ...).values
    numbers = np.unique(values.reshape(*values.shape[:2], -1)[..., 0].astype(float), axis=0)
    gaps = [_has_gaps(chain, np.ones((1, len(chain)), bool)) for chain in numbers]
    return any(gaps)


def _of_one_length(
    posterior: xr.Dataset, stats: xr.Dataset, finished: NDArray
) -> tuple[xr.Dataset, xr.Dataset]:
    if finished.all():
        return posterior, stats
    lengths = finished.sum(axis=1)
    if (finished[lengths > 0] == finished.any(axis=0)).all():
        kept = {"chain": lengths > 0, "draw": finished.any(axis=0)}
        posterior, stats = posterior.isel(kept), stats.isel(kept)
        length, outcome = int(lengths.max()), "Those without draws are left out."
    else:
        length = _piece_length(lengths)
        places = [np.flatnonzero(x)[x.sum() % length :].reshape(-1, length) for x in finished]
        chains = np.repeat(np.arange(len(places)), [len(x) for x in places])
        posterior, stats = (_in_pieces(x, chains, np.vstack(places)) for x in (posterior, stats))
        outcome = (
            f"They count as {len(chains)} chains of {length}, which leaves out "
            f"{(lengths % length).sum() or 'none'} of them."
        )
    if (lengths != length).any():
        listed = ", ".join(map(str, lengths))
        warnings.warn(f"The chains have {listed} finished draws. {outcome}", stacklevel=5)
    whole = {x: y.astype(y.attrs[OWN_TYPE]) for x, y in posterior.items() if OWN_TYPE in y.attrs}
    return posterior.assign(whole), stats


def aligned(
    posterior: xr.Dataset, stats: xr.Dataset, prefixes: Sequence[str]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return both groups with only the finished draws after warm-up that both have, in order.

    A selection that the stats cannot describe raises a `ValueError`.
    """
    given = order.by_chain_and_draw(posterior)
    all_stats = axes.in_own_order(order.by_chain_and_draw(stats))
    posterior, stats = order.paired(given, all_stats)
    if any(posterior.sizes[dim] < given.sizes[dim] for dim in ("chain", "draw")):
        warnings.warn(
            "Some draws of the posterior have no sample stats, and are left out. "
            + order.WHOLE_RESULTS,
            stacklevel=4,
        )
    finished = _finished(stats, prefixes)
    if not finished.any():
        raise ValueError("This result has no draws after warm-up. Select some, or sample again.")
    has_gaps = _has_gaps(order.draw_numbers(posterior), finished)
    posterior, stats = _of_one_length(posterior, stats, finished)
    headers = {prefix: axes.checked_header(stats, prefix) for prefix in prefixes}
    identity.check_unmasked(posterior, headers)
    identity.check_no_copies(posterior, stats, headers)
    identity.check_order(posterior, stats, headers)
    identity.check_pairing(posterior, stats, all_stats, headers)
    if has_gaps | _numbers_have_gaps(stats, prefixes[0]):
        warnings.warn(
            "Stretches of these draws were left out. The estimates hold only if the values of the "
            "draws had no say in that.",
            stacklevel=4,
        )
    return posterior, stats
