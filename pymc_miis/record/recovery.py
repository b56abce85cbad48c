"""Open the Zarr store of a run that did not end."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.record.alignment import OWN_TYPE
from pymc_miis.record.split import GROUPS, UNREADABLE, Stored, arrays_by_draw, open_array

_DATA = ("observed_data", "constant_data")
_NEEDS = "PyMC 6.5 or later with zarr 3"


def _open(folder: Path, group: str) -> xr.Dataset:
    return xr.open_dataset(
        folder, group=group, engine="zarr", consolidated=False, mask_and_scale=False
    ).load()


def _padded(variable: xr.DataArray, finished: xr.DataArray) -> xr.DataArray:
    """Put NaN where the store has only its fill value, which for an integer looks like a draw."""
    if variable.dtype.kind in "biu":
        variable = variable.assign_attrs({OWN_TYPE: variable.dtype.name})
    return variable.where(finished)


def _check_store(folder: Path) -> None:
    if (folder / ".zgroup").is_file():
        raise ValueError(
            f"{str(folder)!r} is a store of zarr 2, as PyMC wrote before 6.5. recover reads the "
            f"traces of {_NEEDS}. Upgrade both, and sample again."
        )
    if not all((folder / name).is_dir() for name in ("_sampling_state", *GROUPS[:2])):
        raise ValueError(
            f"{str(folder)!r} holds no Zarr trace of PyMC, or one that was killed before its first "
            f"draw. Pass the folder that was given to ZarrTrace, on {_NEEDS}."
        )
    try:
        import zarr
    except ImportError:
        raise ImportError('recover needs zarr 3. Install "zarr>=3".') from None
    if int(zarr.__version__.partition(".")[0]) < 3:
        raise ImportError(
            f'recover needs zarr 3, and this is {zarr.__version__}. Install "zarr>=3".'
        )


def _progress(folder: Path, name: str) -> float:
    """Return a number that PyMC keeps of a run, or 0 if it did not get to write it."""
    array = open_array(folder / "_sampling_state" / name)
    try:
        return 0 if array is None else array[()]
    except UNREADABLE:
        return 0


def _lengths(folder: Path, tune: int, stats: list[Stored]) -> NDArray:
    """Return how many draws after warm-up each chain has written."""
    # PyMC counts a chunk once all of it is written, so one that a kill has torn is left out.
    counts = open_array(folder / "_sampling_state" / "draw_idx")
    lengths = np.zeros(0 if counts is None else counts.shape, int)
    for chain in range(len(lengths)):
        try:
            lengths[chain] = max(counts[chain] - tune, 0)
        except UNREADABLE:  # the count itself is torn, so the chunks before it are whole
            lengths[chain] = max(stored.n_whole(chain) for stored in stats)
    return lengths


def _restored(stored: Stored, shape: tuple[int, ...]) -> NDArray | None:
    """Return the draws of a torn stat that is the same at all of them."""
    if stored.folder.name == "in_warmup":
        return np.zeros(shape, bool)
    if "miis_" in stored.folder.name and stored.folder.name.endswith("_header"):
        headers = stored.warm_up[:, 0]
        header = headers[headers.any(axis=1)][0]
        return np.tile(header, (*shape, 1))
    return None


def _dataset(arrays: list[Stored], torn: list[Path], lengths: NDArray) -> xr.Dataset:
    chains = np.flatnonzero(lengths)
    group = xr.Dataset(coords={"chain": chains, "draw": np.arange(lengths.max())})
    variables, coords = {}, {}
    for stored in arrays:
        if stored.folder in torn:
            array, values = stored.warm_up, _restored(stored, (len(chains), lengths.max()))
        else:
            array, values = stored.array, stored.draws(chains, lengths[chains])
        if values is None:
            continue
        dims = array.metadata.dimension_names
        variables[stored.folder.name] = xr.Variable(dims, _plain(values), dict(array.attrs))
        for dim in dims[2:]:
            if dim not in coords and (labels := open_array(stored.folder.parent / dim)) is not None:
                coords[dim] = _plain(labels[:])
    return group.assign(variables).assign_coords(coords)


def _plain(values: NDArray) -> NDArray:
    """Turn NumPy's strings of any length into objects, which netCDF can save."""
    return values.astype(object) if values.dtype.kind == "T" else values


def _salvaged(groups: dict[str, list[Stored]], lengths: NDArray) -> tuple[NDArray, list[Path]]:
    """Return the lengths to keep, and the arrays to leave out, of a store that may be torn."""
    torn, kept = [], lengths
    for name, arrays in groups.items():
        for stored in (stored for stored in arrays if stored.may_be_torn):
            whole = np.minimum(kept, [stored.n_whole(chain) for chain in range(len(kept))])
            is_needed = name == "posterior" and all(x is stored or x.folder in torn for x in arrays)
            if (whole == kept).all():
                continue
            if is_needed or (name == "posterior" and 2 * whole.sum() >= lengths.sum()):
                kept = whole
            else:
                torn.append(stored.folder)
    return kept, torn


def recover(folder: str | os.PathLike[str]) -> xr.DataTree:
    """Open the Zarr store of a run that failed or was killed.

    Sample with ``trace=pymc.backends.zarr.ZarrTrace(folder)`` to have such a store. PyMC writes it
    every `draws_per_chunk` draws, and that needs PyMC 6.5 or later with zarr 3. The
    store is only read.

    Parameters
    ----------
    folder : str or path

    Returns
    -------
    xarray.DataTree
        Every draw after warm-up that reached the store. Chains without any are left out, and
        shorter ones are padded with NaN. The functions of this package skip that padding.

    Raises
    ------
    ValueError
        If the folder holds no such store, or no chain got past warm-up.

    Warns
    -----
    UserWarning
        If the kill came while PyMC rewrote an array at the end of the run. What that array may
        have lost is left out.
    """
    folder = Path(folder)
    _check_store(folder)
    tune = int(_progress(folder, "tuning_steps"))
    arrays = arrays_by_draw(folder, tune, has_ended=_progress(folder, "sampling_time") > 0)
    written = _lengths(folder, tune, arrays["sample_stats"])
    if not written.any():
        raise ValueError(
            f"No chain in {str(folder)!r} got past its {tune} warm-up steps, so there are no draws "
            "to recover. Sample again."
        )
    lengths, torn = _salvaged(arrays, written)
    cause = f"The run in {str(folder)!r} was killed while PyMC rewrote its arrays without warm-up"
    if not lengths.any():
        raise ValueError(f"{cause}, and the posterior's draws were only in memory. Sample again.")
    groups = {name: _open(folder, name) for name in _DATA if (folder / name).is_dir()}
    finished = xr.DataArray(
        np.arange(lengths.max()) < lengths[lengths > 0, None], dims=("chain", "draw")
    )
    for name in arrays:
        group = _dataset(arrays[name], torn, lengths)
        if not finished.all():
            kinds = "f" if name == "sample_stats" else "biuf"
            group = group.assign(
                {x: _padded(y, finished) for x, y in group.items() if y.dtype.kind in kinds}
            )
        groups[name] = group.assign_attrs(tuning_steps=tune)
    lost = [f"{x.parent.name}/{x.name}" for x in torn if x.name not in groups[x.parent.name]]
    if n_lost := (written - lengths).sum():
        lost.append(f"{n_lost} of the {written.sum()} draws")
    if lost:
        warnings.warn(f"{cause}. Left out, as they may be torn: {', '.join(lost)}.", stacklevel=2)
    return xr.DataTree.from_dict(groups)
