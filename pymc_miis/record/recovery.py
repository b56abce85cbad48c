"""Open the Zarr store of a run that did not end."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_miis.record.alignment import OWN_TYPE

_BY_DRAW = ("posterior", "sample_stats", "unconstrained_posterior")
_DATA = ("observed_data", "constant_data")


def _open(folder: Path, group: str) -> xr.Dataset:
    return xr.open_dataset(
        folder, group=group, engine="zarr", consolidated=False, mask_and_scale=False
    ).load()


def _padded(variable: xr.DataArray, finished: xr.DataArray) -> xr.DataArray:
    """Put NaN where the store has only its fill value, which for an integer looks like a draw."""
    if variable.dtype.kind in "biu":
        variable = variable.assign_attrs({OWN_TYPE: variable.dtype.name})
    return variable.where(finished)


def recover(folder: str | os.PathLike[str]) -> xr.DataTree:
    """Open the Zarr store of a run that failed or was killed.

    Sample with ``trace=pymc.backends.zarr.ZarrTrace(folder)`` to have such a store. PyMC writes it
    every `draws_per_chunk` draws, and that needs PyMC 6. The store is only read.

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
    """
    folder = Path(folder)
    if not all((folder / name).is_dir() for name in ("_sampling_state", *_BY_DRAW[:2])):
        raise ValueError(
            f"{str(folder)!r} holds no Zarr trace of PyMC. Pass the folder that was given to "
            "ZarrTrace."
        )
    import zarr

    progress = zarr.open_group(folder / "_sampling_state", mode="r")
    tune = int(np.asarray(progress["tuning_steps"]))
    # PyMC counts a chunk once all of it is written, so one that a kill has torn is left out.
    lengths = np.maximum(np.asarray(progress["draw_idx"]) - tune, 0)
    if not lengths.any():
        raise ValueError(
            f"No chain in {str(folder)!r} got past its {tune} warm-up steps, so there are no draws "
            "to recover. Sample again."
        )
    groups = {name: _open(folder, name) for name in _DATA if (folder / name).is_dir()}
    chains = np.flatnonzero(lengths)
    finished = xr.DataArray(
        np.arange(lengths.max()) < lengths[chains, None], dims=("chain", "draw")
    )
    for name in (name for name in _BY_DRAW if (folder / name).is_dir()):
        # PyMC moves the warm-up to a group of its own when a run ends, even by Ctrl-C.
        first = 0 if (folder / f"warmup_{name}").is_dir() else tune
        group = _open(folder, name).isel(chain=chains, draw=slice(first, first + lengths.max()))
        group = group.assign_coords(draw=np.arange(lengths.max()))
        if not finished.all():
            kinds = "f" if name == "sample_stats" else "biuf"
            group = group.assign(
                {x: _padded(y, finished) for x, y in group.items() if y.dtype.kind in kinds}
            )
        groups[name] = group.drop_encoding().assign_attrs(tuning_steps=tune)
    return xr.DataTree.from_dict(groups)
